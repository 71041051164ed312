"""From a tape's files to typed tables, through the quality gate, to the tables that pass it."""

import datetime as dt
from pathlib import Path

from lossbook.assets._runtime import Check, Step, stage
from lossbook.config import Config
from lossbook.expectations.runner import expectation_results
from lossbook.tape import gate, snapshots
from lossbook.tape.reading import TABLES, Tape

_TYPED = tuple(f"typed_{table}" for table in TABLES)


def tape_signature(tape: Path, config: Config) -> str:
    return Tape(tape, config).signature()


def tape_months(tape: Path, config: Config, cache: Path) -> tuple[dt.date, dt.date]:
    return Tape(tape, config, cache).months()


def balances_are_scheduled(step: Step) -> bool:
    """Whether every month was rebuilt, as from a list of loans."""
    if "month_rebuilt" not in step.columns("performance"):
        return False
    return not step.db.execute("FROM performance WHERE NOT month_rebuilt LIMIT 1").fetchall()


@stage(
    group="tape",
    settings=("tape",),
    volatile=True,
    tables={"raw_files": "The tape's files, each with its table, size and SHA-256."},
)
def raw_files(step: Step) -> None:
    """List the tape's files."""
    step.keep(Tape(step.tape, step.run.config, step.cache).listing())


@stage(
    group="tape",
    reads=("raw_files",),
    settings=("tape",),
    tables={
        "typed_loans": "The loans as read, with each row's file, line and problem.",
        "typed_performance": "The loan-months as read, with each row's file, line and problem.",
        "typed_cashflows": "The cash flows as read, with each row's file, line and problem.",
        "typed_macro": "A row for each macro series and month, dated by when it was known.",
        "source_columns": "The source file and column, or expression, behind each column.",
    },
)
def typed_tape(step: Step) -> None:
    """Read the files into typed tables, up to the as-of month."""
    step.progress("Reading the tape")
    found = Tape(step.tape, step.run.config, step.cache).read(step.db, step.month)
    for table in ("typed_performance", "typed_loans", "typed_cashflows"):
        step.write_sql(table)
    step.keep(found)


@stage(
    group="tape",
    reads=_TYPED,
    settings=("tape", "quality"),
    tables={
        "quarantine": "Rows set aside, each with its file, line and reason.",
        "tape_shape": "Whether the tape is monthly, snapshots, or a list of loans.",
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
    settings = step.config.quality
    gate.find_faults(step.db, settings)
    step.write_sql("quarantine")
    step.write_sql("tape_shape", snapshots=step.config.tape.snapshots)
    step.write_sql("quality_findings", **gate.finding_parameters(settings))
    step.write_sql("quality_months")
    counts = gate.keep_rows(step.db)
    step.write("quality_counts", counts)
    step.metric("quarantine", "rows", counts["rows_quarantined"].sum())
    step.write_sql("tape_totals")
    results = [
        *gate.rule_results(step.db, settings, counts),
        *expectation_results(step.db, settings.expectations, step.month),
    ]
    step.keep(gate.judge(results))


@stage(
    group="tape",
    reads=(*_TYPED, "quarantine", "tape_shape"),
    tables={
        "loans": "The loans, past the gate.",
        "performance": "Each loan at each month's end, past the gate.",
        "cashflows": "Money after a default or voluntary termination, past the gate.",
        "macro": "The macro series by month, past the gate.",
    },
)
def checked_tape(step: Step) -> None:
    """The tape without its quarantined rows, and with the months between any snapshots."""
    step.write_sql("loans")
    step.write_sql("cashflows")
    notes = snapshots.rebuild(step.db)
    for note in notes:
        step.note("assumption", note)
    set_aside = step.frame("quarantine", ["table"])["table"].eq("performance").any()
    step.write_sql("performance", changed=bool(notes or set_aside))
    step.write("macro", gate.by_month(step.sql("macro_values")))
