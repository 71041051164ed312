"""All stages, and the order in which they run."""

from collections.abc import Iterable
from dataclasses import replace

from lossbook.config import Config
from lossbook.store.stage import Stage

PHASES = ("calibrate", "simulate", "report")
TAPE_TABLES = ("loans", "performance", "cashflows", "macro")

# Tables in which no row depends on a later one, and the column that dates a row.
# As of an earlier month they are filtered, not computed again.
DATED_BY = {
    "loans": "origination_date",
    "performance": "month",
    "cashflows": "date",
    "macro": "month",
    "loan_months": "month",
    "events": "month",
}
# The tables that hold the whole history, and the columns that put their rows in order, if not all.
HISTORY_TABLES = {
    "typed_performance": ["loan_id", "month", "source_file", "source_line"],
    "performance": ["loan_id", "month"],
    "loan_months": ["loan_id", "month"],
    "events": ["loan_id", "month"],
    "typed_cashflows": ["loan_id", "date", "kind", "amount", "source_file", "source_line"],
    "typed_loans": ["loan_id", "source_file", "source_line"],
    **{table: ["loan_id"] for table in ("loans", "loan_bands", "emv_loans", "closures")},
    **{table: ["loan_id"] for table in ("collateral_loans", "collateral_cases")},
    "emv_cells": [],
}


class Graph:
    def __init__(self, declared: Iterable[Stage]) -> None:
        declared = list(declared)
        self._maker = _makers(declared)
        self._maker = _makers([self._completed(stage) for stage in declared])
        ordered = self.needed_for(self._maker)
        self._phase: dict[str, int] = {}
        for stage in ordered:
            self._phase[stage.name] = self._phase_number(stage)
        self.stages = sorted(ordered, key=lambda stage: self._phase[stage.name])

    def maker(self, table: str) -> Stage:
        try:
            return self._maker[table]
        except KeyError:
            raise LookupError(f"no stage makes a table called {table}") from None

    def knows(self, table: str) -> bool:
        return table in self._maker

    def phase(self, stage: Stage) -> str:
        return PHASES[self._phase[stage.name]]

    def in_phase(self, phase: str) -> list[Stage]:
        return [stage for stage in self.stages if self.phase(stage) == phase]

    def needed_for(self, tables: Iterable[str], given: Iterable[str] = ()) -> list[Stage]:
        """The stages that lead from the `given` tables to these, in running order."""
        found: dict[str, Stage] = {}
        given = set(given)

        def visit(table: str) -> None:
            stage = self.maker(table)
            if table not in given and stage.name not in found:
                for read in stage.reads:
                    visit(read)
                found[stage.name] = stage

        for table in tables:
            visit(table)
        return list(found.values())

    def _completed(self, stage: Stage) -> Stage:
        """With the tables and settings that it depends on without naming them."""
        if stage.publishes:
            return replace(
                stage,
                reads=tuple(table for table in self._maker if table not in stage.tables),
                settings=tuple(name for name in Config.model_fields if name != "operations"),
            )
        if stage.hindsight:
            rerun = self.needed_for(stage.hindsight, given=DATED_BY)
            settings = (*stage.settings, *(name for other in rerun for name in other.settings))
            return replace(
                stage,
                reads=tuple(dict.fromkeys((*stage.reads, *DATED_BY))),
                settings=tuple(dict.fromkeys(settings)),
            )
        return stage

    def _phase_number(self, stage: Stage) -> int:
        latest = max((self._phase[self.maker(read).name] for read in stage.reads), default=0)
        if stage.by_case:
            if latest > 1 or stage.history:
                raise ValueError(f"{stage.name} runs by case, so cannot follow the report phase")
            return 1
        # Reports are made in the order of their months, so a backfill has history by then.
        # Calibration is kept clear of the simulation's settings.
        return 2 if latest or stage.history or "simulation" in stage.settings else 0


def _makers(stages: list[Stage]) -> dict[str, Stage]:
    makers = {table: stage for stage in stages for table in stage.tables}
    for kind, names in (
        ("table", [table for stage in stages for table in stage.tables]),
        ("stage", [stage.name for stage in stages]),
    ):
        if twice := sorted({name for name in names if names.count(name) > 1}):
            raise ValueError(f"more than one {kind} is called {', '.join(twice)}")
    return makers
