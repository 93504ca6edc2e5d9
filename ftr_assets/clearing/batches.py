"""Solves the hours on one state of the grid in batches, on two models at once if they are many."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import dataclass

import numpy as np

from ftr_assets.arrays import Floats, Ints, Times
from ftr_assets.clearing.dispatch import Dispatched, DispatchModel
from ftr_assets.errors import InfeasibleError, SolveError

_MOST_HOURS_AT_ONCE = 256
_THREADED_BATCHES = 4  # more than a month has: in a market run the second core is busy already


@dataclass(frozen=True)
class Ranges:
    hours: Times
    low_mw: Floats  # hours x blocks
    high_mw: Floats

    def solve(self, model: DispatchModel, batch: Ints) -> Dispatched:
        try:
            return model.solve(self.low_mw[batch], self.high_mw[batch])
        except SolveError as error:
            cause = "minimum outputs exceed the load" if isinstance(error, InfeasibleError) else error
            hour = np.datetime_as_string(self.hours[batch[error.case]], "m", "UTC")
            raise type(error)(f"dispatch of the hour starting {hour}: {cause}") from error


def solve_in_batches(
    new_model: Callable[[], DispatchModel], ranges: Ranges, members: Ints, expected: Ints, threads: bool
) -> Iterator[tuple[Ints, Dispatched]]:
    """Each batch of the hours `members` with its dispatch. The constraints `expected` are likely to bind."""
    model = new_model()
    model.expect(expected)
    scouts, *batches = _batches(members)
    yield scouts, (scouted := ranges.solve(model, scouts))
    if not threads or len(batches) < _THREADED_BATCHES:
        for batch in batches:
            yield batch, ranges.solve(model, batch)
        return
    second = new_model()
    second.expect(np.union1d(expected, scouted.constraints))
    # HiGHS releases the interpreter's lock. Each model has its own batches, so timing changes no result.
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        lanes = [(one, model), (other, second)] * len(batches)
        futures = [
            thread.submit(copy_context().run, ranges.solve, each, batch)
            for (thread, each), batch in zip(lanes, batches, strict=False)
        ]
        try:
            for batch, future in zip(batches, futures, strict=True):
                yield batch, future.result()
        finally:
            for future in futures:
                future.cancel()


def _batches(members: Ints) -> list[Ints]:
    """A few hours spread over the whole range first: they find most of the rows for the rest."""
    if len(members) <= 16:
        return [members]
    scouts = members[np.linspace(0, len(members) - 1, 8).astype(int)]
    rest = np.setdiff1d(members, scouts)
    return [scouts, *np.array_split(rest, -(-len(rest) // _MOST_HOURS_AT_ONCE))]
