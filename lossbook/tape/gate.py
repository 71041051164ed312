"""The quality gate: the rows that break each rule, and how that is told."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Literal

import pandas as pd

from lossbook.core.model import Findings
from lossbook.core.months import months_between
from lossbook.sql import query_text
from lossbook.tape._contradictions import contradictions
from lossbook.tape._dates import PLACEHOLDERS
from lossbook.tape._rules import RULES
from lossbook.tape._schema import TABLES
from lossbook.tape._settings import QualitySettings
from lossbook.tape._sql import Connection

EXAMPLES = 5
_FEW_LOANS = 20  # a month of fewer loans than this changes too much by chance to be judged
# Worked out in this order, each from those before it.
_WORKINGS = "loan_faults usable_loans suspect_loans performance_faults loan_spans cashflow_faults"
_STORED = (
    "table rule description severity outcome checked failed unit tolerance quarantines message"
)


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


def find_faults(db: Connection, settings: QualitySettings) -> None:
    """Makes the working tables from which the quarantine and the findings are selected."""
    for name in _WORKINGS.split():
        given = {"balance_jump": settings.balance_jump} if name == "suspect_loans" else {}
        db.execute(f"CREATE TEMP TABLE {name} AS {query_text(name)}", given)


def shape_remark(shape: pd.DataFrame) -> str | None:
    """What `check` says of a tape of snapshots, whose months are rebuilt only in a run."""
    [(name, steps, gaps)] = shape.to_numpy()
    if name != "snapshots":
        return None
    return (
        f"The tape has only snapshots: {gaps:,} of the {steps:,} steps between a loan's rows are"
        " over a month. A run rebuilds the months between them."
    )


def finding_parameters(settings: QualitySettings) -> dict[str, object]:
    return {"balance_jump": settings.balance_jump, "placeholders": list(PLACEHOLDERS)}


def keep_rows(db: Connection) -> pd.DataFrame:
    """Makes a view `kept_*` of each table less its quarantined rows, and counts them."""
    values = f"({query_text('macro_values')})"
    db.register("kept_macro", by_month(db.execute(values).df()))
    counts = []
    for table in TABLES:
        kept = values if table == "macro" else f"kept_{table}"
        set_aside = f"""(FROM quarantine WHERE "table" = '{table}')"""
        if table != "macro":
            db.execute(
                f"CREATE TEMP VIEW {kept} AS SELECT * EXCLUDE (problem_rule, problem)"
                f" FROM typed_{table} ANTI JOIN {set_aside} USING (source_file, source_line)"
            )
        each = (f"(SELECT count(*) FROM {rows})" for rows in (f"typed_{table}", kept, set_aside))
        counts += db.execute(f"SELECT ?, {', '.join(each)}", [table]).fetchall()
    return pd.DataFrame(counts, columns=["table", "rows_read", "rows_kept", "rows_quarantined"])


def by_month(values: pd.DataFrame) -> pd.DataFrame:
    """The macro table, with a column for each series."""
    wide = values.pivot(index="month", columns="series", values="value")
    return wide.reset_index().rename_axis(columns=None)


def judge(results: Sequence[Result]) -> Findings:
    """The table `quality_results`, a check for each table of the tape, and the warnings."""
    rows = [{name: getattr(result, name) for name in _STORED.split()} for result in results]
    found = Findings({"quality_results": pd.DataFrame(rows)})
    for table in TABLES:
        own = [result for result in results if result.table == table]
        errors = [result for result in own if result.outcome == "error"]
        message = "\n".join(error.message for error in errors) or f"No error in {len(own)} rules."
        failed = {f"{error.rule}_failed": error.failed for error in errors}
        found.check(f"{table}_quality", not errors, message, **failed)
    warnings = [result for result in results if result.outcome == "warning"]
    found.notes += [("warning", warning.sentence) for warning in warnings]
    names = ", ".join(f"{warning.rule} in {warning.table}" for warning in warnings)
    found.check("no_quality_warnings", not warnings, f"Warnings: {names or 'none'}.")
    return found


def rule_results(
    db: Connection, settings: QualitySettings, counts: pd.DataFrame
) -> Iterator[Result]:
    broken = db.execute(query_text("rule_counts"), {"examples": EXAMPLES}).fetchall()
    found = {(table, rule): (count, examples) for table, rule, count, examples in broken}
    rows_read = dict(zip(counts["table"], counts["rows_read"], strict=True))
    months = db.execute("FROM quality_months").df()
    monthly = not db.execute("FROM tape_shape WHERE shape = 'snapshots'").fetchall()
    measures = (db.execute(query_text(name)).df() for name in ("loan_measures", "cash_measures"))
    told = defaultdict(list)
    for table, name, text in (
        *_month_findings(months, settings, monthly),
        *contradictions(*measures),
    ):
        told[table, name].append(text)
    found |= {key: (len(texts), texts[:EXAMPLES]) for key, texts in told.items()}
    span = len(_calendar(months))
    for name, rule in RULES.items():
        own = settings.rules.get(name)
        by_row = rule.unit == "rows"
        usual = max(settings.tolerance, rule.tolerance) if by_row else 0.0
        way_round = (
            f'To go on, set severity = "warning" under [quality.rules.{name}].'
            if not by_row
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
                {"rows": rows_read[table], "months": span}.get(rule.unit, max(count, 1)),
                count,
                rule.unit,
                rule.quarantines,
                f"{rule.remedy or 'Correct the rows.'} {way_round}",
                examples,
            )


def _calendar(months: pd.DataFrame) -> pd.DatetimeIndex:
    if months.empty:
        return pd.DatetimeIndex([])
    return pd.date_range(months["month"].min(), months["month"].max(), freq="MS")


def _month_findings(
    months: pd.DataFrame, settings: QualitySettings, monthly: bool
) -> Iterator[tuple[str, str, str]]:
    """Each month against the last. Between snapshots, more may change."""
    for month in _calendar(months).difference(pd.DatetimeIndex(months["month"])) if monthly else ():
        yield "performance", "month_missing", f"{month:%Y-%m} has no rows"
    rows = months.to_dict("records")
    for last, this in pairwise(
        row for row in rows if monthly or row["live_loans"] or row is rows[-1]
    ):
        if last["live_loans"] < _FEW_LOANS:
            continue
        month = f"{this['month']:%Y-%m}"
        quarters = 1 if monthly else max(months_between(last["month"], this["month"]) / 3, 1)
        for rule, what in (("count_change", "loans"), ("balance_change", "balance")):
            before, after = last[f"live_{what}"], this[f"live_{what}"]
            if abs((after - this[f"new_{what}"]) / before - 1) > settings.monthly_change * quarters:
                yield "performance", rule, f"{month}: live {what} {after:,.0f}, after {before:,.0f}"
        before, after = (row["live_balance"] / max(row["live_loans"], 1) for row in (last, this))
        if this["live_loans"] >= _FEW_LOANS and not 0.05 < after / before < 20:
            yield (
                "performance",
                "wrong_scale",
                f"{month}: the mean balance is {after:,.0f}, after {before:,.0f}. One month's file"
                " may be in pence or cents. Export it again.",
            )
        may_vanish = 1 - (1 - settings.vanished_share) ** quarters
        if this is rows[-1] and this["vanished"] > may_vanish * last["live_loans"]:
            told = f"{month}: {this['vanished']:,} of {last['live_loans']:,} live loans have no row"
            yield "performance", "month_incomplete", told
