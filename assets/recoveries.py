"""The collections model: its fit, its forecast, and what each course of action is worth."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lossbook.assets._runtime import Check, Step, stage
from lossbook.assets.recoveries_debts import read_history
from lossbook.assets.recoveries_model import (
    MIN_MACRO_MONTHS,
    MODEL_READS,
    fit,
    macro_path,
    macro_series,
)

if TYPE_CHECKING:
    from lossbook.recoveries import CollectionsModel, DebtHistory, Forecast

_FORECASTS = {
    "recovery_forecast": "Expected collections on the open debts by month, and their LGD by then.",
    "recovery_debt_forecasts": "Expected collections on each open debt, by month.",
    "recovery_values": "Each open debt's state, LGD, value under each course and break-even price.",
    "recovery_prices": "Those values as shares of the balance, by the debtor's state.",
    "recovery_policies": "The open debts' value by collector and write-off policy.",
}


@stage(
    group="recoveries",
    reads=(*MODEL_READS, "workouts"),
    settings=("recoveries", "emv"),
    tables={
        "recovery_moves": "How spells end, by spell number, with unfinished spells censored.",
        "recovery_spell_curves": "The observed and fitted chance that a spell ends, by its length.",
        "recovery_patterns": "The commonest payment patterns, with mean spell lengths.",
        "recovery_segments": "The segment tree of mean monthly payments.",
        "recovery_share_paying": "The share of open debts that pay, by month, and its macro fit.",
        "recovery_parameters": "The estimates of the collections model and of its regressions.",
        **_FORECASTS,
    },
    checks={
        "forecast_within_debt": Check(
            "recovery_values", "No forecast is negative or exceeds its debt.", blocking=True
        )
    },
    summary=("recoveries",),
)
def recoveries(step: Step) -> None:
    """Fits the semi-Markov model of paying spells, and values every open debt with it."""
    from lossbook.recoveries._backtest import closed_form
    from lossbook.recoveries._closed_form import move_table
    from lossbook.recoveries._patterns import common_patterns, spell_curves
    from lossbook.recoveries._regressions import later_recovery, share_paying

    history = read_history(step)
    model, moves = fit(step, history), move_table(history)
    series, macro = macro_series(step, history), step.frame("macro")
    by_month, macro_terms = share_paying(history, macro, series)
    if not series:
        step.note(
            "assumption",
            "The economy does not move the collections forecast. That takes a macro series "
            f"([recoveries] macro_series) and {MIN_MACRO_MONTHS} months of collections.",
        )
    estimates = [model.parameters(), macro_terms, later_recovery(history)]
    parameters = pd.concat([part for part in estimates if len(part)], ignore_index=True)
    step.write("recovery_parameters", parameters)
    step.write("recovery_moves", moves)
    step.write("recovery_spell_curves", spell_curves(model))
    step.write("recovery_patterns", common_patterns(history))
    step.write("recovery_segments", model._payer.segments.table)
    step.write("recovery_share_paying", by_month)

    debts = history.open_debts()
    step.summary("recoveries.open_debts", len(debts), "recovery_months")
    if debts.empty:
        for table in _FORECASTS:
            step.omit(table, "No debt is open, so there is nothing to forecast.")
        return
    moore = closed_form(model, moves)
    debts["monthly_payment"] = model.monthly_payment(debts)
    debts["closed_form"] = (
        moore.value(debts, debts["monthly_payment"].to_numpy()) if moore else np.nan
    )
    _value(
        step,
        model,
        history,
        debts,
        macro_path(step, series, step.month, step.config.recoveries.horizon),
    )


def _value(
    step: Step,
    model: "CollectionsModel",
    history: "DebtHistory",
    debts: pd.DataFrame,
    path: pd.DataFrame,
) -> None:
    from lossbook.recoveries import _decisions as decisions

    settings = step.config.recoveries
    forecast = partial(
        model.forecast,
        horizon=settings.horizon,
        macro=path,
        monthly_cost=settings.monthly_cost,
        agency_commission=settings.agency_commission,
    )
    collectors, price = _courses(step, model, history)
    as_now = forecast(debts, policy=None)
    lgd = _write_forecasts(step, debts, as_now)
    if step.run.cut:
        for table in ("recovery_values", "recovery_prices", "recovery_policies"):
            step.omit(table, "A backtest needs only the forecast.")
        return
    values = debts.join(decisions.choose(forecast, debts, collectors, price)).assign(
        expected_collections=as_now.collections.sum(axis=1),
        present_value=as_now.value,
        lgd=lgd,
    )
    step.write(
        "recovery_values",
        values[
            [
                *("loan_id", "default_number", "balance", "agency", "months_open", "paying"),
                *("spell_number", "duration", "monthly_payment", "expected_collections"),
                *("closed_form", "present_value", "lgd", "value_in_house", "value_agency"),
                *("value_sale", "break_even_price", "best_course"),
            ]
        ],
    )
    step.write("recovery_prices", decisions.prices_by_state(values))
    policies = decisions.policies_to_compare(
        settings.write_off_months_unpaid, settings.write_off_spells, settings.write_off_ages
    )
    step.write(
        "recovery_policies",
        decisions.compare_policies(
            forecast, debts, values, collectors, policies, settings.policy_sample
        ),
    )
    sound = (values["expected_collections"] <= values["balance"] * (1 + 1e-9)) & (
        as_now.collections >= 0
    ).all(axis=1)
    step.check(
        "forecast_within_debt",
        sound.all(),
        f"{sound.sum():,} of {len(values):,} forecasts lie between nothing and the debt.",
    )
    step.summary("recoveries.horizon_months", settings.horizon, "recovery_forecast")
    for column in ("balance", "expected_collections", "present_value", "break_even_price"):
        step.summary(f"recoveries.{column}", values[column].sum(), f"recovery_values.{column}")
        step.metric("recovery_values", column.replace("_", " "), values[column].sum())
    total = values["closed_form"].sum(min_count=1)
    step.summary("recoveries.closed_form", total, "recovery_values.closed_form")
    for course, rows in values.groupby("best_course"):
        found = {"debts": len(rows), "balance": rows["balance"].sum()}
        step.summary(f"recoveries.best_course.{course}", found, "recovery_values.best_course")


def _courses(
    step: Step, model: "CollectionsModel", history: "DebtHistory"
) -> tuple[dict[str, bool], float | None]:
    """The collectors and the sale price that the tape or the config gives grounds to value."""
    settings, terms = step.config.recoveries, model._terms
    collectors = {} if history["agency"].all() else {"in_house": False}
    if model.uses_agency or settings.agency_commission is not None:
        collectors["agency"] = True
        if not model.uses_agency:
            step.note("assumption", "An agency is taken to collect as well as the lender does.")
        elif settings.agency_commission is None and terms.commission[1] == 0:
            step.note(
                "warning",
                "The tape shows no agency commission, so agency payments are taken to be net of "
                "it. If they are gross, set [recoveries] agency_commission.",
            )
    if "in_house" in collectors and settings.monthly_cost is None and terms.monthly_cost[0] == 0:
        step.note(
            "assumption",
            "The tape shows no cost of keeping a debt open, so writing one off never gains. Set "
            "[recoveries] monthly_cost to compare write-off policies.",
        )
    if terms.ends_at_write_off:
        step.note(
            "assumption",
            "The tape does not follow debts past write-off, so it cannot show what holding on "
            "would bring. Every policy compared comes on top of write-offs at their past rate.",
        )
    if settings.sale_price is None and terms.sale_price is not None:
        step.note(
            "assumption",
            f"Any debt is taken to sell for {terms.sale_price:.1%} of its balance, the mean of "
            "past sales. Set [recoveries] sale_price to test an offer.",
        )
    return collectors, terms.sale_price if settings.sale_price is None else settings.sale_price


def _write_forecasts(step: Step, debts: pd.DataFrame, forecast: "Forecast") -> np.ndarray:
    """Stores the monthly forecasts. Returns each debt's LGD at the horizon."""
    from lossbook.recoveries._history import month_dates, month_numbers

    key, today = ["loan_id", "default_number"], month_numbers(step.month)
    ahead = np.arange(1, forecast.collections.shape[1] + 1)
    to_date = np.full(len(debts), np.nan)
    if step.has("workouts"):
        realised = step.frame("workouts", [*key, "realised_lgd"])
        to_date = debts[key].merge(realised, how="left")["realised_lgd"].to_numpy(float)
    growth, exposure = 1 + debts["discount_rate"].to_numpy() / 12, debts["exposure"].to_numpy()
    to_default = growth ** (month_numbers(debts["default_month"]) - today)
    present, weight = forecast.present_values, exposure * np.isfinite(to_date)
    loss = np.nansum(to_date * exposure) - np.cumsum((to_default * (weight > 0)) @ present)
    book = {
        "month": month_dates(today + ahead),
        "months_ahead": ahead,
        "expected_collections": forecast.collections.sum(axis=0),
        "expected_sale_proceeds": forecast.sale_proceeds.sum(axis=0),
        "expected_costs": forecast.costs.sum(axis=0),
        "present_value": present.sum(axis=0),
        "lgd": loss / weight.sum() if weight.any() else np.nan,
    }
    step.write("recovery_forecast", pd.DataFrame(book))
    each = debts[key].take(np.repeat(np.arange(len(debts)), len(ahead))).reset_index(drop=True)
    each["month"] = np.tile(month_dates(today + ahead), len(debts))
    each["expected_collections"] = forecast.collections.ravel().round(4)
    step.write("recovery_debt_forecasts", each)
    return to_date - to_default * present.sum(axis=1) / exposure
