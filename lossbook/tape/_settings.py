"""Settings for reading and checking a tape."""

import re
from typing import Annotated, Any, Literal, Self
from zoneinfo import available_timezones

from pydantic import BeforeValidator, Field, field_validator, model_validator

from lossbook.core.settings import Month, Section


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


Texts = Annotated[tuple[str, ...], BeforeValidator(_listed)]
Share = Annotated[float, Field(ge=0, le=1)]
Lag = Annotated[int, Field(ge=0, le=24)]


class Column(Section):
    """Where a field comes from. A bare name or position is short for `{ column = ... }`."""

    column: (
        Annotated[int, Field(ge=1, strict=True)] | Annotated[str, Field(min_length=1)] | None
    ) = None
    """The source's header, or its position from 1. By default, the field's own name."""
    sql: str | None = None
    """A DuckDB expression over the source's columns, in place of `column`."""
    format: str | None = None
    """The spelling of a date, such as `%d/%m/%Y`."""
    unit: Literal["fraction", "percent", "basis_points"] | None = None
    """The unit of a rate. By default it is settled from the whole column."""
    scale: float = 1.0
    """A multiplier: 0.01 for pence, 12 for a term in years, -1 for the opposite sign."""
    codes: dict[str, str] = {}
    """The source's codes, each with the value it stands for."""
    no_value: Texts = ()
    """Further markers of a missing value in this column."""

    @model_validator(mode="before")
    @classmethod
    def _short_form(cls, value: Any) -> Any:
        return {"column": value} if isinstance(value, str | int) else value

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.column is not None and self.sql is not None:
            raise ValueError("give column or sql, not both")
        if self.scale == 0:
            raise ValueError("scale cannot be 0")
        if self.format is not None and not re.search("%[Yy]", self.format):
            raise ValueError("write format with % codes and a year, such as %d/%m/%Y")
        return self


class TableSettings(Section):
    """The files and columns of one table."""

    files: Texts = ()
    """Its files, as patterns relative to the tape. By default they are found by name or header."""
    sheet: str | None = None
    """Its worksheet, or its table or view in a DuckDB database."""
    query: Annotated[str, Field(min_length=1)] | None = None
    """A `SELECT` that gives its rows, from the database under `[tape.database]`."""
    prefer: Texts = ()
    """Patterns of the files that hold where another gives the same rows differently. An earlier
    pattern beats a later one, and within a pattern the name that sorts last wins."""
    header: bool = True
    """Whether the files have a header. Without one, map columns by position."""
    skip: Annotated[int, Field(ge=0, le=1000)] | None = None
    """Lines above the header or first row. By default the header is searched for."""
    columns: dict[str, Column] = {}
    """Each field's source. A name that is not in the data dictionary makes a column of your own."""


class MacroSettings(TableSettings):
    """The files and series of the macro table."""

    publication_lag: Lag | dict[str, Lag] = 0
    """Months from the month a value describes to the month it is known: for all, or by series."""


class AbsEeSettings(Section):
    """Choices that EX-102 leaves to each issuer."""

    proceeds_in_recoveries: bool = False
    """Whether `recoveredAmount` already includes `repossessedProceedsAmount`."""
    reversals_are_recoveries: bool = True
    """Whether a negative charge-off after a write-off is cash collected."""


