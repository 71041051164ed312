"""A hash table of text, kept over Arrow's own buffers."""

import numpy as np
import pyarrow as pa

from lossbook.core.compiled import compiled

_SCATTER = np.uint64(0x9E3779B97F4A7C15)


def build(known: pa.Array) -> np.ndarray:
    """Slots that hold the first position of each text, or -1. Both functions take large strings."""
    slots = np.full(1 << (2 * len(known)).bit_length(), -1, np.int32)
    _probe(slots, *_buffers(known), *_buffers(known), True)
    return slots


def look_up(slots: np.ndarray, known: pa.Array, wanted: pa.Array) -> np.ndarray:
    return _probe(slots, *_buffers(known), *_buffers(wanted), False)


def _buffers(texts: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    if texts.null_count:  # No text in UTF-8 has this byte, so a null matches only a null.
        texts = texts.cast(pa.large_binary()).fill_null(b"\xff")
    _, bounds, content = (memoryview(each or b"").toreadonly() for each in texts.buffers())
    ends = np.frombuffer(bounds, np.int64)[texts.offset : texts.offset + len(texts) + 1]
    return ends, np.frombuffer(content, np.uint8)


@compiled(nogil=True)
def _probe(
    slots: np.ndarray,
    bounds: np.ndarray,
    content: np.ndarray,
    own_bounds: np.ndarray,
    own: np.ndarray,
    insert: bool,
) -> np.ndarray:
    rows, mask = max(len(own_bounds) - 1, 0), np.uint64(len(slots) - 1)
    # Every hash first: a short loop lets the processor wait for several slots at once.
    homes, found = np.empty(rows, np.uint32), np.empty(rows, np.int32)
    for row in range(rows):
        code = np.uint64(0)
        for at in range(own_bounds[row], own_bounds[row + 1]):
            code = (code + np.uint64(own[np.uint64(at)]) + np.uint64(1)) * _SCATTER
        homes[row] = ((code ^ (code >> np.uint64(32))) * _SCATTER >> np.uint64(32)) & mask
    for row in range(rows):
        start, size = np.uint64(own_bounds[row]), own_bounds[row + 1] - own_bounds[row]
        slot = np.uint64(homes[row])
        while slots[slot] >= 0:
            other = bounds[slots[slot]]
            same = bounds[slots[slot] + 1] - other == size
            for at in range(size if same else 0):
                same &= content[np.uint64(other + at)] == own[start + np.uint64(at)]
            if same:
                break
            slot = (slot + np.uint64(1)) & mask
        if insert and slots[slot] < 0:
            slots[slot] = row
        found[row] = slots[slot]
    return found
