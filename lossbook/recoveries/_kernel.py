"""Carries each debt's probabilities forward a month at a time."""

import numpy as np
from numba import njit, uint64

from lossbook.core.compiled import compiled

_NEGLIGIBLE = 1e-12


@njit(inline="always")
def _add(to: np.ndarray, at: int, share: float, source: np.ndarray, start: int, size: int) -> None:
    # Unsigned places spare the check for negative ones, so the loop vectorises.
    for n in range(uint64(size)):
        to[uint64(at) + n] += share * source[uint64(start) + n]


@compiled(fastmath=True, error_model="numpy")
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
    out, row = np.zeros((3, len(state), horizon)), horizon + 1
    # A row for each state, by payments made, which is zero from its width on. The last row
    # collects what the policy writes off.
    now, coming = np.zeros((states + 1) * row), np.zeros((states + 1) * row)
    width, coming_width = np.zeros(states + 1, np.int64), np.zeros(states + 1, np.int64)
    paid, sold, lost = np.zeros(row), np.zeros(row), states * row
    for i in range(len(state)):
        if state[i] < 0:
            continue
        now[:], width[:] = 0.0, 0
        now[state[i] * row], width[state[i]] = 1.0, 1
        most = horizon
        while most > 1 and alive[i, most - 1] < _NEGLIGIBLE:
            most -= 1
        still_open = 1.0
        for t in range(min(months[i], horizon)):
            for s in range(states):
                if width[s] == 0:
                    continue
                size, kind = min(width[s], most), np.int64(paying[s])
                ratio = odds[s] * debtor_odds[i, kind] * month_odds[t, kind]
                stays = (1 - exits[s]) / (1 + ratio)
                switches = stays * ratio
                # One of the two moves is a payment, and the other is not.
                pay_to, pays = (stay[s], stays) if kind else (switch[s], switches)
                wait_to, waits = (switch[s], switches) if kind else (stay[s], stays)
                wait_to = states if wait_to < 0 else wait_to
                _add(coming, pay_to * row + 1, pays, now, s * row, size)
                _add(coming, wait_to * row, waits, now, s * row, size)
                if exits[s] > 0:
                    _add(sold, 0, exits[s], now, s * row, size)
                coming_width[pay_to] = max(coming_width[pay_to], size + 1)
                coming_width[wait_to] = max(coming_width[wait_to], size)
                for n in range(uint64(width[s])):
                    now[uint64(s * row) + n] = 0.0
                width[s] = 0
            for s in range(states):
                if paying[s] and coming_width[s]:
                    _add(paid, 0, 1.0, coming, s * row + 1, coming_width[s] - 1)
            out[1, i, t] = max(still_open, 0.0)
            for n in range(t + 1):
                out[0, i, t] += paid[n] * (left[i, n] - left[i, n + 1])
                out[2, i, t] += sold[n] * left[i, n]
                still_open -= paid[n] * (alive[i, n] - alive[i, n + 1])
                still_open -= (coming[lost + n] + sold[n]) * alive[i, n]
                paid[n] = sold[n] = coming[lost + n] = 0.0
            now, coming, width, coming_width = coming, now, coming_width, width
    return out
