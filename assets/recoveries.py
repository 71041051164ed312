"""Debts in collections: their spells, the model of them, its forecast and its tests."""

import datetime as dt
from functools import partial

import pandas as pd

from lossbook.assets._runtime import Check, Step, stage
from lossbook.assets.emv import load_scenarios, scenario_cells
from lossbook.core.formats import money
from lossbook.core.months import add_months
from lossbook.recoveries import CollectionsModel, DebtHistory, inputs
from lossbook.recoveries.backtest import out_of_time
from lossbook.recoveries.challenger import challenge
from lossbook.recoveries.valuation import value_debts

_MODEL_READS = ("recovery_debts", "recovery_months", "loans", "macro")
_FORECASTS = {
    "recovery_forecast": "Expected collections on the open debts by month, and their LGD by then.",
    "recovery_debt_forecasts": "Expected collections on each open debt, by month.",
    "recovery_values": "Each open debt's state, LGD, value under each course and break-even price.",
    "recovery_prices": "Those values as shares of the balance, by the debtor's state.",
    "recovery_policies": "The open debts' value by collector and write-off policy.",
}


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
    counts, filled = step.sql("recovery_sources").iloc[0], partial(step.has_values, "loan_months")
    at_write_off, follow, source = inputs.choose_sources(counts, filled, step.config.recoveries)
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
        f"Debtors paid {money(paid)} towards their debts, and {money(excess)} beyond them "
        "(interest or fees, perhaps) in the month they cleared them, which the collections model "
        "leaves out.",
        excess=excess,
    )


def _history(step: Step) -> tuple[DebtHistory, list[str]]:
    """The debts with their drivers, and the drivers' names."""
    filled, taken = partial(step.has_values, "loans"), step.columns("recovery_debts")
    drivers = inputs.choose_drivers(step.config.recoveries, step.columns("loans"), filled, taken)
    loans = step.sql("recovery_loans")[["loan_id", *drivers]]
    debts = step.frame("recovery_debts").merge(loans, on="loan_id", how="left")
    return DebtHistory(debts, step.frame("recovery_months", DebtHistory.MONTH_COLUMNS)), drivers


def _macro_path(step: Step, model: CollectionsModel, month: dt.date, horizon: int) -> pd.DataFrame:
    """The economy as it was foreseen in `month`."""
    scenarios, file = load_scenarios(step), step.config.emv.scenarios
    if file is not None and month < step.month:
        scenarios = inputs.earlier_scenarios(scenario_cells(step, file), month, file.name)
    chosen = step.config.recoveries.scenario if month == step.month else None
    macro, series = step.frame("macro"), model.macro_series
    path, level = inputs.macro_path(macro, series, month, horizon, scenarios, chosen)
    for name in level:
        step.note("assumption", f"The collections forecast from {month:%Y-%m} holds {name} level.")
    return path


@stage(
    group="recoveries",
    reads=(*_MODEL_READS, "workouts"),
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
    settings, (history, drivers) = step.config.recoveries, _history(step)
    model = inputs.fit_or_skip(history, step.frame("macro"), drivers, settings)
    step.keep(model.findings)
    debts = history.open_debts()
    step.summary("recoveries.open_debts", len(debts), "recovery_months")
    if debts.empty:
        for table in _FORECASTS:
            step.omit(table, "No debt is open, so there is nothing to forecast.")
        return
    path, workouts = _macro_path(step, model, step.month, settings.horizon), None
    if step.has("workouts"):
        workouts = step.frame("workouts", ["loan_id", "default_number", "realised_lgd"])
    found = value_debts(model, debts, workouts, path, step.month, settings, bool(step.run.cut))
    step.keep(found)
    if (values := found.tables.get("recovery_values")) is None:
        return
    step.summary("recoveries.horizon_months", settings.horizon, "recovery_forecast")
    for column in ("balance", "expected_collections", "present_value", "break_even_price"):
        step.summary(f"recoveries.{column}", values[column].sum(), f"recovery_values.{column}")
        step.metric("recovery_values", column.replace("_", " "), values[column].sum())
    total = values["closed_form"].sum(min_count=1)
    step.summary("recoveries.closed_form", total, "recovery_values.closed_form")
    for course, rows in values.groupby("best_course"):
        totals = {"debts": len(rows), "balance": rows["balance"].sum()}
        step.summary(f"recoveries.best_course.{course}", totals, "recovery_values.best_course")


@stage(
    group="recoveries",
    reads=_MODEL_READS,
    settings=("recoveries", "emv"),
    tables={
        "recovery_backtest": "Cumulative collections against a forecast made on earlier data alone."
    },
    checks={
        "forecast_held_out_of_time": Check(
            "recovery_backtest", "The forecast was within 5% of collections, or its sampling error."
        )
    },
    summary=("recoveries",),
)
def collections_out_of_time(step: Step) -> None:
    """Refits the model on what was known at an earlier month, and forecasts the debts open then."""
    settings, (history, drivers), macro = (
        step.config.recoveries,
        _history(step),
        step.frame("macro"),
    )
    months = settings.backtest_months
    then = add_months(step.month, -months)
    when = f" by {then:%Y-%m}, when its out-of-time test would begin"
    model = inputs.fit_or_skip(history.until(then), macro, drivers, settings, when)
    if not (debts := len(model.history.open_debts())):
        step.skip(f"No debt was open in {then:%Y-%m}, so there is no forecast to test.")
    found = out_of_time(history, model, months, _macro_path(step, model, then, months), macro)
    step.keep(found)
    end = found.tables["recovery_backtest"].iloc[-1]
    totals = end[["forecast", "forecast_given_economy", "actual", "sampling_error", "closed_form"]]
    figures = {"from": then, "months": months, "debts": debts, **totals.to_dict()}
    for name, forecast in (("error", "forecast"), ("closed_form_error", "closed_form")):
        figures[name] = end[forecast] / end["actual"] - 1 if end["actual"] > 0 else None
    step.summary("recoveries.out_of_time", figures, "recovery_backtest")
    step.metric("recovery_backtest", "error", figures["error"])


@stage(
    group="recoveries",
    reads=(*_MODEL_READS, "lgd_defaults", "lgd_drivers"),
    settings=("recoveries", "workout"),
    tables={
        "recovery_lgd_predictions": "The collections model's LGD for the league's test samples."
    },
)
def collections_challenger(step: Step) -> None:
    """Predicts the LGD of each test sample from a model fitted without it."""
    (history, drivers), defaults = _history(step), step.frame("lgd_defaults")
    if own := [name for name in drivers if name not in defaults]:
        defaults = defaults.merge(step.frame("loans", ["loan_id", *own]), on="loan_id")
    fit = partial(
        inputs.fit_or_skip,
        macro=step.frame("macro"),
        drivers=drivers,
        settings=step.config.recoveries,
        when=" in the LGD league's training sample",
    )
    lgd_drivers = step.frame("lgd_drivers")["driver"].tolist()
    predicted = challenge(history, defaults, fit, lgd_drivers, step.config.workout.max_months)
    step.write("recovery_lgd_predictions", predicted)
