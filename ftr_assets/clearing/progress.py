"""How far a solve has got, and how long it may take."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from math import inf

from ftr_assets.errors import TimeLimitError

_log = logging.getLogger("ftr.progress")


@dataclass
class _Clock:
    limit_seconds: float
    deadline: float
    reached: str = "before the first round was solved"


_clock: ContextVar[_Clock | None] = ContextVar("clock", default=None)


@contextmanager
def time_limit(seconds: float | None) -> Iterator[None]:
    """Every solve inside shares these seconds. None is no limit, and a limit already running stands."""
    token = _clock.set(
        _clock.get() or (None if seconds is None else _Clock(seconds, time.monotonic() + seconds))
    )
    try:
        yield
    finally:
        _clock.reset(token)


def report_round(number: int, rows: int, worst_mw: float, phase: str = "") -> None:
    text = f"{phase and phase + ', '}round {number}, {rows:,} rows, worst violation {worst_mw:.3g} MW"
    _log.debug(text)
    if clock := _clock.get():
        clock.reached = f"after {text}"


def seconds_left(case: int = 0) -> float:
    """Raises once there are none."""
    clock = _clock.get()
    if clock is None:
        return inf
    if (left := clock.deadline - time.monotonic()) <= 0:
        raise TimeLimitError(f"the time limit of {clock.limit_seconds:g} s was reached {clock.reached}", case)
    return left
