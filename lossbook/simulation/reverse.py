"""The reverse stress test: the mildest path of default rates that takes the loss to an amount."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import optimize
from threadpoolctl import threadpool_limits

from lossbook.simulation._chunks import seasoned_curves
from lossbook.simulation._copula import hazards_of
from lossbook.simulation._dependence import Cycle
from lossbook.simulation._expectation import event_exposures
from lossbook.simulation._pool import Pool
from lossbook.simulation._result import Simulation

_LOANS = 2000
_TURNS = 3
_FURTHEST = 30  # standard deviations


class _Response:
    """A sample of the pool's expected loss, given a multiplier on each month's default rate."""

    def __init__(self, pool: Pool) -> None:
        cohort, curves = seasoned_curves(pool, np.arange(len(pool)))
        self.default, vt = hazards_of(curves).transpose(0, 2, 1)[:, cohort]
        reached = 1 - curves[1, cohort, :-1]
        if not pool._settles_apart:
            reached = reached * (1 - curves[2, cohort, :-1])
        exposure = event_exposures(pool)
        self.on_default = reached * exposure[0] * pool._lgd
        self.otherwise = reached * vt * exposure[1] * pool._lgvt
        if pool._hand_backs.size:
            untouched = 1 - curves[1, cohort, -1]
            self.otherwise[:, -1] += untouched * pool._hand_backs[:, 1:].prod(axis=1)

    def loss(self, logs: np.ndarray) -> tuple[float, np.ndarray]:
        """The loss, and its slope in the logarithm of each month's multiplier."""
        hazard = np.minimum(self.default * np.exp(logs), 1 - 1e-9)
        after = np.cumprod(1 - hazard, axis=1)
        lost, other = after * hazard / (1 - hazard) * self.on_default, after * self.otherwise
        # A default this month takes away this month's other losses, and all later ones.
        forgone = (lost + other)[:, ::-1].cumsum(axis=1)[:, ::-1] - lost
        return (lost + other).sum(), (lost - forgone * hazard / (1 - hazard)).sum(axis=0)


@threadpool_limits.wrap(limits=1)  # Threaded linear algebra rounds differently.
def reverse_stress(result: Simulation, cycle: Cycle, targets: Mapping[str, float]) -> pd.DataFrame:
    """For each named amount of total loss, the multiplier in each month, and the chance of worse.

    Mildest means fewest standard deviations of the cycle. The multipliers are 1 for an amount that
    is expected anyway, and missing for one that no path reaches.
    """
    pool, process = result.pool, cycle.processes[0]
    months, response = pool.horizon, _Response(pool._sample(_LOANS))
    laws = (process.loadings(law, months)["default"] for law in range(len(process.weights)))
    covariance = np.average([each @ each.T for each in laws], axis=0, weights=process.weights)
    expected = result.expected.by_month.filter(like="_loss").to_numpy().sum()
    scale = response.loss(np.zeros(months))[0] / (expected or 1)
    law, parts = result._distribution("total_loss", None), []
    for name, amount in targets.items():
        logs = np.zeros(months)
        if amount > expected:
            logs = _mildest(response, covariance, amount * scale)
        columns = {"target": name, "amount": amount}
        columns["probability"] = min(law.weight[law.values > amount].sum(), 1.0)
        path = {"months_ahead": np.arange(1, months + 1), "default_multiplier": np.exp(logs)}
        parts.append(pd.DataFrame(columns | path))
    return pd.concat(parts, ignore_index=True)


def _mildest(response: _Response, covariance: np.ndarray, amount: float) -> np.ndarray:
    """Go along the cycle's likeliest direction until the loss is met, then aim again from there."""
    logs = np.zeros(len(covariance))

    def short(distance: float, along: np.ndarray) -> float:
        return response.loss(distance * along)[0] - amount

    for turn in range(_TURNS):
        slope = response.loss(logs)[1].clip(0)
        along = covariance @ slope / (np.sqrt(slope @ covariance @ slope) or 1)
        if not short(0, along) < 0 < short(_FURTHEST, along):
            return logs if turn else logs * np.nan
        logs = along * optimize.brentq(short, 0, _FURTHEST, (along,), xtol=1e-3)
    return logs
