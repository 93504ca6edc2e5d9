"""The search for a setting of the controls at which fixed rights fit the AC grid.

Where a source reaches a reactive limit, a tap loses or reverses its effect. So the excess has plateaus and
local minima, while an auction's awards often fit at one setting only. The search therefore starts many times.
"""

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from ftr_assets.arrays import Floats, Ints
from ftr_assets.clearing.ac_rights.cuts import Cuts
from ftr_assets.clearing.ac_rights.relaxation import Tested, agree, may_fail
from ftr_assets.clearing.ac_rights.window import AcWindow
from ftr_assets.clearing.program import Program
from ftr_assets.tolerances import AC_FEASIBLE_MW, ZERO_PRICE

_STARTS_A_TAP, _MOST_STARTS = 8, 24  # without progress
_PROGRESS = 0.9  # a start is given up unless it leaves less than this share of the excess
_WEAK_SWAY = 0.05  # beside the strongest tap's, unless it is enough to end the excess


@dataclass(frozen=True)
class _Found:
    """Where one descent ends."""

    cuts: Cuts
    tested: Tested

    @property
    def excess_mw(self) -> float:
        return float(self.tested.allowed.sum())


def best_setting(window: AcWindow) -> Floats:
    """The setting with the least sum of each element's worst excess, of those that were found."""
    best = _descended(Cuts(replace(window, held_fit=False)))
    while best.excess_mw > AC_FEASIBLE_MW and (better := _elsewhere(best)):
        best = better
    return best.tested.point.setting


def _descended(cuts: Cuts, wanted_mw: float = np.inf) -> _Found:
    for is_hasty in (True, False):  # only a setting that seems to fit is worth a thorough look
        cuts.window.is_hasty = is_hasty
        (tested,) = agree(_no_awards, [cuts], elastic=True, wanted_mw=wanted_mw).windows
        if tested.allowed.sum() > AC_FEASIBLE_MW:
            break
    return _Found(cuts, tested)


def _elsewhere(best: _Found) -> _Found | None:
    """The first descent that does clearly better, from starts spread evenly over the taps that matter."""
    if not len(taps := _swaying_taps(best)):
        return None
    from scipy.stats.qmc import Sobol  # slow to import, and seldom needed

    lower, upper = (end[taps] for end in best.cuts.window.control_range)
    spread = Sobol(len(taps), scramble=False).fast_forward(1)  # the first point is a corner
    wanted_mw, start = _PROGRESS * best.excess_mw, best.tested.point.setting
    for shares in spread.random(min(_STARTS_A_TAP * len(taps), _MOST_STARTS)):
        start = start.copy()
        start[taps] = lower + shares * (upper - lower)
        with may_fail():  # a bad start says nothing about the rights
            if (found := _descended(best.cuts.restarted(start), wanted_mw)).excess_mw < wanted_mw:
                return found
    return None


def _swaying_taps(found: _Found) -> Ints:
    """The taps whose range sways the limits that are in the way. None, if the excess is beyond them all."""
    window, point, priced = found.cuts.window, found.tested.point, found.tested.duals > ZERO_PRICE
    limits, weights = found.tested.rows.tangents.take(priced), found.tested.duals[priced]
    taps = np.arange(window.gauges.controls.links, len(point.setting))

    def readings(setting: Floats) -> Floats:
        loading = window.loading(replace(point, setting=setting))
        return loading.tangents(limits.constraints, limits.pattern, loading.start_of(limits)).value

    def sway_mw(tap: int, end: Floats) -> float:
        with may_fail():
            moved = np.where(np.arange(len(end)) == tap, end, point.setting)
            return float(weights @ np.abs(readings(moved) - present))
        return found.excess_mw  # no power flow: it sways them all too much

    present = readings(point.setting)
    sway = np.array([max(sway_mw(tap, end) for end in window.control_range) for tap in taps.tolist()])
    if sway.sum() < (1 - _PROGRESS) * found.excess_mw:
        return taps[:0]
    return taps[sway >= min(_WEAK_SWAY * sway.max(), found.excess_mw)]


def _no_awards() -> tuple[Program, cp.Variable]:
    award = cp.Variable(1, bounds=[np.zeros(1), np.zeros(1)])
    return Program(0 * cp.sum(award)), award
