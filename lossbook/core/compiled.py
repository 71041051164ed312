"""Compiling with numba, on an install that may be read-only."""

from collections.abc import Callable
from typing import Any

import numba
from numba.core import event

from lossbook.core.announce import announce

_modules: set[str] = set()


class _Announcer(event.Listener):
    """Numba signals a compilation, but not the loading of one that it has kept."""

    said = False

    def on_start(self, started: event.Event) -> None:
        if not self.said and started.data["dispatcher"].py_func.__module__ in _modules:
            self.said = True
            announce("Compiling for this processor. Later runs will reuse the result.")

    def on_end(self, ended: event.Event) -> None:
        pass


_announcer = _Announcer()
event.register("numba:compile", _announcer)


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit`, with the result kept on disk if anywhere is writable."""

    def decorate(function: Callable[..., Any]) -> Any:
        _modules.add(function.__module__)
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:
            return numba.njit(**options)(function)

    return decorate
