"""The declaration of a stage."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from lossbook.store.step import Step


@dataclass(frozen=True)
class Check:
    table: str
    description: str
    blocking: bool = False


@dataclass(frozen=True, eq=False)
class Stage:
    name: str
    function: Callable[["Step"], None]
    description: str
    group: str
    tables: Mapping[str, str]
    reads: tuple[str, ...]
    settings: tuple[str, ...]
    checks: Mapping[str, Check]
    summary: tuple[str, ...]
    hindsight: tuple[str, ...]
    exports: tuple[str, ...]
    by_case: bool
    all_cases: bool
    history: bool
    volatile: bool
    publishes: bool

    def __repr__(self) -> str:
        return f"<stage {self.name}>"


def stage(
    *,
    group: str,
    tables: Mapping[str, str],
    reads: Iterable[str] = (),
    settings: Iterable[str] = (),
    checks: Mapping[str, Check] | None = None,
    summary: Iterable[str] = (),
    hindsight: Iterable[str] = (),
    exports: Iterable[str] = (),
    by_case: bool = False,
    all_cases: bool = False,
    history: bool = False,
    volatile: bool = False,
    publishes: bool = False,
) -> Callable[[Callable[["Step"], None]], Stage]:
    """Declare a stage. The arguments are explained in docs/architecture.md."""

    def declare(function: Callable[["Step"], None]) -> Stage:
        return Stage(
            name=function.__name__,
            function=function,
            description=inspect.getdoc(function) or "",
            group=group,
            tables=dict(tables),
            reads=tuple(dict.fromkeys(reads)),
            settings=tuple(dict.fromkeys(settings)),
            checks=dict(checks or {}),
            summary=tuple(summary),
            hindsight=tuple(hindsight),
            exports=tuple(exports),
            by_case=by_case,
            all_cases=all_cases,
            history=history,
            volatile=volatile,
            publishes=publishes,
        )

    return declare
