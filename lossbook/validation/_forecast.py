"""A pool's simulated forecast of defaults or VTs, against what became of its loans."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lossbook.validation import _draws
from lossbook.validation._inputs import Floats
from lossbook.validation._lights import Verdict, band, judge_draws
from lossbook.validation._settings import BacktestSettings


@dataclass(frozen=True, eq=False)
class Forecast:
    """One kind of event. The first three arrays are expectations in each month ahead."""

    events: Floats
    exposure: Floats
    loss: Floats
    simulated: Floats
    """Cumulative counts, as (scenarios, months)."""
    chances: Floats
    """Each loan's chance of the event."""
    history: float
    """The events on which the rates were calibrated."""
    past_losses: Floats
    """The loss on each event known when the forecast was made."""


@dataclass(frozen=True, eq=False)
class Comparison:
    """`paths` has the cumulative `events` and `loss`, and `verdicts` a light for each."""

    paths: dict[str, pd.DataFrame]
    verdicts: dict[str, Verdict]
    miss: dict[str, float]
    share_seen: float


def still_followed(outcomes: pd.DataFrame, weights: Floats, months: int) -> Floats:
    """The share of the risk that is still on the tape in each month: Kaplan-Meier, of censoring."""
    last = outcomes["months"].to_numpy(np.int64).clip(0, months)
    censored = np.bincount(last, weights * outcomes["censored"].to_numpy(bool), months + 1)
    stayed = np.bincount(last, weights, months + 1)[::-1].cumsum()[::-1]
    present = censored[:-1] + stayed[1:]
    lost = np.divide(censored[:-1], present, out=np.zeros(months), where=present > 0)
    return np.cumprod(1 - lost)


def split_miss(forecast: Floats, realised: Floats) -> dict[str, float]:
    """Each is (events, exposure, loss). The parts change one factor at a time, and add up."""
    events, exposure, loss = forecast
    if events <= 0 or exposure <= 0:
        steps = [loss, realised[2], realised[2], realised[2]]
    else:
        steps = [loss, loss * realised[0] / events, loss * realised[1] / exposure, realised[2]]
    return dict(zip(("frequency", "exposure", "severity"), np.diff(steps), strict=True))


def compare(
    forecast: Forecast, outcomes: pd.DataFrame, event: str, settings: BacktestSettings
) -> Comparison:
    """`outcomes` has a row for each loan: its first `event`, the `months` to that or to its last
    row, whether it was `censored` then, and the event's `exposure` and `loss` (NaN if unknown)."""
    months, random = len(forecast.events), np.random.default_rng(0)
    seen = still_followed(outcomes, forecast.chances, months)
    expected = np.cumsum(np.array([forecast.events, forecast.exposure, forecast.loss]) * seen, 1)
    hits = outcomes[outcomes["event"].isin([event]) & (outcomes["months"] <= months)]
    realised = np.array(
        [
            np.bincount(hits["months"].to_numpy(np.int64), weights, months + 1)[1:].cumsum()
            for weights in (None, hits["exposure"].to_numpy(float), hits["loss"].to_numpy(float))
        ]
    )
    share = _ratio(expected[0], forecast.events.cumsum(), 1.0)
    counts = _draws.observed_counts(forecast.simulated, share, forecast.history, random)
    draws = {"events": (0, counts)}
    if np.isfinite(realised[2]).all():
        variation, cases = _variation(forecast.past_losses, hits["loss"].to_numpy(float))
        mean = _ratio(expected[2], expected[0], 0.0)
        draws["loss"] = (2, _draws.losses(counts, mean, variation, cases, random))
    paths, verdicts = {}, {}
    for name, (row, values) in draws.items():
        amber, red = band(values, settings.amber_level), band(values, settings.red_level)
        paths[name] = pd.DataFrame(
            {"months_ahead": np.arange(1, months + 1)}
            | {"expected": expected[row], "realised": realised[row]}
            | {"low": amber[0], "high": amber[1], "red_low": red[0], "red_high": red[1]}
        ).astype({"realised": float})
        verdicts[name] = judge_draws(
            expected[row, -1], realised[row, -1], values[:, -1], expected[0, -1], settings
        )
    miss: dict[str, float] = {}
    for side, totals in (("expected", expected[:, -1]), ("realised", realised[:, -1])):
        miss |= {
            f"{side}_{n}": v for n, v in zip(("events", "exposure", "loss"), totals, strict=True)
        }
    return Comparison(
        paths, verdicts, miss | split_miss(expected[:, -1], realised[:, -1]), float(share[-1])
    )


def _ratio(top: Floats, bottom: Floats, otherwise: float) -> Floats:
    return np.divide(top, bottom, out=np.full(len(top), otherwise), where=bottom > 0)


def _variation(past: Floats, recent: Floats) -> tuple[float, float]:
    """How single losses vary about their mean, and the cases behind the forecast's severity.

    With no past losses the severity was given in the config, so it has no sampling error.
    """
    past = past[np.isfinite(past)]
    known = past if len(past) >= 20 else np.r_[past, recent]
    measured = len(known) >= 5 and known.mean() != 0
    # An exponential loss has a variation of 1.
    return float(known.std(ddof=1) / abs(known.mean())) if measured else 1.0, len(past) or math.inf
