"""Hand-backs: the loans that reach their balloon, times the share that give up the car."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from lossbook.collateral.values import Values
from lossbook.forecast._states import Floats
from lossbook.simulation._chunks import seasoned_curves
from lossbook.simulation._pool import Pool, PriceRisk
from lossbook.simulation.own_chances import HandBacks

_CHUNK = 4096


def reaching(values: Values, loans: pd.DataFrame, exits: Floats) -> Floats:
    """The chance of closing at the end of the contract, given a forecast's `exits`."""
    left = (loans["term_months"] - loans["age_months"]).to_numpy()
    ends = left - values.parameters["hand_back_months_left"]
    early = np.arange(1, exits.shape[2] + 1) < ends[:, None]
    return (1 - exits[:2].sum(axis=(0, 2)) - (exits[2] * early).sum(axis=1)).clip(0, 1)


def of_pool(
    values: Values, pool: Pool, loans: pd.DataFrame, scenarios: Sequence[tuple[float, Floats]]
) -> HandBacks | None:
    """`scenarios` are weights and falls in prices. The pool's own chances hold any stress."""
    each = [(weight, values.maturities(loans, falls)) for weight, falls in scenarios]
    share = np.sum([weight * at.share for weight, at in each], axis=0)
    if not share.any():
        return None
    loss = np.sum([weight * at.share * at.severity for weight, at in each], axis=0)
    reaches, able = np.zeros(len(pool)), np.flatnonzero(share)
    for rows in np.array_split(able, 1 + len(able) // _CHUNK):
        cohort, curves = seasoned_curves(pool, rows)
        default, vt, settled = curves[0, cohort], curves[1, cohort], curves[-1, cohort]
        neither = (1 - default) * (1 - vt)
        events = -np.diff(neither) * (1 if pool._settles_apart else 1 - settled[:, :-1])
        exits = np.array([events, 0 * events, -np.diff(neither * (1 - settled)) - events])
        reaches[rows] = reaching(values, loans.iloc[rows], exits)
    severity = np.divide(loss, share, out=np.zeros_like(loss), where=share > 0)
    return HandBacks(pool._instalments, reaches, share, each[0][1].exposure, severity)


def price_risk(values: Values, vt_slope: float, sale_share: float) -> PriceRisk:
    p, option, step = values.parameters, values.option, 0.01
    # As prices fall, better cars come back too, so the mean price of those sold falls by less.
    better = np.diff(np.log(option.proceeds(option.centre + np.array([0, step])))).item() / step
    moving = np.nan_to_num(1 - p["vt_gap_slope"] + p["vt_index_slope"], nan=1.0)
    return PriceRisk(
        volatility=p["price_volatility"],
        correlation=p["price_correlation"],
        vt_slope=vt_slope,
        hand_back_slope=(option.ceiling - option.floor) / option.spread,
        default_share=sale_share,
        vt_share=float(np.clip(moving, 0, 1)),
        hand_back_share=float(np.clip(1 - better, 0, 1)),
    )
