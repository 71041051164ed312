"""SQL expressions from the config: one value from the columns of one row, and nothing else."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from lossbook.errors import ConfigError

if TYPE_CHECKING:
    from sqlglot import exp


def parse_expression(text: str, setting: str) -> "exp.Condition":
    import sqlglot
    from sqlglot import exp

    try:
        (tree,) = sqlglot.parse(text, read="duckdb")
    except (sqlglot.errors.SqlglotError, ValueError) as error:
        reason = str(error).splitlines()[0] if not isinstance(error, ValueError) else text
        raise ConfigError(f"{setting} is not one SQL expression: {reason}") from None
    barred = (exp.Query, exp.AggFunc, exp.Window, exp.Star, exp.Placeholder, exp.Columns)
    if not isinstance(tree, exp.Condition) or tree.find(*barred):
        raise ConfigError(f"{setting} must be an expression on the columns of one row: {text}")
    return tree


def rewrite(text: str, setting: str, source: Callable[[str, str], str]) -> str:
    """The expression, with each source column replaced by `source(header, kind)`.

    A column is text, unless it is in `number()` or `date()`, in arithmetic, or compared with a
    number.
    """
    from sqlglot import exp

    root = exp.paren(parse_expression(text, setting))
    arithmetic = (exp.Add, exp.Sub, exp.Mul, exp.Div, exp.IntDiv, exp.Mod, exp.Neg)
    for column in list(root.find_all(exp.Column)):
        parent, kind = column.parent, "id"
        replaced: exp.Condition = column
        if isinstance(parent, exp.Anonymous) and parent.name.lower() == "number":
            replaced, kind = parent, "number"
        elif isinstance(parent, exp.Date):
            replaced, kind = parent, "date"
        elif isinstance(parent, arithmetic) or (
            isinstance(parent, exp.Predicate)
            and any(other.is_number for other in parent.iter_expressions())
        ):
            kind = "number"
        replaced.replace(exp.column(source(column.name, kind)))
    return root.sql(dialect="duckdb")
