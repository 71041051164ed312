"""A user's SQL condition that chooses loans, for a securitised pool or an overlay."""

from collections.abc import Collection

import duckdb
import pandas as pd
import sqlglot
from sqlglot import exp
from sqlglot.errors import SqlglotError

from lossbook._duck import identifier
from lossbook.errors import ConfigError

_EXAMPLE = "such as \"arrears = 0 AND fuel_type <> 'diesel'\""
_NOT_ONE_LOAN = (exp.Query, exp.Table, exp.AggFunc, exp.Window, exp.Star, exp.Columns)
_NOT_REPEATABLE = (
    exp.Rand,
    exp.Uuid,
    exp.CurrentDate,
    exp.CurrentTime,
    exp.CurrentTimestamp,
    exp.Localtime,
    exp.Localtimestamp,
)
# sqlglot has no class for these. Any other function that it does not know is refused.
_PLAIN_FUNCTIONS = {"date_part", "datepart", "suffix", "prefix", "isnan", "isfinite", "hash"}


def _refuse(given: str, why: str) -> ConfigError:
    return ConfigError(f"Cannot use {given}: {why}")


def _parse(text: str, columns: Collection[str], given: str) -> str:
    """The condition as DuckDB's SQL, if it is one expression over these columns."""
    try:
        statements = [each for each in sqlglot.parse(text, read="duckdb") if each is not None]
    except SqlglotError as error:
        problem = next(iter(getattr(error, "errors", [])), None)
        where = f" near {problem['highlight']!r}" if problem else ""
        raise _refuse(
            given, f"it is not valid SQL{where}. Write a condition, {_EXAMPLE}."
        ) from None
    if len(statements) != 1 or not isinstance(statements[0], exp.Condition):
        raise _refuse(given, f"it must be one condition, {_EXAMPLE}.")
    tree = statements[0]
    for node in tree.walk():
        if isinstance(node, (*_NOT_ONE_LOAN, exp.Placeholder, exp.Parameter)):
            raise _refuse(given, f"{node.sql('duckdb')} goes beyond the loan's own columns.")
        unknown = isinstance(node, exp.Anonymous) and node.name.lower() not in _PLAIN_FUNCTIONS
        if unknown or isinstance(node, _NOT_REPEATABLE):
            raise _refuse(
                given, f"{node.sql('duckdb')} is not known to give the same loans on every run."
            )
    known = {name.lower() for name in columns}
    for column in tree.find_all(exp.Column):
        if column.table or column.name.lower() not in known:
            raise _refuse(
                given,
                f"there is no column {column.sql('duckdb')}. Text goes in single quotes. "
                f"The columns are {', '.join(sorted(columns))}.",
            )
    return tree.sql("duckdb", comments=False)


def with_loan_columns(
    pool: duckdb.DuckDBPyRelation, loans: duckdb.DuckDBPyRelation
) -> duckdb.DuckDBPyRelation:
    """The pool, with the columns of `loans` that it lacks."""
    others = [identifier(name) for name in loans.columns if name not in pool.columns]
    return pool.join(loans.project(", ".join(["loan_id", *others])), "loan_id")


def evaluate(
    text: str, loans: duckdb.DuckDBPyRelation, setting: str = "[securitisation] pool_filter"
) -> pd.DataFrame:
    """`loan_id`, and `chosen`: true, false, or null where a value that it needs is missing."""
    given = f"{setting} = {text!r}"
    condition = _parse(text, loans.columns, given)
    try:
        answer = loans.project(f"loan_id, ({condition}) AS chosen")
        if str(answer.types[1]) != "BOOLEAN":
            raise _refuse(given, f"it must be true or false for each loan, {_EXAMPLE}.")
        return answer.df()
    except duckdb.Error as error:
        raise _refuse(given, str(error).splitlines()[0]) from None
