"""The DC network with losses as plain nonlinear programs for Ipopt. It shares no code with the product."""

import math
import random

import casadi as ca
import numpy as np

from tests.support import brute, random_cases

_IPOPT = {"print_level": 0, "sb": "yes", "tol": 1e-10, "bound_relax_factor": 1e-12}


def lossy_case(seed, lowest_price=0, resistances=(0, 0.005, 0.02, 0.02, 0.05), links=True):
    """Odd seeds have sloped offers. Spurs are left unrated, so that an overload has one meaning."""
    rng = random.Random(seed)
    case = random_cases.grid(rng, links=links)
    case |= random_cases.supply_and_demand(rng, case, sloped=seed % 2)
    for row in case["branches"]:
        row["r"] = rng.choice(resistances)
        if "spur" in row["to_bus"]:
            row.update(limit_mw=None, emergency_mw=None, reverse_mw=None)
    for row in case["offers"]:
        row["price"] += lowest_price
    return rng, case


def column(rows, name, default=0):
    return np.array([default if row.get(name) is None else row[name] for row in rows], dtype=float)


class Model:
    def __init__(self, grid):
        self.grid, self.unknowns, self.rules = grid, [], []
        limits = column(grid.links, "limit_mw")
        self.setting = self.unknown(-limits, limits)  # of the links in MW, and of the shifters in degrees

    def unknown(self, lower, upper):
        lower, upper = np.broadcast_arrays(np.array(lower, dtype=float), upper)
        self.unknowns.append((ca.SX.sym("x", len(lower)), lower, upper))
        return self.unknowns[-1][0]

    def at_buses(self, rows, end="bus"):
        return ca.DM(np.array([[row[end] == bus for row in rows] for bus in self.grid.buses], dtype=float))

    def links(self):
        """What they bring to each bus."""
        links = self.grid.links
        if not links:
            return ca.DM.zeros(len(self.grid.buses))
        return (self.at_buses(links, "to_bus") - self.at_buses(links, "from_bus")) @ self.setting

    def power_flow(self):
        """What each bus sends into the branches, not counting losses, and the losses charged to it."""
        grid = self.grid
        live = [row for row in grid.case["branches"] if grid.ratings.get(row["branch"], 1) > 0]
        swing = np.array(
            [0 if any(bus == min(each) for each in grid.islands) else np.inf for bus in grid.buses]
        )
        angle, start, end = (
            self.unknown(-swing, swing),
            *(self.at_buses(live, e) for e in ("from_bus", "to_bus")),
        )
        shift_deg = ca.DM(column(live, "shift_deg"))
        for index, link in enumerate(grid.links):
            shift_deg += self.setting[index] * ca.DM([link.get("turns") == row["branch"] for row in live])
        shift = 100 * math.radians(1) * shift_deg
        flow = ((start - end).T @ angle - shift) / (column(live, "x") * column(live, "tap", 1))
        return (start - end) @ flow, (start + end) @ (column(live, "r") * flow**2 / 200)

    def excess(self, sent):
        limits = self.grid.limits
        excess = ca.DM([[limit.by_bus[bus] for bus in self.grid.buses] for limit in limits]) @ sent
        for index, link in enumerate(self.grid.links):
            if "turns" in link:
                excess += self.setting[index] * ca.DM([limit.by_link[index] for limit in limits])
        return excess + np.array([limit.shift_mw - limit.limit_mw for limit in limits])

    def require(self, expression, lower, upper):
        self.rules.append(
            (expression, np.full(expression.numel(), lower), np.full(expression.numel(), upper))
        )

    def minimum(self, cost):
        (x, *bounds), (g, *limits) = (
            (ca.vertcat(*parts), np.concatenate(lower), np.concatenate(upper))
            for parts, lower, upper in (zip(*each, strict=True) for each in (self.unknowns, self.rules))
        )
        solver = ca.nlpsol("oracle", "ipopt", {"x": x, "f": cost, "g": g}, {"ipopt": _IPOPT, "print_time": 0})
        found = solver(lbx=bounds[0], ubx=bounds[1], lbg=limits[0], ubg=limits[1])
        assert solver.stats()["success"], solver.stats()["return_status"]
        return float(found["f"])


