"""Which loans' credit risk has risen significantly since origination."""

import numpy as np
import pandas as pd

from lossbook.forecast._states import Floats, Ints
from lossbook.forecast.sources import Economy, Forecast, in_chunks
from lossbook.provisions._settings import ProvisionSettings

DAYS_AN_INSTALMENT = 30
FLAGS = ("forborne", "watch_list")
# For each trigger, the months since it last held. A loan's column is blank if it has not.
CLEAR_FOR = ("months_since_trigger", "months_since_forborne")


def days_past_due(loans: pd.DataFrame) -> pd.Series:
    late = loans.reindex(columns=["days_past_due", "arrears"]).astype(float)
    return late["days_past_due"].fillna(DAYS_AN_INSTALMENT * late["arrears"])


def pd_has_risen(now: Floats, at_origination: Floats, settings: ProvisionSettings) -> np.ndarray:
    return (now >= settings.stage_2_ratio * at_origination) & (
        now - at_origination > settings.stage_2_min_rise
    )


def stages(
    loans: pd.DataFrame, pd_now: Floats, pd_origination: Floats, settings: ProvisionSettings
) -> tuple[Ints, np.ndarray]:
    """Stage 1 or 2, and the first reason for it."""
    known = loans.reindex(columns=[*FLAGS, *CLEAR_FOR]).astype(float)
    triggers = {
        "past_due": days_past_due(loans) >= settings.backstop_days,
        **{flag: known[flag] > 0 for flag in FLAGS},
        "pd_rise": pd_has_risen(pd_now, pd_origination, settings),
        "probation": (known["months_since_trigger"] <= settings.probation_months)
        | (known["months_since_forborne"] <= settings.forborne_probation),
    }
    reason = np.select(list(triggers.values()), list(triggers), "performing")
    return np.where(reason == "performing", 1, 2), reason


def expected_at_origination(forecast: Forecast, loans: pd.DataFrame) -> pd.DataFrame:
    """For new loans, the lifetime PD that is expected to remain in each of the `months_ahead`.

    It is that of a loan which is still open then, so it can be set against that month's own PD.
    """
    life, weights = forecast.life(loans), forecast.weights()
    economies = [Economy(name, "at_origination") for name in weights.index]
    remaining = np.zeros((len(loans), life.max(initial=0)))
    for rows, months in in_chunks(life, remaining.shape[1]):
        each = forecast.exits(loans.iloc[rows], months, economies)
        exits = np.tensordot(weights.to_numpy(), each, 1)
        leaving = exits.sum(axis=0)
        still_open = 1 - leaving.cumsum(axis=1) + leaving
        to_come = exits[0, :, ::-1].cumsum(axis=1)[:, ::-1]
        remaining[rows, :months] = (to_come / np.maximum(still_open, 1e-12)).clip(0, 1)
    # Past the contract's end a loan is open only if it has been extended, which was not foreseen.
    term = (loans["term_months"] - loans["age_months"]).to_numpy()
    loan, ahead = np.nonzero(np.arange(remaining.shape[1]) < term[:, None])
    return pd.DataFrame(
        {
            "loan_id": loans["loan_id"].array.take(loan),
            "months_ahead": ahead,
            "pd_lifetime": remaining[loan, ahead],
        }
    )
