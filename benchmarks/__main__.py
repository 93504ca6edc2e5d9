"""Runs every benchmark, one after another. Leave the machine alone meanwhile."""

import subprocess
import sys

failed = []
for name in ("market_year", "dispatch", "allocation", "settlement", "settle", "cluster", "auctions"):
    print(f"== {name}", flush=True)
    if subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=False).returncode:
        failed.append(name)
sys.exit(f"failed: {', '.join(failed)}" if failed else 0)
