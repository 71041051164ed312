"""The stages of the monthly run. Each table that a stage declares is a Dagster asset."""

import importlib
import pkgutil
from functools import cache

from lossbook.store.graph import Graph
from lossbook.store.stage import Stage


@cache
def pipeline() -> Graph:
    """The stages declared in the modules of this package."""
    found: dict[int, Stage] = {}
    for module in pkgutil.iter_modules(__path__):
        if not module.name.startswith("_"):
            members = vars(importlib.import_module(f"{__name__}.{module.name}")).values()
            found.update((id(value), value) for value in members if isinstance(value, Stage))
    return Graph(found.values())
