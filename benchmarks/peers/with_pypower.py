"""PYPOWER's AC optimal power flow on a MATPOWER case. Prints the cost."""

import re
import sys
from pathlib import Path
from typing import Any

import numpy as np
from pypower.ppoption import ppoption
from pypower.runopf import runopf


def read_matpower(path: Path) -> dict[str, Any]:
    text = re.sub(r"%.*", "", path.read_text())
    case: dict[str, Any] = {"version": "2", "baseMVA": float(re.findall(r"baseMVA = ([\d.]+)", text)[0])}
    for name, width in (("bus", 13), ("gen", 21), ("branch", 13), ("gencost", None)):
        [body] = re.findall(rf"mpc\.{name} = \[(.*?)\]", text, re.DOTALL)
        rows = np.array([row.split() for row in re.split(r"[;\n]", body) if row.strip()], dtype=float)
        case[name] = rows[:, :width]  # a solved case has its results in further columns
    return case


if __name__ == "__main__":
    solved = runopf(read_matpower(Path(sys.argv[1])), ppoption(VERBOSE=0, OUT_ALL=0))
    print(solved["f"] if solved["success"] else "failed")
