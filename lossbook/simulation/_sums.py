"""The integer sums that samplers add to, and their units."""

from dataclasses import dataclass

import numpy as np

from lossbook.simulation._dependence import Dependence
from lossbook.simulation._pool import Pool


@dataclass(frozen=True)
class Units:
    """Money is summed in whole units, powers of two as small as 64 bits allow."""

    loss: float
    exposure: float
    count_bits: int  # the count of events lies in the low bits of their exposure

    @classmethod
    def of(cls, pool: Pool, dependence: Dependence) -> "Units":
        most = max(pool.balance.sum() + pool._schedules.max(axis=1).sum(), 1e-6)
        most += pool._hand_backs[:, 3:4].sum()
        if pool._profile is not None:
            most *= 1 + pool._apr.max() / 12 * pool._profile[..., 1].max()
        severity = max(1, -pool._lgd.min(), pool._lgd.max(), np.abs(pool._lgvt).max())
        severity += np.abs(pool._hand_backs[:, 4:]).max(initial=0)
        severity = (severity + 20 * dependence.lgd_volatility) * (
            1024 if dependence.cycle or pool._prices else 1
        )
        bits = len(pool).bit_length()
        loss = 2.0 ** (int(np.frexp(most * severity)[1]) - 61)
        return cls(loss, 2.0 ** (int(np.frexp(most)[1]) + bits - 61), bits)


@dataclass
class Sums:
    """What some chunks add to the result."""

    paths: np.ndarray  # (scenario, event, month, [loss, exposure and count])
    segments: dict[int, np.ndarray]  # each one's loss by (scenario, event, [first year, later])
    means: dict[int, tuple[np.ndarray, np.ndarray]]  # the expectations of each chunk

    def add(self, other: "Sums") -> "Sums":
        self.paths += other.paths
        for segment, losses in other.segments.items():
            self.segments[segment] = self.segments.get(segment, 0) + losses
        self.means |= other.means
        return self
