"""Seeded random grids, offers and rights, as lists of rows. Round numbers make ties common on purpose."""

import random

import pytest

from tests.support.build import frame

KINDS = (
    "obligation",
    "obligation",
    "option",
    "contingent_obligation",
    "contingent_option",
    "flowgate",
    "energy",
)


def grid(rng, links=True, spurs=True):
    count = rng.randint(4, 9)
    buses = [f"b{index}" for index in range(count)]
    pairs = [(buses[index], buses[(index + 1) % count]) for index in range(count)]
    pairs += [tuple(rng.sample(buses, 2)) for _ in range(rng.randint(1, count))]
    meshed = len(pairs)
    pairs += [(rng.choice(buses), f"spur{index}") for index in range(rng.randint(0, 2) * spurs)]
    branches = []
    for index, (one, other) in enumerate(pairs):
        limit = rng.choice([None, 60, 80, 100, 100, 150, 200])
        row = {
            "branch": f"l{index}",
            "from_bus": one,
            "to_bus": other,
            "x": rng.choice([0.1, 0.1, 0.2, 0.37]),
            "limit_mw": limit,
        }
        if limit:
            row |= {
                "emergency_mw": rng.choice([None, 1.2 * limit]),
                "reverse_mw": rng.choice([None, None, 0.8 * limit]),
            }
        branches.append(
            row
            | {
                "tap": rng.choice([None, None, 0.95]),
                "shift_deg": 1.0 if index == 1 and rng.random() < 0.6 else None,
            }
        )
    case = {
        "branches": branches,
        "hubs": [{"hub": "hub", "bus": bus, "weight": rng.randint(1, 3)} for bus in rng.sample(buses, 3)],
    }
    case["interfaces"] = [
        {"interface": "cut", "branch": row["branch"], "weight": rng.choice([1, -1, 0.5]), "limit_mw": 110}
        for row in rng.sample(branches[:meshed], 2)
    ]
    if rng.random() < 0.6:
        case["contingencies"] = [
            {"contingency": f"c{index}", "branch": row["branch"]}
            for index in range(8)
            for row in rng.sample(branches, rng.choice([1, 2, 2, 3]))
        ]
    if links and rng.random() < 0.5:
        case["links"] = [
            dict(zip(("from_bus", "to_bus"), rng.sample(buses, 2), strict=True), link="dc", limit_mw=30)
        ]
    return case


def buses_of(case):
    return sorted({row[end] for row in case["branches"] for end in ("from_bus", "to_bus")})


def supply_and_demand(rng, case, sloped=False):
    """Offers and loads that can always be served within the limits, if only by dropping load."""
    buses = buses_of(case)
    offers = [
        {
            "resource": f"g{index}",
            "bus": bus,
            "mw": rng.choice([50, 100, 200]),
            "price": rng.choice([0, 10, 20, 20, 35, 60]),
        }
        | {"slope": rng.choice([0, 0.05, 0.2]) if sloped else 0, "min_mw": rng.choice([None, None, None, 2])}
        for index, bus in enumerate(rng.choices(buses, k=len(buses) + 2))
    ]
    loads = [
        {"load": f"d{index}", "bus": bus, "mw": rng.choice([20, 50, 100])}
        for index, bus in enumerate(rng.choices(buses, k=len(buses)))
    ]
    loads += [
        {
            "load": "flexible",
            "bus": rng.choice(buses),
            "mw": 60,
            "price": rng.choice([20, 45]),
            "slope": 0.3 * sloped,
        }
    ]
    return {"offers": offers, "loads": loads}


def legs(rng, case, kind):
    nodes = [*buses_of(case), "hub"]
    if kind == "flowgate":
        elements = [row["branch"] for row in case["branches"] if row["limit_mw"]] + ["cut"]
        names = (
            [row["contingency"] for row in case["contingencies"]]
            if "contingencies" in case
            else [row["branch"] for row in case["branches"]]
        )
        return [
            {
                "element": element,
                "direction": rng.choice(["forward", "reverse"]),
                "contingency": rng.choice([None, *names]),
                "weight": rng.choice([1, 0.5, 2, -0.5]),
            }
            for element in rng.sample(elements, min(len(elements), rng.randint(1, 3)))
        ]
    if kind == "energy":
        return [{rng.choice(["source", "sink"]): rng.choice(nodes)}]
    return [
        dict(zip(("source", "sink"), rng.sample(nodes, 2), strict=True))
        for _ in range(rng.randint(2, 3) if "contingent" in kind else 1)
    ]


def bids(rng, case, count, kinds=KINDS, prefix="r", extra=dict):
    rows = []
    for index in range(count):
        kind = rng.choice(kinds)
        parts = legs(rng, case, kind)
        price = rng.choice([-2, 1, 2, 3, 5, 5, 8, 13]) + (
            0 if kind != "energy" else 20 if "sink" in parts[0] else -25
        )
        side = "short" if kind == "flowgate" and rng.random() < 0.4 else "buy"
        head = {
            "id": f"{prefix}{index}",
            "participant": rng.choice("PQR"),
            "kind": kind,
            "mw": rng.choice([10, 40, 100]),
            "price": price,
            "side": side,
        }
        head |= extra()
        rows += [head | leg for leg in parts]
    return rows


def awarded(rows, awards):
    """The bids' rows as holdings of what they won."""
    won = dict(zip(awards["id"], awards["mw"], strict=True))
    return [
        {name: value for name, value in row.items() if name not in ("price", "side", "sells", "min_mw")}
        | {"mw": won[row["id"]] * (1 if row.get("side", "buy") == "buy" else -1)}
        for row in rows
        if won[row["id"]] > 0
    ]


def frames(case, shuffle=None):
    rng = random.Random(shuffle)
    return {
        name: frame(rows if shuffle is None else rng.sample(rows, len(rows)))
        for name, rows in case.items()
        if rows
    }


def seeds(first, quick, slow):
    """Consecutive seeds, the later ones marked slow."""
    return [
        pytest.param(seed, marks=[pytest.mark.slow] * (seed >= first + quick))
        for seed in range(first, first + quick + slow)
    ]
