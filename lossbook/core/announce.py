"""News of a long wait, for whoever is running the library. By default nobody is told."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

_listeners: list[Callable[[str], None]] = []


def announce(text: str) -> None:
    for listener in _listeners[-1:]:
        listener(text)


@contextmanager
def announcing(listener: Callable[[str], None]) -> Iterator[None]:
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)
