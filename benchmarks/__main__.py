"""Runs every benchmark, one after another. Leave the machine alone meanwhile."""

import subprocess
import sys

NAMES = (
    "auctions",
    "dispatch",
    "market_year",
    "allocation",
    "settlement",
    "settle",
    "cluster",
    "losses",
    "ac_dispatch",
    "ac_auction",
    "studies",
    "report",
)

failed = []
for name in NAMES:
    print(f"== {name}", flush=True)
    if subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=False).returncode:
        failed.append(name)
sys.exit(f"failed: {', '.join(failed)}" if failed else 0)
