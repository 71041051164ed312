"""Allocation of a pool's simulated lifetime loss to tranches, from the bottom up."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from lossbook.errors import InputError


def tail_size(scenarios: int, probability: float) -> int:
    """How many whole scenarios have at most this probability."""
    return math.floor(scenarios * probability + 1e-6)


def _value_at_risk(ordered: NDArray, level: float) -> float:
    return float(ordered[max(len(ordered) - 1 - tail_size(len(ordered), 1 - level), 0)])


def _shortfall(ordered: NDArray, level: float) -> float:
    return float(ordered[-max(tail_size(len(ordered), 1 - level), 1) :].mean())


def tranche_loss(
    pool_loss: ArrayLike, attachment: float, detachment: float, level: float = 0.99
) -> dict[str, float]:
    """A tranche's loss, from the pool's loss in equally likely scenarios.

    The pool's losses and the two points are shares of the pool's balance. The result has
    `probability_of_loss` and, as shares of the tranche, `expected_loss`, `tail_loss` (the
    quantile at `level`) and `expected_shortfall` (the mean beyond it).
    """
    losses = np.sort(np.asarray(pool_loss, float))
    if losses.ndim != 1 or not len(losses) or not np.isfinite(losses).all():
        raise InputError("Give the pool's loss as one finite number for each scenario.")
    if not 0 <= attachment < detachment <= 1:
        raise InputError(
            f"A tranche needs 0 <= attachment < detachment <= 1, not {attachment} and {detachment}."
        )
    if not 0 < level < 1:
        raise InputError(f"The level must lie strictly between 0 and 1, not {level}.")
    share = np.clip((losses - attachment) / (detachment - attachment), 0, 1)
    return {
        "expected_loss": float(share.mean()),
        "probability_of_loss": float((share > 0).mean()),
        "tail_loss": _value_at_risk(share, level),
        "expected_shortfall": _shortfall(share, level),
    }


def pool_figures(ordered: NDArray, level: float) -> dict[str, float]:
    """The mean, spread and tail of sorted losses."""
    return {
        "expected_loss": float(ordered.mean()),
        "standard_deviation": float(ordered.std()),
        "tail_loss": _value_at_risk(ordered, level),
        "expected_shortfall": _shortfall(ordered, level),
    }


def enhancement(ordered: NDArray, probability: float) -> dict[str, float]:
    """The lowest attachment point that sorted losses pass with at most this probability.

    The 95% interval is for simulation error alone, from order statistics, and errs wide for
    stratified draws. What the scenarios are too few to show is NaN, not the largest loss seen.
    """
    count = len(ordered)
    beyond = tail_size(count, probability)
    half = math.ceil(special.ndtri(0.975) * math.sqrt(count * probability * (1 - probability)))

    def loss(rank: int) -> float:
        return float(ordered[max(count - 1 - rank, 0)]) if beyond and rank >= 0 else math.nan

    return {"enhancement": loss(beyond), "lower": loss(beyond + half), "upper": loss(beyond - half)}


def risk_transfer(
    ordered: NDArray, sold: Sequence[tuple[float, float]], level: float
) -> dict[str, float]:
    """The shares of expected and unexpected loss that fall on the `sold` (attach, detach) slices.

    Unexpected loss is the quantile at `level` less the mean. A slice that the quantile does not
    reach has a negative one, so the share is held within [0, 1].
    """
    moved = sum((np.clip(ordered - low, 0, high - low) for low, high in sold), 0 * ordered)
    expected = ordered.mean()
    unexpected = _value_at_risk(ordered, level) - expected
    moved_unexpected = _value_at_risk(moved, level) - moved.mean()
    return {
        "expected_loss_transferred": float(moved.mean() / expected) if expected > 0 else math.nan,
        "unexpected_loss_transferred": (
            float(np.clip(moved_unexpected / unexpected, 0, 1)) if unexpected > 1e-12 else math.nan
        ),
    }


def tail_contributions(losses: NDArray, level: float) -> NDArray:
    """Each column's mean loss in the worst scenarios. They add up to the expected shortfall."""
    worst = np.argsort(losses.sum(axis=1), kind="stable")
    return losses[worst[-max(tail_size(len(losses), 1 - level), 1) :]].mean(axis=0)
