"""From a subgroup's monthly rates to the Vasicek law of its lifetime loss."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lossbook.core.blocks import blocks
from lossbook.securitisation import _correlation as correlation
from lossbook.securitisation import _given
from lossbook.securitisation._copula import simulate_subgroups
from lossbook.securitisation._seasoning import EVENTS, chances, monthly
from lossbook.simulation import Exposure, Pool, expect
from lossbook.simulation._expectation import event_exposures
from lossbook.simulation.own_chances import riskless_pool

_CHUNK = 8192


def laws(pool: Pool, rows: NDArray, rates: pd.Series, seasoning: pd.DataFrame) -> dict[str, float]:
    """The lifetime laws of these loans' credit and VT loss, and the article's stock law.

    Each has a `pd`, a `correlation`, a `weight` (the loss if every loan had the event) and
    `loans`, the number of equal loans that would have the same chance variation. This is the
    subgroup model's only use of the engine's pool: for terms, exposures and severities.
    """
    horizon = pool.horizon
    events, variance = np.zeros(2), np.zeros(2)
    by_month, effect = np.zeros((2, horizon)), np.zeros((2, horizon))
    for block in blocks(len(rows), _CHUNK):
        part = pool.select(rows[block])
        cohort, chance, hazard, stays = chances(
            rates, seasoning, part._age, part._instalments, horizon
        )
        depletion = np.divide(hazard, stays, out=np.zeros_like(hazard), where=stays > 0)
        exposures = event_exposures(part)
        for event, severity in enumerate((part._lgd, part._lgvt)):
            amount = exposures[event] * severity
            loss = amount * chance[event][cohort]
            later = loss.sum(axis=1, keepdims=True) - loss.cumsum(axis=1)
            events[event] += chance[event].sum(axis=1)[cohort].sum()
            by_month[event] += loss.sum(axis=0)
            variance[event] += (loss * amount).sum() - (loss.sum(axis=1) ** 2).sum()
            # A worse month loses more itself, and leaves fewer loans to lose later.
            effect[event] += (loss - later * depletion[event][cohort]).sum(axis=0)

    found: dict[str, float] = {}
    for event, (name, prefix) in enumerate((("default", ""), ("vt", "vt_"))):
        expected, chance_of = by_month[event].sum(), min(events[event] / len(rows), 1.0)
        weight = expected / chance_of if chance_of > 0 else 0.0
        rho = rates["lifetime_correlation"] if name == "default" else np.nan
        if np.isnan(rho):
            rho = correlation.over_lifetime(
                float(monthly(rates[EVENTS[name]])),
                rates[f"{prefix}monthly_correlation"],
                rates[f"{prefix}persistence"],
                chance_of,
                effect[event] / (expected or 1.0),
            )
        loans = (
            weight**2 * chance_of * (1 - chance_of) / variance[event] if variance[event] > 0 else 1
        )
        law = {"pd": chance_of, "correlation": rho, "weight": weight, "loans": max(loans, 1.0)}
        found |= {f"{name}_{key}": float(value) for key, value in law.items()}
    today = pool.balance[rows] * pool._lgd[rows, 0]
    return found | {
        "stock_pd": rates["stock_pd"],
        "stock_correlation": rates["stock_correlation"],
        "stock_weight": float(today.sum()),
        "stock_loans": max(float(today.sum() ** 2 / (today**2).sum()), 1.0) if today.any() else 1.0,
    }


def one_year(
    loans: pd.DataFrame,
    parameters: pd.DataFrame,
    seasoning: pd.DataFrame,
    pairs: pd.DataFrame,
    level: float,
) -> tuple[float, float, float]:
    """The subgroup model's mean correlation, expected loss and quantile for twelve months.

    `loans` has `subgroup`, `age_months`, `term_months` and the `loss` on a default.
    """
    groups = loans.groupby("subgroup")
    known, laws = _given.rows_for(list(groups.groups), parameters, "The book"), []
    for name, own in groups:
        rates, age = known.loc[name], own["age_months"].to_numpy(np.int64)
        left = np.maximum(own["term_months"].to_numpy(np.int64) - age, 1)
        cohort, chance, _, _ = chances(rates, seasoning, age, left, 12)
        by_month, weight = own["loss"].to_numpy() @ chance[0][cohort], own["loss"].sum() or 1.0
        rho = rates["lifetime_correlation"]  # The fallback of a book too short to measure.
        if rates[["monthly_correlation", "persistence"]].notna().all():
            rho = correlation.over_lifetime(
                float(monthly(rates[EVENTS["default"]])),
                rates["monthly_correlation"],
                rates["persistence"],
                by_month.sum() / weight,
                by_month / (by_month.sum() or 1.0),
            )
        laws.append((by_month.sum() / weight, rho, weight))
    pds, rhos, weights = np.transpose(laws)
    between, named = _given.matrix(_given.table(pairs, "The correlations"), list(known.index))
    between = _given.extended(between, named, weights[named])
    losses, expected = simulate_subgroups(pds, rhos, weights, between).sum(axis=1), pds @ weights
    return (pds * weights) @ rhos / (expected or 1.0), expected, float(np.quantile(losses, level))


def scheduled_balances(loans: pd.DataFrame) -> NDArray:
    """The loans' contractual balance today and after each month, until none is left."""
    pool = to_maturity(loans.assign(lgd=0.0, lgvt=0.0), exposure=Exposure(cpr=0.0))
    return np.r_[pool.balance.sum(), expect(pool).by_month["balance"]]


def remaining_life(loans: pd.DataFrame) -> int:
    """The months until the last loan matures."""
    return max(int((loans["term_months"] - loans["age_months"]).max()), 1)


def to_maturity(loans: pd.DataFrame, exposure: Exposure) -> Pool:
    """The loans' balances and severities until the last matures, with no curves."""
    return riskless_pool(loans, remaining_life(loans), exposure=exposure)
