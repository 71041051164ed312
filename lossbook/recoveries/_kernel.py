"""Carries each debt's probabilities forward a month at a time."""

import numpy as np
from numba import njit

_NEGLIGIBLE = 1e-12


@njit(cache=True, fastmath=True, error_model="numpy")
def project(
    paying: np.ndarray,
    odds: np.ndarray,
    stay: np.ndarray,
    switch: np.ndarray,
    exits: np.ndarray,
    state: np.ndarray,
    months: np.ndarray,
    debtor_odds: np.ndarray,
    month_odds: np.ndarray,
    left: np.ndarray,
    alive: np.ndarray,
) -> np.ndarray:
    """Expected payment, chance of being open at the month's start, and balance given up.

    The first five arguments are by state, and `state` and `months` by debt. The odds of leaving
    a state are multiplied by `debtor_odds` (debts × 2) and `month_odds` (horizon × 2), whose
    second columns are for paying states. `left` and `alive` (debts × horizon + 1) go by the number
    of payments made, so that number is tracked beside the state. Returns 3 × debts × horizon.
    """
    states, horizon = len(paying), len(month_odds)
    out = np.zeros((3, len(state), horizon))
    now, coming = np.zeros((states, horizon + 1)), np.zeros((states, horizon + 1))
    # Each state's row is zero from its width on.
    width, coming_width = np.zeros(states, np.int64), np.zeros(states, np.int64)
    paid, lost, sold = np.zeros(horizon + 1), np.zeros(horizon + 1), np.zeros(horizon + 1)
    for i in range(len(state)):
        if state[i] < 0:
            continue
        now[:], width[:] = 0.0, 0
        now[state[i], 0], width[state[i]] = 1.0, 1
        most = horizon
        while most > 1 and alive[i, most - 1] < _NEGLIGIBLE:
            most -= 1
        still_open = 1.0
        for t in range(min(months[i], horizon)):
            coming_width[:] = 0
            for s in range(states):
                size = min(width[s], most)
                if width[s] == 0:
                    continue
                kind = np.int64(paying[s])
                ratio = odds[s] * debtor_odds[i, kind] * month_odds[t, kind]
                stays = (1 - exits[s]) / (1 + ratio)
                switches = stays * ratio
                # One of the two moves is a payment, and the other is not.
                pay_to, pays = (stay[s], stays) if kind else (switch[s], switches)
                wait_to, waits = (switch[s], switches) if kind else (stay[s], stays)
                row, given_up = now[s], exits[s]
                payers = coming[pay_to, 1:]
                waiters = coming[wait_to] if wait_to >= 0 else lost
                for n in range(size):
                    payers[n] += pays * row[n]
                    paid[n] += pays * row[n]
                    waiters[n] += waits * row[n]
                    sold[n] += given_up * row[n]
                row[: width[s]] = 0.0
                coming_width[pay_to] = max(coming_width[pay_to], size + 1)
                if wait_to >= 0:
                    coming_width[wait_to] = max(coming_width[wait_to], size)
            out[1, i, t] = max(still_open, 0.0)
            for n in range(t + 1):
                out[0, i, t] += paid[n] * (left[i, n] - left[i, n + 1])
                out[2, i, t] += sold[n] * left[i, n]
                still_open -= paid[n] * (alive[i, n] - alive[i, n + 1])
                still_open -= (lost[n] + sold[n]) * alive[i, n]
                paid[n] = lost[n] = sold[n] = 0.0
            now, coming, width, coming_width = coming, now, coming_width, width
    return out
