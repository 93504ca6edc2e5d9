"""A slow, plain model of the market that shares no code with the product.

It rebuilds the network for every contingency, inverts dense matrices, and writes out every constraint.
"""

import math
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy.optimize import linprog


@dataclass
class Limit:
    key: tuple  # element, direction, contingency
    by_bus: dict
    by_link: np.ndarray
    shift_mw: float
    limit_mw: float


class Grid:
    """From lists of rows by table name. `ratings` gives the share left of some branches; 0 is out."""

    def __init__(self, case, ratings=None):
        self.case, self.ratings = case, ratings or {}
        # A shifter's range must be the same on both sides. Its setting is in degrees.
        self.links = case.get("links", []) + [
            {"turns": row["branch"], "limit_mw": row["max_shift_deg"] - (row.get("shift_deg") or 0)}
            | dict.fromkeys(("from_bus", "to_bus"), row["from_bus"])
            for row in case["branches"]
            if row.get("max_shift_deg") is not None
        ]
        self.buses = sorted({row[end] for row in case["branches"] for end in ("from_bus", "to_bus")})
        live = [row for row in case["branches"] if self.ratings.get(row["branch"], 1) > 0]
        self.islands = self._islands(live)
        lists = {}
        for row in case.get("contingencies") or [{"contingency": b["branch"], **b} for b in case["branches"]]:
            lists.setdefault(row["contingency"], set()).add(row["branch"])
        self.limits = self._limits(live, None)
        for name, lost in lists.items():
            left = [row for row in live if row["branch"] not in lost]
            if len(left) < len(live) and len(self._islands(left)) == len(self.islands):
                self.limits += self._limits(left, name)

    def _islands(self, branches):
        groups = [{bus} for bus in self.buses]
        for row in branches:
            joined = [group for group in groups if row["from_bus"] in group or row["to_bus"] in group]
            groups = [group for group in groups if group not in joined] + [set().union(*joined)]
        return groups

    def _limits(self, branches, contingency):
        incidence = np.array(
            [[(bus == b["from_bus"]) - (bus == b["to_bus"]) for bus in self.buses] for b in branches]
        )
        susceptance = np.array([100 / (b["x"] * (b.get("tap") or 1)) for b in branches])
        factors = (susceptance[:, None] * incidence) @ np.linalg.pinv(
            incidence.T * susceptance @ incidence, rcond=1e-11
        )
        by_degree = (factors @ incidence.T - np.eye(len(branches))) * susceptance * math.radians(1)
        shift = by_degree @ [b.get("shift_deg") or 0 for b in branches]
        turned = np.array([[link.get("turns") == b["branch"] for link in self.links] for b in branches])
        elements = {b["branch"]: (b, np.eye(len(branches))[index]) for index, b in enumerate(branches)}
        for row in self.case.get("interfaces", []):
            weights = np.array(
                [row["weight"] * (b["branch"] == row["branch"]) for b in branches], dtype=float
            )
            elements[row["interface"]] = row, weights + elements.get(row["interface"], (None, 0))[1]
        found = []
        for name, (row, weights) in elements.items():
            if row.get("limit_mw") is None:
                continue
            growth = (row.get("emergency_mw") or row["limit_mw"]) / row["limit_mw"] if contingency else 1
            for direction, sign, limit in (
                ("forward", 1, row["limit_mw"]),
                ("reverse", -1, row.get("reverse_mw") or row["limit_mw"]),
            ):
                by_bus = dict(zip(self.buses, sign * weights @ factors, strict=True))
                by_link = np.array([by_bus[link["to_bus"]] - by_bus[link["from_bus"]] for link in self.links])
                by_link = by_link + sign * weights @ by_degree @ turned
                limit_mw = limit * growth * self.ratings.get(name, 1)
                found.append(
                    Limit((name, direction, contingency), by_bus, by_link, sign * weights @ shift, limit_mw)
                )
        return found

    def crossings(self):
        """Each island's net export, which must be zero, as two more limits."""
        for island in self.islands:
            for sign in (1, -1):
                by_bus = {bus: sign * (bus in island) for bus in self.buses}
                by_link = np.array([by_bus[link["to_bus"]] - by_bus[link["from_bus"]] for link in self.links])
                yield Limit(("island", sign, min(island)), by_bus, by_link, 0, 0)

    def at(self, values, node):
        """A value by bus at a bus or a hub; 0 at no node."""
        members = [row for row in self.case.get("hubs", []) if row["hub"] == node]
        if members:
            return sum(row["weight"] * values[row["bus"]] for row in members) / sum(
                row["weight"] for row in members
            )
        return values[node] if node else 0

    def use(self, legs, limit):
        """Per MW of the right whose rows are `legs`."""
        kind = legs[0].get("kind", "obligation")
        if kind == "flowgate":
            return sum(
                leg["weight"]
                for leg in legs
                if (leg["element"], leg["direction"], leg["contingency"]) == limit.key
            )
        best = max(
            self.at(limit.by_bus, leg.get("source")) - self.at(limit.by_bus, leg.get("sink")) for leg in legs
        )
        return max(best, 0) if kind.endswith("option") else best


