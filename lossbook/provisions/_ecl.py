"""IFRS 9 stages and expected credit losses of performing loans."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from lossbook.emv._links import Floats, Ints
from lossbook.provisions._forecast import Forecast
from lossbook.provisions._settings import ProvisionSettings
from lossbook.simulation import Pool
from lossbook.simulation._chunks import seasoned_curves
from lossbook.simulation._expectation import event_exposures
from lossbook.simulation._stress import lgvt_after_fall

YEAR = 12
CHUNK_CELLS = 150_000
# From a fall in vehicle values to each loan's LGD by month of default.
Lgd = Callable[[float], np.ndarray]


def _by_horizon(first: Floats, second: Floats) -> Floats:
    """Sums of products over the first year and over life: (2, loans)."""
    year = np.einsum("nt,nt->n", first[:, :YEAR], second[:, :YEAR])
    return np.array([year, year + np.einsum("nt,nt->n", first[:, YEAR:], second[:, YEAR:])])


def _measure(pool: Pool, forecast: Forecast, lgd_after: Lgd, rows: Ints) -> dict[str, Floats]:
    """Every quantity for the loans in `rows`, over the first year and over life."""
    chunk, path = pool.select(rows), forecast.path[rows]
    months = min(int(chunk._instalments.max()), pool.horizon)
    cohort, (_, cum_vt, cum_settled) = seasoned_curves(chunk, np.arange(len(rows)))
    ahead = np.arange(1, months + 1)
    running = ahead <= chunk._instalments[:, None]
    # A loan can default in a month only if it has closed in none of the months before.
    unsettled = 1 - cum_settled[:, :months]
    open_ = (unsettled * (1 - cum_vt[:, :months]))[cohort] * running
    terminating = (unsettled * np.diff(cum_vt)[:, :months])[cohort]
    default_exposure, vt_exposure = event_exposures(chunk)[..., :months]
    discount = np.exp(-np.log1p(chunk._apr / 12)[:, None] * ahead)
    at_stake, vt_at_stake = open_ * default_exposure, terminating * vt_exposure * discount

    def defaulting(cum_pd: Floats) -> Floats:
        return np.diff(cum_pd[path, : months + 1])

    found = {
        "pd_blended": _by_horizon(open_, defaulting(forecast.blended)),
        "pd_origination": _by_horizon(open_, defaulting(forecast.at_origination)),
    }
    for name, economy in [("neutral", forecast.neutral), *enumerate(forecast.scenarios)]:
        cum_pd = economy.cum_pd[path, : months + 1]
        chance = np.diff(cum_pd)
        exposed = chance * at_stake
        lgd = lgd_after(economy.fall)[rows, :months]
        lgvt = lgvt_after_fall(chunk._lgvt, economy.fall)
        found[f"pd_{name}"] = _by_horizon(open_, chance)
        found[f"exposure_{name}"] = np.array([exposed[:, :YEAR].sum(axis=1), exposed.sum(axis=1)])
        found[f"undiscounted_{name}"] = _by_horizon(exposed, lgd)
        found[f"ecl_{name}"] = _by_horizon(exposed * discount, lgd)
        found[f"vt_{name}"] = _by_horizon(vt_at_stake, 1 - cum_pd[:, 1:]) * lgvt
    return found


def stages(
    pd_now: Floats, pd_origination: Floats, days_past_due: Floats, settings: ProvisionSettings
) -> tuple[Ints, np.ndarray]:
    """Stage 1 or 2, and the reason for it."""
    late = days_past_due >= settings.backstop_days
    riskier = (pd_now >= settings.stage_2_ratio * pd_origination) & (
        pd_now - pd_origination > settings.stage_2_min_rise
    )
    reason = np.select([late, riskier], ["past_due", "pd_rise"], "performing")
    return 1 + (late | riskier).astype(np.int64), reason


def provide(
    pool: Pool, forecast: Forecast, lgd: Lgd, days_past_due: Floats, settings: ProvisionSettings
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A row for each loan, and one for each scenario."""
    found: dict[str, Floats] = {}
    # Loans of like remaining term go together, so that no chunk works on months beyond their end.
    order = np.argsort(pool._instalments, kind="stable")
    for rows in np.array_split(order, -(-len(pool) * pool.horizon // CHUNK_CELLS)):
        for name, values in _measure(pool, forecast, lgd, rows).items():
            found.setdefault(name, np.zeros((2, len(pool))))[:, rows] = values

    def weighted(name: str) -> Floats:
        parts = [each.weight * found[f"{name}_{i}"] for i, each in enumerate(forecast.scenarios)]
        return np.sum(parts, axis=0)

    stage, reason = stages(
        found["pd_blended"][1], found["pd_origination"][1], days_past_due, settings
    )

    def by_stage(values: Floats) -> Floats:
        return np.where(stage == 1, values[0], values[1])

    def severity(loss: Floats, exposure: Floats) -> Floats:
        next_month = lgd(0.0)[:, 0].astype(float)
        return np.divide(loss, exposure, out=next_month, where=exposure > 0)

    ecl, vt_loss, chance = weighted("ecl"), weighted("vt"), weighted("pd")
    loans = {
        "loan_id": pool.loan_id,
        "stage": stage,
        "reason": reason,
        "balance": pool.balance,
        "pd_12m": chance[0],
        "pd_12m_ttc": found["pd_neutral"][0],
        "pd_lifetime": chance[1],
        "pd_lifetime_blended": found["pd_blended"][1],
        "pd_lifetime_origination": found["pd_origination"][1],
        "lgd": severity(
            by_stage(found["undiscounted_neutral"]), by_stage(found["exposure_neutral"])
        ),
        "lgd_12m": severity(found["undiscounted_neutral"][0], found["exposure_neutral"][0]),
        "ecl_12m": ecl[0],
        "ecl_lifetime": ecl[1],
        "ecl": by_stage(ecl),
        "ecl_neutral": by_stage(found["ecl_neutral"]),
        "loss_undiscounted": weighted("undiscounted")[1],
        "vt_loss": by_stage(vt_loss),
        "vt_loss_lifetime": vt_loss[1],
        "pd_source": forecast.source,
    }
    scenarios = [
        {
            "scenario": each.name,
            "weight": each.weight,
            "ecl": by_stage(found[f"ecl_{i}"]).sum(),
            "vt_loss": by_stage(found[f"vt_{i}"]).sum(),
            "defaults_12m": found[f"pd_{i}"][0].sum(),
            "defaults_lifetime": found[f"pd_{i}"][1].sum(),
        }
        for i, each in enumerate(forecast.scenarios)
    ]
    return pd.DataFrame(loans), pd.DataFrame(scenarios)
