"""A pool whose loans have chances of their own, from a forecast, in place of shared curves."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lossbook.simulation._frames import Table
from lossbook.simulation._pool import PAST_MATURITY, Pool, build_pool, multipliers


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


def _share(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return np.divide(part, whole, out=np.zeros_like(part), where=whole > 1e-12).clip(0, 1)
