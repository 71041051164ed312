"""Runs expectations on the rows that the gate kept, in memory, with nothing sent anywhere."""

import datetime as dt
import gc
import logging
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import duckdb
import pandas as pd

from lossbook._duck import identifier
from lossbook.errors import ConfigError
from lossbook.expectations.suites import SUITE
from lossbook.tape._expressions import parse_expression
from lossbook.tape._schema import WHOLE_TAPE
from lossbook.tape._settings import Expectation
from lossbook.tape._sql import Connection
from lossbook.tape.gate import EXAMPLES, Result


def expectation_results(
    db: Connection, own: Sequence[Expectation], month: dt.date
) -> Iterator[Result]:
    """Great Expectations sees only the new month of the performance table; SQL sees it all."""
    if month == WHOLE_TAPE:
        [(month,)] = db.execute("SELECT max(month) FROM quality_months").fetchall()
    everything = [(each, text) for each, text in SUITE if _applies(db, each)]
    for each in own:
        everything.append((each, f"This is not met: {each.sql or f'{each.type} {each.kwargs}'}."))
    for table in dict.fromkeys(each.table for each, _ in everything):
        chosen = [(each, text) for each, text in everything if each.table == table]
        yield from (_sql_result(db, each, text) for each, text in chosen if each.sql)
        if chosen := [(each, text) for each, text in chosen if each.type]:
            frame = _frame(db, table, [each for each, _ in chosen], month)
            outcomes = _validate(frame, [each for each, _ in chosen])
            for (each, text), outcome in zip(chosen, outcomes, strict=True):
                yield _gx_result(each, text, outcome, frame, shows_value=each in own)


def _columns_needed(expectation: Expectation) -> list[str] | None:
    """The columns that it reads; None if it may read any."""
    kwargs = expectation.kwargs
    named = [kwargs[key] for key in ("column", "column_A", "column_B") if key in kwargs]
    named += kwargs.get("column_list", []) if "table" not in (expectation.type or "") else []
    if "row_count" in (expectation.type or "") and "row_condition" not in kwargs:
        return []
    return None if "row_condition" in kwargs or not named else [str(name) for name in named]


def _applies(db: Connection, expectation: Expectation) -> bool:
    """An empty column would pass, and so is not counted as checked."""
    return all(
        db.execute(f"FROM typed_{expectation.table} WHERE {column} NOT NULL LIMIT 1").fetchall()
        for column in _columns_needed(expectation) or []
    )


def _frame(db: Connection, table: str, wanted: list[Expectation], month: dt.date) -> pd.DataFrame:
    has = db.sql(f"FROM kept_{table}").columns
    needed = [_columns_needed(each) for each in wanted]
    for each, columns in zip(wanted, needed, strict=True):
        if absent := [name for name in columns or () if name not in has]:
            raise ConfigError(
                f"The expectation {each.name} needs {absent[0]}, which {table} lacks."
            )
    names = {"source_file", "source_line", "loan_id", "month"}.union(*(n or () for n in needed))
    chosen = [name for name in has if None in needed or name in names]
    query = f"SELECT {', '.join(map(identifier, chosen))} FROM kept_{table}"
    if table == "performance":
        return db.execute(f"{query} WHERE month = ? ORDER BY loan_id", [month]).df()
    return db.execute(f"{query} ORDER BY ALL").df()


@contextmanager
def _quiet() -> Iterator[None]:
    os.environ["GX_ANALYTICS_ENABLED"] = "false"
    logging.getLogger("great_expectations").setLevel(logging.CRITICAL)
    collecting = gc.isenabled()
    gc.disable()  # the import makes so many objects that collecting takes a quarter of its time
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        if collecting:
            gc.enable()


