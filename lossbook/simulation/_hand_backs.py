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
    exp,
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
_TILE = 512  # scenarios at a time. The random streams follow it


class Prices(NamedTuple):
    """The fall in the logarithm of prices."""

    fall: np.ndarray  # (month, scenario)
    mean: np.ndarray  # (month, node), among the scenarios of each of a cycle's nodes, or of all
    variance: np.ndarray

    @classmethod
    def of(cls, fall: np.ndarray, weight: np.ndarray, groups: list[np.ndarray]) -> "Prices":
        parts = [(fall[:, rows].astype(float), weight[rows]) for rows in groups]
        mean, square = (
            np.transpose([np.average(x**power, axis=1, weights=w) for x, w in parts])
            for power in (1, 2)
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
    scenarios, stride = prices.fall.shape[1], (len(rows) + 63) // 64
    words = np.zeros(_TILE // 2, u64)
    _sample(
        seed,
        members.astype(np.uint32),
        np.searchsorted(month, np.arange(pool.horizon + 1)),
        terms,
        prices.fall,
        f32(slope),
        gone[: scenarios * stride].reshape(scenarios, stride),
        f32(units[0] / units[1]),
        units[2],
        (words, words.view(np.uint32), np.zeros((2, _TILE), f32), np.zeros((2, _TILE), np.int64)),
        np.zeros((stride, _TILE), u64),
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
    loss_scale: np.float32,
    count_bits: int,
    work: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    ended: np.ndarray,
    paths: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Few of a chunk's loans mature in any one month, so the inner loops are over scenarios."""
    words, draws, floats, sums = work
    hits, fall, losses, amounts = floats[0], floats[1], sums[0], sums[1]
    for start in range(0, falls.shape[1] if len(members) else 0, _TILE):
        size = min(_TILE, falls.shape[1] - start)
        for i in range(size):
            for word in range(len(ended)):
                ended[word, i] = gone[start + i, word]
        for month in range(len(falls)):
            if starts[month] == starts[month + 1]:
                continue
            logs = falls[month, start:]
            for i in range(size):
                fall[i], losses[i], amounts[i] = f32(1) - exp(-logs[i]), 0, 0
            for member in range(starts[month], starts[month + 1]):
                level, reaches, exposure = terms[0, member], terms[1, member], terms[2, member]
                severity, give, loan = terms[3, member], terms[4, member], u64(members[member])
                fill(mix(seed + u64(start * len(members) + member) * GOLDEN), _TILE, words)
                for i in range(size):
                    x = level + slope * logs[i]
                    tail = normal_tail(x)[0]
                    hits[i] = uniform(draws[i]) < (tail if x < f32(0) else f32(1) - tail) * reaches
                own, bit = ended[loan >> u64(6)], loan & u64(63)
                amount = (np.int64(exposure + f32(0.5)) << count_bits) + 1
                for i in range(size):
                    hit = -(np.int64(hits[i] > 0) & ~np.int64(own[i] >> bit))
                    losses[i] += hit & np.int64(exposure * (severity + give * fall[i]) * loss_scale)
                    amounts[i] += hit & amount
            for i in range(size):
                paths[start + i, month, 0] += losses[i]
                paths[start + i, month, 1] += amounts[i]
                totals[start + i, int(month >= YEAR)] += losses[i]
