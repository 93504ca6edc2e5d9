"""One feasibility test on the AC model: a state of the grid, the rights held, and the limits in force."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl
import scipy.sparse as sp

from ftr_assets.arrays import Floats, Ints
from ftr_assets.clearing.ac_rights.loading import AcLoading, Tangents
from ftr_assets.clearing.ac_rights.survey import Survey
from ftr_assets.grid.ac.gauges import Gauges
from ftr_assets.rights.periods import Period
from ftr_assets.rights.uses import Uses
from ftr_assets.tolerances import AC_FEASIBLE_MW, tidy


@dataclass(frozen=True)
class Point:
    """A trial solution, as one window sees it."""

    award: Floats
    setting: Floats

    def halfway_to(self, other: "Point") -> "Point":
        return Point((self.award + other.award) / 2, (self.setting + other.setting) / 2)


@dataclass(eq=False)
class AcWindow:
    """Periods with the same grid, holdings and requests. `uses` lists the rights held, then the requests."""

    periods: tuple[Period, ...]
    gauges: Gauges
    uses: Uses
    held_mw: Floats  # by right
    counted: sp.csr_array  # rights x requests: the MW of each right for each MW awarded
    limits: Floats  # see `Gauges.limits`
    setting: Floats  # of the controls, for the rights held
    part: float = 1.0
    held_fit: bool = True  # whether the limits have risen to the rights held
    is_hasty: bool = False  # surveys search for the worst patterns unless there are very few

    def __post_init__(self) -> None:
        self.state, self.hours = self.gauges.state, sum(len(period.hours) for period in self.periods)
        self._known_limit: dict[int, float] = {}

    @property
    def unawarded(self) -> Point:
        return Point(np.zeros(self.counted.shape[1]), self.setting)

    @property
    def control_range(self) -> tuple[Floats, Floats]:
        controls = self.gauges.controls
        lower, upper = (
            self.setting + self.part * (end - self.setting) for end in (controls.lower, controls.upper)
        )
        return lower, upper

    def loading(self, point: Point) -> AcLoading:
        return AcLoading(self.gauges, self.uses, self.held_mw + self.counted @ point.award, point.setting)

    def use(self, constraints: Ints, per_mw: Floats) -> Floats:
        """Constraints x requests. An option's is its path's slope if that is positive, and else zero."""
        factors = per_mw @ self.gauges.network.node_weights.T
        return np.asarray(self.uses.on(self.gauges.named(constraints), factors) @ self.counted)

    def limit(self, constraints: Ints) -> Floats:
        """The limits for this event. A round offers only `part` of the room above the rights held."""
        limits = self.limits.flat[constraints]
        if self.part < 1:
            new = np.unique([each for each in constraints.tolist() if each not in self._known_limit]).astype(
                np.int64
            )
            if len(new):
                held = self._held.examine(new).value
                self._known_limit |= zip(new.tolist(), held.tolist(), strict=True)
            held = np.array([self._known_limit[each] for each in constraints.tolist()])
            limits = held + self.part * (limits - held).clip(0)
        return limits

    def tolerate(self, tangents: Tangents) -> None:
        """Raises the limits to these readings, where they are higher."""
        worst = tangents.worst()
        over = worst.take(worst.value > self.limit(worst.constraints))
        self.limits.flat[over.constraints] = np.maximum(self.limits.flat[over.constraints], over.value)
        self._known_limit |= zip(over.constraints.tolist(), over.value.tolist(), strict=True)

    def near(self, point: Point, margin: float, allowed: Floats | float = 0.0) -> Tangents:
        """From a survey of every contingency, the constraints within `margin` of their limit or beyond it."""
        floor = self.limits
        if self.part < 1:
            floor = self.part * floor + (1 - self.part) * (self._held.estimate - self._held.doubt)
        survey = Survey(self.loading(point), floor, is_hasty=self.is_hasty)
        extra = np.broadcast_to(allowed, len(floor)) - margin
        suspects = survey.suspects(floor + extra[:, None])
        floor = self.limit(suspects) + extra[suspects // floor.shape[1]]
        found = survey.examine(suspects, floor)
        return found.take(found.value > floor)

    def exceeded(self, found: Tangents) -> pl.DataFrame:
        """Those of `found` beyond the limits, with `limit_mw`, `flow_mw` and `outages`."""
        limits, named = self.limit(found.constraints), self.gauges.named(found.constraints)
        order = np.lexsort((limits - found.value, named))
        rows = order[np.unique(named[order], return_index=True)[1]]
        rows = rows[found.value[rows] > limits[rows] + AC_FEASIBLE_MW]
        return self.gauges.describe(named[rows]).with_columns(
            limit_mw=tidy(limits[rows]),
            flow_mw=tidy(found.value[rows]),
            outages=pl.lit(self.state.name, pl.String),
        )

    @cached_property
    def _held(self) -> Survey:
        return Survey(self.loading(self.unawarded), self.limits, every_gauge=True)
