"""Awards of energy rights that cover their own losses, by Newton's method on the linear model.

Each round linearises the losses at the last awards, and adds their curvature to the cost.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ftr_assets.arrays import Floats, Ints
from ftr_assets.clearing.capacity import Capacity, Trial, Window
from ftr_assets.clearing.program import Program
from ftr_assets.clearing.relaxation import Outcome, relax
from ftr_assets.clearing.solver import Solver
from ftr_assets.errors import SolveError
from ftr_assets.grid.network import INTACT
from ftr_assets.rights.energy_losses import AddedLosses, is_energy
from ftr_assets.rights.loading import Loading
from ftr_assets.rights.uses import Uses

_MOST_ROUNDS = 80
_MOST_HALVINGS = 30
# How far the tangent may be from the losses at the awards, and its slope from theirs, in price.
_EXACT_MW, _EXACT_PRICE = 2e-8, 2e-9
_FLAT = 1e-10  # a curvature, in price per MW
_STIFF = 1e-9  # the span of a move that a tie-break must not make
# A shadow price that stays this many times above every cost, for so many rounds, is on its way to infinity.
_RUNAWAY, _RUNAWAY_ROUNDS = 1e4, 5


class NoRoomForLossesError(SolveError):
    """A sold-out constraint is loaded by nothing but losses, whichever way the energy flows.

    Then only no flow at all fits, and no finite price can say so.
    """


def causes_losses(windows: Sequence[Window], uses: Uses) -> bool:
    return any(each.state.has_losses and (each.covers & is_energy(uses)).any() for each in windows)


@dataclass(frozen=True, eq=False)
class _Tangent:
    """The flows of one window's energy awards, less their losses, about some awards."""

    losses: AddedLosses
    offset_mw: Floats  # by element
    slopes: Floats  # elements x energy requests
    own_slopes: Floats  # branches x energy requests: in the power flow that the losses follow from

    @classmethod
    def at(cls, window: Window, injections: Floats, mw: Floats) -> "_Tangent":
        """`injections` is buses x energy requests."""
        losses, topology = window.losses(injections @ mw), window.state.topology
        lost, own_slopes = losses.flow.slopes(injections)
        slopes = topology.flows(injections - lost)
        slopes[np.abs(slopes) < 1e-12] = 0
        return cls(losses, topology.flows(lost @ mw - losses.lost_mw), slopes, own_slopes)

    def flow_mw(self, mw: Floats) -> Floats:
        return self.offset_mw + self.slopes @ mw


class _LossyCapacity(Capacity):
    """Energy rights enter the rows by their tangent. That they cover their losses is one more such row."""

    def __init__(
        self,
        program: Program,
        window: Window,
        uses: Uses,
        award: cp.Variable,
        sign: Floats,
        tangent: _Tangent,
    ) -> None:
        self._energy, self._tangent, self._all_uses = np.flatnonzero(is_energy(uses)), tangent, uses
        balanced = sp.csr_array(uses.injection @ sp.diags_array(1.0 - is_energy(uses)))
        super().__init__(program, window, replace(uses, injection=balanced), award, sign)

    def exports(self) -> Ints:
        network = self.state.network
        return network.encode(np.arange(len(network.elements), self.state.topology.element_count), 1, INTACT)

    def use_mw(self, constraints: Ints) -> cp.Expression:
        weights, tangent = self.state.contingencies.weights(constraints), self._tangent
        spread = sp.eye_array(self._award.size, format="csr")[self._energy]
        by_energy = sp.csr_array(weights @ tangent.slopes) @ spread
        return super().use_mw(constraints) + by_energy @ self._award + weights @ tangent.offset_mw

    def flows(self, values: Floats) -> Trial:
        award = values[0, self.program.columns(self._award)]
        mw = self._sign * award * self.window.covers
        loading = Loading(self.state, self._uses, mw, self._tangent.flow_mw(award[self._energy]))
        return Trial(self.window, loading.with_links(self.link_mw(values)), self._tangent.losses)

    def awarded(self, values: Floats) -> Trial:
        mw = self._sign * values[0, self.program.columns(self._award)]
        return self.window.trial(self._all_uses, mw, self.link_mw(values))

    def curvature(self, duals: Floats) -> Floats:
        """Energy requests x energy requests."""
        priced = sp.csr_array(duals[:, self.rows]) @ self.state.contingencies.weights(self.constraints)
        bend = self._tangent.losses.flow.bend(-self.state.topology.factors(priced)[0][0])
        return self._tangent.own_slopes.T * bend @ self._tangent.own_slopes


