"""Curves for every band and each of its parents."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd
from scipy.special import ndtri

from lossbook.curves._bands import curve_name
from lossbook.curves._credibility import Rates, band_rates, book_rates
from lossbook.errors import InputError

# In the order that settles ties: the column of counts, and the stem of the curve's columns.
EVENTS = {"defaults": "pd", "vts": "vt", "settled": "settled"}
_COUNTS = ("at_risk", *EVENTS)


def estimate_curves(
    counts: pd.DataFrame,
    bands: Sequence[str] = (),
    *,
    first_age: int | None = None,
    last_age: int | None = None,
    credibility_events: float = 10.0,
    min_at_risk: int = 500,
    extrapolation: Literal["flat", "zero"] = "flat",
    additive: bool = False,
    confidence: float = 0.95,
) -> pd.DataFrame:
    """Each event's own curve, as if the other two did not exist.

    `counts` has `age`, `at_risk`, `defaults`, `vts`, `settled` and the columns in `bands`, each of
    which splits the bands of the one before. With `credibility_events` and `min_at_risk` at 0 the
    rates are the plain ratios. Rates are extrapolated beyond the data as far as `first_age` and
    `last_age`. The other keywords are those of `[curves]` in the config.

    Returns a row for each curve and `month` (the age, from 0), from the whole book (`all`, `level`
    0) down to the finest bands. The columns are described in docs/curves.md.
    """
    _validate(counts, bands)
    ages = max(last_age or 0, int(counts["age"].max())) + 1
    age = counts["age"].to_numpy(int)
    flat, levels = extrapolation == "flat", []
    above, rates = np.zeros(len(counts), int), dict[str, Rates]()
    for level in range(len(bands) + 1):
        columns = list(bands[:level])
        node = above
        if columns:
            node = counts.groupby(columns, observed=True, dropna=False).ngroup().to_numpy()
        first = np.unique(node, return_index=True)[1]
        totals = {name: np.zeros((len(first), ages)) for name in _COUNTS}
        for name, total in totals.items():
            np.add.at(total, (node, age), counts[name].to_numpy(float))
        labels = counts[columns].iloc[first].to_numpy(object)
        exposed, risk_sets = totals["at_risk"], {}
        for event in EVENTS:
            risk_sets[event] = exposed
            if level:
                label = pd.factorize(labels[:, -1], use_na_sentinel=False)[0]
                family = (rates[event], above[first], label)
                rates[event] = band_rates(totals[event], exposed, *family, credibility_events)
            else:
                rates[event] = book_rates(totals[event], exposed, min_at_risk, flat, first_age)
            exposed = exposed - totals[event]
        frame = _describe(columns, labels, totals, rates["defaults"].credibility)
        levels.append(frame.assign(**_accumulate(rates, risk_sets, additive, confidence)))
        above = node
    return pd.concat(levels, ignore_index=True)


def cumulative_incidence(curve: pd.DataFrame) -> pd.DataFrame:
    """The chance of each outcome by each age, with the three events competing.

    `curve` is one curve of `estimate_curves`. With plain ratios this is Aalen-Johansen.
    """
    if curve["month"].duplicated().any():
        raise InputError("Give the rows of one curve, such as curves[curves.curve == 'all'].")
    curve = curve.sort_values("month")
    shares = _shares([curve[f"hazard_{stem}"].to_numpy() for stem in EVENTS.values()])
    alive = np.concatenate([[1], np.cumprod(1 - sum(shares))[:-1]])
    names = ("default", "vt", "settled")
    incidence = {name: np.cumsum(alive * share) for name, share in zip(names, shares, strict=True)}
    return pd.DataFrame({"month": curve["month"].to_numpy(), **incidence})


def _shares(hazards: list[np.ndarray]) -> list[np.ndarray]:
    """From each event's own hazard to its share of the loans at risk, in the order of ties."""
    shares, left = [], np.ones_like(hazards[0])
    for hazard in hazards:
        shares.append(left * hazard)
        left = left * (1 - hazard)
    return shares


def _describe(
    columns: list[str], labels: np.ndarray, totals: dict[str, np.ndarray], credibility: np.ndarray
) -> pd.DataFrame:
    at_risk = totals["at_risk"]
    curves, ages = at_risk.shape
    return pd.DataFrame(
        {
            "curve": np.repeat([curve_name(columns, row) for row in labels], ages),
            "level": len(columns),
            "month": np.tile(np.arange(ages), curves),
            **{name: total.ravel().astype(np.int64) for name, total in totals.items()},
            "thin": np.repeat(credibility < 0.5, ages),
            "no_history": np.repeat(at_risk.sum(axis=1) == 0, ages),
            "extrapolated": at_risk.ravel() == 0,
        }
    )


def _accumulate(
    rates: dict[str, Rates], risk_sets: dict[str, np.ndarray], additive: bool, confidence: float
) -> dict[str, np.ndarray]:
    columns = {}
    tail = (1 - confidence) / 2
    shares = _shares([rates[event].rate for event in EVENTS])
    for (event, stem), share in zip(EVENTS.items(), shares, strict=True):
        rate = rates[event].rate
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            total = np.cumsum(share if additive else -np.log1p(-rate), axis=1)
            # On the log scale, which keeps the band above zero.
            spread = np.exp(np.minimum(-ndtri(tail) * rates[event].error / total, 50))
            # With no event yet, the exact Poisson bound for the mean number at risk.
            mean_at_risk = np.cumsum(risk_sets[event], axis=1) / np.arange(1, rate.shape[1] + 1)
            low = np.where(total > 0, total / spread, 0)
            high = np.where(total > 0, total * spread, -np.log(tail) / mean_at_risk)
        columns[f"hazard_{stem}"] = rate.ravel()
        for suffix, value in (("", total), ("_low", low), ("_high", high)):
            curve = np.minimum(value, 1) if additive else -np.expm1(-value)
            columns[f"cum_{stem}{suffix}"] = curve.ravel() + 0.0
        columns[f"credibility_{stem}"] = np.repeat(rates[event].credibility, rate.shape[1])
    return columns


def _validate(counts: pd.DataFrame, bands: Sequence[str]) -> None:
    if absent := [name for name in ("age", *_COUNTS, *bands) if name not in counts]:
        raise InputError(f"The counts have no column {', '.join(absent)}.")
    numbers = counts[["age", *_COUNTS]].to_numpy(float, na_value=np.nan)
    if not (np.isfinite(numbers) & (numbers >= 0) & (numbers == np.round(numbers))).all():
        raise InputError("Ages and counts must be whole numbers, zero or more.")
    if (numbers[:, 2:].sum(axis=1) > numbers[:, 1]).any():
        raise InputError("A row of the counts has more events than loans at risk.")
    if not numbers[:, 1].any():
        raise InputError("The counts have no loan at risk.")
