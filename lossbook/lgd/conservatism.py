"""The mean LGD, and the margin and downturn factor that capital adds to it."""

import numpy as np
import pandas as pd

from lossbook.core.model import Findings
from lossbook.core.regression import Floats
from lossbook.lgd._settings import LgdSettings

REPLICATES = 1000
MIN_PERIOD_DEFAULTS = 20
MIN_PERIODS = 3


def bootstrap_means(lgd: Floats, exposure: Floats, seed: int) -> Floats:
    """Exposure-weighted mean LGDs of samples drawn with replacement."""
    rng, loss, n = np.random.default_rng(seed), lgd * exposure, len(lgd)
    means = np.empty(REPLICATES)
    for i in range(REPLICATES):
        drawn = rng.integers(n, size=n)
        means[i] = loss.take(drawn).sum() / exposure.take(drawn).sum()
    return means


def by_period(workouts: pd.DataFrame, months: int) -> pd.DataFrame:
    """Mean LGDs by period of default. Twelve-month periods are calendar years."""
    index = workouts["default_month"].to_numpy().astype("datetime64[M]").astype(int)
    exposure = workouts["exposure"].to_numpy()
    rows = pd.DataFrame(
        {
            "period": (index // months * months).astype("datetime64[M]").astype("datetime64[s]"),
            "defaults": 1,
            "open_workouts": ~workouts["closed"].to_numpy(),
            "exposure": exposure,
            "realised_lgd": exposure * workouts["realised_lgd"].to_numpy(),
            "completed_lgd": exposure * workouts["completed_lgd"].to_numpy(),
            "cure_rate": workouts["cure_probability"].to_numpy(),
        }
    )
    periods = rows.groupby("period", as_index=False).sum()
    for name in ("realised_lgd", "completed_lgd"):
        periods[name] /= periods["exposure"]
    periods["cure_rate"] /= periods["defaults"]
    # One spread within periods serves them all, since a thin period's own is mostly noise.
    period, squares = rows.groupby("period").ngroup().to_numpy(), exposure**2
    gaps = workouts["completed_lgd"].to_numpy() - periods["completed_lgd"].to_numpy()[period]
    within = squares @ gaps**2 / squares.sum() * len(gaps) / max(len(gaps) - len(periods), 1)
    periods["standard_error"] = np.sqrt(within * np.bincount(period, squares)) / periods["exposure"]
    return periods


def downturn_factor(periods: pd.DataFrame, months: int, mean: float) -> float | None:
    """The worst two consecutive periods over the mean, at least 1. None with too few periods.

    Each pair is first drawn towards the mean, by the share of the periods' spread that sampling
    noise explains (DerSimonian and Laird's estimate). The worst of several is high by chance alone.
    """
    solid = periods[periods["defaults"] >= MIN_PERIOD_DEFAULTS]
    start = solid["period"].to_numpy().astype("datetime64[M]").astype(int)
    consecutive = np.diff(start) == months
    if len(solid) < MIN_PERIODS or not consecutive.any() or mean <= 0:
        return None
    lgd, noise = solid["completed_lgd"].to_numpy(), solid["standard_error"].to_numpy() ** 2 + 1e-12
    weight = 1 / noise
    excess = weight @ (lgd - np.average(lgd, weights=weight)) ** 2 - (len(lgd) - 1)
    # Chance gives the excess a standard deviation of this much, which is not counted as real.
    real = max(excess - np.sqrt(2 * (len(lgd) - 1)), 0) / (
        weight.sum() - weight @ weight / weight.sum()
    )
    rises = ((lgd[:-1] + lgd[1:]) / 2 - mean) * real / (real + (noise[:-1] + noise[1:]) / 4)
    return 1 + max(float(rises[consecutive].max()), 0) / mean


def distribution(workouts: pd.DataFrame) -> pd.DataFrame:
    """Shares of defaults and exposure by tenth of completed LGD. The end bands hold the tails."""
    band = np.clip(workouts["completed_lgd"].to_numpy() * 10, 0, 9).astype(int)
    exposure = workouts["exposure"].to_numpy()
    return pd.DataFrame(
        {
            "low": np.arange(10) / 10,
            "high": np.arange(1, 11) / 10,
            "share_of_defaults": np.bincount(band, minlength=10) / len(band),
            "share_of_exposure": np.bincount(band, exposure, 10) / exposure.sum(),
        }
    )


def book_lgd(
    workouts: pd.DataFrame, curve: pd.DataFrame, expected_exposure: float, settings: LgdSettings
) -> Findings:
    """`curve` is `lgd_recovery_curve`, and `expected_exposure` is PD × balance over the tape."""
    workouts, months = workouts[workouts["excluded"].isna()], settings.downturn_period_months
    followed = int(curve["months_in_default"].max())
    exposure, lgd = workouts["exposure"].to_numpy(), workouts["completed_lgd"].to_numpy()
    mean = float(np.average(lgd, weights=exposure))
    means = bootstrap_means(lgd, exposure, settings.seed)
    low, upper, high = np.quantile(means, [0.025, 0.95, 0.975])
    periods = by_period(workouts, months)
    downturn = downturn_factor(periods, months, mean)
    recovered = (exposure * (1 - workouts["realised_lgd"])).sum()
    sales = workouts["sales"].sum()
    lost = workouts[workouts["outcome"].isin(["written_off", "debt_sold"])]
    booked = (lost["exposure"] - lost["net_cash"]).sum()
    figures = {
        "defaults": len(lgd),
        "open_workouts": int((~workouts["closed"]).sum()),
        "exposure": exposure.sum(),
        "mean_lgd": mean,
        "mean_low": low,
        "mean_high": high,
        "mean_unweighted": lgd.mean(),
        "mean_to_date": 1 - recovered / exposure.sum(),
        "cure_rate": workouts["cure_probability"].mean(),
        # A tape that shows no sales may book them as payments, so all is taken to be the vehicle.
        "sale_share": min(sales / recovered, 1.0) if min(sales, recovered) > 0 else 1.0,
        "margin": max(upper / mean, 1.0) if mean > 0 else 1.0,
        "downturn_factor": downturn or 1.0,
        "downturn_measured": downturn is not None,
        "implied_historical_lgd": booked / expected_exposure if expected_exposure > 0 else np.nan,
        "months_followed": followed,
    }
    found = Findings({"lgd_parameters": pd.DataFrame([figures]), "lgd_periods": periods})
    found.tables["lgd_distribution"] = distribution(workouts)
    if len(lgd) < MIN_PERIOD_DEFAULTS:
        found.note(
            "warning",
            f"The LGD rests on {len(lgd):,} defaults, too few to rely on. [assumptions] lgd sets a "
            "value from a wider experience.",
        )
    if downturn is None:
        found.note(
            "fallback",
            f"The downturn factor is 1, because measuring it takes {MIN_PERIODS} periods of "
            f"{months} months with {MIN_PERIOD_DEFAULTS} defaults each.",
        )
    found.check(
        "workouts_seen_for_a_year",
        followed >= 12 or workouts["closed"].all(),
        f"Workouts have been followed to month {followed} after default, and no recovery is "
        "assumed after that.",
        months=followed,
    )
    found.check("mean_lgd_is_plausible", 0 <= mean <= 1, f"The mean LGD is {mean:.1%}.", mean=mean)
    return found
