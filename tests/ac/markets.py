"""Small cases with AC data."""

import random

import ftr_assets
from tests.settlement.markets import random_market
from tests.support.build import by
from tests.support.random_cases import frames


def ac_market(seed):
    """A market with outages, links, an interface and obligations. One in four has no reactive data."""
    case, rng = random_market(seed), random.Random(seed)
    case["holdings"] = [row for row in case["holdings"] if row["kind"] == "obligation"]
    for row in case["branches"]:
        row["x"] /= 3
        row["r"] = row["x"] * rng.choice([0, 0.1, 0.25])
        row |= {name: row[name] * 2 for name in ("limit_mw", "emergency_mw", "reverse_mw") if row.get(name)}
    if seed % 4:
        for row in case["branches"]:
            row["b"] = rng.choice([0, 0.02, 0.05])
        case["branches"][0] |= {"tap": 1.0, "min_tap": 0.95, "max_tap": 1.05}
        case["branches"][2] |= {"min_shift_deg": -2.0, "max_shift_deg": 2.0}
        sources = sorted({row["bus"] for row in case["offers"]})
        case["buses"] = [{"bus": bus, "min_mvar": -40, "max_mvar": rng.choice([30, 80])} for bus in sources]
        others = {row[end] for row in case["branches"] for end in ("from_bus", "to_bus")} - set(sources)
        case["buses"] += [{"bus": bus, "min_voltage_pu": 0.95} for bus in sorted(others)]
        for row in case["loads"]:
            row["mvar"] = row["mw"] * rng.choice([0, 0.2, 0.4])
    return case


def meshed_case(seed):
    """Rows by table: a ring with chords, a link, and a dear unit at each load, so that N-1 can be met."""
    rng, buses = random.Random(seed), list("ABCDE")
    ends = [*zip(buses, buses[1:] + buses[:1], strict=True), ("A", "C"), ("B", "E")]
    branches = []
    for start, end in ends:
        x, limit = rng.uniform(0.05, 0.2), rng.uniform(50, 110)
        row = {
            "branch": start + end,
            "from_bus": start,
            "to_bus": end,
            "x": x,
            "r": x * rng.uniform(0.1, 0.3),
        }
        branches.append(row | {"b": rng.uniform(0, 0.05), "limit_mw": limit, "emergency_mw": 1.2 * limit})
    branches[1] |= {"tap": 0.98, "shift_deg": 1.5}
    sources = {"A": {"min_mvar": -60, "max_mvar": 90}, "C": {"min_mvar": -30, "max_mvar": 40}}
    sources |= {"D": {"shunt_mvar": 8}, "E": {"min_mvar": -20, "max_mvar": 25}}
    prices = {"A": 10, "B": 25, "C": 40, "D": 70, "E": 55}
    return {
        "branches": branches,
        "buses": [
            {"bus": bus, "min_voltage_pu": 0.97, "max_voltage_pu": 1.05} | sources.get(bus, {})
            for bus in buses
        ],
        "links": [{"link": "dc", "from_bus": "B", "to_bus": "D", "limit_mw": 15}],
        "offers": [
            {
                "resource": f"G{bus}",
                "bus": bus,
                "mw": 300 if bus == "A" else 120,
                "price": price + rng.random(),
            }
            for bus, price in prices.items()
        ],
        "loads": [
            {"load": f"L{bus}", "bus": bus, "mw": rng.uniform(70, 110), "mvar": rng.uniform(10, 25)}
            for bus in "CDE"
        ],
    }


def two_buses(line=(), near=(), far=(), load=(), **tables):
    """A cheap unit at A, which is held at 1 per unit, and a load at B, which has no reactive source."""
    held = {"min_voltage_pu": 1.0, "max_voltage_pu": 1.0, "setpoint_pu": 1.0}
    return {
        "branches": [
            {"branch": "AB", "from_bus": "A", "to_bus": "B", "x": 0.1, "limit_mw": None, **dict(line)}
        ],
        "buses": [{"bus": "A", **held, **dict(near)}, {"bus": "B", **dict(far)}],
        "offers": [{"resource": "cheap", "bus": "A", "mw": 1000, "price": 10}],
        "loads": [{"load": "L", "bus": "B", "mw": 100, **dict(load)}],
    } | tables


def with_dear_unit(case):
    return case | {"offers": [*case["offers"], {"resource": "dear", "bus": "B", "mw": 1000, "price": 50}]}


def solved(case, contingencies="none", shuffle=None):
    return ftr_assets.dispatch(frames(case, shuffle), network="ac", contingencies=contingencies)


def lmps(tables):
    return by(tables["prices"], "node", "lmp")
