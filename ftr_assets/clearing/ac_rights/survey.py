"""Finds every AC constraint that a set of rights brings near its limit, in every contingency."""

import numpy as np
import scipy.sparse as sp

from ftr_assets.arrays import Floats, Ints, chunks
from ftr_assets.clearing.ac_rights.loading import AcLoading, Tangents
from ftr_assets.grid import graph
from ftr_assets.grid.network import INTACT
from ftr_assets.rights.loading import Loading

# Every pattern is tried while patterns x contingencies x cells of the admittance matrix stay under this.
ENUMERATED_CELLS = 2_000_000
_HASTE = 30
_NOISE_MW = 1e-6
# Switching a few options is tried this near a limit, and further out for the readings that bend most.
_SWITCHING_SHARE, _BENT_SHARE, _MOST_BENT = 0.003, 0.03, 20
_RIVAL_SHARES = 0.03, 0.1  # and switching many at once, this near: the more a reading bends, the further
_PROBE_REACH = 2  # how many times further than under a probe a voltage may move
_BEND_REACH = 4  # a square grows fourfold from half an exercise to a whole one


class Survey:
    """An `estimate` of each constraint's worst reading, good to within `doubt`. Laid out as the limits are.

    Each contingency gets one power flow, with the options half exercised, and DC factors tell what the
    worst exercise adds. For a gauge that this brings near its limit, the worst pattern is searched in its
    worst contingency, and the error found there corrects the others. With few patterns, all are tried.
    """

    def __init__(
        self, loading: AcLoading, limits: Floats, every_gauge: bool = False, is_hasty: bool = False
    ) -> None:
        self.loading, self._limits, gauges = loading, limits, loading.gauges
        self._stride = limits.shape[1]
        lost = np.append(INTACT, gauges.state.contingencies.applied)
        self._case_of = np.searchsorted(lost, np.arange(self._stride) - 1).clip(0, len(lost) - 1)
        middle = np.tile(loading.middle, (len(lost), 1))
        intact = loading.solve(middle[:1], lost[:1])
        self._base = loading.solve(middle, lost, intact.take(np.zeros(len(lost), dtype=np.int64)))
        self.estimate, self.doubt = np.zeros(limits.shape), np.full(limits.shape, _NOISE_MW)
        for part in chunks(len(lost), len(limits)):
            self.estimate[:, lost[part] + 1] = loading.read(middle[part], self._base.take(part)).T

        self._correction = np.zeros(
            (0, len(gauges.network.buses))
        )  # AC less DC factors, of the gauges searched
        self._searched = np.full(len(limits), -1)
        self._patterns, self._worst_pattern = middle[:1] > 0, np.zeros(0, dtype=np.int64)
        cells = loading.pattern_count * len(lost) * len(loading.flow.pattern.row)
        self.is_exact = loading.pattern_count == 1 or cells <= ENUMERATED_CELLS / (_HASTE if is_hasty else 1)
        if self.is_exact:
            self._enumerate(lost)
        named = gauges.with_to_ends(loading.uses.flowgates)
        self.estimate.flat[named] += loading.flowgate_mw(named)
        if not self.is_exact:
            self._at_middle = self.estimate.copy()
            self._extrapolate(every_gauge)
            self._probe(lost)

    def suspects(self, floor: Floats) -> Ints:
        """The constraints whose reading may be above `floor`, which is laid out as the limits are."""
        return np.flatnonzero(self.estimate + self.doubt > floor)

    def examine(self, constraints: Ints, floor: Floats | None = None) -> Tangents:
        """Each constraint at its worst pattern, unless it will clearly stay under its `floor`."""
        loading, gauges = self.loading, self.loading.gauges
        start = self._base.take(self._case_of[constraints % self._stride])
        if self.is_exact:
            return loading.climb(constraints, self._patterns[self._worst_pattern[constraints]], start)
        if floor is not None:
            floor = floor - _SWITCHING_SHARE * np.abs(floor)
        searched = self._searched[constraints // self._stride]
        factors = self._dc_factors(constraints)
        factors[searched >= 0] += self._correction[searched[searched >= 0]]
        found = loading.climb(constraints, loading.pattern_for(factors), start, floor)
        # A square is high at both ends, so the opposite pattern is a second place to start.
        curved = np.flatnonzero(is_curved := gauges.is_curved(constraints // self._stride // 2))
        opposite = loading.pattern_for(-found.per_mw[curved])
        found.improve(
            curved,
            loading.climb(
                constraints[curved], opposite, start.take(curved), None if floor is None else floor[curved]
            ),
        )
        bar = self._limits.flat[constraints] if floor is None else floor
        reach = self._bend_reach(found).clip(*np.outer(_RIVAL_SHARES, np.abs(bar)))
        near = np.flatnonzero(~is_curved & (found.value > bar - reach))
        rivals = loading.rivals(found.take(near))
        found.improve(
            near, loading.climb(constraints[near], rivals, loading.start_of(found.take(near)), bar[near])
        )
        if floor is None:
            return found
        close = np.append(np.flatnonzero(found.value > floor), self._bent(found, floor))
        for part in loading.switching_parts(len(close)):
            rows = close[part]
            while len(rows):
                switched, patterns = loading.best_switches(found.take(rows))
                rows = rows[switched]
                rows = found.improve(
                    rows, loading.climb(constraints[rows], patterns, loading.start_of(found.take(rows)))
                )
        return found

    def _bent(self, found: Tangents, floor: Floats) -> Ints:
        """The rows under `floor` that are nearest to it, measured by how much they bend."""
        room, reach = floor - found.value, self._bend_reach(found)
        rows = np.flatnonzero((room >= 0) & (room < np.minimum(reach, _BENT_SHARE * np.abs(floor))))
        return rows[np.argsort(room[rows] / reach[rows], kind="stable")[:_MOST_BENT]]

    def _bend_reach(self, found: Tangents) -> Floats:
        """What other patterns may add unseen, from how far each tangent is from true at half exercise."""
        loading = self.loading
        to_middle_mw = loading.injection_mw(loading.middle[None]) - loading.injection_mw(found.pattern)
        straight = found.value + (found.per_mw * to_middle_mw).sum(axis=1)
        return np.asarray(_BEND_REACH * np.abs(self._at_middle.flat[found.constraints] - straight))

    def _enumerate(self, lost: Ints) -> None:
        loading = self.loading
        self._patterns, worst = loading.every_pattern(), np.zeros(self.estimate.shape, dtype=np.int64)
        count = len(self._patterns)
        for part in chunks(len(lost) if count > 1 else 0, count * len(self.estimate)):
            cases = np.repeat(np.arange(part.start, part.stop), count)
            patterns = np.tile(self._patterns, (part.stop - part.start, 1))
            readings = loading.read(patterns, loading.solve(patterns, lost[cases], self._base.take(cases)))
            readings = readings.reshape(-1, count, len(self.estimate))
            self.estimate[:, lost[part] + 1] = readings.max(axis=1).T
            worst[:, lost[part] + 1] = readings.argmax(axis=1).T
        self._worst_pattern = worst.ravel()

    def _extrapolate(self, every_gauge: bool) -> None:
        gauges, limits, base = self.loading.gauges, self._limits, self.estimate
        dc_base, spread = self._dc_readings()
        self.estimate = base + spread
        size = np.abs(np.where(np.isfinite(limits), limits, 0))
        self.doubt = 0.5 * spread + 0.15 * size
        is_curved = gauges.is_curved(np.arange(len(limits)) // 2)
        near = (self.estimate + self.doubt > limits).any(axis=1) | is_curved | every_gauge
        rows = np.flatnonzero(near & np.isfinite(limits).any(axis=1))
        column = (self.estimate - limits)[rows].argmax(axis=1)
        found = self.examine(rows * self._stride + column)
        self._searched[rows], self._correction = (
            np.arange(len(rows)),
            found.per_mw - self._dc_factors(found.constraints),
        )

        def change(table: Floats) -> Floats:
            return np.abs(table[rows] - table[rows, column, None])

        error = (found.value - self.estimate[rows, column])[:, None]
        self.estimate[rows] += error
        self.doubt[rows] = np.abs(error) + 0.2 * change(spread) + change(base - dc_base) + 0.004 * size[rows]
        # A contingency that reroutes the options' flows around a bus moves its voltage all the more.
        branches, voltage = len(gauges.network.branches), gauges.is_voltage(rows // 2)
        touches = abs(graph.incidence(len(gauges.network.buses), gauges.network.branch_ends).T)
        touches, swing = touches[rows[voltage] // 2 - gauges.first_voltage], spread[: 2 * branches : 2]
        rerouted = touches @ np.abs(swing - swing[:, :1]) / (touches @ swing[:, :1] + 1)
        self.doubt[rows[voltage]] += 3 * np.abs(error[voltage]) * rerouted

    def _probe(self, lost: Ints) -> None:
        """Widens the doubt by power flows under the two patterns that each contingency reroutes most.

        A voltage that hardly moves in one contingency may sag in another, which DC factors cannot tell.
        """
        loading, gauges = self.loading, self.loading.gauges
        outages, is_curved = gauges.state.contingencies, gauges.is_curved(np.arange(len(self._limits)) // 2)
        branch = np.zeros(self._stride, dtype=np.int64)
        branch[outages.contingency + 1] = outages.branch
        for part in chunks(len(lost), len(self._limits)):
            columns = lost[part] + 1
            flows = gauges.network.encode(branch[columns], 0 * columns, np.full(len(columns), INTACT))
            factors = gauges.state.factors(flows)[0] * (columns > 0)[:, None]
            middle = loading.read(loading.middle[None].repeat(len(columns), 0), self._base.take(part)).T
            for patterns in map(loading.pattern_for, (factors, -factors)):
                found = loading.read(patterns, loading.solve(patterns, lost[part], self._base.take(part))).T
                reach = np.where(is_curved[:, None], _PROBE_REACH * np.abs(found - middle), found - middle)
                most = self._at_middle[:, columns] + reach
                self.doubt[:, columns] = np.maximum(self.doubt[:, columns], most - self.estimate[:, columns])

    def _dc_readings(self) -> tuple[Floats, Floats]:
        """The DC model's readings with the options half exercised, and what their worst exercise adds."""
        loading, state = self.loading, self.loading.gauges.state
        topology, choices = state.topology, loading.uses.chooses.sum(axis=0) > 0
        middle_mw = topology.flows(loading.injection_mw(loading.middle[None])[0])
        options_mw = middle_mw - topology.flows(loading.injection_mw(0 * loading.middle[None])[0])
        options = Loading(state, loading.uses, loading.mw * choices)
        base, spread = np.zeros((2, topology.element_count * 2 * self._stride))
        is_limited = np.ones((2 * topology.element_count, self._stride), dtype=bool)
        is_limited[2 * state.network.first_link :, 1:] = False  # links and islands have no contingencies
        for part in chunks(len(base), 8):
            constraints = np.arange(part.start, part.stop)
            constraints = constraints[state.contingencies.exists(constraints) & is_limited.flat[constraints]]
            weights = state.contingencies.weights(constraints)
            base[constraints], spread[constraints] = (
                weights @ middle_mw,
                options.on(constraints) - weights @ options_mw,
            )
        model = sp.kron(loading.gauges.dc_model(), sp.eye_array(2), format="csr")
        return model @ base.reshape(-1, self._stride), abs(model) @ spread.reshape(-1, self._stride)

    def _dc_factors(self, constraints: Ints) -> Floats:
        gauges, state = self.loading.gauges, self.loading.gauges.state
        gauge, direction, contingency = gauges.network.decode(constraints)
        model, factors = gauges.dc_model()[gauge].tocoo(), np.zeros((len(gauge), len(gauges.network.buses)))
        if model.nnz:
            flows = gauges.network.encode(
                model.col.astype(np.int64), direction[model.row], contingency[model.row]
            )
            factors[model.row] = model.data[:, None] * state.factors(flows)[0]
        return factors
