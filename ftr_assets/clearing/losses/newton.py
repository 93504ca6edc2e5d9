"""Newton's method for hours with losses: a quadratic program about each trial point gives the next.

Linear programs alone would swing for ever between two offers that share the margin through losses.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ftr_assets.arrays import Bools, Floats, Ints
from ftr_assets.clearing.dispatch import Dispatch, HourlyFlows
from ftr_assets.clearing.losses.pivoting import pivoted, unpivoted
from ftr_assets.clearing.losses.tangent import Hours, Layout, Tangent
from ftr_assets.clearing.progress import seconds_left
from ftr_assets.errors import SolveError
from ftr_assets.tolerances import SCREEN_MW

_MOST_STEPS = 300
# Where losses curve the cost only slightly, MW are right to 1e-6 only once prices are right to about this.
_EXACT_SHARE, _EXACT_MW = 1e-12, 1e-10
_NEAR = 1e3  # times those: good enough where rounding allows no better
_UNDAMPED_STEPS = 8
_GUARDED_STEPS = 60  # later, a branch may pass its peak: a mesh can force it to
_MOST_CELLS = 2**22


@dataclass
class Search:
    """Hours under the rows of `watch`, which gains one wherever a step would break a limit.

    Such a step is taken again. So the path of an hour does not depend on the rows that others have found,
    which matters where negative prices leave several local optima.
    """

    watch: Dispatch
    layout: Layout
    hours: Hours
    overload_price: float
    firm_price: float  # stands in for infinity on a row that cannot give way
    constraints: int = 0  # how many of the watch's are rows here

    def part(self, which: Ints) -> "Search":
        return replace(self, hours=self.hours.take(which))

    def catch_up(self) -> None:
        state, new = self.watch.state, self.watch.constraints[self.constraints :]
        if len(new):
            is_link = state.network.decode(new)[0] >= state.network.first_link
            most = np.where(is_link, self.firm_price, self.overload_price)
            self.layout = self.layout.with_rows(state.contingencies.weights(new))
            self.hours = self.hours.with_rows(state.limit_mw(new), 0, most)
            self.constraints += len(new)

    def tangent(self, which: Ints) -> Tangent:
        try:
            return Tangent(self.layout, self.hours.take(which))
        except SolveError as error:
            raise SolveError(str(error), int(which[error.case])) from error

    def converge(self) -> Bools:
        """Moves each hour to an optimum. Returns those that got there."""
        count = len(self.hours.values)
        steps, last, done = np.zeros(count, dtype=int), np.full(count, np.inf), np.zeros(count, dtype=bool)
        most_bend = np.zeros(self.hours.per_mw2.shape)
        while len(which := np.flatnonzero(~done & (steps < _MOST_STEPS))):
            seconds_left(int(which[0]))
            self.catch_up()
            tangent = self.tangent(which)
            in_price, in_mw = tangent.errors()
            error = np.maximum(in_price / tangent.scale / _EXACT_SHARE, in_mw / _EXACT_MW)
            done[which] = (error <= 1) | ((error <= _NEAR) & (error > last[which] / 2))
            steps[which[~(error < 1e30)]] = _MOST_STEPS  # flows that feed on their own losses
            going = np.flatnonzero(~done[which] & (steps[which] < _MOST_STEPS))
            if not len(going):
                break
            which, error, tangent = which[going], error[going], tangent.take(going)

            # An hour that is still far off may be swinging between prices. Its steeper bend then stays.
            is_slow = (steps[which] >= _UNDAMPED_STEPS) & (error > last[which] / 2)
            least_bend = most_bend[which] * is_slow[:, None]
            values, flow_mw = _step(tangent, least_bend, steps[which] > 0)
            kept = ~self._breaks_limits(flow_mw)
            flow_mw = short_of_peak(flow_mw, tangent.hours.flow_mw, tangent.hours.per_mw2, steps[which])
            which = which[kept]
            self.hours.values[which], self.hours.flow_mw[which] = values[kept], flow_mw[kept]
            most_bend[which] = np.maximum(most_bend[which] / 2, tangent.bend[kept])
            steps[which], last[which] = steps[which] + 1, error[kept]
        self.catch_up()
        return done

    def _breaks_limits(self, flow_mw: Floats) -> Bools:
        flows = HourlyFlows(self.watch.state, flow_mw.T)
        broken, excess_mw = self.watch.beyond(flows, SCREEN_MW, len(flow_mw))
        if not len(broken):
            return np.zeros(len(flow_mw), dtype=bool)
        self.watch.enforce_worst(broken, excess_mw)
        return np.any(
            [
                (flows.excess_mw(some) > SCREEN_MW).any(axis=0)
                for some in np.array_split(broken, 1 + len(broken) * len(flow_mw) // _MOST_CELLS)
            ],
            axis=0,
        )


def short_of_peak(flow_mw: Floats, before_mw: Floats, per_mw2: Floats, steps: Ints) -> Floats:
    """Trial flows that go at most halfway to the peak at which more flow brings less power.

    A tangent beyond the peak leads away from the optimum.
    """
    branches = per_mw2.shape[1]
    with np.errstate(divide="ignore"):
        peak_mw = np.where(steps[:, None] < _GUARDED_STEPS, 1 / np.abs(per_mw2), np.inf)
    most_mw = (np.abs(before_mw[:, :branches]) + peak_mw) / 2
    return np.hstack([flow_mw[:, :branches].clip(-most_mw, most_mw), flow_mw[:, branches:]])


def alike(counts: Ints, width: int) -> Iterator[Ints]:
    """The hours in groups of similar `counts`, to which arrays of hours x count x `width` are padded."""
    size = np.ceil(np.log2(counts.clip(16)))
    for each in np.unique(size):
        group = np.flatnonzero(size == each)
        yield from np.array_split(
            group, min(len(group), 1 + len(group) * int(2**each) * width // _MOST_CELLS)
        )


def _step(tangent: Tangent, least_bend: Floats, is_under_way: Bools) -> tuple[Floats, Floats]:
    """The next values and flows.

    Where prices are negative the true program is not convex. It is used if its step is a minimum among the
    same limits. Otherwise the negative bends are left out, which still lowers the cost.
    """
    hours = tangent.hours
    values, open_ = hours.values.copy(), np.ones(len(hours.values), dtype=bool)
    inside = ((values > hours.lower) & (values < hours.upper)).sum(axis=1)
    concave = np.flatnonzero(is_under_way & (tangent.bend < -1e-12).any(axis=1))
    for group in alike(inside[concave], values.shape[1]):
        some = tangent.take(concave[group])
        found, holds = unpivoted(some.start(), some, tangent.layout.columns)
        values[concave[group][holds]], open_[concave[group][holds]] = found[holds], False
    rest, convex = np.flatnonzero(open_), tangent.convex(least_bend)
    for group in alike(inside[rest], values.shape[1]):
        some = convex.take(rest[group])
        values[rest[group]] = pivoted(some.start(), some)
    return values, tangent.flows_at(values)
