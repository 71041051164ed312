"""Forecasts made at many past months, against what followed: each model's miss, bias and Gini."""

import datetime as dt
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from lossbook.core.months import months_between
from lossbook.errors import InputError
from lossbook.validation._binary import discrimination
from lossbook.validation.pool import MEASURES, still_followed

BASELINES = ("age_curve", "last_year")
BAND = (0.05, 0.95)
# Each measure, and the event that it adds up. `lgd` is the credit loss over the default exposure.
EVENT_OF = {
    "defaults": "default",
    "vts": "vt",
    "default_exposure": "default",
    "credit_loss": "default",
    "vt_loss": "vt",
    "hand_backs": "handed_back",
    "hand_back_loss": "handed_back",
}
_COLUMNS = ["as_of", "model", "measure", "loans", "events", "forecast", "realised"]
_COLUMNS += ["low", "high", "gini"]
_USUAL_HISTORY = 6


@dataclass(frozen=True, eq=False)
class Prediction:
    """One model's forecast at one month, with the engine's names for its columns."""

    by_month: pd.DataFrame
    """The expected measures. A loss that could not be forecast is NaN."""
    by_loan: pd.DataFrame
    """Each loan's chance of `defaults`, `vts` and, if the model forecasts them, `hand_backs`."""
    bands: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    no_losses: str | None = None


def forecast_dates(
    seen: Sequence[dt.date], months: int, every: int, named: Iterable[dt.date] = ()
) -> list[dt.date]:
    """The `named` months, or else one in `every`, back from the latest with a whole outcome.

    `seen` are the months that the tape really shows, in order.
    """
    usable = [month for month in seen[1:] if months_between(month, seen[-1]) >= months]
    span = f"The tape runs from {seen[0]:%Y-%m} to {seen[-1]:%Y-%m}"
    if not usable:
        raise InputError(
            f"{span}. A backtest needs two months to fit on and {months} to follow: give a "
            "longer tape, or a shorter forecast with --months."
        )
    dates = sorted(set(named))
    if outside := [date for date in dates if date not in usable]:
        raise InputError(
            f"{span}, so a forecast of {months} months can be tested from the months that it "
            f"shows between {usable[0]:%Y-%m} and {usable[-1]:%Y-%m}, and not from "
            f"{outside[0]:%Y-%m}."
        )
    if not dates:
        dates = [usable[-1]]
        for month in reversed(usable):
            grown = months_between(seen[0], month) >= _USUAL_HISTORY
            if grown and months_between(month, dates[0]) >= every:
                dates.insert(0, month)
    return dates


def compared(
    as_of: dt.date, model: str, prediction: Prediction, outcomes: pd.DataFrame
) -> Iterator[dict[str, Any]]:
    """A row for each measure. `outcomes` are as `pool.compare` takes them."""
    months = len(prediction.by_month)
    for event, (count, exposure, loss) in MEASURES.items():
        if count not in prediction.by_loan:
            continue
        hit = outcomes["event"].isin([event]) & (outcomes["months"] <= months)
        chances = prediction.by_loan[count].to_numpy(float)
        seen = still_followed(outcomes, chances, months)
        totals = outcomes.loc[hit, ["exposure", "loss"]].astype(float).sum(skipna=False)
        realised = {count: hit.sum(), exposure: totals["exposure"], loss: totals["loss"]}
        # Loans that left the tape early have no outcome to rank. Rounding keeps ties whole.
        known = ~(outcomes["censored"] & (outcomes["months"] < months)).to_numpy(bool)
        gini = discrimination(chances[known].round(9), hit[known]).gini
        about = {"as_of": as_of, "model": model, "loans": len(outcomes), "events": hit.sum()}
        rows = {}
        for measure in realised.keys() & EVENT_OF.keys():
            expected = prediction.by_month[measure].to_numpy(float)
            share = expected @ seen / expected.sum() if expected.sum() > 0 else 1.0
            low, high = np.multiply(prediction.bands.get(measure, (np.nan, np.nan)), share)
            rows[measure] = {"forecast": expected @ seen, "realised": realised[measure]}
            rows[measure] |= {"low": low, "high": high, "gini": gini if measure == count else None}
        if event == "default":
            rows["lgd"] = {
                side: rows[loss][side] / rows[exposure][side] if rows[exposure][side] else np.nan
                for side in ("forecast", "realised")
            }
        yield from (about | {"measure": measure} | row for measure, row in rows.items())


def forecast_table(rows: Iterable[dict[str, Any]]) -> pd.DataFrame:
    """The rows of `compared`, less an event that was never seen and hardly expected."""
    table = pd.DataFrame(list(rows), columns=_COLUMNS).astype(dict.fromkeys(_COLUMNS[5:], float))
    for count in ("vts", "hand_backs"):
        own = table.loc[table["measure"] == count, ["forecast", "realised"]]
        if not own["realised"].any() and not (own["forecast"] >= 0.5).any():
            table = table[table["measure"].map(EVENT_OF) != EVENT_OF[count]]
    order = {name: place for place, name in enumerate([*EVENT_OF, "lgd"])}
    table = table.sort_values("measure", key=lambda names: names.map(order), kind="stable")
    return table.assign(as_of=pd.to_datetime(table["as_of"])).reset_index(drop=True)


def score_table(forecasts: pd.DataFrame) -> pd.DataFrame:
    """A row for each measure and model, from the dates that have a forecast and an outcome."""
    rows = [
        {"measure": measure, "model": model} | _score(own.dropna(subset=["forecast", "realised"]))
        for (measure, model), own in forecasts.groupby(["measure", "model"], sort=False)
    ]
    columns = ["measure", "model", "dates", "miss", "bias", "gini", "coverage", "band_ratio"]
    return pd.DataFrame(rows, columns=columns)


def _score(rows: pd.DataFrame) -> dict[str, float]:
    forecast, realised = rows["forecast"], rows["realised"]
    if not realised.sum() > 0:
        return {"dates": len(rows)}
    # So that a date with nothing forecast or seen has a ratio, it counts half a typical event.
    floor = realised.sum() / rows["events"].sum() / 2
    if (rows["measure"] == "lgd").all():
        floor = 0.01
    banded = rows.dropna(subset="low")
    return {
        "dates": len(rows),
        "miss": np.log(forecast.clip(floor) / realised.clip(floor)).abs().mean(),
        "bias": forecast.sum() / realised.sum() - 1,
        "gini": rows["gini"].mean(),
        "coverage": banded["realised"].between(banded["low"], banded["high"]).mean(),
        "band_ratio": (banded["high"].clip(floor) / banded["low"].clip(floor)).median(),
    }