def least_cost(case, ratings=None, overload_price=None, extra_mw=None):
    """The least offer cost less load value. `extra_mw` is firm load by bus."""
    model, offers, loads = Model(brute.Grid(case, ratings)), case["offers"], case["loads"]
    output = model.unknown(column(offers, "min_mw"), column(offers, "mw"))
    served = model.unknown(0, column(loads, "mw"))
    sent, lost = model.power_flow()
    extra = np.array([(extra_mw or {}).get(bus, 0.0) for bus in model.grid.buses])
    net = model.at_buses(offers) @ output - model.at_buses(loads) @ served + model.links() - extra
    model.require(net - sent - lost, 0, 0)
    cost = ca.sum1(output * (column(offers, "price") + column(offers, "slope") * output / 2))
    cost -= ca.sum1(served * (column(loads, "price", 10_000) - column(loads, "slope") * served / 2))
    overload = model.unknown(np.zeros(len(model.grid.limits)), np.inf) if overload_price else 0
    model.require(model.excess(sent) - overload, -np.inf, 0)
    return model.minimum(cost + (overload_price * ca.sum1(overload) if overload_price else 0))


def cost_less_value(tables, case, overload_price=0):
    served = dict(zip(tables["served_load"]["load"], tables["served_load"]["mw"], strict=True))
    value = sum(
        served[load["load"]] * (load.get("price", 10_000) - load.get("slope", 0) * served[load["load"]] / 2)
        for load in case["loads"]
    )
    return tables["hours"]["cost"].item() - value + overload_price * tables["hours"]["overload_mw"].item()


def physical_losses(case, injection_mw, ratings=None):
    """The losses of the power flow in which the buses inject so much, with the links' MW included."""
    grid = brute.Grid(case, ratings)
    live = [row for row in case["branches"] if grid.ratings.get(row["branch"], 1) > 0]
    incidence = np.array(
        [[(bus == b["from_bus"]) - (bus == b["to_bus"]) for bus in grid.buses] for b in live]
    )
    susceptance, shift = (
        100 / (column(live, "x") * column(live, "tap", 1)),
        np.radians(column(live, "shift_deg")),
    )
    inverse = np.linalg.pinv(incidence.T * susceptance @ incidence, rcond=1e-11)
    net, lost = np.array([injection_mw.get(bus, 0) for bus in grid.buses]), np.zeros(len(live))
    for _ in range(200):
        sent = net - np.abs(incidence.T) @ lost / 2 + incidence.T @ (susceptance * shift)
        lost = column(live, "r") * (susceptance * (incidence @ inverse @ sent - shift)) ** 2 / 100
    return lost.sum()


def best_value(case, bids, reference):
    """The greatest bid value on a grid in one piece, without links. Power to spare goes to `reference`."""
    grid = brute.Grid(case)
    model, rights = Model(grid), list(brute.rights_of(bids).values())
    first = [legs[0] for legs in rights]
    sign = np.array([1 if bid.get("side", "buy") == "buy" else -1 for bid in first])
    is_energy = np.array([bid["kind"] == "energy" for bid in first])
    award = model.unknown(0, column(first, "mw")) * sign
    at_bus = [{each: float(each == bus) for each in grid.buses} for bus in grid.buses]
    injects = [[grid.at(one, b.get("source")) - grid.at(one, b.get("sink")) for b in first] for one in at_bus]
    (sent, lost), (idle, idle_lost) = model.power_flow(), model.power_flow()
    is_reference = np.array([bus == reference for bus in grid.buses], dtype=float)
    idle_short, spare = model.unknown([-np.inf], np.inf), model.unknown([0], np.inf)
    model.require(idle_short * is_reference - idle - idle_lost, 0, 0)
    energy = ca.DM(injects * is_energy) @ award
    model.require(energy + (idle_short - spare) * is_reference - sent - lost, 0, 0)
    uses = np.array([[grid.use(legs, limit) for legs in rights] for limit in grid.limits]) * ~is_energy
    model.require(model.excess(sent - idle) + ca.DM(uses) @ award, -np.inf, 0)
    return -model.minimum(-ca.dot(ca.DM(column(first, "price")), award))
