"""AC power flows by PYPOWER, and a test of rights by brute force. No code is shared with the product."""

import re
from itertools import product

import numpy as np
import scipy.sparse as sp
from pypower.makeYbus import makeYbus
from pypower.newtonpf import newtonpf
from pypower.ppoption import ppoption
from scipy.sparse.csgraph import connected_components

OPTIONS = ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-10, PF_MAX_IT=30)


def matpower_case(path):
    text = re.sub(r"%.*", "", path.read_text())
    tables = {
        name: np.array([row.split() for row in re.split(r"[;\n]", body) if row.strip()], dtype=float)
        for name, body in re.findall(r"mpc\.(bus|gen|branch) = \[(.*?)\]", text, re.DOTALL)
    }
    tables["gen"] = np.pad(tables["gen"], ((0, 0), (0, max(0, 21 - tables["gen"].shape[1]))))
    return tables | {"version": "2", "baseMVA": float(re.search(r"baseMVA = ([\d.]+)", text)[1])}


def given(row, name, default):
    return default if row.get(name) is None else row[name]


class Grid:
    """From the rows of a folder's `branches` and `buses`. The first bus is the reference."""

    def __init__(self, branches, buses):
        self.branches, self.buses = branches, buses
        self.at = {row["bus"]: index for index, row in enumerate(buses)}
        self.ends = np.array([[self.at[row["from_bus"]], self.at[row["to_bus"]]] for row in branches])
        self._matrices = {}

    def column(self, name, default):
        return np.array([given(row, name, default) for row in self.buses], dtype=float)

    def is_whole(self, out):
        ends = self.ends[[row["branch"] not in out for row in self.branches]]
        graph = sp.coo_array((np.ones(len(ends)), tuple(ends.T)), shape=(len(self.buses),) * 2)
        return connected_components(graph, directed=False)[0] == 1

    def matrices(self, out):
        if out not in self._matrices:
            bus, branch = np.zeros((len(self.buses), 13)), np.zeros((len(self.branches), 13))
            bus[:, 0], bus[:, 5] = np.arange(len(bus)), self.column("shunt_mvar", 0)
            bus[:, 4], branch[:, :2] = self.column("shunt_mw", 0), self.ends
            for index, name in {2: "r", 3: "x", 4: "b", 8: "tap", 9: "shift_deg"}.items():
                branch[:, index] = [given(row, name, 0) for row in self.branches]
            branch[:, 10] = [row["branch"] not in out for row in self.branches]
            self._matrices[out] = makeYbus(100, bus, branch)
        return self._matrices[out]

    def solve(self, injection_mva, out=(), reactive_limits=True):
        """Voltages, branches x ends of MVA, and each bus's injection. Switches one bus at a time."""
        bus, from_end, to_end = self.matrices(tuple(out))
        setpoint = self.column("setpoint_pu", np.nan)
        regulates = ~np.isnan(setpoint) | np.isnan(setpoint).all()
        setpoint, others = np.nan_to_num(setpoint, nan=1), np.arange(len(setpoint)) > 0
        least, most = self.column("min_mvar", -np.inf), self.column("max_mvar", np.inf)
        limit, voltage = np.zeros(len(setpoint)), setpoint + 0j
        while True:
            holds = regulates & (limit == 0)
            power = injection_mva + 1j * np.where(limit > 0, most, np.where(limit < 0, least, 0))
            start = np.where(holds, setpoint * voltage / abs(voltage), voltage)
            kinds = np.array([0]), np.flatnonzero(others & holds), np.flatnonzero(others & ~holds)
            voltage, converged, _ = newtonpf(bus, power / 100, start, *kinds, OPTIONS)
            assert converged
            drawn = 100 * voltage * (bus @ voltage).conj()
            output = (drawn - injection_mva).imag
            beyond = np.where(others & holds, np.maximum(output - most, least - output), 0)
            wrong_side = limit * (abs(voltage) - setpoint) * (least < most)
            if reactive_limits and beyond.max() > 1e-7:
                limit[beyond.argmax()] = 1 if (output > most)[beyond.argmax()] else -1
            elif wrong_side.max() > 1e-9:
                limit[wrong_side.argmax()] = 0
            else:
                currents = np.column_stack([from_end @ voltage, to_end @ voltage])
                return voltage, 100 * voltage[self.ends] * currents.conj(), drawn

    def injections(self, rights):
        """The MW by bus under every pattern of exercise. `rights` has a row a leg, with signed `mw`."""
        legs = {}
        for row in rights:
            if row["kind"] != "flowgate":
                legs.setdefault(row.get("sells") or row["id"], []).append(row)
        ways = []
        for rows in legs.values():
            paths = {}
            for row in rows:
                path = paths.setdefault((row.get("source"), row.get("sink")), np.zeros(len(self.buses)))
                for end, sign in (("source", 1), ("sink", -1)):
                    if row.get(end):
                        path[self.at[row[end]]] += sign * row["mw"]
            if any(path.any() for path in paths.values()):
                ways.append([*paths.values(), *[0] * rows[0]["kind"].endswith("option")])
        return [sum(chosen, np.zeros(len(self.buses))) for chosen in product(*ways)]

    def worst(self, rights, contingencies=True, share=1.0):
        """(element, direction, contingency): the most by which any pattern exceeds that limit."""
        excess, has_energy = {}, any(row["kind"] == "energy" and row["mw"] for row in rights)
        taken = {}
        for row in (row for row in rights if row["kind"] == "flowgate"):
            key = row["element"], row["direction"], row.get("contingency")
            taken[key] = taken.get(key, 0) + row["mw"] * given(row, "weight", 1)

        def note(key, value):
            excess[key] = max(excess.get(key, -np.inf), value + taken.get(key, 0))

        idle_mw = self.solve(np.zeros(len(self.buses)))[2].real.sum()
        if isinstance(contingencies, bool):
            contingencies = [row["branch"] for row in self.branches] * contingencies
        for lost in [None, *contingencies]:
            for injection in self.injections(rights) if self.is_whole((lost,)) else ():
                voltage, power, drawn = self.solve(injection, (lost,))
                if has_energy and lost is None:
                    note(("energy balance", "reverse", None), drawn.real[0] - injection[0] - idle_mw)
                for row, ends in zip(self.branches, power, strict=True):
                    limit = given(row, "limit_mw", np.inf)
                    limit = share * (given(row, "emergency_mw", limit) if lost else limit)
                    for mva, along in zip(abs(ends), ends.real * [1, -1], strict=True):
                        if row["branch"] != lost:
                            note((row["branch"], "forward", lost), np.copysign(mva, along) - limit)
                            note((row["branch"], "reverse", lost), np.copysign(mva, -along) - limit)
                for row, pu in zip(self.buses, abs(voltage), strict=True):
                    name = f"voltage at {row['bus']}"
                    note((name, "forward", lost), 100 * (pu - given(row, "max_voltage_pu", 1.1)))
                    note((name, "reverse", lost), 100 * (given(row, "min_voltage_pu", 0.9) - pu))
        return excess
