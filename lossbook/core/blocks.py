"""Work on long arrays a block of rows at a time."""

from collections.abc import Callable, Iterator

import numpy as np

# Few enough that a block's wide temporaries stay in cache, and their memory is used again.
BLOCK = 1 << 16


def blocks(rows: int, size: int = BLOCK) -> Iterator[slice]:
    return (slice(start, start + size) for start in range(0, rows, size))


def by_block(rows: int, dtype: type, work: Callable[[slice], np.ndarray]) -> np.ndarray:
    """An array that is made a block at a time, so that no temporary is as long as it is."""
    found: np.ndarray = np.empty(rows, dtype)
    for block in blocks(rows):
        found[block] = work(block)
    return found
