"""Debts in collections, month by month, and their spells."""

from typing import TYPE_CHECKING

import pandas as pd

from lossbook.assets._runtime import Check, Step, stage
from lossbook.errors import ConfigError

if TYPE_CHECKING:
    from lossbook.recoveries import DebtHistory

HISTORY_READS = ("recovery_debts", "recovery_months", "loans")
# Columns that the model adds to the debts, which a driver of the same name would hide.
_TAKEN = (
    *("month", "months_open", "paying", "spell_number", "duration", "balance", "agency"),
    *("collector", "payments", "log_paid", "log_debt", "first_wait"),
)


def _payment_source(step: Step, found: pd.Series) -> str | None:
    # Balances that stand still while arrears clear are not kept up monthly.
    balances = found["balance_falls"] > 0 and 2 * found["both_fall"] >= found["arrears_falls"]
    usable = {
        "recorded": found["recorded_payments"] > 0,
        "balances": balances,
        "arrears": found["arrears_rows"] > 0 and found["cash_payments"] == 0,
    }
    asked = step.config.recoveries.payments
    if asked == "auto":
        return next((source for source, ok in usable.items() if ok), None)
    column = {"recorded": "payment", "balances": "balance", "arrears": "arrears"}[asked]
    if not step.has_values("loan_months", column):
        raise ConfigError(f"[recoveries] payments is {asked!r}, but performance has no {column}.")
    return asked


@stage(
    group="recoveries",
    reads=("loans", "loan_months", "defaults", "cashflows"),
    settings=("recoveries", "workout"),
    tables={
        "recovery_debts": "Each debt as it entered collections.",
        "recovery_months": "Each debt's payment, costs, balance, spell and collector, by month.",
        "recovery_spells": "Each paying and non-paying spell, with how it ended or was censored.",
    },
    checks={
        "payments_fit_the_debts": Check(
            "recovery_months", "Under 5% of the money paid is more than was owed."
        )
    },
)
def collection_spells(step: Step) -> None:
    """Finds paying and non-paying spells in the cash flows, or infers them."""
    if not step.has_values("defaults", "loan_id"):
        step.skip("The tape has no defaults, so there is nothing to collect.")
    found, start = step.sql("recovery_sources").iloc[0], step.config.recoveries.start
    follow = bool(found["cash_payments"] > 0)
    secured = follow and found["vehicle_sales"] > 0
    at_write_off = bool(start == "write_off" or (start == "auto" and secured))
    source = None if at_write_off else _payment_source(step, found)
    if not follow and source is None:
        step.skip(
            "The tape shows no payments by defaulters. Add a cashflows table with payments"
            + ("." if at_write_off else ", or payment or arrears to performance.")
        )
    rate = step.config.workout.discount_rate
    step.write_sql("recovery_debts", at_write_off=at_write_off, discount_rate=rate)
    step.write_sql(
        "recovery_months",
        as_of=step.month,
        at_write_off=at_write_off,
        follow=follow,
        source=source or "recorded",
    )
    step.write_sql("recovery_spells")
    if not at_write_off:
        step.note(
            "assumption",
            "Collections are modelled from the month of default, and a cure counts as paying off "
            "the balance ([recoveries] start).",
        )
    if source in ("balances", "arrears"):
        step.note("fallback", f"Payments by loans in default are inferred from their {source}.")
    paid, excess = step.frame("recovery_months", ["payment", "excess"]).sum()
    step.check(
        "payments_fit_the_debts",
        excess <= 0.05 * (paid + excess),
        f"Debtors paid {paid:,.0f} towards their debts, and {excess:,.0f} beyond them (interest "
        "or fees, perhaps) in the month they cleared them, which the collections model leaves out.",
        excess=excess,
    )


def drivers(step: Step) -> list[str]:
    """The configured drivers. The default ones are dropped if the tape lacks them."""
    settings, kinds = step.config.recoveries, step.columns("loans")
    taken = (*_TAKEN, *step.columns("recovery_debts"))
    default = settings.drivers == type(settings).model_fields["drivers"].default
    for name in settings.drivers:
        if not default and not step.has_values("loans", name):
            raise ConfigError(
                f"[recoveries] names the driver {name!r}, of which loans has no values."
            )
        if name in taken or kinds[name].startswith(("DATE", "TIME")):
            raise ConfigError(
                f"[recoveries] names the driver {name!r}, which is a date or has the name of a "
                "column that the model uses. Make it a number or a category, under another name."
            )
    return [name for name in dict.fromkeys(settings.drivers) if step.has_values("loans", name)]


def read_history(step: Step) -> "DebtHistory":
    from lossbook.recoveries._history import MONTH_COLUMNS, DebtHistory

    loans = step.sql("recovery_loans")[["loan_id", *drivers(step)]]
    debts = step.frame("recovery_debts").merge(loans, on="loan_id", how="left")
    return DebtHistory(debts, step.frame("recovery_months", MONTH_COLUMNS))
