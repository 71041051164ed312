"""One-year capital: large-portfolio loss laws, Basel's formula, and aggregation over portfolios."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import interpolate, special

from lossbook.emv._links import CLOGLOG, NODES, PROBIT, WEIGHTS, Floats
from lossbook.errors import InputError
from lossbook.securitisation import _vasicek as vasicek

BASEL_LEVEL = 0.999
DRAWS = 400_000


def basel_correlation(pd: ArrayLike) -> Floats:
    """The asset correlation that Basel prescribes for other retail exposures."""
    share = np.expm1(-35 * np.asarray(pd, float)) / np.expm1(-35)
    return 0.03 * share + 0.16 * (1 - share)


def irb_risk_weight(pd: ArrayLike, lgd: ArrayLike) -> Floats:
    """Basel's risk weight for other retail exposures not in default, as a fraction of exposure.

    No floor or scaling factor is applied.
    """
    pd, lgd = np.asarray(pd, float), np.asarray(lgd, float)
    if not (np.all((pd >= 0) & (pd <= 1)) and np.all(lgd >= 0)):
        raise InputError("PD must be a fraction from 0 to 1, and LGD must not be negative.")
    return 12.5 * lgd * (vasicek.vasicek_quantile(pd, basel_correlation(pd), BASEL_LEVEL) - pd)


def log_log_normal_quantile(pd: Floats, sigma: float, level: float) -> Floats:
    """A quantile of 1 − exp(−exp(μ + σZ)), with μ such that its mean is `pd`."""
    grid = np.linspace(-32, 3, 3501)
    means = CLOGLOG.rate(grid[:, None] + sigma * NODES) @ WEIGHTS
    mu = np.interp(np.log(np.maximum(pd, 1e-300)), np.log(means), grid)
    return CLOGLOG.rate(mu + sigma * special.ndtri(level))


@dataclass(frozen=True)
class Portfolio:
    """Loans' one-year PDs, their losses if they default, and σ of the probit-scale shock."""

    name: str
    pd: Floats
    severity: Floats
    sigma: Floats | float

    def _predictor(self) -> Floats:
        return special.ndtri(np.clip(self.pd, 1e-15, 1 - 1e-15)) * np.sqrt(1 + self.sigma**2)

    def slope(self) -> float:
        """The change in loss for a unit shock, at no shock."""
        return float(np.sum(self.severity * PROBIT.slope(self._predictor()) * self.sigma))

    def loss(self, shocks: Floats) -> Floats:
        eta, sigma = np.broadcast_arrays(self._predictor(), self.sigma)
        # Loans of nearly equal PD are priced together, at their weighted mean.
        group = np.unique(np.rint(eta * 200), return_inverse=True)[1]
        weight = np.bincount(group, self.severity)
        eta, sigma = (
            np.bincount(group, self.severity * value) / np.maximum(weight, 1e-300)
            for value in (eta, sigma)
        )
        return special.ndtr(eta + np.outer(shocks, sigma)) @ weight


def aggregate(portfolios: Sequence[Portfolio], correlation: Floats, level: float) -> pd.DataFrame:
    """Each portfolio's capital alone, and its share of the whole's.

    The `normal_` columns linearise each loss in its shock, which makes the total normal. The others
    keep each loss's own law, and simulate the total. Contributions add up to the whole's capital.
    """
    z = special.ndtri(level)
    expected = np.array([np.sum(part.pd * part.severity) for part in portfolios])
    slopes = np.array([part.slope() for part in portfolios])
    spread = np.sqrt(slopes @ correlation @ slopes)
    direction = correlation @ slopes / spread if spread > 0 else np.zeros(len(slopes))

    # Along the direction that moves the total, shocks are stratified about the quantile and
    # weighted back, so that most draws fall where they matter.
    values, vectors = np.linalg.eigh(correlation - np.outer(direction, direction))
    draws = max(DRAWS // len(portfolios), 20_000)
    strata = special.ndtri((np.arange(draws) + 0.5) / draws)
    along = 0.7 * z + 1.4 * strata
    weight = 1.4 * np.exp((strata**2 - along**2) / 2) / draws
    across = np.random.default_rng(0).standard_normal((draws, len(portfolios)))
    shocks = np.outer(along, direction) + across @ (vectors * np.sqrt(values.clip(0))).T
    grid = np.linspace(-6, 6, 241)
    # Straight lines between grid points would overstate a convex loss.
    laws = [interpolate.CubicSpline(grid, part.loss(grid)) for part in portfolios]
    losses = np.column_stack([law(shocks[:, k].clip(-6, 6)) for k, law in enumerate(laws)])
    order = np.argsort(-losses.sum(axis=1), kind="stable")
    losses, weight = losses[order], weight[order]
    beyond = (np.cumsum(weight) - weight / 2) / (1 - level)
    total = float(np.interp(1, beyond, losses.sum(axis=1)))
    window = slice(*np.searchsorted(beyond, [0.75, 1.25]) + np.array([0, 1]))
    near = np.average(losses[window], axis=0, weights=weight[window])
    return pd.DataFrame(
        {
            "portfolio": [part.name for part in portfolios],
            "expected_loss": expected,
            "standalone": [part.loss(np.array([z]))[0] for part in portfolios] - expected,
            "contribution": near * (total / near.sum() if total > 0 else 0) - expected,
            "normal_standalone": z * slopes,
            "normal_contribution": z * slopes * direction,
        }
    )
