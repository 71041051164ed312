"""Counts of loan-months by combinations of clocks, made without a wide copy of the history."""

from collections.abc import Sequence

import numpy as np

from lossbook.core.blocks import BLOCK, blocks
from lossbook.forecast._states import Ints


def flat_index(clocks: Sequence[np.ndarray], sizes: Sequence[int]) -> Ints:
    """`np.ravel_multi_index`, without its check of the bounds, which takes most of its time."""
    index = clocks[0].astype(np.int64)
    for clock, size in zip(clocks[1:], sizes[1:], strict=True):
        index *= size
        index += clock
    return index


def counts(
    clocks: Sequence[np.ndarray], sizes: Sequence[int], weights: np.ndarray | None = None
) -> np.ndarray:
    """The rows, or the sum of their weights, in an array with an axis for each clock."""
    cells = int(np.prod(sizes))
    total = np.zeros(cells, np.int64 if weights is None else float)
    for rows in blocks(len(clocks[0]), max(BLOCK, 4 * cells)):
        index = flat_index([clock[rows] for clock in clocks], sizes)
        total += np.bincount(index, None if weights is None else weights[rows], cells)
    return total.reshape(sizes)


def distinct(keys: Ints) -> tuple[Ints, Ints]:
    """The keys that occur, in order, and how often. It sorts `keys` in place."""
    keys.sort()
    starts = np.flatnonzero(_is_first(keys))
    return keys[starts], np.diff(starts, append=len(keys)).astype(np.int32)


def _is_first(keys: Ints) -> np.ndarray:
    return np.r_[True, keys[1:] != keys[:-1]][: len(keys)]


def merged(parts: Sequence[tuple[Ints, Ints]]) -> tuple[Ints, Ints]:
    """Several results of `distinct` as one."""
    if len(parts) == 1:
        return parts[0]
    keys = np.concatenate([own for own, _ in parts])
    keys.sort()
    keys = keys[_is_first(keys)]
    total = np.zeros(len(keys), np.int32)
    for own, count in parts:
        total[np.searchsorted(keys, own)] += count
    return keys, total


def levels(keys: Ints, sizes: Sequence[int]) -> np.ndarray:
    """The inverse of `flat_index`, of shape (clock, key)."""
    found = np.empty((len(sizes), len(keys)), np.int16)
    for rows in blocks(len(keys)):
        rest = keys[rows]
        for axis in reversed(range(len(sizes))):
            above = rest // sizes[axis]
            found[axis, rows], rest = rest - above * sizes[axis], above
    return found
