"""Solves the optimality conditions of many small quadratic programs at once, one pivot of each at a time.

The unknowns are a program's columns and the duals of its rows, each between bounds. Each has a *margin*:
its reduced cost, or its row's slack. At the optimum a margin is zero, or pushes its unknown against a bound.
Any start meets these conditions for some other margins. Moving those to the true ones along a straight
line is a parametric simplex method, which needs no feasible start and few pivots from a near one.
"""

from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from ftr_assets.arrays import Bools, Floats, Ints

# A pull towards the start. It makes the path unique, and fades as Newton's method converges.
_PULL = 1e-10
_PAST_BOUND = 1e-10
_PIVOTS_FOR_EACH_UNKNOWN = 4


class Slopes(Protocol):
    def of(self, unknowns: Ints) -> Floats:
        """Cases x slots x unknowns: how the margins move with the unknown in each slot. -1 is none."""

    def take(self, cases: Ints) -> Self: ...


@dataclass(frozen=True)
class Start:
    """Cases x unknowns."""

    values: Floats
    lower: Floats
    upper: Floats
    margins: Floats
    noise: Floats  # a margin below this is zero

    @property
    def inside(self) -> Bools:
        return (self.values > self.lower) & (self.values < self.upper)

    @property
    def side(self) -> Floats:
        """1 at the lower bound, -1 at the upper, and 0 inside or if they are the same."""
        return (self.values < self.upper) * 1.0 - (self.values > self.lower)


def slots_of(marked: Bools) -> Ints:
    """Cases x slots: the positions marked in each case, then -1."""
    counts = marked.sum(axis=1)
    slots = np.full((len(marked), max(1, counts.max())), -1)
    slots[np.arange(slots.shape[1]) < counts[:, None]] = np.nonzero(marked)[1]
    return slots


def pivoted(start: Start, slopes: Slopes) -> Floats:
    """The optimum of each case, which must be convex. One that takes too long stops on the way."""
    found, side = start.values.copy(), start.side
    # Uneven margins keep two unknowns from reaching their turn together.
    uneven = np.random.default_rng(0).uniform(0.5, 1.5, found.shape[1])
    content = side * start.margins
    margins = side * np.maximum(content, (10 * start.noise - content) * uneven)
    rest = np.where(start.inside & (np.abs(start.margins) <= start.noise), 0, start.margins - margins)
    values, lower, upper, noise = start.values.copy(), start.lower, start.upper, start.noise
    cases, slots = np.arange(len(found)), slots_of(start.inside)
    rows, moving = slopes.of(slots), np.ones(len(found), dtype=bool)
    for _ in range(_PIVOTS_FOR_EACH_UNKNOWN * found.shape[1] + 20):
        case, used = np.arange(len(cases)), slots >= 0
        place = case[:, None], slots
        move = _move(rows, slots, rest)
        change = (move[:, None] @ rows)[:, 0] + rest
        with np.errstate(divide="ignore", invalid="ignore"):
            room = np.where(move > 0, upper[place], lower[place]) - values[place]
            leaving = np.where(np.abs(move) > np.abs(room) + _PAST_BOUND, np.abs(room / move), 1)
            entering = np.where(side * (margins + change) < -noise, np.abs(margins / change), 1)
        slot, newcomer = leaving.argmin(axis=1), entering.argmin(axis=1)
        length = np.minimum(leaving[case, slot], entering[case, newcomer]).clip(max=1) * moving
        moving &= length < 1
        leaves = moving & (leaving[case, slot] <= length)
        values[np.nonzero(used)[0], slots[used]] += (length[:, None] * move)[used]
        margins += length[:, None] * change
        rest *= 1 - length[:, None]

        out = case[leaves], slots[case, slot][leaves]
        rising = move[case, slot][leaves] > 0
        values[out], side[out] = np.where(rising, upper[out], lower[out]), np.where(rising, -1, 1)
        margins[out], slots[case[leaves], slot[leaves]] = 0, -1
        if (enters := moving & ~leaves).any():
            if (slots[enters] >= 0).all(axis=1).any():
                slots = np.pad(slots, ((0, 0), (0, 2)), constant_values=-1)
                rows = np.pad(rows, ((0, 0), (0, 2), (0, 0)))
            free = case[enters], slots[enters].argmin(axis=1)
            slots[free], side[case[enters], newcomer[enters]] = newcomer[enters], 0
            rows[free] = slopes.of(np.where(enters, newcomer, -1)[:, None])[enters, 0]

        if not moving.any():
            break
        if 3 * moving.sum() <= len(cases):
            found[cases], slopes = values, slopes.take(np.flatnonzero(moving))
            values, lower, upper, noise, side, margins, rest, rows = (
                each[moving] for each in (values, lower, upper, noise, side, margins, rest, rows)
            )
            cases, slots, moving = cases[moving], slots[moving], moving[moving]
    found[cases] = values
    return found.clip(start.lower, start.upper)


def unpivoted(start: Start, slopes: Slopes, columns: int) -> tuple[Floats, Bools]:
    """The step of programs that need not be convex, and the cases in which it is a minimum without a pivot.

    The unknowns after the first `columns` are duals.
    """
    slots = slots_of(start.inside)
    rows, used = slopes.of(slots), slots >= 0
    move = _move(rows, slots, np.where(np.abs(start.margins) <= start.noise, 0, start.margins))
    values, margins = start.values.copy(), start.margins + (move[:, None] @ rows)[:, 0]
    values[start.inside] += move[used]
    holds = (values >= start.lower) & (values <= start.upper) & (start.side * margins >= -start.noise)
    # At a minimum, the symmetric form has one negative eigenvalue for each row and no more.
    is_dual = slots >= columns
    symmetric = np.where(is_dual, -1, 1)[:, :, None] * _square(rows, slots)
    is_minimum = (np.linalg.eigvalsh(symmetric) < 0).sum(axis=1) == is_dual.sum(axis=1)
    return values, holds.all(axis=1) & is_minimum


def _square(rows: Floats, slots: Ints) -> Floats:
    """Cases x slots x slots: the equations of the unknowns that are inside their bounds."""
    used, diagonal = slots >= 0, np.arange(slots.shape[1])
    square = rows[np.arange(len(slots))[:, None, None], diagonal, slots[:, :, None]]
    square *= used[:, :, None] & used[:, None]
    square[:, diagonal, diagonal] += np.where(used, _PULL, 1)
    return square


def _move(rows: Floats, slots: Ints, margins: Floats) -> Floats:
    """Cases x slots: the change that cancels `margins` there."""
    wanted = -np.take_along_axis(margins, slots, axis=1) * (slots >= 0)
    return np.asarray(np.linalg.solve(_square(rows, slots), wanted[:, :, None])[:, :, 0])
