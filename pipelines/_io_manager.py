"""Gives any asset lossbook's tables, and stores what the assets of `--defs` return."""

import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import dagster as dg
import duckdb
import pandas as pd
import pyarrow as pa

from lossbook._duck import connect
from lossbook.assets import pipeline
from lossbook.assets._dagster import MONTH
from lossbook.assets._metadata import table_metadata
from lossbook.audit._versions import find_version
from lossbook.config import BASE_CASE
from lossbook.core.months import parse_month
from lossbook.errors import InputError, LossbookError
from lossbook.pipelines._resource import Book
from lossbook.pipelines._sources import PARTITION_TAG
from lossbook.store.own import own_record, own_value, own_version, save_own
from lossbook.store.records import record_key
from lossbook.store.results import Results
from lossbook.store.warehouse import refresh_warehouse


def table_name(key: dg.AssetKey) -> str:
    return "_".join(key.path)


def io_manager(book: Book) -> dg.IOManagerDefinition:
    # Dagster takes a generator here, though its annotations do not say so.
    @dg.io_manager(description="Tables, as pandas, Arrow or DuckDB.")  # type: ignore[arg-type]
    def tables(context: dg.InitResourceContext) -> Iterator[dg.IOManager]:
        tags = context.run.tags if context.run else {}
        month = re.match(r"\d{4}-\d\d\b", tags.get(PARTITION_TAG, ""))
        with ExitStack() as stack:
            yield _Tables(book, month[0] if month else None, stack)

    return tables


class _Tables(dg.IOManager):
    def __init__(self, book: Book, month: str | None, stack: ExitStack) -> None:
        self._book, self._month, self._stack = book, month, stack
        self._db: duckdb.DuckDBPyConnection | None = None
        self._read: dict[str, dict[str, str]] = defaultdict(dict)
        self._wrote = False

    def load_input(self, context: dg.InputContext) -> Any:
        try:
            return self._load(context, table_name(context.asset_key))
        except LossbookError as error:
            raise dg.Failure(str(error), allow_retries=False) from error

    def handle_output(self, context: dg.OutputContext, obj: Any) -> None:
        store, name = self._book.project.store(), table_name(context.asset_key)
        read = self._read[context.op_def.name]
        record = save_own(store, context.asset_partition_key, name, obj, read)
        if record.tables:
            context.add_output_metadata(table_metadata(store, record, name))
        if not self._wrote:
            self._stack.callback(refresh_warehouse, store)
        self._wrote = True

    def _load(self, context: dg.InputContext, table: str) -> Any:
        month, case = self._partition(context)
        results, read = self._results(month, table, case), self._read[context.op_def.name]
        own = results.records.get(f"own.{table}")
        if own and not own.tables:
            read[table] = own_version(own)
            return own_value(results.store, own)
        results.require_sound(table, case)
        if month == self._month:
            by_case = not own and pipeline().maker(table).by_case
            read[record_key(table, case if by_case else None)] = results.stored(table, case).sha256
        wanted = context.dagster_type.typing_type
        if wanted in (duckdb.DuckDBPyRelation, pa.Table):
            rows = self._connection().sql(f"FROM {results.scan(table, case)}")
            return rows.to_arrow_table() if wanted is pa.Table else rows
        if wanted not in (pd.DataFrame, Any):
            raise InputError(
                f"{table} is a table. Annotate it as pandas.DataFrame, pyarrow.Table or "
                "duckdb.DuckDBPyRelation."
            )
        self._stack.callback(results.close)
        return results.frame(table, case=case)

    def _partition(self, context: dg.InputContext) -> tuple[str | None, str]:
        """An asset without months depends on them all, and is given the run's, or else None."""
        keys = [key.split("|") for key in context.asset_partition_keys]
        months, cases = {key[0] for key in keys}, {key[-1] for key in keys if key[1:]}
        case = context.definition_metadata.get("case")
        case = case or (cases.pop() if len(cases) == 1 else BASE_CASE)
        every = context.asset_partitions_def
        if isinstance(every, dg.MultiPartitionsDefinition):
            every = every.get_partitions_def_for_dimension(MONTH)
        if len(months) in (0, len(every.get_partition_keys())):
            return self._month, case
        if len(months) != 1:
            raise InputError(
                f"An input is one month of a table, and {context.name} asks for {len(months)}. "
                "For several, query the warehouse's `history` schema."
            )
        return months.pop(), case

    def _results(self, month: str | None, table: str, case: str) -> Results:
        project = self._book.project
        if month is None:
            store = project.store()
            results = Results.published(store, find_version(store, None), own=True)
        else:
            run = project.run(parse_month(month), self._book.config)
            results = run.results()
            if run.graph.knows(table):
                by_case = run.graph.maker(table).by_case
                run.require(
                    table, (case if case in results.cases else BASE_CASE) if by_case else None
                )
            elif own := own_record(run.store, month, table):
                results.records[own.key] = own
        if case not in results.cases:
            raise InputError(f"There is no case {case}, only {', '.join(results.cases)}.")
        return results

    def _connection(self) -> duckdb.DuckDBPyConnection:
        """One for the whole run, as relations can be joined only within a connection."""
        self._db = self._db or self._stack.enter_context(connect())
        return self._db
