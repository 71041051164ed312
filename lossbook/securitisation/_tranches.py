"""Allocation of a pool's simulated lifetime loss to tranches, from the bottom up."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lossbook.errors import InputError
from lossbook.simulation._statistics import Distribution


def equally_likely(losses: NDArray) -> Distribution:
    return Distribution(losses, np.full(len(losses), 1 / len(losses)))


def _mean(values: NDArray, law: Distribution) -> float:
    return float(np.average(values, weights=law.weight))


def tranche_loss(
    pool_loss: ArrayLike, attachment: float, detachment: float, level: float = 0.99
) -> dict[str, float]:
    """A tranche's loss, from the pool's loss in equally likely scenarios.

    The pool's losses and the two points are shares of the pool's balance. The result has
    `probability_of_loss` and, as shares of the tranche, `expected_loss`, `tail_loss` (the
    quantile at `level`) and `expected_shortfall` (the mean beyond it).

    >>> tranche_loss([0.01, 0.02, 0.03, 0.09], 0.04, 0.08)["probability_of_loss"]
    0.25
    """
    losses = np.asarray(pool_loss, float)
    if losses.ndim != 1 or len(losses) < 2 or not np.isfinite(losses).all():
        raise InputError("Give the pool's loss as one finite number a scenario, for two or more.")
    if not 0 <= attachment < detachment <= 1:
        raise InputError(
            f"A tranche needs 0 <= attachment < detachment <= 1, not {attachment} and {detachment}."
        )
    if not 0 < level < 1:
        raise InputError(f"The level must lie strictly between 0 and 1, not {level}.")
    return tranche_figures(equally_likely(losses), attachment, detachment, level)


def tranche_figures(
    pool: Distribution, attachment: float, detachment: float, level: float
) -> dict[str, float]:
    """`tranche_loss`, for weighted scenarios."""
    share, tail = (
        np.clip((loss - attachment) / (detachment - attachment), 0, 1)
        for loss in (pool.values, pool.quantile(level).value)
    )
    return {
        "expected_loss": _mean(share, pool),
        "probability_of_loss": _mean(share > 0, pool),
        "tail_loss": float(tail),
        "expected_shortfall": float(np.average(share, weights=pool.tail_weights(level))),
    }


def pool_figures(pool: Distribution, level: float) -> dict[str, float]:
    """The mean, spread and tail of the pool's loss."""
    mean = _mean(pool.values, pool)
    return {
        "expected_loss": mean,
        "standard_deviation": math.sqrt(_mean((pool.values - mean) ** 2, pool)),
        "tail_loss": pool.quantile(level).value,
        "expected_shortfall": pool.shortfall(level).value,
    }


def enhancement(pool: Distribution, probability: float) -> dict[str, float]:
    """The lowest attachment point that the pool's loss passes with at most this probability.

    With no scenario that rare it is NaN, not the largest loss seen.
    """
    beyond = int((pool.weight[pool.order[::-1]].cumsum() <= probability * (1 + 1e-9)).sum())
    value, error = pool.quantile(1 - probability) if beyond else (math.nan, math.nan)
    return {"enhancement": max(value, 0.0), "standard_error": error, "scenarios_beyond": beyond}


def risk_transfer(
    pool: Distribution, sold: Sequence[tuple[float, float]], level: float
) -> dict[str, float]:
    """The shares of expected and unexpected loss that fall on the `sold` (attach, detach) slices.

    Unexpected loss is the quantile at `level` less the mean. A slice that the quantile does not
    reach has a negative one, so the share is held within [0, 1].
    """
    tail = pool.quantile(level).value
    moved, moved_tail = (
        sum((np.clip(loss - low, 0, high - low) for low, high in sold), np.zeros_like(loss))
        for loss in (pool.values, np.array(tail))
    )
    expected, moved_expected = _mean(pool.values, pool), _mean(moved, pool)
    return {
        "expected_loss_transferred": moved_expected / expected if expected > 0 else math.nan,
        "unexpected_loss_transferred": (
            float(np.clip((moved_tail - moved_expected) / (tail - expected), 0, 1))
            if tail - expected > 1e-12
            else math.nan
        ),
    }


def tail_contributions(losses: NDArray, level: float) -> NDArray:
    """Each column's mean loss in the worst scenarios. They add up to the expected shortfall."""
    return equally_likely(losses.sum(axis=1)).tail_weights(level) @ losses
