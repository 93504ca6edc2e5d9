"""Which contingencies an hour's AC dispatch must hold as power flows of its own.

The DC dispatch suggests the first. Then every other contingency is tested on the AC model, and those
that cannot be withstood join, until none is left. So the DC model saves time, but decides nothing.
"""

import numpy as np

from ftr_assets.arrays import Floats, Ints
from ftr_assets.clearing.ac.flow import Guess
from ftr_assets.clearing.ac.hour import Hour
from ftr_assets.clearing.ac.nlp import Solution
from ftr_assets.clearing.ac.screen import Screen
from ftr_assets.clearing.progress import report_round
from ftr_assets.errors import SolveError, TimeLimitError
from ftr_assets.grid.network import INTACT
from ftr_assets.grid.states import GridState

_FEW = 4  # so many more power flows cost less than another round


def dc_guesses(state: GridState, flow_mw: Floats, priced: Ints) -> list[Guess]:
    """Of the intact grid, then of the contingencies of the `priced` constraints, from DC flows by element."""
    network = state.network
    element, _, contingency = network.decode(priced[network.decode(priced)[2] != INTACT])
    # An element that is overloaded has a price after nearly every contingency.
    first = contingency[np.unique(element, return_index=True)[1]]
    elements, guesses = np.arange(network.first_link), []
    for each in [INTACT, *np.unique(first).tolist()]:
        after_mw = state.contingencies.weights(network.encode(elements, 0, each)) @ flow_mw
        limits_mw = state.limits_mw[int(each != INTACT), elements]
        guesses.append(Guess(each, after_mw[:, None] * [1, -1] - limits_mw))
    return guesses


def secure(hour: Hour) -> Solution:
    """Solves `hour` under all its contingencies."""
    state, added = hour.shared.state, [flow.contingency for flow in hour.flows[1:]]
    touching = np.flatnonzero(state.network.contingency_branches @ hour.intact.in_service.astype(float))
    left, rounds = np.intersect1d(state.contingencies.applied, touching), 0
    while True:
        solution, left = _solved(hour, added), np.setdiff1d(left, added)
        guesses, worst_mva = _unmet(Screen(hour, solution), left, len(hour.flows)) if len(left) else ([], 0)
        if not guesses:
            return solution
        report_round(rounds := rounds + 1, len(hour.flows), worst_mva)
        for guess in guesses:
            hour.add(guess)
        added = [guess.contingency for guess in guesses]


def _solved(hour: Hour, added: list[int]) -> Solution:
    try:
        return hour.solve()
    except TimeLimitError:
        raise
    except SolveError as error:
        names = [f"'{hour.shared.state.network.contingencies[each]}'" for each in added]
        where = "under the contingencies " + ", ".join(names) if names else "on the intact grid"
        raise SolveError(f"no AC solution was found {where} ({error})") from error


def _unmet(screen: Screen, contingencies: Ints, held: int) -> tuple[list[Guess], float]:
    """Some of the contingencies that the dispatch cannot withstand, if any, and the worst breach.

    Most breaches of a plain power flow go away once the reactive sources are retuned. That is tried for
    one contingency at a time, and voltages that mend one often mend many.
    """
    breaches, unmet = screen.breaches(contingencies), list[Guess]()
    worst_mva = breaches[0].size if breaches else 0
    while breaches and len(unmet) < max(_FEW, held):
        if unmet and len(breaches) <= _FEW:
            return unmet + [each.guess for each in breaches], worst_mva
        breach = breaches.pop(0)
        if (tuning := screen.retuned(breach.guess)) is None:
            unmet.append(breach.guess)
            # The worst contingency for a limit often mends the others too, so they wait their turn.
            breaches = [
                each
                for each in breaches
                if each.worst != breach.worst or held > 3 * _FEW or len(breaches) <= _FEW
            ]
        elif len(breaches) > 1:
            rest = np.array([each.guess.contingency for each in breaches])
            still = {each.guess.contingency for each in screen.breaches(rest, tuning)}
            breaches = [each for each in breaches if each.guess.contingency in still]
    return unmet, worst_mva
