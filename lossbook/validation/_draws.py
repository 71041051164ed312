"""Draws of what a right model allows, for predictive bands. Every generator is seeded."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from lossbook.securitisation._vasicek import conditional_pd
from lossbook.validation._inputs import Floats

DRAWS = 20_000


def from_quantiles(levels: Floats, quantiles: Floats) -> Floats:
    """Totals (draws, months) with these quantiles (levels, months), joined on the normal scale."""
    scores = special.ndtri((np.arange(DRAWS) + 0.5) / DRAWS)
    knots = special.ndtri(levels)
    return np.column_stack([np.interp(scores, knots, month) for month in quantiles.T]).round()


def as_observed(
    counts: Floats, losses: Floats, share_seen: Floats, variation: float, history: float = 0
) -> tuple[Floats, Floats]:
    """The engine's cumulative counts and losses (scenarios, months), as a tape would show them.

    This takes out the events of censored loans, and gives each event's severity this coefficient
    of `variation`. With `history`, it adds the error of having calibrated on so many events.
    """
    random, copies = np.random.default_rng(0), (-(-DRAWS // len(counts)), 1)
    whole = np.tile(counts.astype(np.int64), copies)
    seen = random.binomial(whole, share_seen.clip(0, 1)) if share_seen.min() < 1 else whole
    spread = max(variation, 1e-6) ** 2
    each = np.tile(losses, copies) / np.maximum(whole, 1)
    if history:  # Jeffreys' gamma law for the rate, and the error of a mean for the severity.
        seen = np.round(seen * random.gamma(history + 0.5, 1 / history, (len(seen), 1)))
        each = each * random.gamma(history / spread, spread / history, (len(seen), 1))
    return seen.astype(float), random.gamma(seen / spread, spread) * each


def correlated_total(
    expected: ArrayLike,
    at_risk: ArrayLike,
    correlation: float,
    persistence: float,
    history: float,
    history_months: int = 0,
) -> Floats:
    """Total events over consecutive periods, under Vasicek's law with an AR(1) factor.

    The rate was calibrated on `history` events. If they came from `history_months` periods of the
    same factor, its mean over those periods is a further error.
    """
    random = np.random.default_rng(0)
    loans = np.ceil(np.asarray(at_risk, float)).astype(np.int64)
    rate = np.clip(np.asarray(expected, float) / np.maximum(loans, 1), 0, 1)
    factor = random.standard_normal((len(loans), DRAWS))
    for t in range(1, len(loans)):
        factor[t] = persistence * factor[t - 1] + np.sqrt(1 - persistence**2) * factor[t]
    if history_months:
        lags = np.abs(np.arange(history_months)[:, None] - np.arange(history_months))
        factor += np.sqrt((persistence**lags).mean()) * random.standard_normal(DRAWS)
    rates = conditional_pd(rate[:, None], min(correlation, 1 - 1e-12), factor)
    if history:
        # On the odds, so that a rate near 1 stays below it.
        odds = random.gamma(history + 0.5, 1 / history, DRAWS) ** (
            1 / np.sqrt(1 - rate.mean() + 1e-3)
        )
        rates = rates * odds / (1 - rates + rates * odds)
    return random.binomial(loans[:, None], rates.clip(0, 1)).sum(axis=0).astype(float)
