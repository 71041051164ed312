"""The behaviour score cannot be projected, so it shifts a loan's first months and then fades."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import linalg, special

from lossbook.core.regression import Newton, maximise
from lossbook.forecast._history import Months
from lossbook.forecast._moves import MOVES, trials
from lossbook.forecast._states import Floats

# The shift is measured this many months ahead, and is gone by the last.
AHEAD = (1, 4, 10, 24)
_SPREADS = np.array([0.2, 0.5])
_MOST_OTHERS = 100_000
NO_SHIFTS = pd.DataFrame({"move": [""], "months_ahead": [0], "level": [0.0], "slope": [0.0]})[:0]


def standardise(months: Months, risk: Floats) -> Floats:
    """What the score adds to the month, the state and the drivers, in standard deviations."""
    known = np.isfinite(months.behaviour)
    found: np.ndarray = np.full(len(months), np.nan, np.float32)
    if not known.any():
        return found
    values, risk = months.behaviour[known].astype(float), risk[months.loan[known]]
    for groups in (months.month[known] - months.month.min(), months.state[known]):
        count = np.maximum(np.bincount(groups), 1)
        values -= (np.bincount(groups, values) / count)[groups]
        risk -= (np.bincount(groups, risk) / count)[groups]
    values -= risk * (risk @ values) / max(risk @ risk, 1e-9)
    found[known] = np.clip(values / max(values.std(), 1e-9), -4, 4)
    return found


def measure_shifts(
    months: Months, score: Floats, log_odds: Callable[[str, Months], Floats]
) -> pd.DataFrame:
    """For each move and `months_ahead`, the `level` and `slope` that the score adds to its odds."""
    rows = []
    for name, open_, event in trials(months):
        hits, others = np.flatnonzero(open_ & event), np.flatnonzero(open_ & ~event)
        if MOVES[name].score != "default" or not len(hits):
            continue
        # Every event, and an even sample of the other months that stands for them all.
        every = max(1, len(others) // max(_MOST_OTHERS, 3 * len(hits)))
        sample = np.r_[hits, others[::every]]
        hit, offset = event[sample], log_odds(name, months[sample])
        for ahead in AHEAD[:-1]:
            then = np.maximum(sample - ahead + 1, 0)
            known = (months.loan[then] == months.loan[sample]) & np.isfinite(score[then])
            known &= months.month[then] == months.month[sample] - ahead + 1
            weight = np.where(hit, 1.0, every)
            found = _regress(*(each[known] for each in (score[then], hit, offset, weight)))
            rows.append((name, ahead, *found))
        rows.append((name, AHEAD[-1], 0.0, 0.0))
    return pd.DataFrame(rows, columns=NO_SHIFTS.columns) if rows else NO_SHIFTS


def _regress(score: Floats, hit: np.ndarray, offset: Floats, weight: Floats) -> Floats:
    x = np.column_stack([np.ones(len(score)), score])

    def newton(beta: Floats) -> Newton:
        eta = offset + x @ beta
        chance = special.expit(eta)
        gradient = (weight * (hit - chance)) @ x - beta / _SPREADS**2
        information = (x.T * weight * chance * (1 - chance)) @ x + np.diag(_SPREADS**-2)
        step = linalg.solve(information, gradient)
        return Newton(step, bool(step @ gradient < 1e-3), information)

    beta, here = maximise(newton, np.zeros(2), longest_step=0.5)
    return beta + here.step
