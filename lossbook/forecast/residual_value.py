"""The lender's exposure to the values that it has guaranteed."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

from lossbook.collateral.values import Values
from lossbook.core.model import Findings
from lossbook.core.months import month_dates
from lossbook.errors import Skipped
from lossbook.forecast._hand_backs import reaching
from lossbook.forecast._states import YEAR, Floats
from lossbook.forecast.sources import Economy, Forecast, months_left
from lossbook.simulation._expectation import event_exposures

FALLS = (0.0, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3)
_SAMPLED_LOANS = 4000


def residual_value(forecast: Forecast, loans: pd.DataFrame) -> Findings:
    """The `residual_value_` tables, weighted over the scenarios. `loans` is the table `pool`."""
    values = forecast.values
    assert values is not None
    able = values.can_hand_back[values.rows(loans["loan_id"])] & (loans["balloon"] > 0)
    if not able.any():
        raise Skipped(
            "No performing loan can be handed back. A balloon, with a product that says PCP or "
            "with [collateral] hand_back, would switch this on."
        )
    own = loans[able].reset_index(drop=True)
    life, reaches = forecast.life(own), np.zeros(len(own))
    for rows, exits in forecast.weighted(own, life.max()):
        reaches[rows] = reaching(values, own.iloc[rows], exits)
    weighted = sum(
        weight * _by_loan(values, own, reaches, forecast.price_falls(life.max() + YEAR, name))
        for name, weight in forecast.weights().items()
    )
    table = own[["loan_id"]].assign(month=month_dates(values.as_of + months_left(own).clip(1)))
    table = table.join(weighted)
    groups = table.drop(columns="loan_id").assign(loans=1).groupby("month")
    amounts = ["loans", "guaranteed_value", "forecast_value", "hand_backs", "hand_back_loss"]
    months = groups[amounts].sum().join(groups["negative_equity"].mean()).reset_index()
    return Findings(
        {
            "residual_value_loans": table,
            "residual_value_months": months,
            "residual_value_falls": _by_fall(forecast, loans, own, reaches),
        }
    )


def _by_loan(values: Values, loans: pd.DataFrame, reaches: Floats, falls: Floats) -> pd.DataFrame:
    at = values.maturities(loans, falls)
    scatter = values.parameters["dispersion"]
    return pd.DataFrame(
        {
            "guaranteed_value": at.balloon,
            "forecast_value": at.value,
            "negative_equity": ndtr(np.log(at.balloon / at.value) / scatter + scatter / 2),
            "reaches": reaches,
            "hand_backs": reaches * at.share,
            "hand_back_loss": reaches * at.share * at.exposure * at.severity,
        }
    )


def _by_fall(
    forecast: Forecast, loans: pd.DataFrame, own: pd.DataFrame, reaches: np.ndarray
) -> pd.DataFrame:
    """Losses if prices fall at once by so much more than the scenarios say, and stay there."""
    values, rows = forecast.values, []
    assert values is not None
    some = loans.iloc[:: -(-len(loans) // _SAMPLED_LOANS)]
    scale, horizon = loans["balance"].sum() / some["balance"].sum(), forecast.life(loans).max()
    exposure = event_exposures(forecast.contracts(some.assign(lgd=0.0, lgvt=0.0), horizon))[1]
    heaviest, before = forecast.weights().idxmax(), None
    for fall in FALLS:
        falls = 1 - (1 - fall) * (1 - forecast.price_falls(horizon))
        fallen, at = forecast.with_falls(falls), values.maturities(own, falls)
        [exits] = fallen.exits(some, horizon, [Economy(heaviest)])
        # More VTs leave fewer cars to be handed back.
        stays = reaching(values, some, exits) @ (some["balloon"] + 1e-9)
        before = stays if before is None else before
        hand_backs = reaches * at.share * stays / before
        loss = exits[1] * exposure * fallen.lgvt(some, exposure, falls)
        row = (hand_backs.sum(), hand_backs @ (at.exposure * at.severity))
        rows.append((fall, *row, scale * exits[1].sum(), scale * loss.sum()))
    return pd.DataFrame(
        rows, columns=["price_fall", "hand_backs", "hand_back_loss", "vts", "vt_loss"]
    )
