"""Hand-backs at maturity, and the used-car prices that drive them.

A hand-back takes the place of a last payment, so it is drawn after every default and VT, among
the loans that had neither.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from lossbook.simulation._kernel import YEAR
from lossbook.simulation._pool import Pool
from lossbook.simulation._simd import (
    GOLDEN,
    f32,
    fill,
    kernel,
    mix,
    normal_tail,
    u64,
    uniform,
)

COLUMNS = ("hand_backs", "hand_back_exposure", "hand_back_loss")
_STEPS = 4


class Prices(NamedTuple):
    """The fall in the logarithm of prices."""

    fall: np.ndarray  # (month, scenario)
    mean: np.ndarray  # (month, node), among the scenarios of each of a cycle's nodes, or of all
    variance: np.ndarray

    @classmethod
    def of(cls, fall: np.ndarray, weight: np.ndarray, groups: list[np.ndarray]) -> "Prices":
        mean, square = (
            np.transpose([np.average(x[:, rows], axis=1, weights=weight[rows]) for rows in groups])
            for x in (fall.astype(float), fall.astype(float) ** 2)
        )
        return cls(fall.astype(f32), mean, np.maximum(square - mean**2, 0))


def expected(pool: Pool, rows: np.ndarray, untouched: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """COLUMNS by month and by loan. `untouched` is each loan's chance of no default or VT."""
    month, reaches, share, exposure, severity = pool._hand_backs[rows].T
    by_loan = np.cumprod([untouched * reaches * share, exposure, severity], axis=0)
    by_month = [np.bincount(month.astype(int) - 1, each, pool.horizon) for each in by_loan]
    return np.array(by_month), by_loan.T


def sample(
    seed: np.uint64,
    pool: Pool,
    rows: np.ndarray,
    prices: Prices,
    masses: np.ndarray,
    gone: np.ndarray,
    units: tuple[float, float, int],
    sums: tuple[np.ndarray, np.ndarray],
) -> None:
    """Add a chunk's hand-backs to the sums by (scenario, month, 2) and (scenario, period).

    `masses` is (loan, node): how the scenarios in which a loan has no event fall among the nodes.
    """
    table = pool._hand_backs[rows]
    members = np.flatnonzero(table[:, 1] * table[:, 2] > 0)
    members = members[np.argsort(table[members, 0], kind="stable")]
    month, reaches, share, exposure, severity = table[members].T
    month, risk = month.astype(np.int64) - 1, pool._prices
    slope, moving = (risk.hand_back_slope, risk.hand_back_share) if risk else (0.0, 0.0)
    level, centre = _levels(
        share, slope, prices.mean[month], prices.variance[month], masses[members]
    )
    give = moving * (1 - severity)
    terms = np.array([level, reaches, exposure / units[0], severity - give * centre, give], f32)
    words = np.zeros(len(members) // 2 + 1, u64)
    _sample(
        seed,
        members.astype(np.uint32),
        np.searchsorted(month, np.arange(pool.horizon + 1)),
        terms,
        prices.fall,
        f32(slope),
        gone,
        (len(rows) + 63) // 64,
        f32(units[0] / units[1]),
        units[2],
        (words, words.view(np.uint32), np.zeros(len(members), f32)),
        *sums,
    )


def _levels(
    share: np.ndarray, slope: float, mean: np.ndarray, variance: np.ndarray, mass: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The probit whose mean over prices is `share`, and the mean fall in price at a hand-back."""
    spread, target = np.sqrt(1 + slope**2 * variance), special.ndtri(share.clip(1e-12, 1 - 1e-12))
    usual = np.sqrt((mass * (spread**2 + (slope * mean) ** 2)).sum(axis=1))
    level = target * usual
    for _ in range(_STEPS):
        x = (level[:, None] + slope * mean) / spread
        chance = (mass * special.ndtr(x)).sum(axis=1).clip(1e-300, 1 - 1e-16)
        level += (target - special.ndtri(chance)) * usual
    price = np.exp(variance / 2 - mean) * special.ndtr(x - slope * variance / spread)
    return level, 1 - (mass * price).sum(axis=1) / chance


@kernel
def _sample(
    seed: np.uint64,
    members: np.ndarray,
    starts: np.ndarray,
    terms: np.ndarray,
    falls: np.ndarray,
    slope: np.float32,
    gone: np.ndarray,
    stride: int,
    loss_scale: np.float32,
    count_bits: int,
    work: tuple[np.ndarray, np.ndarray, np.ndarray],
    paths: np.ndarray,
    totals: np.ndarray,
) -> None:
    words, halves, hits = work
    for scenario in range(falls.shape[1]):
        fill(mix(seed + u64(scenario) * GOLDEN), len(halves), words)
        own = gone[scenario * stride :]
        for month in range(len(falls)):
            first, count = starts[month], starts[month + 1] - starts[month]
            if not count:
                continue
            level, reaches, draws = terms[0, first:], terms[1, first:], halves[first:]
            shift, fall = slope * falls[month, scenario], -np.expm1(-falls[month, scenario])
            for i in range(count):
                tail = normal_tail(level[i] + shift)[0]
                chance = tail if level[i] + shift < f32(0) else f32(1) - tail
                hits[i] = f32(uniform(draws[i]) < chance * reaches[i])
            loss = amount = np.int64(0)
            for i in range(u64(first), u64(first + count)):
                loan, exposure = u64(members[i]), terms[2, i]
                hit = np.int64(hits[i - u64(first)]) & ~np.int64(
                    own[loan >> u64(6)] >> loan % u64(64)
                )
                loss += hit * np.int64(exposure * (terms[3, i] + terms[4, i] * fall) * loss_scale)
                amount += hit * ((np.int64(exposure + f32(0.5)) << count_bits) + 1)
            paths[scenario, month, 0] += loss
            paths[scenario, month, 1] += amount
            totals[scenario, int(month >= YEAR)] += loss
