"""Whole `ftr dispatch --network ac` commands without contingencies, beside PYPOWER on the same file.

python -m benchmarks.ac_dispatch [CASE ...]

A peer that is stopped at $PEER_CAP_SECONDS, or that fails, gives no cost to compare, so a smaller case
comes first.
"""

import os
import sys
import tempfile
from pathlib import Path

import polars as pl

from benchmarks.cases import TEXAS, matpower_file
from benchmarks.harness import ftr, measure, require

_PEER_CAP_SECONDS = float(os.environ.get("PEER_CAP_SECONDS", 300))
_PEER = Path(__file__).parent / "peers" / "with_pypower.py"


def run(name: str, out: Path) -> None:
    case = matpower_file(name)
    ours = ftr("dispatch", case, "--network", "ac", "--contingencies", "none", "--out", out)
    cost, *broken = pl.read_csv(out / "hours.csv").select("cost", "unserved_mw", "overload_mw").row(0)
    require(not any(broken), "all load is served within every limit")
    print(f"{name}: {ours}; cost {cost:,.2f}", flush=True)
    other = measure(sys.executable, _PEER, case, cap_seconds=_PEER_CAP_SECONDS)
    ratio = f"{other.seconds / ours.seconds:.1f} times as long"
    if not other.finished:
        print(f"  PYPOWER: {other}; over {ratio}")
    elif (found := other.output.split()[-1]) == "failed":
        print(f"  PYPOWER: {other}; did not converge")
    else:
        require(abs(float(found) / cost - 1) < 1e-5, f"PYPOWER finds the same cost: {found} against {cost}")
        print(f"  PYPOWER: {other}; {ratio}; cost {float(found):,.2f}", flush=True)


if __name__ == "__main__":
    for each in sys.argv[1:] or ("case_ACTIVSg200", TEXAS):
        with tempfile.TemporaryDirectory() as scratch:
            run(each, Path(scratch))