@dataclass(frozen=True)
class Covered:
    mw: Floats
    outcome: Outcome
    watches: list[Capacity]


def cover_losses(
    new_program: Callable[[], Program],
    windows: Sequence[Window],
    uses: Uses,
    award: cp.Variable,
    sign: Floats,
    *,
    prices: bool = True,
) -> Covered:
    """As `relax`, on the program with the capacity of each window.

    Prices and ties come from a last round without the curvature. The optimum is one of its own, and is
    chosen as the one that does not move along the curves.
    """
    if not causes_losses(windows, uses):
        program = new_program()
        watches = [Capacity(program, each, uses, award, sign) for each in windows]
        outcome = relax(Solver(program), watches, prices=prices)
        return Covered(outcome.values[0, program.columns(award)], outcome, watches)
    energy = np.flatnonzero(is_energy(uses))
    spread = (energy[:, None] == np.arange(len(sign))) * 1.0
    per_mw = (windows[0].state.network.node_weights.T @ uses.injection[:, energy]).toarray() * sign[energy]
    injections = {each: per_mw * each.covers[energy] for each in windows if causes_losses([each], uses)}
    mw = np.zeros(len(energy))
    tangents = {window: _Tangent.at(window, each, mw) for window, each in injections.items()}
    bends, moves, is_last = np.zeros(0), np.zeros((0, len(energy))), False
    watches, runaways = [], 0
    for _ in range(_MOST_ROUNDS):
        program, earlier = new_program(), watches
        if len(bends):
            moved = cp.Variable(len(bends))
            cost = 0.0 if is_last else bends / 2 @ cp.square(moved)
            program.add([moved == sp.csr_array(moves @ spread) @ award - moves @ mw], cost)
            program.break_ties(moved, 0, _STIFF)
        watches = [
            _LossyCapacity(program, each, uses, award, sign, tangents[each])
            if each in tangents
            else Capacity(program, each, uses, award, sign)
            for each in windows
        ]
        lossy = [each for each in watches if isinstance(each, _LossyCapacity)]
        for watch, before in zip(watches, earlier or watches, strict=True):
            known = np.union1d(before.constraints, watch.exports()) if watch in lossy else before.constraints
            watch.enforce(np.setdiff1d(known, watch.constraints))
        outcome = relax(Solver(program), watches, prices=prices and is_last, ties=is_last)
        found = outcome.values[0, program.columns(award)][energy]
        runaways = (runaways + 1) * (outcome.duals.max() > _RUNAWAY * np.abs(program.cost).max(initial=1))
        if runaways == _RUNAWAY_ROUNDS:
            raise NoRoomForLossesError("a sold-out constraint leaves no room for the losses of energy rights")

        curvature = np.sum([each.curvature(outcome.duals) for each in lossy], axis=0)
        step, before_mw = found - mw, {window: each.flow_mw(found) for window, each in tangents.items()}
        in_price = np.abs(np.vstack([curvature @ step, (bends * (moves @ step)) @ moves])).max()
        mw, tangents = _towards(mw, found, injections)
        in_mw = max(
            np.abs(each.flow_mw(found) - before_mw[window]).max() for window, each in tangents.items()
        )
        bends, moves = _positive_part(curvature)
        if mw is found and in_mw <= _EXACT_MW and in_price <= _EXACT_PRICE * (10 if is_last else 1):
            if is_last:
                return Covered(outcome.values[0, program.columns(award)], outcome, watches)
            is_last = True
    raise SolveError("the awards of energy rights and their losses do not converge")


def _towards(
    mw: Floats, goal: Floats, injections: dict[Window, Floats]
) -> tuple[Floats, dict[Window, _Tangent]]:
    """The tangents at `goal`, or as near to it as the grid still has a power flow."""
    for _ in range(_MOST_HALVINGS):
        try:
            return goal, {window: _Tangent.at(window, each, goal) for window, each in injections.items()}
        except SolveError as error:
            goal, cause = (mw + goal) / 2, error
    raise cause


def _positive_part(curvature: Floats) -> tuple[Floats, Floats]:
    """The upward bends, and their moves. Leaving out the others still lowers the cost at each round."""
    bends, moves = np.linalg.eigh(curvature)
    moves[np.abs(moves) < 1e-12] = 0
    return bends[bends > _FLAT], moves.T[bends > _FLAT]
