"""Each loan's balances and exposures by month: their exact means, and the sampler's table."""

import numpy as np

from lossbook.core.amortisation import first_principal
from lossbook.simulation._pool import Pool
from lossbook.simulation._simd import helper, kernel, u64

BY_MONTH = (
    *("defaults", "vts", "default_exposure", "vt_exposure", "credit_loss", "vt_loss"),
    *("settlements", "prepayments", "loans", "balance"),
)
BY_LOAN = BY_MONTH[:6]
# Numba's cache does not watch that function's file: after editing it, delete `__pycache__` here.
_first_principal = helper(first_principal)


def tabulate(
    pool: Pool,
    rows: np.ndarray,
    cohort: np.ndarray,
    chances: np.ndarray,
    unit: float = 1.0,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Expectations of shape (BY_MONTH, month) and (loan, BY_LOAN), and balances in `unit`s.

    The balances are (1, loan, instalments paid), after partial prepayment. For a pool with a
    profile in place of lags, they are the exposures by (event, loan, month). Given no `chances`,
    only the balances are worked out.
    """
    profile = np.zeros((2, 2, 0, 2)) if pool._profile is None else pool._profile
    balances = np.zeros((2 if profile.size else 1, len(rows), pool.horizon + 1), np.float32)
    # Loans that are about to leave can have paid ahead of their schedule.
    terms, reach = pool.exposure, pool.horizon + 1 + profile.shape[2]
    by_month = np.zeros((len(BY_MONTH), pool.horizon))
    by_loan = np.zeros((len(rows), len(BY_LOAN)))
    lags = [
        [terms.default_clean_lag, terms.default_dirty_lag],
        [terms.vt_clean_lag, terms.vt_dirty_lag],
    ]
    _tabulate(
        pool.balance[rows],
        pool._apr[rows] / 12,
        pool._balloon[rows],
        pool._instalments[rows],
        pool._life[rows],
        pool._schedule[rows],
        pool._schedules,
        np.ascontiguousarray(pool._lgd[rows], float),
        np.ascontiguousarray(pool._lgvt[rows], float),
        (1.0 - terms.cpr) ** (np.arange(reach) / 12),
        np.array(lags, float),
        np.array([terms.default_dirty_share, terms.vt_dirty_share], float),
        profile,
        pool._behind[rows],
        cohort,
        chances,
        1 / unit,
        np.zeros((4, reach)),
        balances,
        by_month,
        by_loan,
    )
    return by_month, by_loan, balances


@helper
def _level_balances(
    balance: float, rate: float, balloon: float, instalments: int, months: int, out: np.ndarray
) -> None:
    """Balances under equal instalments, with the balloon owed beside the last."""
    principal = _first_principal(balance, rate, instalments, balloon)
    for k in range(months + 1):
        out[k] = balance if k < instalments else 0.0
        balance -= principal
        principal *= 1 + rate


@helper
def _lagged(owed: np.ndarray, lag: float, months: int, out: np.ndarray) -> None:
    """Exposure by month of event. A lag between whole months interpolates between them."""
    whole = int(lag)
    part = lag - whole
    for t in range(min(whole + 1, months)):
        out[t] = owed[0]
    for k in range(months - whole - 1):
        out[u64(k + whole + 1)] = owed[u64(k + 1)] + part * (owed[k] - owed[u64(k + 1)])


@helper
def _profiled(
    owed: np.ndarray, last: int, profile: np.ndarray, rate: float, months: int, out: np.ndarray
) -> None:
    """Exposure by month of event, from the months unpaid and the months of interest added."""
    for t in range(months):
        ahead = u64(min(t, len(profile) - 1))
        unpaid, added = profile[ahead, 0], profile[ahead, 1]
        paid = min(max(t + 1 - unpaid, 0.0), last)
        whole = int(paid)
        before, after = owed[u64(whole)], owed[u64(min(whole + 1, last))]
        balance = before + (paid - whole) * (after - before)
        out[t] = balance * (1 + rate * added)


@kernel
def _tabulate(
    balance: np.ndarray,
    rate: np.ndarray,
    balloon: np.ndarray,
    instalments: np.ndarray,
    life: np.ndarray,
    schedule: np.ndarray,
    schedules: np.ndarray,
    lgd: np.ndarray,
    lgvt: np.ndarray,
    unprepaid: np.ndarray,
    lags: np.ndarray,
    dirty_share: np.ndarray,
    profile: np.ndarray,
    behind: np.ndarray,
    cohort: np.ndarray,
    chances: np.ndarray,
    scale: float,
    work: np.ndarray,
    balances: np.ndarray,
    by_month: np.ndarray,
    by_loan: np.ndarray,
) -> None:
    contract, owed, clean, dirty = work[0], work[1], work[2], work[3]
    for i in range(len(balance)):
        months, chance = min(life[i], by_month.shape[1]), chances[cohort[i]]
        weighed = min(months, chance.shape[1])
        last = min(instalments[i], len(owed)) - 1
        if schedule[i] < 0:
            _level_balances(balance[i], rate[i], balloon[i], instalments[i], last, contract)
        else:
            for k in range(last + 1):
                contract[k] = schedules[schedule[i], k]
        for k in range(last + 1):
            owed[k] = contract[k] * unprepaid[k]
        # A loan that is still open after its last instalment owes that instalment.
        for k in range(last + 1, months + 1):
            owed[k] = owed[last] if k < life[i] else 0.0
        for t in range(weighed):
            closing = owed[u64(t + 1)]
            if t + 1 < instalments[i]:
                by_month[6, t] += chance[3, t] - chance[4, t]
                due = chance[3, t] * contract[u64(t + 1)] * unprepaid[t]
                by_month[7, t] += due - chance[4, t] * closing
            by_month[8, t] += chance[4, t] if t + 1 < life[i] else 0.0
            by_month[9, t] += chance[4, t] * closing
        if not profile.size:
            for k in range(months + 1):
                balances[0, i, k] = owed[k] * scale
        for event in range(2):
            if profile.size:
                _profiled(owed, last, profile[event, behind[i]], rate[i], months, clean)
                for t in range(months):
                    dirty[t], balances[event, i, t] = clean[t], clean[t] * scale
                for t in range(weighed):
                    # Its balance stands still from the month in which it stops paying.
                    unpaid = profile[event, behind[i], min(t, profile.shape[2] - 1), 0]
                    p, stalled = chance[event, t], clean[t]
                    for k in range(u64(max(t - int(unpaid), 0)), u64(t)):
                        by_month[9, k] += p * max(stalled - owed[u64(k) + u64(1)], 0.0)
            else:
                _lagged(owed, lags[event, 0], months, clean)
                _lagged(owed, lags[event, 1], months, dirty)
            events = exposures = losses = 0.0
            severities = lgvt[i] if event else lgd[i]
            by_month_too = u64(len(severities) > 1)
            for t in range(weighed):
                severity = severities[u64(t) * by_month_too]
                exposure = clean[t] + dirty_share[event] * (dirty[t] - clean[t])
                p = chance[event, t]
                loss = exposure * (p * severity + (0.0 if event else chance[2, t]))
                by_month[event, t] += p
                by_month[2 + event, t] += p * exposure
                by_month[4 + event, t] += loss
                events, exposures, losses = events + p, exposures + p * exposure, losses + loss
            by_loan[i, event] = events
            by_loan[i, 2 + event] = exposures
            by_loan[i, 4 + event] = losses
