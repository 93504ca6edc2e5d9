"""Dispatches the coming months in a second process, while the first does everything else.

A month's dispatch reads no other result, so it can be ready by the time its step comes up. Whatever goes
wrong over there is dropped: the step then dispatches the month itself, and reports its own errors.
"""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from multiprocessing.connection import Connection

import polars as pl

from ftr_assets.clearing.day_ahead import DayAhead, dispatch_hours

Tables = dict[str, pl.DataFrame]

_MONTHS_AHEAD = 2  # each waits in memory


class _Ahead:
    def __init__(
        self, pool: ProcessPoolExecutor, months: Sequence[str], inputs: Callable[[str], DayAhead]
    ) -> None:
        self._pool, self._waiting, self._inputs = pool, list(months), inputs
        self._started: dict[str, Future[Tables]] = {}
        self._start_more()

    def _start_more(self) -> None:
        with suppress(Exception):
            while self._waiting and len(self._started) < _MONTHS_AHEAD:
                month = self._waiting.pop(0)
                self._started[month] = self._pool.submit(dispatch_hours, self._inputs(month))

    def take(self, month: str) -> Tables | None:
        future = self._started.pop(month, None)
        self._start_more()
        return None if future is None or future.exception() else future.result()


_AHEAD: ContextVar[_Ahead | None] = ContextVar("ahead", default=None)


@contextmanager
def dispatching_ahead(months: Sequence[str], inputs: Callable[[str], DayAhead]) -> Iterator[None]:
    """Within this, `dispatched_ahead` has the tables of `months`."""
    context = multiprocessing.get_context("spawn")  # a fork would inherit the locks of running threads
    lifeline, held = context.Pipe(duplex=False)
    pool = ProcessPoolExecutor(1, context, _end_with, (lifeline,))
    token = _AHEAD.set(_Ahead(pool, months, inputs))
    try:
        yield
    finally:
        _AHEAD.reset(token)
        held.close()
        pool.shutdown(cancel_futures=True)
        lifeline.close()


def dispatched_ahead(month: str) -> Tables | None:
    ahead = _AHEAD.get()
    return ahead.take(month) if ahead else None


def _end_with(lifeline: Connection) -> None:
    """Ends this process once the first has closed its end, or has been killed."""

    def wait() -> None:
        lifeline.poll(None)
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the first process's to report
    threading.Thread(target=wait, daemon=True).start()
