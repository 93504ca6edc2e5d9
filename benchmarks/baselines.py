"""What a careful analyst would write by hand. Each reads the same files and prints its objective.

python -m benchmarks.baselines ((cvxpy|highspy)-auction CASE BIDS SHARE | highspy-dispatch CASE)
"""

import sys
from dataclasses import replace
from pathlib import Path

import highspy
import numpy as np
import polars as pl
import scipy.sparse as sp

from benchmarks.reference import Grid, Violation, read, use_of

_ROWS_A_ROUND = 300


def cvxpy_auction(case: Path, bid_file: Path, share: float) -> float:
    """Row generation in plain CVXPY on HiGHS, with bus angles, rebuilt each round."""
    import cvxpy as cp

    grid, bids = Grid(case, share), read(bid_file)
    paths, is_option = grid.at(bids["source"]) - grid.at(bids["sink"]), (bids["kind"] == "option").to_numpy()
    award = cp.Variable(bids.height, bounds=[np.zeros(bids.height), bids["mw"].to_numpy()])
    angle = cp.Variable(len(grid.buses) - 1)
    constraints = [grid.laplacian @ angle == (paths @ sp.diags_array(1.0 - is_option))[1:] @ award]
    while True:
        problem = cp.Problem(cp.Maximize(bids["price"].to_numpy() @ award), constraints)
        problem.solve(solver=cp.HIGHS)
        use = use_of(grid, bids.with_columns(mw=award.value))
        found = grid.violations(replace(use, most_tried=3)) or grid.violations(use)
        if not found:
            return problem.value
        weights, room = grid.weights(found[:_ROWS_A_ROUND])
        by_option = sp.csr_array((grid.factors(weights) @ paths[:, is_option]).clip(0))
        constraints.append(weights @ grid.by_angle @ angle + by_option @ award[is_option] <= room)


def highspy_auction(case: Path, bid_file: Path, share: float) -> float:
    """The same rows, appended to one live HiGHS model."""
    grid, bids = Grid(case, share), read(bid_file)
    paths, is_option = grid.at(bids["source"]) - grid.at(bids["sink"]), (bids["kind"] == "option").to_numpy()
    free, highs = np.full(len(grid.buses) - 1, np.inf), highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.addVars(bids.height, np.zeros(bids.height), bids["mw"].to_numpy())
    highs.addVars(len(free), -free, free)
    highs.changeColsCost(bids.height, np.arange(bids.height, dtype=np.int32), -bids["price"].to_numpy())

    def add_rows(by_bid: sp.sparray, by_angle: sp.sparray, lower: np.ndarray, upper: np.ndarray) -> None:
        rows = sp.hstack([by_bid, by_angle], format="csr")
        rows.eliminate_zeros()
        highs.addRows(len(upper), lower, upper, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)

    add_rows((paths @ sp.diags_array(is_option - 1.0))[1:], grid.laplacian, *np.zeros((2, len(free))))
    options = sp.eye_array(bids.height, format="csr")[is_option]
    while True:
        highs.run()
        use = use_of(grid, bids.with_columns(mw=np.array(highs.getSolution().col_value[: bids.height])))
        found = grid.violations(replace(use, most_tried=3)) or grid.violations(use)
        if not found:
            return -highs.getObjectiveValue()
        weights, room = grid.weights(found[:_ROWS_A_ROUND])
        by_option = sp.csr_array((grid.factors(weights) @ paths[:, is_option]).clip(0))
        add_rows(by_option @ options, weights @ grid.by_angle, room - np.inf, room)


class HourlyScreen:
    """The violations of one hour's flows. Large factors pick the branches that are worth a full look."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        lost, factors = zip(*grid._held, strict=True)
        self._lost, self._factors = np.concatenate(lost), np.hstack(factors)
        large = np.abs(self._factors) > 0.01
        self._large, self._small = (
            sp.csr_array(self._factors * large),
            (np.abs(self._factors) * ~large).max(axis=1),
        )

    def __call__(self, flow: np.ndarray) -> list[Violation]:
        grid, large, lost_mw = self._grid, self._large, flow[self._lost]
        row = np.repeat(np.arange(len(flow)), np.diff(large.indptr))
        near = np.abs(flow) + self._small * np.abs(lost_mw).max() > grid.emergency
        near[row[np.abs(flow[row] + large.data * lost_mw[large.indices]) > grid.emergency[row]]] = True
        found = [
            (each, int(np.sign(flow[each])), -1, 0.0, 0.0)
            for each in np.flatnonzero(np.abs(flow) > grid.normal + 1e-6)
        ]
        for branch in np.flatnonzero(near):
            after = flow[branch] + self._factors[branch] * lost_mw
            for column in np.flatnonzero(np.abs(after) > grid.emergency[branch] + 1e-6):
                found.append(
                    (
                        branch,
                        int(np.sign(after[column])),
                        self._lost[column],
                        self._factors[branch, column],
                        abs(after[column]),
                    )
                )
        return found


def hourly_loads(grid: Grid, case: Path) -> np.ndarray:
    """Hours x buses."""
    loads, profiles = read(case / "loads.csv"), pl.read_csv(case / "profiles.csv")
    return (
        profiles.drop("time").to_numpy()[:, [profiles.columns.index(name) - 1 for name in loads["profile"]]]
        * loads["mw"].to_numpy()
    ) @ grid.at(loads["bus"]).T


def highspy_dispatch(case: Path) -> float:
    """One live HiGHS model with rows of shift factors, kept from hour to hour."""
    grid, offers = Grid(case), read(case / "offers.csv")
    screen, at_bus, count = HourlyScreen(grid), grid.at(offers["bus"]), offers.height
    highs, every = highspy.Highs(), np.arange(count, dtype=np.int32)
    highs.setOptionValue("output_flag", False)
    highs.addVars(count, np.zeros(count), offers["mw"].to_numpy())
    highs.changeColsCost(count, every, offers["price"].to_numpy())
    highs.addRow(0, 0, count, every, np.ones(count))
    factors, room, known, total = np.zeros((0, len(grid.buses))), np.zeros(0), set(), 0.0
    for load in hourly_loads(grid, case):
        upper = np.append(load.sum(), room + factors @ load)
        highs.changeRowsBounds(
            len(upper), np.arange(len(upper), dtype=np.int32), np.append(load.sum(), room - np.inf), upper
        )
        while True:
            highs.run()
            output = np.array(highs.getSolution().col_value[:count])
            found = [
                each
                for each in screen(grid.flows(at_bus @ output - load) + grid.shift_mw)
                if each[:3] not in known
            ]
            if not found:
                break
            worst = list({each[:2]: each for each in sorted(found, key=lambda each: each[-1])}.values())
            known |= {each[:3] for each in worst}
            weights, new_room = grid.weights(worst)
            new = grid.factors(weights)
            for by_offer, limit in zip(new @ at_bus, new_room + new @ load, strict=True):
                highs.addRow(-np.inf, limit, count, every, by_offer)
                highs.addCol(
                    2000, 0, np.inf, 1, np.array([highs.getNumRow() - 1], dtype=np.int32), np.array([-1.0])
                )
            factors, room = np.vstack([factors, new]), np.append(room, new_room)
        total += highs.getObjectiveValue()
    return total


if __name__ == "__main__":
    name, case, *more = sys.argv[1:]
    auctions = {"cvxpy-auction": cvxpy_auction, "highspy-auction": highspy_auction}
    print(auctions[name](Path(case), Path(more[0]), float(more[1])) if more else highspy_dispatch(Path(case)))
