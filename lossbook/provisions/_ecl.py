"""The expected credit losses of performing loans."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from lossbook.core.blocks import blocks
from lossbook.forecast._hand_backs import reaching
from lossbook.forecast._states import YEAR, Floats, Ints
from lossbook.forecast.sources import Economy, Forecast, in_chunks, months_left
from lossbook.provisions._settings import ProvisionSettings
from lossbook.provisions._staging import CLEAR_FOR, stages
from lossbook.provisions.missed_interest import missed_interest
from lossbook.simulation import Pool
from lossbook.simulation._expectation import event_exposures

# From a fall in vehicle values, at once or by month, to each loan's LGD by month of default.
Fall = float | tuple[float, ...]
Lgd = Callable[[Fall], np.ndarray]
# The same for any loans, over so many months.
LgdOf = Callable[[pd.DataFrame, int, Fall], np.ndarray]
RECONCILED_LOANS = 5000


class Provided(NamedTuple):
    loans: pd.DataFrame
    scenarios: pd.DataFrame
    # Undiscounted credit loss as the simulation has it, with the scenarios blended into one.
    blended_by_month: Floats
    sample: "Sample"


class Sample(NamedTuple):
    """An even sample of the loans, on which to check that loss against the engine's."""

    rows: Ints
    lgd: np.ndarray  # (loan, month)
    loss: Floats


class Months(NamedTuple):
    """What an ECL is the sum of. Each array is by loan and month ahead."""

    exits: dict[Economy, Floats]  # Each has the default, VT and settlement first.
    default_exposure: Floats
    vt_exposure: Floats
    discount: Floats
    missed_interest: Floats  # A share of the exposure, lost beside the LGD.


def discount_rates(loans: pd.DataFrame) -> Floats:
    """Each loan's monthly rate: from its `effective_rate`, if it has one, or else its `apr`."""
    rates = loans["apr"].to_numpy(float, na_value=np.nan) / 12
    if "effective_rate" not in loans:
        return rates
    yearly = loans["effective_rate"].to_numpy(float, na_value=np.nan)
    return np.where(np.isnan(yearly), rates, (1 + yearly) ** (1 / 12) - 1)


def by_month(
    forecast: Forecast, loans: pd.DataFrame, pool: Pool, months: int, economies: list[Economy]
) -> Months:
    default_exposure, vt_exposure = event_exposures(pool)[..., :months]
    return Months(
        dict(zip(economies, forecast.exits(loans, months, economies), strict=True)),
        default_exposure,
        vt_exposure,
        np.exp(-np.log1p(discount_rates(loans))[:, None] * np.arange(1, months + 1)),
        missed_interest(loans, discount_rates(loans), months),
    )


def fall_in(forecast: Forecast, horizon: int, scenario: str | None = None) -> Fall:
    """A scenario's fall in vehicle values, or that of them all, as `Lgd` takes it."""
    falls = forecast.price_falls(horizon, scenario)
    return tuple(falls) if np.ptp(falls) else float(falls[0])


def _hand_back_loss(
    forecast: Forecast, loans: pd.DataFrame, exits: Floats, falls: Floats
) -> Floats:
    """Discounted, and over life in any stage: it does not depend on the customer's credit."""
    if forecast.values is None:
        return np.zeros(len(loans))
    at = forecast.values.maturities(loans, falls)
    discount = (1 + discount_rates(loans)) ** -months_left(loans).clip(1)
    return reaching(forecast.values, loans, exits) * at.share * at.exposure * at.severity * discount


def _by_horizon(values: Floats) -> Floats:
    """Sums over the first year and over life: (2, loans)."""
    return np.cumsum([values[:, :YEAR].sum(axis=1), values[:, YEAR:].sum(axis=1)], axis=0)


def _measure(
    forecast: Forecast, loans: pd.DataFrame, pool: Pool, lgd_after: Lgd, months: int
) -> tuple[dict[str, Floats], Floats]:
    """Every quantity over the first year and over life, and the blended loss by loan and month."""
    weights, names = forecast.weights(), forecast.scenarios.index
    wanted = [Economy(name) for name in names]
    wanted += [Economy(name, "for_staging") for name in weights.index]
    wanted += [Economy(None), Economy(None, "at_origination")]
    terms = by_month(forecast, loans, pool, months, wanted)
    exits, default_exposure, vt_exposure, discount, missed = terms
    staging = sum(w * exits[Economy(name, "for_staging")][0] for name, w in weights.items())
    found = {
        "pd_blended": _by_horizon(np.asarray(staging)),
        "pd_origination": _by_horizon(exits[Economy(None, "at_origination")][0]),
    }
    for key, name in [("neutral", None), *enumerate(names)]:
        default, vt, _ = exits[Economy(name)]
        exposed = default * default_exposure
        fall = 0.0 if name is None else fall_in(forecast, pool.horizon, name)
        loss = exposed * lgd_after(fall)[:, :months]
        found[f"pd_{key}"] = _by_horizon(default)
        found[f"exposure_{key}"] = _by_horizon(exposed)
        found[f"undiscounted_{key}"] = _by_horizon(loss)
        found[f"interest_{key}"] = _by_horizon(interest := exposed * missed)
        found[f"ecl_{key}"] = _by_horizon((loss + interest) * discount)
        if name is not None:
            falls = forecast.price_falls(pool.horizon + YEAR, name)
            lgvt = forecast.lgvt(loans, vt_exposure, falls)
            found[f"vt_{key}"] = _by_horizon(vt * vt_exposure * lgvt * discount)
            found[f"hand_back_{key}"] = _hand_back_loss(
                forecast, loans, exits[Economy(name)], falls
            )
    default = sum(weight * exits[Economy(name)][0] for name, weight in weights.items())
    lgd = lgd_after(fall_in(forecast, pool.horizon))[:, :months]
    return found, default * default_exposure * lgd


