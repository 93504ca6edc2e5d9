"""Small AC grids, and bids on them."""

import numpy as np

from tests.support.build import frame

BUSES = [{"bus": "A", "setpoint_pu": 1.0}, {"bus": "B", "setpoint_pu": 1.0}]
LINE = {"branch": "AB", "from_bus": "A", "to_bus": "B", "r": 0.02, "x": 0.1, "limit_mw": 100.0}
KINDS = ["obligation"] * 4 + ["option"] * 3 + ["contingent_obligation", "contingent_option", "flowgate"]


def bid(name, mw, price, **more):
    return {
        "id": name,
        "participant": "P",
        "kind": "obligation",
        "mw": float(mw),
        "price": float(price),
    } | more


def random_grid(seed, buses=5, chords=2):
    """A ring with chords, with charging, a tap, a shift, a shunt, and one source of limited Mvar."""
    random, names = np.random.default_rng(seed), [f"B{index}" for index in range(buses)]
    ends = [(index, (index + 1) % buses) for index in range(buses)]
    ends += [random.choice(buses, 2, replace=False) for _ in range(chords)]
    branches = []
    for index, (start, end) in enumerate(ends):
        x, limit = random.uniform(0.04, 0.14), random.uniform(50, 110)
        row = {"branch": f"L{index}", "from_bus": names[start], "to_bus": names[end], "x": x}
        row |= {"r": x * random.uniform(0.1, 0.3), "b": random.uniform(0, 0.04)}
        branches.append(row | {"limit_mw": limit, "emergency_mw": 1.15 * limit})
    branches[1] |= {"tap": 0.99, "shift_deg": 1.0}
    rows = [{"bus": name, "min_voltage_pu": 0.95, "max_voltage_pu": 1.08} for name in names]
    rows[0] |= {"setpoint_pu": 1.02}
    rows[2] |= {"setpoint_pu": 1.01, "min_mvar": -15.0, "max_mvar": 20.0}
    rows[3] |= {"shunt_mvar": 3.0}
    return branches, rows


def case_of(branches, buses, **tables):
    return {name: frame(rows) for name, rows in {"branches": branches, "buses": buses, **tables}.items()}


def random_bids(seed, buses, kinds):
    """A row for each leg."""
    random, names, rows = np.random.default_rng(seed), [row["bus"] for row in buses], []
    for index, kind in enumerate(kinds):
        source, sink, other = map(str, random.choice(names, 3, replace=False))
        bid = {"id": f"R{index}", "participant": f"P{index % 3}", "kind": kind}
        bid |= {"mw": float(random.integers(30, 120)), "price": round(random.uniform(1, 10), 2)}
        if kind == "flowgate":
            lost = [None, f"L{len(names) - 1}"][random.integers(2)]
            direction = str(random.choice(["forward", "reverse"]))
            rows.append(
                bid | {"element": f"L{random.integers(3)}", "direction": direction, "contingency": lost}
            )
        elif kind == "sale":
            rows.append(bid | {"kind": "energy", "source": source, "price": -20 - bid["price"]})
        elif kind == "purchase":
            rows.append(bid | {"kind": "energy", "sink": sink, "price": 30 + bid["price"]})
        else:
            sources = [source, other][: 1 + kind.startswith("contingent")]
            rows += [bid | {"source": each, "sink": sink} for each in sources]
    return rows


def drawn(draw, kinds=KINDS):
    """Branches, buses and twelve bids."""
    random = np.random.default_rng(draw + 999)
    branches, buses = random_grid(draw, int(random.integers(4, 9)), int(random.integers(1, 4)))
    return branches, buses, random_bids(draw, buses, list(random.choice(kinds, 12)))


def drawn_with_controls(draw):
    branches, buses, bids = drawn(draw)
    branches[0] |= {"min_shift_deg": -8.0, "max_shift_deg": 8.0}
    for branch in (1, 3)[: 2 - draw % 2]:
        branches[branch] |= {"min_tap": 0.9, "max_tap": 1.1}
    return branches, buses, bids


def as_set(branches, controls):
    """The branches at the setting in `feasibility_controls`."""
    found = controls.select("element", "shift_deg", "tap").rows_by_key("element", named=True, unique=True)
    return [row | found.get(row["branch"], {}) for row in branches]


def as_awarded(rows, awards):
    """The legs with their signed MW."""
    mw = dict(zip(awards["id"], awards["mw"], strict=True))
    return [row | {"mw": mw[row["id"]] * (1 if row.get("side") in (None, "buy") else -1)} for row in rows]


def as_holdings(rows):
    return frame(rows).drop("price", "side", "priority", "min_mw", strict=False)
