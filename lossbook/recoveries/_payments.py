"""What a debtor pays in a paying month.

The log of a payment is the drivers' effect, plus the debtor's own level, plus monthly noise. A
payment may instead be a lump sum that clears the debt.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.special import ndtr

_BANDS = 4


@dataclass(frozen=True, eq=False)
class LogNormal:
    """A regression with a random level for each debtor. The intercept comes first."""

    coefficients: np.ndarray
    covariance: np.ndarray
    debtor_variance: float
    monthly_variance: float

    def centre(self, x: np.ndarray) -> np.ndarray:
        return self.coefficients[0] + x @ self.coefficients[1:]

    @property
    def correction(self) -> float:
        """The log of the mean payment, less the mean of its log."""
        return (self.debtor_variance + self.monthly_variance) / 2

    def update(
        self, centre: np.ndarray, count: np.ndarray, log_paid: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of each debtor's level, given `count` payments made."""
        gain = self.debtor_variance / (self.monthly_variance + count * self.debtor_variance)
        return centre + gain * (log_paid - count * centre), gain * self.monthly_variance


def fit_log_normal(owner: np.ndarray, x: np.ndarray, payment: np.ndarray) -> LogNormal:
    """Maximum likelihood, profiled over the ratio of the two variances."""
    from scipy.optimize import minimize_scalar  # Slow to import, and only a fit needs it.

    _, group, count = np.unique(owner, return_inverse=True, return_counts=True)
    data = np.column_stack([np.ones(len(owner)), x, np.log(payment)])
    means = np.column_stack([np.bincount(group, column) for column in data.T]) / count[:, None]
    within = (data - means[group]).T @ (data - means[group])
    ridge = np.diag([0.0, *np.full(x.shape[1], 1e-6)])

    def solve(log_ratio: float) -> tuple[float, np.ndarray, np.ndarray, float]:
        inflation = 1 + count * np.exp(log_ratio)
        moments = within + (means.T * (count / inflation)) @ means
        inverse = np.linalg.inv(moments[:-1, :-1] + ridge)
        beta = inverse @ moments[:-1, -1]
        variance = max((moments[-1, -1] - beta @ moments[:-1, -1]) / len(owner), 1e-12)
        return len(owner) * np.log(variance) + np.log(inflation).sum(), beta, inverse, variance

    ratio = minimize_scalar(lambda r: solve(r)[0], bounds=(-7, 9), method="bounded").x
    _, beta, inverse, variance = solve(ratio)
    return LogNormal(beta, variance * inverse, variance * np.exp(ratio), variance)


class SegmentTree:
    """Mean monthly payment by each column in turn. A thin segment takes its parent's mean."""

    def __init__(
        self, payers: pd.DataFrame, columns: Sequence[str], paid: np.ndarray, fewest: int
    ) -> None:
        self._columns = [name for name in columns if payers[name].nunique() > 1]
        self._cuts = {
            name: np.unique(payers[name].astype(float).quantile(np.arange(1, _BANDS) / _BANDS))
            for name in self._columns
            if pd.api.types.is_numeric_dtype(payers[name]) and payers[name].nunique() > _BANDS
        }
        rows: dict[str, tuple[int, int, float, float]] = {}
        parents = np.full(len(payers), "", object)
        for depth, path in enumerate(self._paths(payers)):
            groups = pd.DataFrame({"paid": paid, "parent": parents}).groupby(path)
            found = groups.agg(n=("paid", "size"), mean=("paid", "mean"), up=("parent", "first"))
            for name, debtors, mean, parent in found.itertuples():
                used = mean if debtors >= fewest or depth == 0 else rows[parent][3]
                rows[name] = (depth, debtors, mean, used)
            parents = path
        self.table = pd.DataFrame(
            [(name, *rows[name]) for name in sorted(rows, key=lambda n: n.replace("up to", "."))],
            columns=["segment", "depth", "debtors", "mean_payment", "payment"],
        ).assign(from_parent=lambda table: (table["debtors"] < fewest) & (table["depth"] > 0))

    def _paths(self, debts: pd.DataFrame) -> list[np.ndarray]:
        paths = [np.full(len(debts), "all", object)]
        for name in self._columns:
            if name in self._cuts:
                cuts = [
                    f"{cut:,.0f}" if abs(cut) >= 100 else f"{cut:.4g}" for cut in self._cuts[name]
                ]
                bands = [f"over {a} to {b}" for a, b in pairwise(cuts)]
                names = np.array([f"up to {cuts[0]}", *bands, f"over {cuts[-1]}"], object)
                label = names[np.searchsorted(self._cuts[name], debts[name].astype(float))]
            else:
                label = debts[name].astype(str).to_numpy(object)
            paths.append(paths[-1] + f" / {name} " + np.where(debts[name].isna(), "missing", label))
        return paths

    def predict(self, debts: pd.DataFrame) -> np.ndarray:
        payment = self.table.set_index("segment")["payment"]
        result = np.full(len(debts), np.nan)
        for path in self._paths(debts):
            found = payment.reindex(path).to_numpy()
            result = np.where(np.isnan(found), result, found)
        return result


def run_off(
    balance: np.ndarray,
    level: np.ndarray,
    level_variance: np.ndarray,
    monthly_variance: float,
    lump_sum: np.ndarray,
    payments: int,
) -> tuple[np.ndarray, np.ndarray]:
    """After 0 to `payments` more payments: the expected balance, and the chance that any is left.

    The sum of n payments is taken as log-normal with the right mean and variance, which makes the
    balance left the value of a put. It falls from today's balance and never passes zero, and that
    is what caps the forecast at the debt.
    """
    n = np.arange(1, payments + 1)
    variance = level_variance[:, None] + np.log1p(np.expm1(monthly_variance) / n)
    mean = n * np.exp(level + (level_variance + monthly_variance) / 2)[:, None]
    spread, owed = np.sqrt(variance), balance[:, None]
    z = np.log(owed / mean) / spread + spread / 2
    no_lump_sum, short = np.exp(np.log1p(-lump_sum)[:, None] * n), ndtr(z)
    left = no_lump_sum * np.maximum(owed * short - mean * ndtr(z - spread), 0)
    return (
        np.minimum.accumulate(np.hstack([owed, left]), axis=1),
        np.minimum.accumulate(np.hstack([np.ones_like(owed), no_lump_sum * short]), axis=1),
    )
