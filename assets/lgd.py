"""Realised loss on each default, and the book's mean, margin and downturn factor."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lossbook.assets._runtime import Check, Step, stage
from lossbook.errors import ConfigError

if TYPE_CHECKING:
    from lossbook.lgd._workouts import Workouts

NO_DEFAULTS = "The tape has no defaults, so there is no loss to measure."
BEST_ESTIMATE_COLUMNS = {
    "loan_id": "string",
    "default_reason": "string",
    "balance": float,
    "months_in_default": int,
    "cure_probability": float,
    "best_estimate_lgd": float,
    "expected_loss": float,
}


@stage(
    group="lgd",
    reads=("loans", "cashflows", "loan_months", "events", "defaults"),
    settings=("workout", "events", "assumptions"),
    tables={
        "workouts": "Each default's discounted recoveries and costs, and its LGD to date and "
        "when completed.",
        "lgd_recovery_curve": "Net recovery as a share of exposure, by month since default.",
        "lgd_outlook": "The recovery, cost and chance of cure still to come, by default reason, "
        "state and month since default.",
        "lgd_best_estimates": "The expected loss on each loan that is in default and on the book.",
        "lgd_in_default": "Those best estimates by default reason and months in default.",
    },
    checks={
        "cash_has_an_event": Check("workouts", "Every cash flow belongs to a default or a VT."),
        "no_hidden_refinancing": Check("workouts", "No near-total loss looks like a refinancing."),
    },
)
def workouts(step: Step) -> None:
    from lossbook.lgd._workouts import measure

    defaults = step.sql("workout_defaults", as_of=step.month)
    if defaults.empty:
        for table in ("workouts", "lgd_recovery_curve", "lgd_outlook"):
            step.omit(table, NO_DEFAULTS)
        empty = pd.DataFrame(columns=list(BEST_ESTIMATE_COLUMNS))
        step.write("lgd_best_estimates", empty.astype(BEST_ESTIMATE_COLUMNS))
        step.write_sql("lgd_in_default")
        return
    settings, watch = step.config.workout, step.config.events.redefault_months
    flows = step.sql("workout_cash", lookback_months=settings.lookback_months)
    panel = step.sql(
        "workout_months",
        lookback_months=settings.lookback_months,
        max_months=settings.max_months,
        watch_months=watch,
    )
    result = measure(defaults, flows, panel, settings, watch, _new_loans(step, defaults))
    step.write("workouts", result.table.astype({"default_reason": "string"}))
    for table, frame in (("lgd_recovery_curve", result.curve), ("lgd_outlook", result.outlook)):
        if result.unmeasured:
            step.omit(table, result.unmeasured)
        else:
            step.write(table, frame)
    _best_estimates(step, result)
    _account_for_cash(step, flows, result.table)
    _flag_refinancings(step, result.table)
    for reason, count in result.table["excluded"].value_counts().sort_index().items():
        step.note("assumption", f"Defaults left out of the LGD ({reason}): {count:,}.")


def _new_loans(step: Step, defaults: pd.DataFrame) -> np.ndarray | None:
    from lossbook.lgd._workouts import has_new_loan

    named = step.config.workout.borrower_column
    if named and not step.has_values("loans", named):
        raise ConfigError(f"[workout] borrower_column is {named!r}, which loans does not have.")
    for name in [named] if named else ["borrower_id", "customer_id"]:
        if step.has_values("loans", name):
            loans = step.frame("loans", ["loan_id", "origination_date", name])
            return has_new_loan(defaults, loans.set_axis([*loans.columns[:2], "borrower"], axis=1))
    return None


def _best_estimates(step: Step, result: "Workouts") -> None:
    loans, assumed = result.in_default.astype(BEST_ESTIMATE_COLUMNS), step.config.assumptions.lgd
    if assumed is not None:
        loans = loans.assign(best_estimate_lgd=assumed, expected_loss=assumed * loans["balance"])
    elif result.unmeasured and len(loans):
        for table in ("lgd_best_estimates", "lgd_in_default"):
            step.omit(table, f"{result.unmeasured} Or set lgd under [assumptions].")
        return
    step.write("lgd_best_estimates", loans)
    step.write_sql("lgd_in_default")
    step.metric("lgd_best_estimates", "expected loss", loans["expected_loss"].sum())


def _account_for_cash(step: Step, flows: pd.DataFrame, table: pd.DataFrame) -> None:
    stray = flows.loc[(flows["workout"] < 0) & ~flows["after_vt"], "amount"].abs().sum()
    step.check(
        "cash_has_an_event",
        stray == 0,
        f"Cash flows of {stray:,.2f} fall in no default or VT, and are left out of the LGD."
        if stray
        else "Every cash flow belongs to a default or a VT.",
        amount=stray,
    )
    limit = step.config.workout.max_months
    if late := flows.loc[(flows["months"] > limit) & (flows["kind"] != "cost"), "amount"].sum():
        step.note(
            "assumption",
            f"Workouts close after {limit} months ([workout] max_months), which leaves later "
            f"recoveries of {late:,.0f} out of the LGD.",
        )
    if paid := table.loc[~table["cured"], "from_performance"].sum():
        step.note(
            "assumption",
            f"Recoveries include {paid:,.0f} that the performance table shows defaulted loans "
            "paying ([workout] performance_payments).",
        )


def _flag_refinancings(step: Step, table: pd.DataFrame) -> None:
    suspects = table[table["suspected_refinancing"]]
    treatment = step.config.workout.refinancings
    fate = {"keep": "count as losses", "exclude": "are left out", "repaid": "count as repaid"}
    step.check(
        "no_hidden_refinancing",
        suspects.empty or treatment != "keep",
        f"{len(suspects):,} near-total write-offs, with exposure of "
        f"{suspects['exposure'].sum():,.0f}, may be refinancings. They {fate[treatment]} "
        "([workout] refinancings), and are marked in the table workouts."
        if len(suspects)
        else "No near-total loss looks like a refinancing.",
        suspects=len(suspects),
    )


@stage(
    group="lgd",
    reads=("workouts", "lgd_recovery_curve", "loan_months"),
    settings=("lgd", "assumptions"),
    tables={
        "lgd_parameters": "The mean LGD and cure rate, the margin of conservatism, the downturn "
        "factor and the implied historical LGD.",
        "lgd_periods": "Mean LGD and cure rate by period of default.",
        "lgd_distribution": "The share of defaults in each band of LGD.",
    },
    checks={
        "workouts_seen_for_a_year": Check(
            "lgd_parameters", "Some workouts have been followed for at least 12 months."
        ),
        "mean_lgd_is_plausible": Check("lgd_parameters", "The mean LGD lies between 0 and 1."),
    },
    summary=("lgd",),
)
def mean_lgd(step: Step) -> None:
    from lossbook.lgd._conservatism import MIN_PERIOD_DEFAULTS, MIN_PERIODS, distribution, summarise

    if (assumed := step.config.assumptions.lgd) is not None:
        step.note("assumption", f"Every loan's LGD is {assumed:.1%}, as set under [assumptions].")
    followed = int(step.frame("lgd_recovery_curve")["months_in_default"].max())
    used = step.frame("workouts").query("excluded.isna()")
    expected = step.sql("lgd_expected_default_exposure")["exposure"].iloc[0]
    settings = step.config.lgd
    figures, periods = summarise(used, expected, settings.downturn_period_months, settings.seed)
    if not figures["downturn_measured"]:
        step.note(
            "fallback",
            f"The downturn factor is 1, because measuring it takes {MIN_PERIODS} periods of "
            f"{settings.downturn_period_months} months with {MIN_PERIOD_DEFAULTS} defaults each.",
        )
    step.write("lgd_parameters", pd.DataFrame([figures | {"months_followed": followed}]))
    step.write("lgd_periods", periods)
    step.write("lgd_distribution", distribution(used))
    mean = figures["mean_lgd"]
    step.check(
        "workouts_seen_for_a_year",
        followed >= 12 or used["closed"].all(),
        f"Workouts have been followed to month {followed} after default, and no recovery is "
        "assumed after that.",
        months=followed,
    )
    step.check("mean_lgd_is_plausible", 0 <= mean <= 1, f"The mean LGD is {mean:.1%}.", mean=mean)
    for key, name in (
        ("mean_realised", "mean_lgd"),
        ("mean_unweighted", "mean_unweighted"),
        ("cure_rate", "cure_rate"),
        ("margin", "margin"),
        ("downturn_factor", "downturn_factor"),
    ):
        step.summary(f"lgd.{key}", figures[name], f"lgd_parameters.{name}")
    step.metric("lgd_parameters", "mean LGD", mean)
    step.metric("lgd_parameters", "cure rate", figures["cure_rate"])
