"""Fitted and forecast rates with their bands, and the score cut-offs that follow from them."""

import numpy as np
import pandas as pd
from scipy import special

from lossbook.core.months import month_dates
from lossbook.emv._levels import MISSING, level_of
from lossbook.emv._links import NODES, WEIGHTS, Floats, Ints
from lossbook.emv._macro import MacroModel
from lossbook.emv._model import Z95, Estimate, Smoothed
from lossbook.emv._paths import Coefficients
from lossbook.emv._scenarios import Outlook


def _count_band(mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """The central 95% of a Poisson count whose own mean is gamma distributed."""
    size = np.minimum(mean**2 / np.maximum(variance, 1e-200), 1e7)
    low, high = (special.nbdtrik(level, size, size / (size + mean)) for level in (0.025, 0.975))
    return np.ceil(low - 1e-9).clip(0), np.ceil(high - 1e-9).clip(0)


def monthly_rates(smoothed: Smoothed, macro: MacroModel | None) -> pd.DataFrame:
    """Actual and fitted rates. A band is for the actual rate, so it includes sampling noise."""
    estimate, months = smoothed.estimate, smoothed.exogenous.months
    regression, code = estimate.regression, estimate.regression.codes[0]
    link, levels = regression.link, estimate.levels["e"]
    effect = estimate.beta[estimate.block("e")]
    neutral = regression.predictor(estimate.beta) - effect[code]

    def count(shock: Floats) -> Floats:
        return np.asarray(np.bincount(code, regression.at_risk * link.rate(neutral + shock[code])))

    def band(name: str, centre: Floats, sigma: float) -> dict[str, Floats]:
        counts = np.array([count(centre + sigma * node) for node in NODES])
        mean = WEIGHTS @ counts
        low, high = _count_band(mean, WEIGHTS @ (counts - mean) ** 2)
        columns = {name: mean, f"{name}_low": low, f"{name}_high": high}
        return {key: np.minimum(value / levels.at_risk, 1) for key, value in columns.items()}

    explained = np.full(len(months), np.nan)
    if macro:
        explained[np.isin(months, macro.seen.months)] = (
            macro.intercept + macro.design @ macro.coefficients
        )
    return pd.DataFrame(
        {
            "month": month_dates(months),
            "at_risk": levels.at_risk.astype(np.int64),
            "events": levels.events.astype(np.int64),
            "actual": levels.events / levels.at_risk,
            "fitted": count(effect) / levels.at_risk,
            **band("ttc", np.zeros(len(months)), smoothed.cycle.sigma),
            **band("pit", explained, macro.residual.sigma if macro else 0.0),
            "exogenous": effect,
            "exogenous_explained": explained,
        }
    )


def forecast_rates(
    estimate: Estimate, loans: pd.DataFrame, now: int, outlook: Outlook
) -> dict[str, Floats]:
    """The monthly default rate of a book that keeps today's mix of ages and application scores.

    The band is for the underlying rate: it holds the economy and the model's estimation error.
    """
    mix = loans.groupby(["age", "application_band"]).size().reset_index(name="loans")
    age, share = mix["age"].to_numpy(), mix["loans"].to_numpy() / len(loans)
    values = {"m": age + 1, "v": now - age, "a": mix["application_band"].to_numpy()}
    design = np.zeros((len(mix), len(estimate.beta)))
    design[:, 0] = 1
    for letter in estimate.levels.keys() - {"e"}:
        level = level_of(estimate.levels[letter].first, values[letter], letter == "a")
        design[np.arange(len(mix)), estimate.block(letter).start + level] = 1
    link, neutral = estimate.regression.link, design @ estimate.beta
    gradient = np.average(design, axis=0, weights=share * link.slope(neutral))
    error = gradient @ estimate.covariance @ gradient + outlook.estimation
    eta, reach = neutral[:, None] + outlook.mean, Z95 * np.sqrt(outlook.variance + error)
    return {
        "rate": share @ link.mean_rate(eta, np.sqrt(outlook.variance)),
        "rate_low": share @ link.rate(eta - reach),
        "rate_high": share @ link.rate(eta + reach),
    }


class ScoreLine:
    """First-year PD against the application score, from a line through the bands' effects."""

    def __init__(self, model: Coefficients, bands: pd.DataFrame, vintage: int) -> None:
        bands = bands[bands["band"] != MISSING]
        band: Ints = bands["band"].to_numpy()
        effect = model.at_origination(np.full(len(band), vintage), band)
        self._line = np.polyfit(bands["mean_score"], effect, 1, w=np.sqrt(bands["loans"]))
        self._model = model
        lowest, highest = bands["lowest_score"].min(), bands["highest_score"].max()
        self.scores = np.linspace(lowest, highest, 101)
        if self._line[0] < 0:
            self.scores = self.scores[::-1]
        self._edges = np.append(bands["lowest_score"], highest)
        self._below = np.append(0, bands["loans"].cumsum()) / bands["loans"].sum()

    def riskiest(self, share: float) -> Floats:
        """The score that this share of the book's loans are riskier than."""
        return np.interp([share if self._line[0] < 0 else 1 - share], self._below, self._edges)

    def first_year_pd(self, scores: Floats, mean: Floats, variance: Floats) -> Floats:
        eta = np.polyval(self._line, scores)[:, None] + self._model.effect("m", np.arange(1, 13))
        hazard = self._model.link.mean_rate(eta + mean, np.sqrt(variance))
        return 1 - np.prod(1 - hazard, axis=1)

    def cutoffs(self, outlook: Outlook, target: float, months: int) -> Floats:
        """The score whose first-year PD is `target`, for a loan written in each month ahead.

        It is missing where no score in the book's range has that PD.
        """
        found = []
        for start in range(1, months + 1):
            year = slice(start, start + 12)
            pds = self.first_year_pd(self.scores, outlook.mean[year], outlook.variance[year])
            found.append(np.interp(target, pds, self.scores, left=np.nan, right=np.nan))
        return np.array(found)
