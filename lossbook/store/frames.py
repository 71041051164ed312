"""The frames that this process read last. Most stages read the same few small tables."""

import threading
from collections.abc import Callable, Hashable

import pandas as pd

MOST_CELLS = 12_000_000  # about 100 MB
_LEAST_CELLS = 10_000  # A frame takes some room however few its rows.
_frames: dict[Hashable, tuple[pd.DataFrame, int]] = {}
_lock = threading.Lock()


def remembered(key: Hashable, cells: int, read: Callable[[], pd.DataFrame]) -> pd.DataFrame:
    """A copy, which the caller may change."""
    with _lock:
        found = _frames.pop(key, None)
    found = found or (read(), max(cells, _LEAST_CELLS))
    with _lock:
        _frames[key] = found
        held = sum(size for _, size in _frames.values())
        while held > MOST_CELLS:
            held -= _frames.pop(next(iter(_frames)))[1]
    return found[0].copy()