class DatabaseSettings(Section):
    """The database in which each table's `query` runs."""

    url: str | None = None
    """Its SQLAlchemy address, such as `postgresql://reader@host/loans`, with no password."""
    url_env: str = "LOSSBOOK_DATABASE_URL"
    """The environment variable that holds the address, if `url` is not set."""
    password_env: str = "LOSSBOOK_DATABASE_PASSWORD"
    """The environment variable that holds the password."""
    max_rows: Annotated[int, Field(ge=1)] = 200_000_000
    """The most rows that a query, or a view in a DuckDB database, may give."""
    timeout_seconds: Annotated[int, Field(ge=1, le=86_400)] = 3600
    """How long Postgres may work on one statement."""

    # Of the whole section, since an error in one key would quote its value.
    @model_validator(mode="before")
    @classmethod
    def _no_password(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        if re.search(r"(?i)://[^/@]*:.*@|(pass\w*|pwd|token|secret)(=|%3d)", str(given.get("url"))):
            raise ValueError(
                "the config is stored with the results, so its url may hold no password. Put that"
                " in the variable LOSSBOOK_DATABASE_PASSWORD"
            )
        for key in ("url_env", "password_env"):
            if not re.fullmatch(r"[A-Z_][A-Z0-9_]*", str(given.get(key, "A"))):
                raise ValueError(f"{key} is the name of an environment variable, in capitals")
        return given


class ListSettings(Section):
    """What has to be assumed of a tape with one row for each loan."""

    extract_month: Month | None = None
    """The month at whose end the list stands. By default, that of its latest date."""
    months_to_default: Annotated[int, Field(ge=1, le=24)] = 3
    """Months from the last payment to the default, where no date of default is given."""
    months_to_recovery: Annotated[int, Field(ge=0, le=120)] = 6
    """Months from the write-off to the recoveries, where they have no date."""


class TapeSettings(Section):
    """How the tape's files map to lossbook's tables."""

    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    """How to read 01/02/2024. By default it is settled from the whole column."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark. By default it is settled from the whole column."""
    delimiter: Annotated[str, Field(pattern=r'^[^"\r\n]$')] | None = None
    """The character between fields. By default a comma, semicolon, tab or bar is detected."""
    encoding: str | None = None
    """The encoding of text files with no byte-order mark. By default UTF-8, then cp1252."""
    no_value: Texts = ()
    """Further markers of a missing value, in every column."""
    ignore: Texts = ()
    """Patterns of files that are no part of the tape. A sheet is written `Book.xlsx[Sheet]`."""
    timezone: str | None = None
    """The zone, such as `Europe/Berlin`, in which time stamps stored in UTC are days. By default
    it is settled from the whole column."""
    currency: Annotated[str, Field(pattern=r"^[A-Z]{3}$")] | None = None
    """The code of the one currency whose loans are read, on a tape that has several."""
    check_totals: bool = True
    """Whether a row of totals must agree with the rows. It is left out either way."""
    snapshots: bool | None = None
    """Whether to rebuild the months between a loan's rows, as on a quarterly tape, or to leave
    them as gaps. By default they are rebuilt if gaps are the tape's habit."""
    apr_is: Literal["nominal", "effective"] = "nominal"
    """Whether `apr` is twelve times the monthly rate, or compounds it, as a UK or EU APR does."""
    deal: Literal["column", "folder"] = "column"
    """What names the deal in ABS-EE and ESMA files: their first field, or the file's folder."""
    loans: TableSettings = TableSettings()
    """The loans table. With no files of its own, it is taken from the performance files."""
    performance: TableSettings = TableSettings()
    """The performance table, or a flat tape."""
    cashflows: TableSettings = TableSettings()
    """The cashflows table."""
    macro: MacroSettings = MacroSettings()
    """The macro table."""
    abs_ee: AbsEeSettings = AbsEeSettings()
    """Reading SEC ABS-EE files."""
    loan_list: ListSettings = ListSettings()
    """Reading a tape with one row for each loan."""
    database: DatabaseSettings = DatabaseSettings()
    """Reading from a database."""

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str | None) -> str | None:
        if name is not None and name not in available_timezones():
            raise ValueError(f"{name!r} is not a time zone such as Europe/London")
        return name

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            "".encode(name or "utf-8")
        except LookupError:
            raise ValueError(f"{name!r} is not an encoding") from None
        return name

    def of(self, table: str) -> TableSettings:
        settings: TableSettings = getattr(self, table)
        return settings


class RuleSettings(Section):
    """A change to one rule of the gate."""

    severity: Literal["error", "warning"] | None = None
    """An error stops the run; a warning is reported. By default, the rule's own."""
    tolerance: Share | None = None
    """The share of rows that may break this rule. By default, `quality.tolerance`."""


class Expectation(Section):
    """A rule of your own: a SQL condition, or an expectation of Great Expectations."""

    name: Annotated[str, Field(min_length=1)] = "expectation"
    """What the results call it."""
    table: Literal["loans", "performance", "cashflows", "macro"] = "loans"
    """The table it tests."""
    sql: str | None = None
    """A condition that no row may make false. It covers all history."""
    type: str | None = None
    """The expectation's name, such as `expect_column_values_to_be_between`."""
    kwargs: dict[str, Any] = {}
    """The expectation's arguments."""
    severity: Literal["error", "warning"] = "error"
    """An error stops the run; a warning is reported."""
    tolerance: Share = 0.0
    """The share of rows that may break it. They are kept."""

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if (self.sql is None) == (self.type is None):
            raise ValueError("give either sql or type")
        return self


class QualitySettings(Section):
    """The quality gate."""

    tolerance: Share = 0.0
    """The share of a table's rows that may break an error rule without stopping the run."""
    rules: dict[str, RuleSettings] = {}
    """Severity and tolerance, by rule."""
    balance_jump: Annotated[float, Field(gt=0)] = 0.25
    """The largest usual rise of a balance in a month, as a share of the amount financed."""
    monthly_change: Annotated[float, Field(gt=0)] = 0.25
    """The largest usual change in the book's loans or balance from one month to the next."""
    vanished_share: Share = 0.25
    """The share of live loans that may vanish in the as-of month before it counts as incomplete."""
    expectations: tuple[Expectation, ...] = ()
    """Rules of your own."""

    @field_validator("rules")
    @classmethod
    def _known_rules(cls, rules: dict[str, RuleSettings]) -> dict[str, RuleSettings]:
        from lossbook.tape._rules import RULES

        if unknown := sorted(set(rules) - set(RULES)):
            raise ValueError(f"{unknown[0]!r} is not a rule. The rules are {', '.join(RULES)}")
        return rules
