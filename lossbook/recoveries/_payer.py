"""How a debtor pays once paying: the usual amount, and the chance of a lump sum."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

from lossbook.errors import InputError
from lossbook.recoveries._curves import SpellCurve
from lossbook.recoveries._hazards import fit_logistic
from lossbook.recoveries._history import CLEARED, DebtHistory
from lossbook.recoveries._payments import LogNormal, SegmentTree, fit_log_normal

FEWEST_PAYERS = 5
# A debt within this many usual payments of its end may be cleared by an ordinary payment, which
# the balance cuts short. Such months say nothing clean about amounts or lump sums.
_ROOM = 3.0
_CLEAR_EFFECT, _WAITS_AHEAD = 3.0, 36


@dataclass(frozen=True, eq=False)
class Payer:
    amounts: LogNormal
    lump_sum: np.ndarray
    lump_covariance: np.ndarray
    segments: SegmentTree
    by_segment: bool
    by_wait: bool
    """Whether the last driver is the log of the months before the first payment. Quick payers
    can differ from slow ones: they include cures, and proceeds booked as payments."""
    mean_log_wait: float

    def habits(
        self, debts: pd.DataFrame, x: np.ndarray, first_wait: SpellCurve
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each debtor's log payment level (mean and variance), and chance of a lump sum."""
        amount, lump_sum = self.amounts.coefficients, self.lump_sum
        if self.by_segment:
            mean = self.segments.predict(_with_collector(debts, debts["agency"].to_numpy(bool)))
            centre = np.log(mean) - self.amounts.correction
        else:
            centre = amount[0] + x @ amount[1 : 1 + x.shape[1]]
        odds = lump_sum[0] + x @ lump_sum[1 : 1 + x.shape[1]]
        if self.by_wait:
            centre = centre + self._wait_effect(debts, first_wait, amount[-1])
            odds = odds + self._wait_effect(debts, first_wait, lump_sum[-1])
        made, log_paid = debts["payments"].to_numpy(), debts["log_paid"].to_numpy()
        return *self.amounts.update(centre, made, log_paid), expit(odds)

    def _wait_effect(self, debts: pd.DataFrame, curve: SpellCurve, effect: float) -> np.ndarray:
        """For a debtor yet to pay, it is averaged over when the first payment may come."""
        durations, which = np.unique(debts["months_open"].to_numpy(int) + 1, return_inverse=True)
        waits = durations[:, None] + np.arange(_WAITS_AHEAD)
        hazard = curve.hazard(waits)
        chance = hazard * np.cumprod(1 - hazard, axis=1) / np.maximum(1 - hazard, 1e-12)
        averaged = np.log(np.average(waits.astype(float) ** effect, axis=1, weights=chance))
        known = effect * np.log(debts["first_wait"].to_numpy(float))
        return np.where(np.isnan(known), averaged[which], known) - effect * self.mean_log_wait


def _with_collector(debts: pd.DataFrame, agency: np.ndarray) -> pd.DataFrame:
    return debts.assign(collector=np.where(agency, "agency", "in-house"))


def fit_payer(
    history: DebtHistory, x: np.ndarray, drivers: Sequence[str], fewest: int, by_segment: bool
) -> Payer:
    """`x` holds the drivers of each paying month of the history."""
    rows = np.flatnonzero(history["paying"])
    owner, paid = history.owner[rows], history["payment"][rows]
    clears = history.exits(CLEARED)[rows]
    if len(np.unique(owner[~clears])) < FEWEST_PAYERS:
        raise InputError("Nearly every payment clears its debt, so none shows a usual amount.")
    rough = fit_log_normal(owner[~clears], x[~clears], paid[~clears])
    # The usual payment is judged on earlier ones alone, so the choice of rows is not biased.
    logs = pd.Series(np.log(paid)).groupby(owner)
    before = logs.cumsum().to_numpy() - np.log(paid)
    level, _ = rough.update(rough.centre(x), logs.cumcount().to_numpy(), before)
    roomy = history["balance"][rows] + paid > _ROOM * np.exp(level)
    if len(np.unique(owner[roomy & ~clears])) < FEWEST_PAYERS:
        roomy[:] = True
    usual = roomy & ~clears

    waits = np.log(history.first_waits)
    mean_wait = float(np.nanmean(waits))
    for by_wait in (True, False):
        columns = np.column_stack([x, waits[owner] - mean_wait]) if by_wait else x
        amounts = fit_log_normal(owner[usual], columns[usual], paid[usual])
        lump_sum, covariance = fit_logistic(columns[roomy], clears[roomy].astype(float))
        errors = np.sqrt([amounts.covariance[-1, -1], covariance[-1, -1]])
        if (np.abs([amounts.coefficients[-1], lump_sum[-1]]) > _CLEAR_EFFECT * errors).any():
            break

    payers = pd.DataFrame({"paid": paid, "agency": history["agency"][rows]})[usual]
    payers = payers.groupby(owner[usual]).agg({"paid": "mean", "agency": "first"})
    debts = _with_collector(history.debts.iloc[payers.index], payers["agency"].to_numpy())
    tree = SegmentTree(
        debts, ["collector", "debt", *drivers[:2]], payers["paid"].to_numpy(), fewest
    )
    return Payer(amounts, lump_sum, covariance, tree, by_segment, by_wait, mean_wait)
