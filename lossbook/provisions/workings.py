"""The terms that a loan's provision is the sum of, and the reason for its stage."""

from collections.abc import Mapping
from hashlib import sha256
from typing import Any

import numpy as np
import pandas as pd

from lossbook.forecast._states import YEAR
from lossbook.forecast.sources import Economy, Forecast
from lossbook.provisions._ecl import Lgd, by_month, fall_in
from lossbook.provisions._settings import ProvisionSettings


def performing_terms(forecast: Forecast, loans: pd.DataFrame, lgd: Lgd) -> pd.DataFrame:
    """A row for each loan, scenario and month of its life. Its `lgd` includes missed interest."""
    life, weights = forecast.life(loans), forecast.weights()
    pool = forecast.contracts(loans.assign(lgd=0.0), int(life.max()))
    economies = [Economy(name) for name in weights.index]
    months = by_month(forecast, loans, pool, pool.horizon, economies)
    loan, month = cells = np.nonzero(np.arange(pool.horizon) < life[:, None])
    parts = [
        pd.DataFrame(
            {
                "loan_id": loans["loan_id"].array.take(loan),
                "scenario": name,
                "weight": weight,
                "months_ahead": month + 1,
                "pd": months.exits[Economy(name)][0][cells],
                "exposure": months.default_exposure[cells].astype(float),
                "lgd": lgd(fall_in(forecast, pool.horizon, name))[cells]
                + months.missed_interest[cells],
                "discount_factor": months.discount[cells],
            }
        )
        for name, weight in weights.items()
    ]
    return pd.concat(parts)


def defaulted_terms(loans: pd.DataFrame) -> pd.DataFrame:
    """A row for each loan in stage 3, whose LGD is already discounted to today."""
    certain = {"scenario": "in default", "weight": 1.0, "months_ahead": 0, "pd": 1.0}
    return loans[["loan_id"]].assign(
        **certain, exposure=loans["balance"], lgd=loans["lgd"], discount_factor=1.0
    )


def with_losses(terms: pd.DataFrame, loans: pd.DataFrame, standard: str) -> pd.DataFrame:
    """With each row's discounted `loss`, and what it `adds` to the provision of these loans."""
    terms = terms.sort_values("loan_id", kind="stable", ignore_index=True)
    stage = terms["loan_id"].map(loans.set_index("loan_id")["stage"])
    counted = (terms["months_ahead"] <= YEAR) | (stage > 1) | (standard == "cecl")
    loss = terms[["pd", "exposure", "lgd", "discount_factor"]].prod(axis=1)
    return terms.assign(loss=loss, counted=counted, adds=loss * terms["weight"] * counted)


def audit_sample(loans: pd.DataFrame, size: int, seed: int) -> pd.Series:
    """Loans from each stage in turn, in the order of the SHA-256 of `SEED:LOAN_ID`."""
    order = [sha256(f"{seed}:{loan}".encode()).hexdigest() for loan in loans["loan_id"]]
    drawn = loans.assign(order=order).sort_values("order")
    drawn["turn"] = drawn.groupby("stage").cumcount()
    return drawn.sort_values(["turn", "stage"])["loan_id"].head(size)


def staging_tests(loan: Mapping[Any, Any], rules: ProvisionSettings) -> list[tuple[str, str, str]]:
    """Each test for stage 2, with what the loan shows and what would trigger it."""

    def ago(months: float) -> str:
        return "not lately" if pd.isna(months) else f"{months:.0f} month{'s' * (months != 1)} ago"

    days, recorded = loan["days_past_due"], loan["origination_recorded_in"]
    now, then = loan["pd_lifetime_blended"], loan["pd_lifetime_origination"]
    source = (
        "rebuilt with today's model" if pd.isna(recorded) else f"recalled from {recorded:%Y-%m}"
    )
    threshold = max(rules.stage_2_ratio * then, then + rules.stage_2_min_rise)
    return [
        (
            "Days past due",
            "not known" if pd.isna(days) else f"{days:.0f}",
            f"{rules.backstop_days} or more",
        ),
        ("Forborne", "yes" if loan["forborne"] else "no", "yes"),
        ("On the watch list", "yes" if loan["watch_list"] else "no", "yes"),
        (
            "Lifetime PD",
            f"{now:.3%}",
            f"{threshold:.3%}, from {then:.3%} at origination ({source})",
        ),
        (
            "Last trigger or default",
            ago(loan["months_since_trigger"]),
            f"within {rules.probation_months} months",
        ),
        (
            "Last forborne",
            ago(loan["months_since_forborne"]),
            f"within {rules.forborne_probation} months",
        ),
    ]
