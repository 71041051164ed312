"""A pool whose loans have chances of their own, from a forecast, in place of shared curves."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lossbook.errors import InputError
from lossbook.simulation._chunks import seasoned_curves
from lossbook.simulation._frames import Table
from lossbook.simulation._kernel import CHUNK
from lossbook.simulation._pool import PAST_MATURITY, Pool, _combinations, build_pool, multipliers
from lossbook.simulation._pool import PriceRisk as PriceRisk


class HandBacks(NamedTuple):
    """Each loan's option to return the car in place of its last payment."""

    month: np.ndarray  # from 1
    reaches: np.ndarray  # the chance of closing then with no earlier event; 0 with no option
    share: np.ndarray  # the chance of a hand-back, given that
    exposure: np.ndarray
    severity: np.ndarray


def riskless_pool(loans: pd.DataFrame, horizon: int, **options: Any) -> Pool:
    """The loans' balances and severities, with no curves. The options are `build_pool`'s."""
    oldest = int(Table(loans, "The pool").months("age_months", 0).max(initial=0)) + horizon
    curves = pd.DataFrame({"curve": "none", "month": range(oldest + 1), "cum_pd": 0, "cum_vt": 0})
    return build_pool(loans.assign(curve="none"), curves, horizon=horizon, **options)


def outliving(
    pool: Pool, life: np.ndarray, profile: pd.DataFrame | None, behind: np.ndarray
) -> Pool:
    """The pool at risk for `life` months, owing its last payment until it closes.

    `profile` is the table `forecast_exposure`. It takes the place of the pool's lags.
    """
    notes = tuple(note for note in pool.notes if not note.startswith(PAST_MATURITY))
    pool = replace(pool, _life=life, notes=notes)
    if profile is None:
        return pool
    ordered = profile.sort_values(["event", "behind", "months_ahead"])
    months = ordered[["months_unpaid", "months_added"]].to_numpy().reshape(2, 2, -1, 2)
    return replace(pool, _profile=months, _behind=behind.astype(np.int64))


def with_chances(
    pool: Pool, loans: pd.DataFrame, exits: Iterable[tuple[np.ndarray, np.ndarray]]
) -> Pool:
    """`exits` gives rows, with their chances of shape ([default, VT, settled], loan, month).

    The default and VT curves are made to give those chances with no help from settlement. Were
    settlement to compete, the few loans left after maturity would take their default curve to 1.
    """
    rates = np.zeros((3, len(pool), pool.horizon + 1), np.float32)
    factors = np.array(multipliers(Table(loans, "The pool")))
    for rows, (default, vt, settled) in exits:
        neither = 1 - np.cumsum(default + vt, axis=1)
        opening = neither + default + vt
        unsettled = _share(neither - settled.cumsum(axis=1), neither)
        before = np.column_stack([np.ones(len(rows)), unsettled[:, :-1]])
        own = np.array([_share(default, opening), _share(vt, opening - default)])
        own = np.minimum(own * factors[:, rows, None], 1)
        rates[:, rows, 1 : default.shape[1] + 1] = [*own, 1 - _share(unsettled, before)]
    every = np.arange(len(pool))
    return replace(pool, _rates=rates, _curve=every, _start=0 * every, _settles_apart=True)


def with_collateral(
    pool: Pool,
    lgvt: np.ndarray | None = None,
    hand_backs: HandBacks | None = None,
    prices: PriceRisk | None = None,
) -> Pool:
    """The pool with LGVT by (loan, month), hand-backs and uncertain prices about them."""
    table = np.zeros((len(pool), len(HandBacks._fields)))
    if hand_backs is not None:
        table = np.column_stack(hand_backs).astype(float)
        table[(table[:, 0] > pool.horizon) | (table[:, 1] == 0)] = 0
        if not np.isfinite(table).all() or table[:, :4].min() < 0 or table[:, 1:3].max() > 1 + 1e-6:
            raise InputError(
                "A hand-back has a chance outside 0 to 1, or an amount that is missing."
            )
        for rows in np.array_split(np.flatnonzero(table[:, 1]), 1 + len(pool) // CHUNK):
            cohort, curves = seasoned_curves(pool, rows)
            table[rows, 1] = _share(table[rows, 1], (1 - curves[:-1, cohort, -1]).prod(axis=0))
    table[:, 0] = np.maximum(table[:, 0], 1)
    lgvt = pool._lgvt if lgvt is None else lgvt
    return replace(pool, _lgvt=lgvt, _hand_backs=table, _prices=prices)


def with_default_path(pool: Pool, path: np.ndarray) -> Pool:
    """The pool with its default rate in each month ahead multiplied.

    It takes the place of `pool`: curves that are each loan's own are large, so are not copied.
    """
    (curve, first), rates = _combinations(pool._curve, pool._start), pool._rates
    if not np.array_equal(pool._curve[first], np.arange(rates.shape[1])):
        rates = rates.take(pool._curve[first], axis=1)
    start = pool._start[first if np.ptp(pool._start) else first[:1]]
    ahead = np.arange(rates.shape[2]) - start[:, None]
    rates[0] *= path.take(ahead - 1, mode="clip")
    np.minimum(rates[0], 1, out=rates[0])
    return replace(pool, _curve=curve, _rates=rates)


def _share(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return np.divide(part, whole, out=np.zeros_like(part), where=whole > 1e-12).clip(0, 1)
