"""How monthly event rates vary over a loan's life, apart from how they vary over time."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lossbook.simulation._frames import Table
from lossbook.transitions._matrix import WHOLE_BOOK

# Each event, and the parameter that holds its rate.
EVENTS = {
    "default": "annual_default_rate",
    "vt": "annual_vt_rate",
    "settled": "annual_settlement_rate",
}
# Arrears take months to build, so default goes by age. VT and settlement go by how much of the
# term has run, in tenths.
_STARTS = {
    "default": np.array([0, 2, 3, 4, 5, 7, 10, 13, 19, 25, 37, 49]),
    "vt": np.arange(11),
    "settled": np.arange(11),
}
_PRIOR_EVENTS = 2.0


def annual(monthly: NDArray | float) -> NDArray:
    return 1 - (1 - np.minimum(monthly, 1)) ** 12


def monthly(yearly: NDArray | pd.Series) -> NDArray:
    return 1 - (1 - np.asarray(yearly, float)) ** (1 / 12)


def checked(counts: pd.DataFrame) -> pd.DataFrame:
    """The counts that `fit` takes, with any optional column that they lack."""
    table = Table(counts, "The table of counts")
    table.require("month", "age", "at_risk", "default")
    optional = {"subgroup": WHOLE_BOOK, "tenth": 0, "vt": 0, "settled": 0}
    counts = counts.assign(
        **{name: value for name, value in optional.items() if name not in counts}
    )
    events = sum(table.numbers(event, 0, blank=0.0) for event in EVENTS)
    table.refuse(table.numbers("at_risk", 0) < events, "at_risk", "is fewer than the row's events")
    table.months("age", 0)
    for column in counts.columns.intersection(["subgroup", "month", "tenth", *EVENTS]):
        table.refuse(counts[column].isna().to_numpy(), column, "is not allowed: fill it in")
    counts = counts.assign(month=pd.to_datetime(counts["month"])).astype({"subgroup": "str"})
    return counts[["subgroup", "month", "age", "tenth", "at_risk", *EVENTS]]


def _stage(starts: NDArray, clock: NDArray) -> NDArray:
    return np.maximum(np.searchsorted(starts, clock, side="right") - 1, 0)


def fit(counts: pd.DataFrame) -> pd.DataFrame:
    """Each event's rate by stage of life, relative to its rate at the book's mix of stages.

    `counts` has `at_risk` and each event by `subgroup`, `month`, `age` and `tenth`. The model is
    subgroup × month × stage, so that a downturn is not mistaken for seasoning, nor the reverse.
    """
    at_risk = counts["at_risk"].to_numpy(float)
    parts = []
    for event, starts in _STARTS.items():
        stage = _stage(starts, counts["age" if event == "default" else "tenth"].to_numpy())
        events, relative = counts[event].to_numpy(float), np.ones(len(starts))
        others = [pd.factorize(counts[name])[0] for name in ("subgroup", "month")]
        level = at_risk.copy()
        for _ in range(30 if events.any() else 0):
            for codes in others:
                expected = np.bincount(codes, level * relative[stage])
                level *= (np.bincount(codes, events) / np.maximum(expected, 1e-300))[codes]
            seen, expected = (np.bincount(stage, each, len(starts)) for each in (events, level))
            # A thin stage stays near 1.
            relative = (seen + _PRIOR_EVENTS) / (expected + _PRIOR_EVENTS)
            relative /= np.average(relative[stage], weights=at_risk)
        parts.append(pd.DataFrame({"event": event, "start": starts, "relative_rate": relative}))
    return pd.concat(parts, ignore_index=True)


def relative_rate(seasoning: pd.DataFrame, event: str, age: NDArray, tenth: NDArray) -> NDArray:
    """The multiplier of an event's rate at these ages and tenths of the term; 1 if it has none."""
    own = seasoning[seasoning["event"] == event].sort_values("start")
    if own.empty:
        return np.ones(np.shape(age))
    clock = np.maximum(age if event == "default" else tenth, 0)
    stages = _stage(own["start"].to_numpy(), np.arange(clock.max(initial=0) + 1))
    return own["relative_rate"].to_numpy(float)[stages][clock]


def standardised(counts: pd.DataFrame, seasoning: pd.DataFrame) -> pd.DataFrame:
    """Counts by `subgroup` and `month`, with each event's loans at risk weighted by seasoning."""
    age, tenth = counts["age"].to_numpy(int), counts["tenth"].to_numpy(int)
    weighted = {
        f"{event}_at_risk": counts["at_risk"] * relative_rate(seasoning, event, age, tenth)
        for event in EVENTS
    }
    return (
        counts.assign(**weighted)
        .drop(columns=["age", "tenth"])
        .groupby(["subgroup", "month"], as_index=False)
        .sum()
    )


def chances(
    rates: pd.Series, seasoning: pd.DataFrame, age: NDArray, left: NDArray, horizon: int
) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    """Each loan's cohort, and by cohort and month ahead the chances, hazards and survival.

    A cohort is the loans of one age with the same months `left`. Chances and hazards have a
    first axis for default and VT.
    """
    keys, cohort = np.unique(age * 10_000 + left, return_inverse=True)
    age, left = np.divmod(keys, 10_000)
    ahead = np.arange(1, horizon + 1)
    ages = age[:, None] + ahead
    tenth = np.minimum(10 * ages // (age + left)[:, None], 10)
    hazards = np.array(
        [
            monthly(rates[column]) * relative_rate(seasoning, event, ages, tenth)
            for event, column in EVENTS.items()
        ]
    ) * (ahead <= left[:, None])
    hazards /= np.maximum(hazards.sum(axis=0), 1)
    stays = np.maximum(1 - hazards.sum(axis=0), 0)
    reaches = np.cumprod(np.column_stack([np.ones(len(age)), stays[:, :-1]]), axis=1)
    return cohort, hazards[:2] * reaches, hazards[:2], stays
