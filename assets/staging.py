"""What staging knows of a loan besides its forecast, from the tape and from published months."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lossbook.assets._runtime import Step
from lossbook.core.ids import is_in
from lossbook.core.months import add_months, month_dates, month_number, months_between

if TYPE_CHECKING:
    from lossbook.forecast.sources import Forecast

STAGING_READS = ("loans", "performance", "loan_months")
_ORIGINATION = "provision_origination"


def with_standing(step: Step, loans: pd.DataFrame) -> pd.DataFrame:
    """With the flags, and the months since each trigger of stage 2 last held."""
    from lossbook.provisions._staging import DAYS_AN_INSTALMENT, pd_has_risen

    rules = step.config.provisions
    signs = step.sql(
        "staging_signs",
        month=step.month,
        since=add_months(step.month, -max(rules.probation_months, rules.forborne_probation)),
        backstop_days=rules.backstop_days,
        days_an_instalment=DAYS_AN_INSTALMENT,
    )
    loans = loans.join(signs.set_index("loan_id"), on="loan_id")
    for month in step.history:
        ago = months_between(month, step.month)
        if ago <= rules.probation_months and step.history[month].has("provision_loans"):
            # By today's thresholds, so that a change to them has its whole effect at once.
            pds = ["pd_lifetime_blended", "pd_lifetime_origination"]
            then = step.history[month].frame("provision_loans", ["loan_id", *pds])
            blended, at_origination = then[pds].to_numpy().T
            risen = then["loan_id"][pd_has_risen(blended, at_origination, rules)]
            since = np.where(is_in(loans["loan_id"], risen), ago, np.nan)
            loans["months_since_trigger"] = np.fmin(loans["months_since_trigger"], since)
    return loans


def with_origination(step: Step, loans: pd.DataFrame, forecast: "Forecast") -> pd.DataFrame:
    """With the PD that was expected at origination, where it is on record. Records new loans'."""
    from lossbook.provisions._staging import expected_at_origination

    def recorded(scan: str) -> pd.DataFrame:
        # Another model's PD is no measure of how a loan has changed.
        query = f"""SELECT loan_id, pd_lifetime AS pd_lifetime_origination, recorded_in
            FROM {scan} WHERE month = ? AND pd_source = ?"""
        return step.connection.execute(query, [step.month, forecast.name]).df()

    earlier = [results for results in step.history.values() if results.has(_ORIGINATION)]
    found = [recorded(results.scan(_ORIGINATION)) for results in earlier]
    gap = months_between(earlier[-1].month, step.month) if earlier else 1
    new = loans[loans["age_months"] <= gap]
    for known in found:
        new = new[~is_in(new["loan_id"], known["loan_id"])]
    table = expected_at_origination(forecast, new)
    months = month_dates(month_number(step.month) + table.pop("months_ahead").to_numpy())
    table.insert(1, "month", pd.to_datetime(months))
    about = {"pd_source": forecast.name, "recorded_in": pd.Timestamp(step.month)}
    step.write(_ORIGINATION, table.assign(**about))
    first = pd.concat([*found, recorded(step.scan(_ORIGINATION))]).drop_duplicates("loan_id")
    return loans.join(first.set_index("loan_id"), on="loan_id")
