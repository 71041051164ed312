"""What a history says about the size and persistence of the credit cycle, before any prior.

A month's effect is a level, plus an AR(1) cycle, plus a shock of that month alone, plus sampling
noise. Everything here is on the scale of the logarithm of the rate.
"""

import numpy as np
import pandas as pd
from scipy import linalg, special

from lossbook.emv._cycle import Exogenous

SIGMAS = np.geomspace(0.06, 1.5, 15)
PERSISTENCES = (0.85, 0.92, 0.96, 0.98, 0.99)
_MONTHLY_SHOCKS = np.array([0.02, 0.05, 0.1, 0.2, 0.4])


def cycle_evidence(seen: Exogenous, now: int, scale: float = 1.0) -> pd.DataFrame:
    """For each `sigma` and `persistence`, the likelihood and what would then be left in doubt.

    That is the joint law of the level and of the cycle in the month `now`. `scale` takes the
    effects to the logarithm of the rate.
    """
    effect, ones, rows = scale * seen.effect, np.ones(len(seen.months)), []
    for persistence in PERSISTENCES:
        data = np.column_stack([ones, effect, persistence ** (now - seen.months)])
        found = []
        for shock in _MONTHLY_SHOCKS:
            noise = scale**2 * seen.noise + shock**2 * np.diag(ones)
            # In this basis the effects are independent, whatever σ is.
            values, vectors = linalg.eigh(persistence**seen.lags, noise)
            rotated, variance = vectors.T @ data, 1 + np.outer(SIGMAS**2, values.clip(0))
            gram = (rotated.T / variance[:, None, :]) @ rotated
            level = 1 / gram[:, 0, 0]
            deviance = np.linalg.slogdet(noise)[1] + np.log(variance).sum(axis=1) - np.log(level)
            deviance += gram[:, 1, 1] - gram[:, 0, 1] ** 2 * level
            borrowed = SIGMAS**2 * gram[:, 0, 2]
            state = SIGMAS**2 - SIGMAS**4 * gram[:, 2, 2] + borrowed**2 * level
            found.append([-deviance / 2, shock + 0 * level, level, state, -borrowed * level])
        likelihood, *doubts = np.transpose(found, (1, 0, 2))
        means = (special.softmax(likelihood, axis=0) * doubts).sum(axis=1)
        columns = {"sigma": SIGMAS, "persistence": persistence}
        names = ("monthly_shock", "level_variance", "state_variance", "covariance")
        rows.append(
            pd.DataFrame(columns | dict(zip(names, means, strict=True))).assign(
                log_likelihood=special.logsumexp(likelihood, axis=0)
            )
        )
    table = pd.concat(rows, ignore_index=True)
    return table.assign(log_likelihood=table["log_likelihood"] - table["log_likelihood"].max())


def evidence_of_a_count(events: int, months: int) -> pd.DataFrame:
    """From a history too thin for the EMV model, which gives only one rate for all its months."""
    noise = np.array([[1 / (events + 1)]])
    table = cycle_evidence(Exogenous(np.zeros(1, int), np.zeros(1), noise), months // 2)
    return table.assign(log_likelihood=0.0)
