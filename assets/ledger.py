"""Between lossbook and the general ledger: control totals in, and the booked provision out."""

from collections.abc import Mapping
from datetime import date
from functools import partial

import numpy as np
import pandas as pd

from lossbook.assets._runtime import Check, Results, Step, stage
from lossbook.core.ids import is_in
from lossbook.errors import ConfigError
from lossbook.provisions._settings import Overlay


@stage(
    group="tape",
    reads=("loans", "performance", "cashflows"),
    settings=("ledger",),
    tables={"ledger_check": "Each control total of the ledger, beside the tape's own."},
    checks={
        "agrees_with_ledger": Check(
            "ledger_check", "The tape agrees with the ledger's control totals.", blocking=True
        )
    },
)
def ledger_gate(step: Step) -> None:
    """Reconciles the tape to the ledger's control totals."""
    from lossbook.tape.control_totals import read_control_totals, reconcile

    settings, notes = step.config.ledger, list[str]()
    if settings.totals is None:
        step.skip("The tape is not reconciled to a ledger. [ledger] totals would switch that on.")
    totals, name = read_control_totals(step.file(settings.totals), notes), settings.totals.name
    for text in notes:
        step.note("assumption", f"{name}: {text}")
    tolerances = settings.tolerance, settings.relative_tolerance
    step.keep(reconcile(totals, step.sql("tape_controls"), step.month, *tolerances, name))


def _chosen(step: Step, loan_ids: pd.Series, overlay: Overlay) -> np.ndarray:
    from lossbook.core.conditions import evaluate, with_loan_columns
    from lossbook.simulation._stress import matches

    book, who = step.db.table("provision_loans"), f"The overlay {overlay.name!r}"
    loans = with_loan_columns(book, step.db.table("loans"))
    if isinstance(overlay.where, str):
        answer = evaluate(overlay.where, loans, f"the overlay {overlay.name!r}, whose where")
        return is_in(loan_ids, answer["loan_id"][answer["chosen"].fillna(False).astype(bool)])
    chosen = np.ones(len(loan_ids), bool)
    for name, wanted in (overlay.where or {}).items():
        if name not in loans.columns:
            raise ConfigError(
                f"{who} picks loans by {name}, but there is no such column. The columns are "
                f"{', '.join(sorted(loans.columns))}."
            )
        table = "provision_loans" if name in book.columns else "loans"
        column = step.frame(table, {"loan_id": 0, name: 0}).set_index("loan_id", drop=False)[name]
        picked = matches(name, wanted, [column], who).reindex(loan_ids, fill_value=False)
        chosen &= picked.to_numpy(bool)
    return chosen


@stage(
    group="provisions",
    reads=("provision_loans", "loans"),
    settings=("provisions",),
    tables={
        "provision_overlays": "Each management overlay, with its reason, expiry and amount.",
        "overlay_loans": "Each loan's share of each overlay.",
        "provision_booked": "Each loan's provision from the model, from overlays, and in all.",
        "provision_portfolios": "The booked provision by portfolio and stage.",
    },
    summary=("ecl",),
)
def overlays(step: Step) -> None:
    """Adds the management overlays to the model's provision."""
    from lossbook.provisions.overlays import allocate

    loans = step.frame("provision_loans", ["loan_id", "balance", "ecl"])
    chosen_by = partial(_chosen, step, loans["loan_id"])
    step.keep(allocate(step.config.provisions.overlays, loans, step.month, chosen_by))
    step.write_sql("provision_booked")
    step.write_sql("provision_portfolios")
    totals = step.frame("provision_portfolios", ["overlays", "booked"]).sum().round(2)
    for name, total in totals.items():
        step.summary(f"ecl.{name}", total, f"provision_portfolios.{name}")
        step.metric("provision_portfolios", str(name), total)


def last_provision(history: Mapping[date, Results]) -> Results | None:
    """The latest published month that has a provision."""
    months = (history[month] for month in reversed(list(history)))
    return next((earlier for earlier in months if earlier.has("provision_loans")), None)


def portfolios_of(results: Results) -> pd.DataFrame:
    """`provision_portfolios`, even for a month that was published before there were overlays."""
    if results.has("provision_portfolios"):
        return results.frame("provision_portfolios")
    none = pd.DataFrame({"loan_id": pd.array([], "string"), "amount": pd.array([], float)})
    loans = results.sql("provision_booked", overlay_loans=none)
    return results.sql("provision_portfolios", provision_booked=loans)


@stage(
    group="provisions",
    reads=("provision_portfolios",),
    settings=("ledger",),
    history=True,
    tables={"provision_journal": "Double entries that book the provision, by portfolio and stage."},
    exports=("provision_journal",),
)
def provision_journal(step: Step) -> None:
    """Reverses the last published provision, and books this month's."""
    from lossbook.provisions.journal import journal

    closing, earlier = step.frame("provision_portfolios"), last_provision(step.history)
    opening = portfolios_of(earlier) if earlier else None
    step.write("provision_journal", journal(step.month, closing, opening, step.config.ledger))