def rights_of(rows):
    grouped = {}
    for row in rows:
        grouped.setdefault(row["id"], []).append(row)
    return grouped


def dispatch(grid, offers, loads, overload_price=1e7, unserved_price=10_000):
    """The least offer cost less load value, and the total overload."""
    output, served, link = cp.Variable(len(offers)), cp.Variable(len(loads)), cp.Variable(len(grid.links) + 1)
    limits = [*grid.limits, *grid.crossings()]
    overload = cp.Variable(len(limits), nonneg=True)

    def column(rows, name, default=0):
        return np.array([default if row.get(name) is None else row[name] for row in rows], dtype=float)

    def factors(rows):
        return np.array([[limit.by_bus[row["bus"]] for row in rows] for limit in limits])

    flows = (
        factors(offers) @ output
        - factors(loads) @ served
        + np.array([[*limit.by_link, 0] for limit in limits]) @ link
    )
    cost = column(offers, "price") @ output - column(loads, "price", unserved_price) @ served
    curved = column(offers, "slope").any() or column(loads, "slope").any()
    if curved:
        cost += column(offers, "slope") / 2 @ output**2 + column(loads, "slope") / 2 @ served**2
    problem = cp.Problem(
        cp.Minimize(cost + (overload_price * cp.sum(overload) if overload_price < 1e7 else 0)),
        [
            flows - overload <= [limit.limit_mw - limit.shift_mw for limit in limits],
            overload[len(grid.limits) if overload_price < 1e7 else 0 :] == 0,
            output >= column(offers, "min_mw"),
            output <= column(offers, "mw"),
            served >= 0,
            served <= column(loads, "mw"),
            cp.abs(link) <= [*column(grid.links, "limit_mw"), 0],
        ],
    )
    problem.solve(solver=cp.CLARABEL if curved else cp.SCIPY)
    return problem.value


def feasibility_rows(tests, rights, held, share):
    """`matrix @ (awards, link settings) <= room` and the links' bounds, for (grid, in_force) pairs."""
    links = sum(len(grid.links) for grid, _ in tests)
    matrix, room, bounds = [], [], []
    for grid, in_force in tests:
        for limit in [*grid.limits, *grid.crossings()]:
            by_link = np.zeros(links)
            by_link[len(bounds) : len(bounds) + len(grid.links)] = limit.by_link
            matrix.append([*(grid.use(legs, limit) * in_force(legs[0]) for legs in rights), *by_link])
            held_mw = limit.shift_mw + sum(
                legs[0]["mw"] * grid.use(legs, limit) * in_force(legs[0]) for legs in held
            )
            # With links, how far a limit rises depends on their setting; tests then keep holdings feasible.
            room.append(
                share * limit.limit_mw - held_mw if grid.links else max(0, share * limit.limit_mw - held_mw)
            )
        bounds += [(-share * link["limit_mw"], share * link["limit_mw"]) for link in grid.links]
    return np.array(matrix), np.array(room), bounds


def auction(tests, bids, held=(), share=1.0, hours=lambda bid: 1, credit=None, months=(None,)):
    """The greatest bid value, or None if no award is feasible. A sale repeats the legs that it sells."""
    rights, holdings = list(rights_of(bids).values()), rights_of(held)
    first = [legs[0] for legs in rights]
    matrix, room, link_bounds = feasibility_rows(tests, rights, holdings.values(), share)
    sign = np.array([1 if bid.get("side", "buy") == "buy" else -1 for bid in first] + [1] * len(link_bounds))
    pad = [0] * len(link_bounds)
    rows, caps = list(matrix * sign), list(room)
    for name, legs in holdings.items():
        for month in months:
            rows.append(
                [
                    bid.get("sells") == name
                    and (not month or bid["first_month"] <= month <= bid["last_month"])
                    for bid in first
                ]
                + pad
            )
            caps.append(max(0, legs[0]["mw"]))
    for participant, limit in (credit or {}).items():
        rows.append(
            [abs(bid["price"]) * hours(bid) * (bid["participant"] == participant) for bid in first] + pad
        )
        caps.append(limit)
    value = sign * np.array([bid["price"] * hours(bid) for bid in first] + pad)
    bounds = [(bid.get("min_mw") or 0, bid["mw"]) for bid in first] + link_bounds
    found = linprog(-value, np.array(rows, dtype=float), caps, bounds=bounds)
    return -found.fun if found.status == 0 else None


def worst_excess(tests, held, share=1.0):
    """The least, over link settings, of the largest excess over any limit."""
    rights = list(rights_of(held).values())
    worst = -np.inf
    for grid, in_force in tests:
        limits = [*grid.limits, *grid.crossings()]
        room = [
            share * limit.limit_mw
            - limit.shift_mw
            - sum(legs[0]["mw"] * grid.use(legs, limit) * in_force(legs[0]) for legs in rights)
            for limit in limits
        ]
        bounds = [(-share * link["limit_mw"], share * link["limit_mw"]) for link in grid.links] + [
            (None, None)
        ]
        worst = max(
            worst,
            linprog(
                [0] * len(grid.links) + [1], [[*limit.by_link, -1] for limit in limits], room, bounds=bounds
            ).fun,
        )
    return worst


def always(right):
    return True