def _validate(frame: pd.DataFrame, expectations: Sequence[Expectation]) -> list[Any]:
    needed = [_columns_needed(each) for each in expectations]
    if None not in needed and any(needed):  # Great Expectations hashes all that it is given.
        frame = frame[[name for name in frame if any(name in each for each in needed if each)]]
    with _quiet():
        import great_expectations as gx
        from great_expectations.data_context.types.base import ProgressBarsConfig

        context = gx.get_context(mode="ephemeral")
        context.variables.progress_bars = ProgressBarsConfig(globally=False)
        batch = (
            context.data_sources.add_pandas("tape")
            .add_dataframe_asset("table")
            .add_batch_definition_whole_dataframe("all")
            .get_batch({"dataframe": frame})
        )
        form = {"result_format": "SUMMARY", "partial_unexpected_count": EXAMPLES}
        return [batch.validate(_build(each), result_format=form) for each in expectations]


def _build(expectation: Expectation) -> Any:
    from great_expectations.exceptions import GreatExpectationsError
    from great_expectations.expectations.registry import get_expectation_impl

    try:
        return get_expectation_impl((expectation.type or "").lower())(**expectation.kwargs)
    except (GreatExpectationsError, ValueError, TypeError) as error:
        reason = " ".join(str(error).split())
        raise ConfigError(f"The expectation {expectation.name} is not valid: {reason}") from None


def _result(each: Expectation, text: str, checked: int, failed: int, **more: Any) -> Result:
    return Result(
        each.table, each.name, text, each.severity, each.tolerance, checked, failed, **more
    )


def _gx_result(
    each: Expectation, text: str, outcome: Any, frame: pd.DataFrame, shows_value: bool
) -> Result:
    info, found = outcome.exception_info or {}, outcome.result
    for raised in (info, *(inner for inner in info.values() if hasattr(inner, "get"))):
        if raised.get("raised_exception"):
            reason = raised.get("exception_message")
            raise ConfigError(f"The expectation {each.name} could not be run: {reason}")
    if "unexpected_count" not in found:  # it is about the table, or a whole column
        value = found.get("observed_value")
        shown = [f"observed: {value}"[:200]] if shows_value and value is not None else []
        unit = "rows" if value is None else ""
        return _result(each, text, 1, int(not outcome.success), unit=unit, examples=shown)
    rows = frame.iloc[found.get("partial_unexpected_index_list") or []]
    checked = found["element_count"] - (found.get("missing_count") or 0)
    failed = 0 if outcome.success else found["unexpected_count"]
    return _result(each, text, checked, failed, examples=_examples(rows, _columns_needed(each)))


def _sql_result(db: Connection, each: Expectation, text: str) -> Result:
    from sqlglot import exp

    setting = f"The sql of the expectation {each.name}"
    tree = parse_expression(each.sql or "", setting)
    kept, broken = f"kept_{each.table}", f"NOT ({tree.sql(dialect='duckdb')})"
    try:
        [(checked, failed)] = db.execute(
            f"SELECT count(*), count(*) FILTER ({broken}) FROM {kept}"
        ).fetchall()
        most = EXAMPLES if failed else 0
        rows = db.execute(f"FROM {kept} WHERE {broken} ORDER BY ALL LIMIT {most}").df()
    except (duckdb.ProgrammingError, duckdb.DataError) as error:
        raise ConfigError(f"{setting} failed: {str(error).splitlines()[0]}") from None
    columns = list(dict.fromkeys(column.name.lower() for column in tree.find_all(exp.Column)))
    return _result(each, text, checked, failed, examples=_examples(rows, columns))


def _examples(rows: pd.DataFrame, columns: list[str] | None) -> list[str]:
    examples = []
    for row in rows.to_dict("records"):
        where = [f"{row['source_file']} line {row['source_line']}"] if "source_file" in row else []
        where += [f"loan {row['loan_id']}"] if "loan_id" in row else []
        where += [f"{row['month']:%Y-%m}"] if isinstance(row.get("month"), pd.Timestamp) else []
        values = ", ".join(f"{name} is {row[name]}" for name in columns or () if name in row)
        examples.append(f"{', '.join(where)}: {values}".removesuffix(": "))
    return examples