def _in_chunks(
    loans: pd.DataFrame, life: Ints, lgd_of: LgdOf, at_once: int
) -> Iterator[tuple[Ints, int, Lgd]]:
    """Rows of like life, with the months that they need and their LGDs over the longest life."""
    horizon = int(life.max())
    for part in blocks(len(loans), at_once):
        lgd = cache(partial(lgd_of, loans.iloc[part], horizon))
        for rows, months in in_chunks(life[part], horizon):
            yield part.start + rows, months, partial(_rows_of, lgd, rows)


def _rows_of(lgd: Lgd, rows: Ints, fall: Fall) -> np.ndarray:
    return lgd(fall)[rows]


def provide(
    forecast: Forecast,
    loans: pd.DataFrame,
    lgd_of: LgdOf,
    settings: ProvisionSettings,
    at_once: int | None = None,
) -> Provided:
    """`lgd_of` is asked for `at_once` loans at a time, or for them all."""
    life = forecast.life(loans)
    pool = forecast.contracts(loans.assign(lgd=0.0), int(life.max()))
    found: dict[str, Floats] = {}
    monthly, next_month = np.zeros(pool.horizon), np.zeros(len(pool))
    every = -(-len(pool) // RECONCILED_LOANS)
    checked = np.arange(0, len(pool), every)
    sample = Sample(checked, np.zeros((len(checked), pool.horizon)), np.zeros(len(checked)))
    for rows, months, lgd in _in_chunks(loans, life, lgd_of, at_once or len(loans)):
        own, blended = _measure(forecast, loans.iloc[rows], pool.select(rows), lgd, months)
        for name, values in own.items():
            if name not in found:
                found[name] = np.zeros((2, len(pool)))
            found[name][:, rows] = values
        monthly[:months] += blended.sum(axis=0)
        next_month[rows] = lgd(0.0)[:, 0]
        taken, lgds = rows % every == 0, lgd(fall_in(forecast, pool.horizon))
        sample.lgd[rows[taken] // every] = lgds[taken, : pool.horizon]
        sample.loss[rows[taken] // every] = blended[taken].sum(axis=1)
    weights = forecast.weights().reindex(forecast.scenarios.index, fill_value=0.0)

    def weighted(name: str) -> Floats:
        return np.sum([weight * found[f"{name}_{i}"] for i, weight in enumerate(weights)], axis=0)

    known = loans.reindex(columns=["pd_lifetime_origination", "recorded_in", *CLEAR_FOR])
    recalled = known["pd_lifetime_origination"].to_numpy(float)
    at_origination = np.where(np.isnan(recalled), found["pd_origination"][1], recalled)
    stage, reason = stages(loans, found["pd_blended"][1], at_origination, settings)
    if "held_stage" in loans:  # To tell a change of calibration from a change of stage.
        stage = loans["held_stage"].to_numpy()

    def by_stage(values: Floats) -> Floats:
        return np.where((stage == 1) & (settings.standard == "ifrs9"), values[0], values[1])

    def severity(loss: Floats, exposure: Floats) -> Floats:
        return np.divide(loss, exposure, out=next_month.copy(), where=exposure > 0)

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
        "pd_lifetime_origination": at_origination,
        "origination_recorded_in": pd.to_datetime(known["recorded_in"]).to_numpy("datetime64[s]"),
        **{name: known[name].to_numpy(float) for name in CLEAR_FOR},
        "lgd": severity(
            by_stage(found["undiscounted_neutral"]), by_stage(found["exposure_neutral"])
        ),
        "lgd_12m": severity(found["undiscounted_neutral"][0], found["exposure_neutral"][0]),
        "ecl_12m": ecl[0],
        "ecl_lifetime": ecl[1],
        "ecl": by_stage(ecl),
        "ecl_neutral": by_stage(found["ecl_neutral"]),
        "missed_interest": weighted("interest")[1],
        "loss_undiscounted": weighted("undiscounted")[1],
        "vt_loss": by_stage(vt_loss),
        "vt_loss_lifetime": vt_loss[1],
        "hand_back_loss": weighted("hand_back")[1],
        "pd_source": forecast.name,
    }
    scenarios = [
        {
            "scenario": name,
            "weight": weight,
            "ecl": by_stage(found[f"ecl_{i}"]).sum(),
            "vt_loss": by_stage(found[f"vt_{i}"]).sum(),
            "hand_back_loss": found[f"hand_back_{i}"][1].sum(),
            "defaults_12m": found[f"pd_{i}"][0].sum(),
            "defaults_lifetime": found[f"pd_{i}"][1].sum(),
        }
        for i, (name, weight) in enumerate(weights.items())
    ]
    return Provided(pd.DataFrame(table), pd.DataFrame(scenarios), monthly, sample)
