"""The quality gate, and the tables that pass it."""

import pandas as pd

from lossbook.assets._runtime import Check, Step, stage
from lossbook.assets._tape_results import Result, expectation_results, rule_results
from lossbook.assets.tape import WHOLE_TAPE
from lossbook.sql import query_text
from lossbook.tape._schema import TABLES

_TYPED = tuple(f"typed_{table}" for table in TABLES)
# Worked out in this order, each from those before it.
_WORKINGS = (
    "loan_faults",
    "usable_loans",
    "suspect_loans",
    "performance_faults",
    "loan_spans",
    "cashflow_faults",
)
_SHOWN = ("table", "rule", "description", "severity", "outcome", "checked", "failed", "unit")


@stage(
    group="tape",
    reads=_TYPED,
    settings=("quality",),
    tables={
        "quarantine": "Rows set aside, each with its file, line and reason.",
        "quality_findings": "Rows that break a rule and are kept.",
        "quality_months": "Loans and balance by month, with new and vanished loans.",
        "quality_counts": "Rows read, kept and quarantined, by table.",
        "tape_totals": "Loans by final status, and cash flows by kind.",
        "quality_results": "The outcome of every rule and expectation.",
    },
    checks={
        f"{table}_quality": Check(
            "quality_results", f"No error rule or expectation fails on {table}.", blocking=True
        )
        for table in TABLES
    }
    | {"no_quality_warnings": Check("quality_results", "No rule gives a warning.")},
)
def quality_gate(step: Step) -> None:
    """Check every row, every loan's history, and each month against the last."""
    jump = {"balance_jump": step.config.quality.balance_jump}
    for name in _WORKINGS:
        given = jump if name == "suspect_loans" else {}
        step.db.execute(f"CREATE TEMP TABLE {name} AS {query_text(name)}", given)
    step.write_sql("quarantine")
    step.write_sql("quality_findings", **jump)
    step.write_sql("quality_months")
    rows_read = _count_rows(step)
    step.write_sql("tape_totals")
    new_month = pd.Timestamp(step.month)
    if step.month == WHOLE_TAPE and step.stored("quality_months").rows:
        new_month = step.frame("quality_months")["month"].max()
    results = [*rule_results(step, rows_read), *expectation_results(step, new_month)]
    rows = [
        {name: getattr(result, name) for name in (*_SHOWN, "tolerance", "quarantines", "message")}
        for result in results
    ]
    step.write("quality_results", pd.DataFrame(rows))
    _judge(step, results)


def _count_rows(step: Step) -> dict[str, int]:
    counts = []
    step.db.register("kept_macro", _macro(step))
    for table in TABLES:
        kept = f"({query_text('macro_values')})"
        if table != "macro":
            kept = f"kept_{table}"
            step.db.execute(
                f"""CREATE TEMP VIEW {kept} AS SELECT * EXCLUDE (problem_rule, problem)
                FROM typed_{table} ANTI JOIN (
                    SELECT source_file, source_line FROM quarantine WHERE "table" = '{table}'
                ) USING (source_file, source_line)"""
            )
        [(rows_kept, quarantined)] = step.db.execute(
            f'SELECT (SELECT count(*) FROM {kept}), count(*) FROM quarantine WHERE "table" = ?',
            [table],
        ).fetchall()
        counts.append((table, step.stored(f"typed_{table}").rows, rows_kept, quarantined))
    columns = ["table", "rows_read", "rows_kept", "rows_quarantined"]
    step.write("quality_counts", pd.DataFrame(counts, columns=columns))
    step.metric("quarantine", "rows", sum(count[3] for count in counts))
    return {count[0]: count[1] for count in counts}


def _judge(step: Step, results: list[Result]) -> None:
    for table in TABLES:
        own = [result for result in results if result.table == table]
        errors = [result for result in own if result.outcome == "error"]
        message = "\n".join(error.message for error in errors)
        step.check(
            f"{table}_quality",
            not errors,
            message or f"No error in {len(own)} rules.",
            **{f"{error.rule}_failed": error.failed for error in errors},
        )
    warnings = [result for result in results if result.outcome == "warning"]
    for warning in warnings:
        step.note("warning", warning.sentence)
    names = ", ".join(f"{warning.rule} in {warning.table}" for warning in warnings)
    step.check("no_quality_warnings", not warnings, f"Warnings: {names or 'none'}.")


def _macro(step: Step) -> pd.DataFrame:
    values = step.sql("macro_values")
    wide = values.pivot(index="month", columns="series", values="value")
    return wide.reset_index().rename_axis(columns=None)


@stage(
    group="tape",
    reads=(*_TYPED, "quarantine"),
    tables={
        "loans": "The loans, past the gate.",
        "performance": "Each loan at each month's end, past the gate.",
        "cashflows": "Money after a default or voluntary termination, past the gate.",
        "macro": "The macro series by month, past the gate.",
    },
)
def checked_tape(step: Step) -> None:
    """The tape without its quarantined rows."""
    step.write_sql("loans")
    set_aside = step.frame("quarantine", ["table"])["table"]
    step.write_sql("performance", any_quarantined=bool(set_aside.eq("performance").any()))
    step.write_sql("cashflows")
    step.write("macro", _macro(step))
