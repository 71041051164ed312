"""The open debts' forecast, and what each course of action is worth."""

import datetime as dt
from functools import partial

import numpy as np
import pandas as pd

from lossbook.core.model import Findings
from lossbook.recoveries import _decisions as decisions
from lossbook.recoveries._history import month_dates, month_numbers
from lossbook.recoveries._model import CollectionsModel, Forecast
from lossbook.recoveries._settings import RecoverySettings

_KEY = ["loan_id", "default_number"]
_VALUE_COLUMNS = [
    *(*_KEY, "balance", "agency", "months_open", "paying", "spell_number", "duration"),
    *("monthly_payment", "expected_collections", "closed_form", "present_value", "lgd"),
    *("value_in_house", "value_agency", "value_sale", "break_even_price", "best_course"),
]


def value_debts(
    model: CollectionsModel,
    debts: pd.DataFrame,
    workouts: pd.DataFrame | None,
    path: pd.DataFrame,
    as_of: dt.date,
    settings: RecoverySettings,
    forecast_only: bool = False,
) -> Findings:
    """`path` is the economy ahead. `workouts` gives each default's `realised_lgd` so far."""
    found = Findings()
    forecast = partial(
        model.predict,
        horizon=settings.horizon,
        macro=path,
        monthly_cost=settings.monthly_cost,
        agency_commission=settings.agency_commission,
    )
    collectors, price = _courses(found, model, settings)
    as_now = forecast(debts, policy=None)
    lgd = _add_forecasts(found, debts, as_now, workouts, as_of)
    if forecast_only:
        tables = ("recovery_values", "recovery_prices", "recovery_policies")
        found.omitted = dict.fromkeys(tables, "A backtest needs only the forecast.")
        return found
    values = debts.join(decisions.choose(forecast, debts, collectors, price)).assign(
        monthly_payment=model.monthly_payment(debts),
        expected_collections=as_now.collections.sum(axis=1),
        closed_form=model.closed_form(debts),
        present_value=as_now.value,
        lgd=lgd,
    )
    policies = decisions.policies_to_compare(
        settings.write_off_months_unpaid, settings.write_off_spells, settings.write_off_ages
    )
    found.tables["recovery_values"] = values[_VALUE_COLUMNS]
    found.tables["recovery_prices"] = decisions.prices_by_state(values)
    found.tables["recovery_policies"] = decisions.compare_policies(
        forecast, debts, values, collectors, policies, settings.policy_sample
    )
    within = values["expected_collections"] <= values["balance"] * (1 + 1e-9)
    sound = within & (as_now.collections >= 0).all(axis=1)
    message = f"{sound.sum():,} of {len(values):,} forecasts lie between nothing and the debt."
    found.check("forecast_within_debt", sound.all(), message)
    return found


def _courses(
    found: Findings, model: CollectionsModel, settings: RecoverySettings
) -> tuple[dict[str, bool], float | None]:
    """The collectors and the sale price that the tape or the config gives grounds to value."""
    terms = model._terms
    collectors = {} if model.history["agency"].all() else {"in_house": False}
    if model.uses_agency or settings.agency_commission is not None:
        collectors["agency"] = True
        if not model.uses_agency:
            found.note("assumption", "An agency is taken to collect as well as the lender does.")
        elif settings.agency_commission is None and terms.commission[1] == 0:
            found.note(
                "warning",
                "The tape shows no agency commission, so agency payments are taken to be net of "
                "it. If they are gross, set [recoveries] agency_commission.",
            )
    if "in_house" in collectors and settings.monthly_cost is None and terms.monthly_cost[0] == 0:
        found.note(
            "assumption",
            "The tape shows no cost of keeping a debt open, so writing one off never gains. Set "
            "[recoveries] monthly_cost to compare write-off policies.",
        )
    if terms.ends_at_write_off:
        found.note(
            "assumption",
            "The tape does not follow debts past write-off, so it cannot show what holding on "
            "would bring. Every policy compared comes on top of write-offs at their past rate.",
        )
    if settings.sale_price is None and terms.sale_price is not None:
        found.note(
            "assumption",
            f"Any debt is taken to sell for {terms.sale_price:.1%} of its balance, the mean of "
            "past sales. Set [recoveries] sale_price to test an offer.",
        )
    return collectors, terms.sale_price if settings.sale_price is None else settings.sale_price


def _add_forecasts(
    found: Findings,
    debts: pd.DataFrame,
    forecast: Forecast,
    workouts: pd.DataFrame | None,
    as_of: dt.date,
) -> np.ndarray:
    """Adds the monthly forecasts. Returns each debt's LGD at the horizon."""
    today, ahead = month_numbers(as_of), np.arange(1, forecast.collections.shape[1] + 1)
    to_date = np.full(len(debts), np.nan)
    if workouts is not None:
        to_date = debts[_KEY].merge(workouts, how="left")["realised_lgd"].to_numpy(float)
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
    found.tables["recovery_forecast"] = pd.DataFrame(book)
    each = debts[_KEY].take(np.repeat(np.arange(len(debts)), len(ahead))).reset_index(drop=True)
    each["month"] = np.tile(month_dates(today + ahead), len(debts))
    each["expected_collections"] = forecast.collections.ravel().round(4)
    found.tables["recovery_debt_forecasts"] = each
    return to_date - to_default * present.sum(axis=1) / exposure
