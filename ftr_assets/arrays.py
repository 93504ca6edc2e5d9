"""Array types, and the helpers for working through large arrays in parts."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from multiprocessing import cpu_count
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Times = NDArray[np.datetime64]  # UTC, in microseconds

_CHUNK_CELLS = 2**19
_MOST_THREADS = 8  # more would only compete for memory
_Result = TypeVar("_Result")


def chunks(count: int, width: int) -> Iterator[slice]:
    """Slices of `count` rows, each few enough that rows x `width` floats stay near 4 MB."""
    step = max(1, _CHUNK_CELLS // max(1, width))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def on_all_cores(work: Callable[[slice], _Result], parts: Iterable[slice]) -> list[_Result]:
    """The results in order. Sparse solves and large array operations release the interpreter's lock."""
    if len(parts := list(parts)) < 4:
        return [work(part) for part in parts]
    with ThreadPoolExecutor(min(cpu_count(), _MOST_THREADS)) as pool:
        return list(pool.map(work, parts))


def ranges(starts: Ints, counts: Ints) -> Ints:
    """The ranges `start .. start + count`, end to end."""
    return np.repeat(starts - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum())
