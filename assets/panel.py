"""The loan-month panel and its events."""

from lossbook.assets._runtime import Check, Step, stage
from lossbook.curves.contracts import (
    CLOSURE_COLUMNS,
    TRIGGER_COLUMNS,
    describe_changes,
    describe_closures,
)
from lossbook.errors import ConfigError
from lossbook.tape._schema import MAX_TERM


@stage(
    group="panel",
    reads=("loans", "performance", "cashflows"),
    settings=("events", "workout"),
    tables={
        "closures": "The month and status in which each closed loan closed.",
        "contract_changes": "The term and balloon, in the months when they are not the original.",
        "default_spells": "Each unbroken stay in default, with its cure.",
        "event_exposures": "Exposure and lag at each default and VT.",
        "loan_months": "The panel: each loan-month with its state, its risk and its event.",
        "events": "Each default, re-default, cure, VT, settlement, maturity and removal.",
    },
    checks={
        "keeps_every_row": Check(
            "loan_months", "The panel has one row for each row of performance.", blocking=True
        )
    },
)
def panel(step: Step) -> None:
    """Follows each loan through changes of contract, default, cure and closure."""
    rules = step.config.events
    for trigger in rules.default_on:
        if not step.has_values("performance", column := TRIGGER_COLUMNS[trigger]):
            raise ConfigError(
                f"[events] default_on has {trigger}, but performance has no {column}. Add that "
                "column, or take the trigger out."
            )
    closing = rules.model_dump(include={"default_instalments", "removed_in_arrears", "vanished"})
    step.write_sql("closures", as_of=step.month, **closing)
    step.write_sql_by_loan(
        "contract_changes", longest=2 * MAX_TERM, default_instalments=rules.default_instalments
    )
    step.write_sql(
        "default_spells",
        default_days=rules.default_days or 30 * rules.default_instalments,
        on_restructuring="restructuring" in rules.default_on,
        on_litigation="litigation" in rules.default_on,
        **rules.model_dump(exclude={"default_days", "default_on", "vanished"}),
    )
    step.write_sql("event_exposures", lookback_months=step.config.workout.lookback_months)
    step.write_sql_by_loan("loan_months")
    step.write_sql("events")
    closures = step.frame("closures", CLOSURE_COLUMNS)
    made = step.stored("loan_months").rows - int(closures["dropped"].sum())
    given = step.stored("performance").rows
    step.check(
        "keeps_every_row", made == given, f"The panel has {made:,} rows, and the tape {given:,}."
    )
    step.keep(describe_closures(closures, rules.removed_in_arrears))
    step.keep(describe_changes(step.sql("changed_contracts", as_of=step.month)))


@stage(
    group="panel",
    reads=("events", "loan_months", "performance"),
    tables={"defaults": "Each default with the re-defaults that continue it, and how it stands."},
)
def defaults(step: Step) -> None:
    """Gathers each default's months into one row."""
    step.write_sql("defaults")


@stage(
    group="panel",
    reads=("loan_months",),
    tables={"book_months": "The book at each month's end, and that month's events."},
)
def book(step: Step) -> None:
    """Totals the panel by month, and says what the tape lacks."""
    step.write_sql("book_months")
    months = step.frame("book_months")
    total, last = months.sum(numeric_only=True), months.iloc[-1]
    for name in ("performing_loans", "performing_balance", "defaults", "vts"):
        step.metric("book_months", name, last[name])
    vanished = total["entries"] - total["closures"]
    vanished -= last[["performing_loans", "defaulted_loans", "owing_nothing"]].sum()
    for found, text in (
        (
            not total["vts"],
            "The tape has no voluntary terminations (VTs), so the forecast has no VT loss. "
            "Status vt in performance would switch it on.",
        ),
        (
            not step.has_values("loan_months", "arrears"),
            "The tape has no arrears, so a default is seen only when a loan is marked as defaulted "
            "or written off. instalments_overdue or days_past_due would show it sooner.",
        ),
        (
            total["gaps"],
            f"Loans' histories have {total['gaps']:,.0f} gaps, of {total['months_missing']:,.0f} "
            "months in all. A loan is not at risk in a gap or in the month after it.",
        ),
        (
            total["events_not_at_risk"],
            f"{total['events_not_at_risk']:,.0f} events fall on a seasoned loan's first row or "
            "just after a gap. Their month is not known, so the curves leave them out.",
        ),
        (
            vanished,
            f"{vanished:,.0f} loans leave the tape without a closing status. Those in arrears "
            "count at the risk that their arrears imply. If the others were losses too, the "
            "forecast is too low.",
        ),
    ):
        if found:
            step.note("warning", text)
