"""The one forecast, and the means by which every later stage reads it."""

from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from lossbook.assets._runtime import Check, Results, Step, stage
from lossbook.assets.collateral import COLLATERAL_TABLES, collateral_of, values_of
from lossbook.assets.emv import EMV_SETTINGS, EMV_TABLES, emv_pool
from lossbook.assets.tape import balances_are_scheduled
from lossbook.collateral.values import Values
from lossbook.core.ids import rows_of
from lossbook.emv import EmvModel

if TYPE_CHECKING:
    from lossbook.forecast.sources import Forecast

_MODEL_TABLES = (
    *("forecast_effects", "forecast_destinations", "forecast_shifts"),
    *("forecast_exposure", "forecast_loans"),
)
# What a stage that calls `forecast_of` must declare.
FORECAST_READS = (
    *(*_MODEL_TABLES, "pool", "curves", "exposure_parameters", *EMV_TABLES),
    *(*COLLATERAL_TABLES, "collateral_prices"),
    *("transition_matrices", "loan_subgroups", "subgroup_parameters", "subgroup_seasoning"),
)
FORECAST_SETTINGS = ("forecast", "curves", "assumptions", "events", "transitions", *EMV_SETTINGS)


def forecast_of(results: Results, name: str | None = None, half_life: float = 0.0) -> "Forecast":
    """The model that the config chooses, or this one. It raises Skipped if that was not fitted.

    `half_life` is that of the application score in the EMV model's staging.
    """
    values, config = values_of(results), results.config
    forecast = _model(results, name or config.forecast.model, half_life, values)
    if not values:
        return forecast
    prices, own_lgvt = results.frame("collateral_prices"), config.assumptions.lgvt is None
    return forecast.with_collateral(values, prices, own_lgvt)


def _model(results: Results, name: str, half_life: float, values: Values | None) -> "Forecast":
    from lossbook.forecast import challengers, sources
    from lossbook.simulation import Exposure

    config = results.config
    lags = Exposure(**results.frame("exposure_parameters").iloc[0].to_dict())
    if name == "multi_state":
        given = config.assumptions.model_dump(exclude_none=True)
        return sources.MultiState(
            {table: results.frame(table) for table in _MODEL_TABLES},
            EmvModel.from_results(results).outlook() if results.has("emv_forecast") else None,
            lags if given.keys() & {"clean_lag", "dirty_lag", "dirty_share"} else None,
            values,
        )
    curves = results.frame("curves", ["curve", "month", "cum_pd", "cum_vt", "cum_settled"])
    terms: dict[str, Any] = {"curves": curves, "exposure": lags, "additive": config.curves.additive}
    if name == "curves":
        return challengers.Curves(**terms)
    if name == "emv":
        bands = emv_pool(results).filter(regex="^loan_id$|_band$|^arrears$")
        return challengers.Emv(EmvModel.from_results(results), bands, half_life, **terms)
    known = results.frame("pool", ["loan_id", "arrears"])
    known["subgroup"] = rows_of(results.frame("loan_subgroups"), known["loan_id"])["subgroup"].array
    predict, columns = _incidence(results, name)
    return challengers.ByIncidence(name, predict, known, columns, **terms)


def _incidence(results: Results, name: str) -> tuple[Any, list[str]]:
    """The model's `predict`, and the columns that it reads."""
    from lossbook.securitisation import SubgroupModel
    from lossbook.transitions import TransitionModel

    if name == "subgroups":
        rates, seasoning = map(results.frame, ("subgroup_parameters", "subgroup_seasoning"))
        model = SubgroupModel.from_parameters(rates, seasoning=seasoning)
        return model.predict, ["subgroup", "age_months", "term_months"]
    tables = {"transition_matrices": results.frame("transition_matrices")}
    predict = TransitionModel.from_tables(tables, results.config.transitions).predict
    overdue = results.config.events.default_instalments
    return partial(predict, default_instalments=overdue), ["subgroup", "arrears"]


@stage(
    group="forecast",
    reads=(
        *("loans", "performance", "loan_months", "calibration_months", "exposure_parameters"),
        *COLLATERAL_TABLES,
    ),
    settings=("forecast", "curves", "events"),
    tables={
        "forecast_drivers": "Each column that might set a loan's risk, and why it is used or not.",
        "forecast_driver_effects": "What each driver's values add to a loan's score.",
        "forecast_effects": "The coefficients: each term's effect on the log-odds of each move.",
        "forecast_destinations": "The states that loans reach on worsening, paying up or neither.",
        "forecast_shifts": "What today's state and behaviour score add to later moves.",
        "forecast_exposure": "The instalments that go unpaid before a default or a VT.",
        "forecast_loans": "Each performing loan's state and scores at the as-of month.",
        "forecast_history": "The loans at risk and the events that the model was fitted to.",
    },
)
def forecast_fit(step: Step) -> None:
    """Fits the multi-state model."""
    from lossbook.forecast import ForecastModel

    config = step.config
    settings = config.forecast
    if balances_are_scheduled(step):  # and so say nothing of missed instalments
        settings = settings.model_copy(update={"infer_arrears": False})
    model = ForecastModel(settings).fit(
        step.frame("loans"),
        step.db.table("loan_months"),
        as_of=step.month,
        window=step.frame("calibration_months")["month"],
        skip_months_after_entry=config.curves.skip_months_after_entry,
        default_instalments=config.events.default_instalments,
        redefault_months=config.events.redefault_months,
        cpr=step.frame("exposure_parameters", ["cpr"])["cpr"][0],
        collateral=collateral_of(step),
    )
    for table in COLLATERAL_TABLES:
        model.tables.pop(table, None)
    if config.forecast.model != "multi_state":
        model.findings.notes.clear()
    step.keep(model.findings)


@stage(
    group="forecast",
    reads=FORECAST_READS,
    settings=FORECAST_SETTINGS,
    tables={
        "forecast_months": "Each performing loan's chances and exposure in each month ahead.",
        "forecast_by_month": "The loans at risk and the expected events in each month ahead.",
        "forecast_by_state": "The events expected of the loans in each state of arrears.",
    },
    checks={
        "chances_are_probabilities": Check(
            "forecast_by_month",
            "No chance is negative, and no loan's chances add up to more than 1.",
            blocking=True,
        )
    },
    summary=("forecast",),
)
def forecast(step: Step) -> None:
    """Works out every loan's monthly chances, weighted over the macro scenarios."""
    from lossbook.forecast.tables import LoanMonths

    chosen, loans = forecast_of(step), step.frame("pool")
    states: pd.Series = rows_of(step.frame("forecast_loans"), loans["loan_id"])["state"]
    months = LoanMonths(chosen, loans.assign(state=states.array), step.month)
    step.write("forecast_months", months.rows())
    step.keep(found := months.findings())
    step.summary("forecast.model", chosen.name, "forecast_by_month")
    for name, value in found.tables["forecast_by_state"].filter(regex="_12m|_lifetime").items():
        if not str(name).startswith("pd"):
            step.summary(f"forecast.{name}", value.sum(), f"forecast_by_state.{name}")
            step.metric("forecast_by_state", str(name), value.sum())
