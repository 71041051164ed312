"""The tables of realised loss, with an account of the money that they leave out."""

import numpy as np
import pandas as pd

from lossbook.core.formats import money
from lossbook.core.model import Findings
from lossbook.lgd._cash import lay_out
from lossbook.lgd._settings import WorkoutSettings
from lossbook.lgd._workouts import has_new_loan, measure

_BEST_ESTIMATE_COLUMNS = {
    "loan_id": "string",
    "default_reason": "string",
    "balance": float,
    "months_in_default": int,
    "cure_probability": float,
    "best_estimate_lgd": float,
    "expected_loss": float,
}


def realised_losses(
    defaults: pd.DataFrame,
    flows: pd.DataFrame,
    panel: pd.DataFrame,
    borrowers: pd.DataFrame | None,
    settings: WorkoutSettings,
    watch_months: int,
    assumed_lgd: float | None,
    prices: pd.Series | None = None,
) -> Findings:
    """Takes the frames of `measure`, and the `borrowers` of `has_new_loan` if the tape has any."""
    found = Findings()
    if defaults.empty:
        reason = "The tape has no defaults, so there is no loss to measure."
        found.omitted = dict.fromkeys(("workouts", "lgd_recovery_curve", "lgd_outlook"), reason)
        empty = pd.DataFrame(columns=list(_BEST_ESTIMATE_COLUMNS))
        found.tables["lgd_best_estimates"] = empty.astype(_BEST_ESTIMATE_COLUMNS)
        return found
    new_loan = None if borrowers is None else has_new_loan(defaults, borrowers)
    result = measure(defaults, flows, panel, settings, watch_months, new_loan, prices)
    found.tables["workouts"] = result.table.astype({"default_reason": "string"})
    if result.unmeasured:
        found.omitted = dict.fromkeys(("lgd_recovery_curve", "lgd_outlook"), result.unmeasured)
    else:
        found.tables |= {"lgd_recovery_curve": result.curve, "lgd_outlook": result.outlook}
        if abs(change := result.recovery_change) >= 0.005:
            found.note(
                "assumption",
                f"Recoveries have lately run {'above' if change > 0 else 'below'} their history, "
                f"so what open workouts have still to recover is moved by {change:+.0%}.",
            )

    loans = result.in_default.astype(_BEST_ESTIMATE_COLUMNS)
    if assumed_lgd is not None:
        loans["best_estimate_lgd"] = assumed_lgd
        loans["expected_loss"] = assumed_lgd * loans["balance"]
    if assumed_lgd is None and result.unmeasured and len(loans):
        found.omitted["lgd_best_estimates"] = f"{result.unmeasured} Or set lgd under [assumptions]."
    else:
        found.tables["lgd_best_estimates"] = loans

    _account_for_cash(found, flows, result.table, settings.max_months)
    _flag_refinancings(found, result.table, settings.refinancings)
    for excluded, count in result.table["excluded"].value_counts().sort_index().items():
        found.note("assumption", f"Defaults left out of the LGD ({excluded}): {count:,}.")
    return found


def cash_by_month(
    cases: pd.DataFrame, flows: pd.DataFrame, panel: pd.DataFrame, settings: WorkoutSettings
) -> pd.DataFrame:
    """Undiscounted money, in a row for each case and month that has any."""
    flows = flows[flows["workout"] >= 0]
    months = 1 + np.r_[0, flows["months"], panel["months"]].astype(int).max()
    cash = lay_out(flows, panel, (months, len(cases)), settings.performance_payments)
    money = {"payments": cash.payments, "sales": cash.sales + cash.debt_sales, "costs": cash.costs}
    case, month = np.nonzero(np.any(list(money.values()), axis=0).T)
    keys = {"loan_id": pd.array(cases["loan_id"], "string").take(case), "months_since": month}
    return pd.DataFrame(keys | {name: flow[month, case].round(2) for name, flow in money.items()})


def _account_for_cash(
    found: Findings, flows: pd.DataFrame, table: pd.DataFrame, limit: int
) -> None:
    stray = flows.loc[flows["workout"] < 0, "amount"].abs().sum()
    found.check(
        "cash_has_an_event",
        stray == 0,
        f"Cash flows of {money(stray, 2)} fall in no default or VT, and are left out of the LGD."
        if stray
        else "Every cash flow belongs to a default or a VT.",
        amount=stray,
    )
    if late := flows.loc[(flows["months"] > limit) & (flows["kind"] != "cost"), "amount"].sum():
        found.note(
            "assumption",
            f"Workouts close after {limit} months ([workout] max_months), which leaves later "
            f"recoveries of {money(late)} out of the LGD.",
        )
    if paid := table.loc[~table["cured"], "from_performance"].sum():
        found.note(
            "assumption",
            f"Recoveries include {money(paid)} that the performance table shows defaulted loans "
            "paying ([workout] performance_payments).",
        )


def _flag_refinancings(found: Findings, table: pd.DataFrame, treatment: str) -> None:
    suspects = table[table["suspected_refinancing"]]
    fate = {"keep": "count as losses", "exclude": "are left out", "repaid": "count as repaid"}
    found.check(
        "no_hidden_refinancing",
        suspects.empty or treatment != "keep",
        f"{len(suspects):,} near-total write-offs, with exposure of "
        f"{money(suspects['exposure'].sum())}, may be refinancings. They {fate[treatment]} "
        "([workout] refinancings), and are marked in the table workouts."
        if len(suspects)
        else "No near-total loss looks like a refinancing.",
        suspects=len(suspects),
    )
