"""The use that a set of rights makes of the AC grid, each constraint under its own worst exercise.

A *pattern* says which paths of the options and contingent rights are exercised.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import prod

import numpy as np

from ftr_assets.arrays import Bools, Floats, Ints, chunks
from ftr_assets.clearing.progress import seconds_left
from ftr_assets.grid.ac.admittance import Complexes
from ftr_assets.grid.ac.gauges import Gauges
from ftr_assets.grid.ac.power_flow import DivergedError, Voltages
from ftr_assets.rights.uses import Uses
from ftr_assets.tolerances import AC_AGREED_MW

_NO_MW = 1e-9
_MOST_CLIMBS = 30
_SWITCHES = 10
_EXCLUDED_MW = 1e9
_WEAK_SLOPE = 0.1
_GAIN_DOUBT = 4  # a climb is given up if this many times the gain in sight would not matter


@dataclass(frozen=True)
class Tangents:
    """Constraints, each with its reading and its slopes in one power flow. A row for each."""

    constraints: Ints
    value: Floats  # with the use by flowgate rights
    per_mw: Floats  # by bus
    per_control: Floats
    pattern: Bools  # by path
    pu: Complexes  # the power flow, from which the next one starts
    at_limit: Ints

    def __len__(self) -> int:
        return len(self.constraints)

    def take(self, rows: Ints | Bools) -> "Tangents":
        return Tangents(*(array[rows] for array in vars(self).values()))

    def improve(self, rows: Ints, others: "Tangents") -> Ints:
        """Replaces those of `rows` where `others` read higher, and returns them."""
        higher = others.value > self.value[rows]
        for name, array in vars(self).items():
            array[rows[higher]] = getattr(others, name)[higher]
        return rows[higher]

    @classmethod
    def joined(cls, parts: Sequence["Tangents"]) -> "Tangents":
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def worst(self) -> "Tangents":
        """The highest of each constraint, sorted."""
        order = np.lexsort((-self.value, self.constraints))
        return self.take(order[np.unique(self.constraints[order], return_index=True)[1]])


class AcLoading:
    """`mw` of each right, with the controls at `setting`."""

    def __init__(self, gauges: Gauges, uses: Uses, mw: Floats, setting: Floats) -> None:
        self.gauges, self.uses, self.mw, self.setting = gauges, uses, mw, setting
        self.network, self.flow = gauges.network, gauges.controls.power_flow(setting)
        to_buses = self.network.node_weights
        self._fixed_mw = (uses.injection @ mw) @ to_buses + gauges.controls.injection_mw(setting)
        self._paths = uses.choices.paths @ to_buses
        choice_mw = uses.chooses @ mw
        self.choice_mw = np.where(choice_mw > _NO_MW, choice_mw, 0)
        self.path_mw = np.repeat(self.choice_mw, uses.choices.counts)

    def injection_mw(self, patterns: Bools | Floats) -> Floats:
        return np.asarray(self._fixed_mw + (patterns * self.path_mw) @ self._paths)

    def flowgate_mw(self, constraints: Ints) -> Floats:
        return np.asarray(self.uses.on_flowgates(self.gauges.named(constraints)) @ self.mw)

    def solve(self, patterns: Bools | Floats, contingency: Ints, start: Voltages | None = None) -> Voltages:
        seconds_left()
        try:
            return self.flow.solve(self.injection_mw(patterns), contingency, start)
        except DivergedError as error:
            outages = self.gauges.state.name
            raise DivergedError(f"{error}, with {outages}" if outages else str(error)) from error

    def read(self, patterns: Bools | Floats, solved: Voltages) -> Floats:
        """Cases x (gauges x directions), without flowgate rights."""
        return self.gauges.read(self.flow, solved, self.injection_mw(patterns))

    @cached_property
    def middle(self) -> Floats:
        """By path, its share of all the patterns."""
        choices = self.uses.choices
        return np.repeat(1 / (choices.counts + choices.floored), choices.counts)

    @property
    def pattern_count(self) -> int:
        choices = self.uses.choices
        return prod((choices.counts + choices.floored)[self.choice_mw > 0].tolist())

    def every_pattern(self) -> Bools:
        choices, held = self.uses.choices, np.flatnonzero(self.choice_mw)
        ways = [
            [*range(start, start + count), *[-1] * floored]
            for start, count, floored in zip(
                choices.starts[held], choices.counts[held], choices.floored[held].tolist(), strict=True
            )
        ]
        patterns = np.zeros((self.pattern_count, len(self.path_mw) + 1), dtype=bool)
        np.put_along_axis(patterns, np.array(list(product(*ways)), dtype=np.int64), True, axis=1)
        return patterns[:, :-1]

    def pattern_for(self, per_mw: Floats) -> Bools:
        """The worst patterns if readings were linear. An option of no effect is exercised: it adds losses."""
        by_path = (per_mw @ self._paths.T).round(12)
        return self._first(by_path, self.uses.choices.best(by_path))

    def rivals(self, tangents: Tangents) -> Bools:
        """The patterns in which each right that matters little is exercised in its next best way.

        Such rights count mostly through the square of the flows that they share, so they switch together.
        """
        choices, by_path = self.uses.choices, tangents.per_mw @ self._paths.T
        present = np.add.reduceat(by_path * tangents.pattern, choices.starts, axis=1)
        is_exercised = np.logical_or.reduceat(tangents.pattern, choices.starts, axis=1)
        others = np.where(tangents.pattern, -np.inf, by_path)
        next_best = np.maximum.reduceat(others, choices.starts, axis=1)
        next_best = np.where(is_exercised & choices.floored, next_best.clip(0), next_best)
        switches = np.repeat(present - next_best < _WEAK_SLOPE, choices.counts, axis=1)
        return np.where(switches, self._first(others, next_best), tangents.pattern)

    def _first(self, by_path: Floats, wanted: Floats) -> Bools:
        """In each choice, the first path that has the value `wanted`."""
        choices = self.uses.choices
        found = by_path == np.repeat(wanted, choices.counts, axis=1)
        earlier = np.cumsum(found, axis=1) - found
        return np.asarray(found & (earlier == np.repeat(earlier[:, choices.starts], choices.counts, axis=1)))

    def distinct(self, labels: Ints, patterns: Bools) -> tuple[Ints, Ints]:
        """The first row of each label and pattern of the paths held, and for each row which of those."""
        keys = np.column_stack(
            [labels[:, None].view(np.uint8), np.packbits(patterns[:, self.path_mw > 0], axis=1)]
        )
        rows = np.ascontiguousarray(keys).view(f"V{keys.shape[1]}")[:, 0]
        return np.unique(rows, return_index=True, return_inverse=True)[1:]

    def tangents(self, constraints: Ints, patterns: Bools, start: Voltages | None = None) -> Tangents:
        buses, contingency = len(self.network.buses), self.network.decode(constraints)[2]
        found = Tangents(
            constraints.copy(),
            self.flowgate_mw(constraints),
            np.zeros((len(constraints), buses)),
            np.zeros((len(constraints), len(self.setting))),
            patterns.copy(),
            np.zeros((len(constraints), buses), dtype=complex),
            np.zeros((len(constraints), buses), dtype=np.int64),
        )
        first, which = self.distinct(contingency, patterns)
        solved = self.solve(patterns[first], contingency[first], start and start.take(first))
        for part in chunks(len(constraints), 8 * len(self.flow.pattern.row)):
            cases = solved.take(which[part])
            found.value[part] += self._own(constraints[part], patterns[part], cases)
            found.per_mw[part], found.per_control[part] = self.gauges.slopes(
                self.flow, cases, constraints[part]
            )
            found.pu[part], found.at_limit[part] = cases.pu, cases.at_limit
        return found

    def climb(
        self, constraints: Ints, patterns: Bools, start: Voltages | None = None, floor: Floats | None = None
    ) -> Tangents:
        """From `patterns`, follows the signs of the AC sensitivities for as long as the reading rises.

        A constraint that will clearly stay under its `floor` is left where it is.
        """
        best, rows = self.tangents(constraints, patterns, start), np.arange(len(constraints))
        for _ in range(_MOST_CLIMBS):
            wanted, by_path = self.pattern_for(best.per_mw[rows]), best.per_mw[rows] @ self._paths.T
            gain = (by_path * (wanted * 1.0 - best.pattern[rows])) @ self.path_mw
            worth = gain > _NO_MW
            if floor is not None:
                worth &= best.value[rows] + _GAIN_DOUBT * gain > floor[rows]
            if not len(rows := rows[worth]):
                break
            trial = self.tangents(constraints[rows], wanted[worth], self.start_of(best.take(rows)))
            rows = best.improve(rows, trial)
        unheld = self.path_mw == 0  # ready for when they are awarded
        best.pattern[:, unheld] = self.pattern_for(best.per_mw)[:, unheld]
        return best

    def best_switches(self, tangents: Tangents) -> tuple[Ints, Bools]:
        """The rows whose reading rises if a few rights are exercised otherwise, and their best such patterns.

        A right with a slope near zero can add more through the square of its MW than its slope takes away.
        So the switches with the least slope for their size get power flows of their own. Those tell how each
        changes the slopes of the others, and so which of them add most together.
        """
        rows, paths = np.arange(len(tangents)), self._weakest(tangents)
        owner, count = np.where(paths < 0, -1, self._owner[paths]), paths.shape[1]
        # Naming the path that is exercised drops it, and naming another takes that one instead.
        pattern = tangents.pattern[:, None]
        singles = pattern & (self._owner != owner[:, :, None])
        singles[rows[:, None], np.arange(count), paths] = ~tangents.pattern[rows[:, None], paths]
        singles = np.where(paths[:, :, None] < 0, pattern, singles)
        before = tangents.take(np.repeat(rows, count))
        tried = self.tangents(
            before.constraints, singles.reshape(before.pattern.shape), self.start_of(before)
        )

        changes, gain = singles * 1.0 - pattern, (tried.value - before.value).reshape(paths.shape)
        bends = ((tried.per_mw - before.per_mw) @ self._paths.T).reshape(changes.shape)
        mutual = bends @ (changes * self.path_mw).transpose(0, 2, 1)
        mutual[owner[:, :, None] == owner[:, None]] = -_EXCLUDED_MW  # a right is exercised in one way
        mutual[:, np.arange(count), np.arange(count)] = 2 * gain
        sets = np.array(list(product([0.0, 1.0], repeat=count)))
        pairs = (sets[:, :, None] * sets[:, None]).reshape(len(sets), -1)
        chosen = sets[(mutual.reshape(len(rows), -1) @ pairs.T).argmax(axis=1)]

        best = tried.take(rows * count + gain.argmax(axis=1))
        if len(several := np.flatnonzero(chosen.sum(axis=1) > 1)):
            together = tangents.pattern + (chosen[:, :, None] * changes).sum(axis=1) > 0.5
            some = tangents.take(several)
            best.improve(several, self.tangents(some.constraints, together[several], self.start_of(some)))
        rises = np.flatnonzero(best.value > tangents.value + AC_AGREED_MW / 10)
        return rises, best.pattern[rises]

    def switching_parts(self, count: int) -> Iterator[slice]:
        """As many rows at a time as `best_switches` has the memory for."""
        return chunks(count, 2**_SWITCHES + _SWITCHES * (len(self.path_mw) + 8 * len(self.network.buses)))

    def _weakest(self, tangents: Tangents) -> Ints:
        """For each row, the paths whose switch has the least slope for its size. -1 where they run out."""
        choices, by_path = self.uses.choices, tangents.per_mw @ self._paths.T
        present = np.add.reduceat(by_path * tangents.pattern, choices.starts, axis=1)[:, self._owner]
        slope = np.abs(np.where(tangents.pattern, 0, by_path) - present) / self.path_mw.clip(_NO_MW)
        slope[(tangents.pattern & ~choices.floored[self._owner]) | (self.path_mw == 0)] = np.inf
        paths = np.argsort(slope, axis=1, kind="stable")[:, :_SWITCHES]
        return np.where(np.isfinite(np.take_along_axis(slope, paths, axis=1)), paths, -1)

    @cached_property
    def _owner(self) -> Ints:
        """By path, its choice."""
        return np.repeat(np.arange(len(self.uses.choices)), self.uses.choices.counts)

    def _own(self, constraints: Ints, patterns: Bools, solved: Voltages) -> Floats:
        """The reading of one constraint in each case."""
        column = constraints // (len(self.network.contingencies) + 1)
        return self.read(patterns, solved)[np.arange(len(column)), column]

    def start_of(self, tangents: Tangents) -> Voltages:
        return Voltages(self.network.decode(tangents.constraints)[2], tangents.pu, tangents.at_limit)
