"""What the gate found under each rule, and how that is told."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Literal

import duckdb
import pandas as pd

from lossbook._duck import identifier
from lossbook.assets._runtime import Step
from lossbook.errors import ConfigError
from lossbook.expectations.runner import columns_needed, validate
from lossbook.expectations.suites import SUITE
from lossbook.tape._expressions import parse_expression
from lossbook.tape._rules import RULES
from lossbook.tape._settings import Expectation, QualitySettings

EXAMPLES = 5
_FEW_LOANS = 20  # a month of fewer loans than this changes too much by chance to be judged


@dataclass
class Result:
    table: str
    rule: str
    description: str
    severity: Literal["error", "warning"]
    tolerance: float
    checked: int
    failed: int
    unit: str = "rows"
    quarantines: bool = False
    remedy: str = ""
    examples: list[str] = field(default_factory=list)

    @property
    def outcome(self) -> str:
        if not self.failed:
            return "passed"
        over = self.failed / max(self.checked, 1) > self.tolerance
        return "error" if self.severity == "error" and over else "warning"

    @property
    def _count(self) -> str:
        return f"{self.failed:,} of {self.checked:,} {self.unit}" if self.unit else ""

    @property
    def _fate(self) -> str:
        return " Set aside in quarantine." * (self.quarantines and self.outcome == "warning")

    @property
    def sentence(self) -> str:
        """For the report, so with counts only."""
        where = f"{self._count} of " * bool(self.unit) + f"the {self.table} table"
        return f"In {where}, {self.description[0].lower()}{self.description[1:]}{self._fate}"

    @property
    def message(self) -> str:
        broken = ", ".join(filter(None, (self.rule, self._count)))
        lines = [f"{self.table}: {broken}. {self.description}{self._fate}"]
        lines += [f"    {example}" for example in self.examples]
        if self.outcome == "error" and self.remedy:
            lines.append(f"  {self.remedy}")
        return "\n".join(lines)


def rule_results(step: Step, rows_read: dict[str, int]) -> Iterator[Result]:
    settings: QualitySettings = step.config.quality
    found = {
        (table, rule): (count, examples)
        for table, rule, count, examples in step.sql("rule_counts", examples=EXAMPLES).to_numpy()
    }
    months = step.frame("quality_months")
    for name, examples in _month_findings(months, settings).items():
        found["performance", name] = len(examples), examples[:EXAMPLES]
    span = len(_calendar(months))
    for name, rule in RULES.items():
        own = settings.rules.get(name)
        by_month = rule.unit == "months"
        usual = 0.0 if by_month else settings.tolerance
        way_round = (
            f'To go on, set severity = "warning" under [quality.rules.{name}].'
            if by_month
            else f"To go on{' without these rows' * rule.quarantines}, set a tolerance under"
            f" [quality.rules.{name}]."
        )
        for table in rule.tables:
            count, examples = found.get((table, name), (0, []))
            yield Result(
                table,
                name,
                re.sub(
                    r"`(\w+)`", lambda key: f"{getattr(settings, key[1]):.0%}", rule.description
                ),
                own.severity if own and own.severity else rule.severity,
                own.tolerance if own and own.tolerance is not None else usual,
                span if by_month else rows_read[table],
                int(count),
                rule.unit,
                rule.quarantines,
                f"{rule.remedy or 'Correct the rows.'} {way_round}",
                list(examples),
            )


def _calendar(months: pd.DataFrame) -> pd.DatetimeIndex:
    if months.empty:
        return pd.DatetimeIndex([])
    return pd.date_range(months["month"].min(), months["month"].max(), freq="MS")


def _month_findings(months: pd.DataFrame, settings: QualitySettings) -> dict[str, list[str]]:
    absent = _calendar(months).difference(pd.DatetimeIndex(months["month"]))
    found = {"month_missing": [f"{month:%Y-%m} has no rows" for month in absent]}
    found |= {"count_change": [], "balance_change": [], "month_incomplete": []}
    rows = months.to_dict("records")
    for last, this in pairwise(rows):
        if last["live_loans"] < _FEW_LOANS:
            continue
        month = f"{this['month']:%Y-%m}"
        for rule, what in (("count_change", "loans"), ("balance_change", "balance")):
            before, after = last[f"live_{what}"], this[f"live_{what}"]
            if abs((after - this[f"new_{what}"]) / before - 1) > settings.monthly_change:
                found[rule].append(f"{month}: live {what} {after:,.0f}, after {before:,.0f}")
        if this is rows[-1] and this["vanished"] > settings.vanished_share * last["live_loans"]:
            told = f"{month}: {this['vanished']:,} of {last['live_loans']:,} live loans have no row"
            found["month_incomplete"].append(told)
    return found


def expectation_results(step: Step, new_month: pd.Timestamp) -> Iterator[Result]:
    """Great Expectations sees only the new month of the performance table; SQL sees it all."""
    own = step.config.quality.expectations
    built_in = [(each, text) for each, text in SUITE if _applies(step, each)]
    everything = [*built_in, *((each, each.sql or f"{each.type} {each.kwargs}") for each in own)]
    for table in dict.fromkeys(each.table for each, _ in everything):
        chosen = [(each, text) for each, text in everything if each.table == table]
        for each, text in chosen:
            if each.sql:
                yield _sql_result(step, each, f"This is not met: {text}.")
        if chosen := [(each, text) for each, text in chosen if each.type]:
            frame = _frame(step, table, [each for each, _ in chosen], new_month)
            outcomes = validate(frame, [each for each, _ in chosen], EXAMPLES)
            for (each, text), outcome in zip(chosen, outcomes, strict=True):
                shown = frame.iloc[outcome.positions]
                examples = _examples(shown, columns_needed(each) or [])
                if outcome.observed is not None and each in own:
                    examples = [f"observed: {outcome.observed}"[:200]]
                yield Result(
                    table,
                    each.name,
                    f"This is not met: {text}." if each in own else text,
                    each.severity,
                    each.tolerance,
                    outcome.checked,
                    0 if outcome.passed else outcome.failed,
                    "rows" if outcome.observed is None else "",
                    examples=examples,
                )


def _applies(step: Step, expectation: Expectation) -> bool:
    """An empty column would pass, and so is not counted as checked."""
    needed = columns_needed(expectation) or []
    return all(step.has_values(f"typed_{expectation.table}", column) for column in needed)


def _frame(step: Step, table: str, wanted: list[Expectation], month: pd.Timestamp) -> pd.DataFrame:
    has = step.db.sql(f"FROM kept_{table}").columns
    needed = [columns_needed(each) for each in wanted]
    for each, columns in zip(wanted, needed, strict=True):
        if absent := [name for name in columns or () if name not in has]:
            raise ConfigError(
                f"The expectation {each.name} needs {absent[0]}, which {table} lacks."
            )
    names = {"source_file", "source_line", "loan_id", "month"}.union(*(n or () for n in needed))
    chosen = [name for name in has if None in needed or name in names]
    query = f"SELECT {', '.join(map(identifier, chosen))} FROM kept_{table}"
    if table == "performance":
        return step.db.execute(f"{query} WHERE month = ? ORDER BY loan_id", [month.date()]).df()
    return step.db.execute(f"{query} ORDER BY ALL").df()


def _sql_result(step: Step, expectation: Expectation, description: str) -> Result:
    from sqlglot import exp

    setting = f"The sql of the expectation {expectation.name}"
    tree = parse_expression(expectation.sql or "", setting)
    kept, condition = f"kept_{expectation.table}", tree.sql(dialect="duckdb")
    try:
        [(checked, failed)] = step.db.execute(
            f"SELECT count(*), count(*) FILTER (NOT ({condition})) FROM {kept}"
        ).fetchall()
        query = (
            f"FROM {kept} WHERE NOT ({condition}) ORDER BY ALL LIMIT {EXAMPLES if failed else 0}"
        )
        shown = step.db.execute(query).df()
    except (duckdb.ProgrammingError, duckdb.DataError) as error:
        raise ConfigError(f"{setting} failed: {str(error).splitlines()[0]}") from None
    columns = list(dict.fromkeys(column.name.lower() for column in tree.find_all(exp.Column)))
    return Result(
        expectation.table,
        expectation.name,
        description,
        expectation.severity,
        expectation.tolerance,
        checked,
        failed,
        examples=_examples(shown, columns),
    )


def _examples(rows: pd.DataFrame, columns: list[str]) -> list[str]:
    examples = []
    for row in rows.to_dict("records"):
        where = [f"{row['source_file']} line {row['source_line']}"] if "source_file" in row else []
        where += [f"loan {row['loan_id']}"] if "loan_id" in row else []
        where += [f"{row['month']:%Y-%m}"] if isinstance(row.get("month"), pd.Timestamp) else []
        values = ", ".join(f"{name} is {row[name]}" for name in columns if name in row)
        examples.append(f"{', '.join(where)}: {values}".removesuffix(": "))
    return examples
