"""A full N-1 screen that shares no code with the product. It verifies results and serves the baselines."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import polars as pl
import scipy.sparse as sp
from scipy.sparse.linalg import splu

INTACT = -1
Violation = tuple[int, int, int, float, float]  # branch, sign, lost branch, outage factor, excess in MW


def read(path: Path) -> pl.DataFrame:
    frame = pl.read_csv(path, infer_schema=False)
    numbers = {
        "x",
        "limit_mw",
        "emergency_mw",
        "tap",
        "shift_deg",
        "mw",
        "price",
        "cost",
        "bid_price",
        "hours",
    }
    return frame.cast(dict.fromkeys(numbers & set(frame.columns), pl.Float64))


class Grid:
    def __init__(self, folder: Path, share: float = 1.0) -> None:
        branches = read(folder / "branches.csv")
        self.branches = {name: index for index, name in enumerate(branches["branch"])}
        self.buses = {
            name: index for index, name in enumerate(sorted({*branches["from_bus"], *branches["to_bus"]}))
        }
        self.incidence = (self.at(branches["from_bus"]) - self.at(branches["to_bus"])).T.tocsr()
        susceptance = 1 / (branches["x"] * branches["tap"].fill_null(1).replace(0, 1)).to_numpy()
        self.by_angle = (sp.diags_array(susceptance) @ self.incidence)[:, 1:]
        self.laplacian = (self.incidence.T[1:] @ self.by_angle).tocsc()
        self._lu = splu(self.laplacian)
        self.normal, self.emergency = (
            share * branches[name].fill_null(1e12).to_numpy() for name in ("limit_mw", "emergency_mw")
        )
        pushed = susceptance * 100 * np.radians(branches["shift_deg"].fill_null(0).to_numpy())
        self.shift_mw = self.flows(self.incidence.T @ pushed) - pushed
        self._held = list(self._outage_factors()) if len(self.branches) < 5000 else None

    def at(self, buses: pl.Series) -> sp.csc_array:
        """Buses x entries."""
        cells = [self.buses[name] for name in buses], np.arange(len(buses))
        return sp.csc_array((np.ones(len(buses)), cells), shape=(len(self.buses), len(buses)))

    def flows(self, injections: np.ndarray) -> np.ndarray:
        return self.by_angle @ self._lu.solve(injections[1:])

    def weights(self, found: list[Violation]) -> tuple[sp.csr_array, np.ndarray]:
        """Constraints x branches, and the room that each has."""
        branch, sign, lost, factor, _ = (np.array(each) for each in zip(*found, strict=True))
        cells = np.tile(np.arange(len(found)), 2), np.concatenate([branch, lost.clip(0)])
        weights = sp.csr_array(
            (np.concatenate([sign, sign * factor]), cells), shape=(len(found), len(self.branches))
        )
        return weights, np.where(
            lost == INTACT, self.normal[branch], self.emergency[branch]
        ) - weights @ self.shift_mw

    def factors(self, weights: sp.csr_array) -> np.ndarray:
        """Constraints x buses."""
        return np.pad(self._lu.solve((weights @ self.by_angle).toarray().T).T, ((0, 0), (1, 0)))

    def _outage_factors(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for start in range(0, len(self.branches), 400):
            lost = np.arange(start, min(start + 400, len(self.branches)))
            moved = self.flows(self.incidence[lost].T.toarray())
            left = 1 - moved[lost, np.arange(len(lost))]
            meshed = np.abs(left) > 1e-7
            factors = moved[:, meshed] / left[meshed]
            factors[lost[meshed], np.arange(meshed.sum())] = -1
            yield lost[meshed], factors

    def violations(self, use: "Use", tolerance_mw: float = 1e-6) -> list[Violation]:
        """The worst contingency of each branch and direction that has one, the worst first."""
        flow, worst = use.flow_mw + self.shift_mw, {}
        reach = {sign: sign * flow + use.chosen_mw(sign * use.path_flows) for sign in (1, -1)}

        def note(branch: int, sign: int, lost: int, factor: float, excess: float) -> None:
            if excess > max(tolerance_mw, worst.get((branch, sign), (0,))[-1]):
                worst[branch, sign] = branch, sign, lost, factor, excess

        for sign in (1, -1):
            # A limit that phase shifts alone exceed rises to their flow.
            limit = np.maximum(self.normal, sign * self.shift_mw)
            for branch in np.flatnonzero(reach[sign] > limit):
                note(branch, sign, INTACT, 0.0, reach[sign][branch] - limit[branch])
        for lost, factors in self._held or self._outage_factors():
            for sign in (1, -1):
                bound = factors * np.where(factors > 0, reach[sign][lost], -reach[-sign][lost])
                bound += (reach[sign] - self.emergency)[:, None]
                for (branch, way, each), mw in use.flowgate_mw.items():
                    if way == sign and lost[0] <= each <= lost[-1]:
                        bound[branch, lost == each] += mw
                for branch in np.flatnonzero(bound.max(axis=1, initial=0) > tolerance_mw):
                    near = np.flatnonzero(bound[branch] > tolerance_mw)
                    near = near[np.argsort(-bound[branch, near])[: use.most_tried]]
                    factor, gone = factors[branch, near], lost[near]
                    paths = use.path_flows[branch] + factor[:, None] * use.path_flows[gone]
                    excess = (
                        sign * (flow[branch] + factor * flow[gone])
                        + use.chosen_mw(sign * paths)
                        - self.emergency[branch]
                    )
                    if use.flowgate_mw:
                        excess += [use.flowgate_mw.get((branch, sign, each), 0) for each in gone]
                    best = excess.argmax()
                    note(branch, sign, gone[best], factor[best], excess[best])
        return sorted(worst.values(), key=lambda each: -each[-1] / self.normal[each[0]])


@dataclass
class Use:
    """Linear flows, rights that take the best of their paths, and post-contingency flowgate rights."""

    flow_mw: np.ndarray
    path_flows: np.ndarray  # branches x paths
    first_path: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=int))
    floor: np.ndarray | float = 0.0
    mw: np.ndarray = field(default_factory=lambda: np.zeros(0))
    flowgate_mw: dict[tuple[int, int, int], float] = field(default_factory=dict)
    most_tried: int | None = None  # contingencies for each branch; None is a proof

    def chosen_mw(self, by_path: np.ndarray) -> np.ndarray:
        if by_path.shape[1] > len(self.mw):
            by_path = np.maximum.reduceat(by_path, self.first_path, axis=1)
        return np.maximum(by_path, self.floor) @ self.mw


def use_of(grid: Grid, rights: pl.DataFrame) -> Use:
    """From the rows of a bid file whose `mw` is what each won."""
    rights = rights.filter(pl.col("mw") > 0).sort("id")
    linear, gates = rights.filter(kind="obligation"), rights.filter(kind="flowgate")
    legs = rights.filter(~pl.col("kind").is_in(["obligation", "flowgate"]))
    first = np.flatnonzero(legs["id"].is_first_distinct())
    return Use(
        grid.flows((grid.at(linear["source"]) - grid.at(linear["sink"])) @ linear["mw"].to_numpy()),
        grid.flows((grid.at(legs["source"]) - grid.at(legs["sink"])).toarray()),
        first,
        np.where(legs["kind"].str.ends_with("option").to_numpy()[first], 0, -np.inf),
        legs["mw"].to_numpy()[first],
        {
            (
                grid.branches[row["element"]],
                1 if row["direction"] == "forward" else -1,
                grid.branches[row["contingency"]],
            ): row["mw"]
            for row in gates.iter_rows(named=True)
        },
    )
