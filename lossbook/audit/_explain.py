"""Runs the in-between cases that split a change in expected loss by cause."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from lossbook.audit._diff import loss_by_cause
from lossbook.store import Store
from lossbook.store.graph import Graph
from lossbook.store.records import Manifest
from lossbook.store.replay import replay
from lossbook.store.results import Results
from lossbook.store.run import Run

_BY_LOAN = "simulation_loans"
_PARAMETER_TABLES = ("exposure_parameters", "lgd_parameters")
# The loans that stayed, as they are now but with what the old calibration gave them.
_STAYED = {
    "pool": "now.* REPLACE (was.curve AS curve, was.lgvt AS lgvt)",
    "forecast_loans": """now.* REPLACE (was.default_score AS default_score,
        was.vt_score AS vt_score, was.settled_score AS settled_score)""",
}


def explain_loss(graph: Graph, store: Store, old: Manifest, new: Manifest) -> pd.DataFrame:
    before, after = Results.published(store, old), Results.published(store, new)
    losses = [_by_loan(before), _by_loan(after)]
    with replay(graph, store, new, settings_of=old) as run:
        same = _settings_used(graph, old) == _settings_used(graph, new)
        between = after if same else _base_case(run).make([_BY_LOAN])
        recalibrated = _by_loan(between)
        stayed = {
            table: f"""SELECT {columns} FROM {between.scan(table)} AS now
                JOIN {before.scan(table)} AS was USING (loan_id) ORDER BY loan_id"""
            for table, columns in _STAYED.items()
            if before.has(table) and between.has(table)
        }
        rows = len(losses[0].index.intersection(recalibrated.index))
        if between.stored("pool").sha256 == before.stored("pool").sha256 or not rows:
            run_off = losses[0][:rows]
        else:
            run_off = _by_loan(_on_old_parameters(run, old, between, stayed))
    return loss_by_cause(losses[0], run_off, recalibrated, losses[1])


def settings_of(manifest: Manifest) -> dict[str, Any]:
    """The config, with each file as its name and hash, so that an edited file shows."""

    def shown(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: shown(item) for key, item in value.items()}
        if isinstance(value, list):
            return [shown(item) for item in value]
        stored = manifest.input_files.get(value) if isinstance(value, str) else None
        return f"{Path(value).name} ({stored[:12]})" if stored else value

    return shown(manifest.config)


def parameters_of(results: Results) -> dict[str, Any]:
    """The calibrated figures that are not in summary.json."""
    found = {t: results.frame(t).iloc[0].to_dict() for t in _PARAMETER_TABLES if results.has(t)}
    if results.has("curves"):
        curves = results.frame("curves", ["level", "month", "cum_pd", "cum_vt", "cum_settled"])
        book = curves[(curves["level"] == 0) & curves["month"].isin((12, 36))]
        found["curves"] = book.set_index("month").drop(columns="level").to_dict()
    return {
        table: {
            key: value for key, value in row.items() if isinstance(value, dict) or pd.notna(value)
        }
        for table, row in found.items()
    }


def _settings_used(graph: Graph, manifest: Manifest) -> list[dict[str, str]]:
    stages = {stage.name for stage in graph.needed_for([_BY_LOAN])}
    records = manifest.records.values()
    return [r.basis.settings for r in records if r.stage in stages and r.case in (None, "base")]


def _base_case(run: Run) -> Run:
    return replace(run, config=run.config.model_copy(update={"stress": {}}))


def _on_old_parameters(
    run: Run, old: Manifest, source: Results, queries: dict[str, str]
) -> Results:
    """The old version's calibration as it stands, with these queries in place of its loans."""
    given = {key: record for key, record in old.records.items() if record.case is None}
    for table, query in queries.items():
        draft, maker = run.store.root / f"{table}.parquet", run.graph.maker(table).name
        [(rows,)] = source.connection.execute(f"COPY ({query}) TO ?", [str(draft)]).fetchall()
        swapped = {"sha256": run.store.add_object(draft, ".parquet")[:64], "rows": rows}
        swapped["columns"] = source.columns(table)  # The old version may lack some.
        tables = given[maker].tables | {
            table: given[maker].tables[table].model_copy(update=swapped)
        }
        given[maker] = given[maker].model_copy(update={"tables": tables})
    return replace(_base_case(run), given=given).make([_BY_LOAN])


def _by_loan(results: Results) -> pd.DataFrame:
    return results.frame(_BY_LOAN, ["loan_id", "credit_loss", "vt_loss"]).set_index("loan_id")
