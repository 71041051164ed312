"""IFRS 9 stages and expected credit losses of performing loans."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from lossbook.forecast._states import YEAR, Floats, Ints
from lossbook.forecast.sources import Economy, Forecast, in_chunks
from lossbook.provisions._settings import ProvisionSettings
from lossbook.simulation import Pool
from lossbook.simulation._expectation import event_exposures
from lossbook.simulation._stress import lgvt_after_fall

# From a fall in vehicle values to each loan's LGD by month of default.
Lgd = Callable[[float], np.ndarray]


class Provided(NamedTuple):
    loans: pd.DataFrame
    scenarios: pd.DataFrame
    # Undiscounted credit loss as the simulation has it, with the scenarios blended into one.
    blended_by_loan: Floats
    blended_by_month: Floats


def _by_horizon(values: Floats) -> Floats:
    """Sums over the first year and over life: (2, loans)."""
    return np.cumsum([values[:, :YEAR].sum(axis=1), values[:, YEAR:].sum(axis=1)], axis=0)


def _measure(
    forecast: Forecast, loans: pd.DataFrame, pool: Pool, lgd_after: Lgd, months: int
) -> tuple[dict[str, Floats], Floats]:
    """Every quantity over the first year and over life, and the blended loss by loan and month."""
    weights, falls = forecast.weights(), forecast.scenarios["vehicle_value_fall"]
    wanted = [Economy(name) for name in falls.index]
    wanted += [Economy(name, "for_staging") for name in weights.index]
    wanted += [Economy(None), Economy(None, "at_origination")]
    exits = dict(zip(wanted, forecast.exits(loans, months, wanted), strict=True))
    default_exposure, vt_exposure = event_exposures(pool)[..., :months]
    discount = np.exp(-np.log1p(pool._apr / 12)[:, None] * np.arange(1, months + 1))
    staging = sum(w * exits[Economy(name, "for_staging")][0] for name, w in weights.items())
    found = {
        "pd_blended": _by_horizon(staging),
        "pd_origination": _by_horizon(exits[Economy(None, "at_origination")][0]),
    }
    for key, (name, fall) in [("neutral", (None, 0.0)), *enumerate(falls.items())]:
        default, vt, _ = exits[Economy(name)]
        exposed = default * default_exposure
        loss = exposed * lgd_after(fall)
        found[f"pd_{key}"] = _by_horizon(default)
        found[f"exposure_{key}"] = _by_horizon(exposed)
        found[f"undiscounted_{key}"] = _by_horizon(loss)
        found[f"ecl_{key}"] = _by_horizon(loss * discount)
        lgvt = lgvt_after_fall(pool._lgvt[:, 0], fall)
        found[f"vt_{key}"] = _by_horizon(vt * vt_exposure * discount) * lgvt
    default = sum(weight * exits[Economy(name)][0] for name, weight in weights.items())
    return found, default * default_exposure * lgd_after(forecast.vehicle_value_fall())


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
    forecast: Forecast,
    loans: pd.DataFrame,
    lgd: Lgd,
    days_past_due: Floats,
    settings: ProvisionSettings,
) -> Provided:
    """`lgd` must cover the longest life that the forecast gives these loans."""
    life = forecast.life(loans)
    pool = forecast.contracts(loans.assign(lgd=0.0), int(life.max()))
    found: dict[str, Floats] = {}
    by_loan, by_month = np.zeros(len(pool)), np.zeros(pool.horizon)
    for rows, months in in_chunks(life, pool.horizon):

        def own_lgd(fall: float, rows: Ints = rows, months: int = months) -> np.ndarray:
            return lgd(fall)[rows, :months]

        own, blended = _measure(forecast, loans.iloc[rows], pool.select(rows), own_lgd, months)
        for name, values in own.items():
            found.setdefault(name, np.zeros((2, len(pool))))[:, rows] = values
        by_loan[rows] = blended.sum(axis=1)
        by_month[:months] += blended.sum(axis=0)
    weights = forecast.weights().reindex(forecast.scenarios.index, fill_value=0.0)

    def weighted(name: str) -> Floats:
        return np.sum([weight * found[f"{name}_{i}"] for i, weight in enumerate(weights)], axis=0)

    stage, reason = stages(
        found["pd_blended"][1], found["pd_origination"][1], days_past_due, settings
    )

    def by_stage(values: Floats) -> Floats:
        return np.where(stage == 1, values[0], values[1])

    def severity(loss: Floats, exposure: Floats) -> Floats:
        next_month = lgd(0.0)[:, 0].astype(float)
        return np.divide(loss, exposure, out=next_month, where=exposure > 0)

    ecl, vt_loss, chance = weighted("ecl"), weighted("vt"), weighted("pd")
    table = {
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
        "pd_source": forecast.name,
    }
    scenarios = [
        {
            "scenario": name,
            "weight": weight,
            "ecl": by_stage(found[f"ecl_{i}"]).sum(),
            "vt_loss": by_stage(found[f"vt_{i}"]).sum(),
            "defaults_12m": found[f"pd_{i}"][0].sum(),
            "defaults_lifetime": found[f"pd_{i}"][1].sum(),
        }
        for i, (name, weight) in enumerate(weights.items())
    ]
    return Provided(pd.DataFrame(table), pd.DataFrame(scenarios), by_loan, by_month)
