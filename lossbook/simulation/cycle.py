"""A book's credit cycle: the evidence of its history under a prior, as paths for the engine.

docs/cycle.md gives the reasons for the figures here. All are on the logarithm of a rate.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from lossbook.simulation._dependence import Cycle, Process

# The prior: σ is log-normal about the config's value, and persistence takes these values.
_SIGMA_SPREAD = 0.35
_PERSISTENCE = {0.85: 0.05, 0.92: 0.15, 0.96: 0.35, 0.98: 0.3, 0.99: 0.15}
# The chance that the next cycle is a fresh draw from the prior, whatever the last one was.
_UNLIKE_THE_PAST = 0.2
# What a forecast gets wrong besides the economy, such as the book's mix and its age curve.
_MODEL_ERROR = 0.1
# The drift of mean severity, as a share of the loss or of the recovery, whichever is less.
_SEVERITY_DRIFT = 0.1
_WIDEST_SEVERITY = 0.5
_NEGLIGIBLE = 1e-4
YEAR = 12


def posterior(evidence: pd.DataFrame, sigma: float, lag: int) -> tuple[pd.DataFrame, dict]:
    """The laws that scenarios are drawn from, each with its `weight`, and a row that sums them up.

    `sigma` is the prior's median. A shock takes `lag` months to reach the event.
    """
    prior = evidence["persistence"].map(_PERSISTENCE).to_numpy()
    prior = prior * np.exp(-((np.log(evidence["sigma"] / sigma) / _SIGMA_SPREAD) ** 2) / 2)
    prior = (prior / prior.sum()).to_numpy()
    learnt = special.softmax(evidence["log_likelihood"].to_numpy() + np.log(prior + 1e-300))
    laws = evidence.drop(columns="log_likelihood").assign(
        level_variance=evidence["level_variance"] + _MODEL_ERROR**2,
        lag=lag,
        weight=(1 - _UNLIKE_THE_PAST) * learnt + _UNLIKE_THE_PAST * prior,
    )
    # The prior's weight is the share of its doubt about a month's step that history leaves.
    step = np.log(laws["sigma"] * np.sqrt(1 - laws["persistence"] ** 2))
    left = np.cov(step, aweights=learnt, ddof=0) / np.cov(step, aweights=prior, ddof=0)
    laws = laws[laws["weight"] > _NEGLIGIBLE].reset_index(drop=True)
    laws["weight"] /= laws["weight"].sum()
    year = [_loadings(law, YEAR)[0].mean(axis=0) for law in laws.to_dict("records")]
    today = laws["level_variance"] + laws["state_variance"] + 2 * laws["covariance"]
    return laws, {
        "sigma": laws["weight"] @ laws["sigma"],
        "persistence": laws["weight"] @ laws["persistence"],
        "prior_weight": _UNLIKE_THE_PAST + (1 - _UNLIKE_THE_PAST) * min(float(left), 1.0),
        "lag": lag,
        "level_doubt": np.sqrt(laws["weight"] @ today),
        "year_spread": np.sqrt(laws["weight"] @ np.square(year).sum(axis=1)),
    }


def severity_doubt(mean: float, standard_error: float) -> float:
    """The standard deviation of the logarithm of a mean LGD or LGVT."""
    drift = _SEVERITY_DRIFT * min(abs(mean), abs(1 - mean))
    spread = np.hypot(np.nan_to_num(standard_error), drift)
    return float(min(spread / abs(mean), _WIDEST_SEVERITY)) if mean else 0.0


def cycle_of(laws: pd.DataFrame, parameters: pd.DataFrame, given_macro: bool = False) -> Cycle:
    """From the tables `cycle_laws` and `cycle_parameters`.

    A macro scenario is one path of the economy, so `given_macro` leaves out what it explains.
    """
    own, processes = parameters.set_index("event"), []
    for event, rows in laws.groupby("event", sort=False):
        share = 1 - own["explained"][event] * given_macro
        series = partial(_series, str(event), rows.to_dict("records"), share)
        processes.append(Process(rows["weight"].to_numpy(), series))
    return Cycle(tuple(processes), dict(own["severity_doubt"]))


def _series(
    event: str, laws: list[dict], share: float, law: int, months: int
) -> dict[str, np.ndarray]:
    rate, news = _loadings(laws[law], months, share)
    return {event: rate, "news": news} if event == "default" else {event: rate}


def _loadings(law: Mapping[Any, float], months: int, share: float = 1.0) -> list[np.ndarray]:
    """The rate's error and the running sum of the cycle's shocks, each by (month, shock).

    The shocks are two for today's doubt, and then each month's lasting one and its passing one.
    """
    persistence, ahead = law["persistence"], np.arange(1, months + 1)
    rate, news = np.zeros((2, months, 2 + 2 * months))
    level = np.sqrt(law["level_variance"])
    shared, fading = law["covariance"] / level, persistence**ahead
    rate[:, 0] = level + shared * fading
    rate[:, 1] = np.sqrt(max(law["state_variance"] - shared**2, 0)) * fading
    since = np.subtract.outer(ahead, ahead) - int(law["lag"])
    step = law["sigma"] * np.sqrt(share * (1 - persistence**2))
    rate[:, 2::2] = step * persistence ** since.clip(0) * (since >= 0)
    rate[:, 3::2] = law["monthly_shock"] * np.eye(months)
    news[:, 2::2] = np.tri(months)
    return [rate, news]
