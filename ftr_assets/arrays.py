"""Array types and the two index helpers that every layer uses."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Times = NDArray[np.datetime64]  # UTC, in microseconds

_CHUNK_CELLS = 2**19


def chunks(count: int, width: int) -> Iterator[slice]:
    """Slices of `count` rows, each few enough that rows x `width` floats stay near 4 MB."""
    step = max(1, _CHUNK_CELLS // max(1, width))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def ranges(starts: Ints, counts: Ints) -> Ints:
    """The ranges `start .. start + count`, end to end."""
    return np.repeat(starts - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum())
