"""A pool's simulated forecast of defaults, VTs or hand-backs, against what became of its loans."""

import datetime as dt
from dataclasses import asdict, dataclass

import numpy as np
import pandas as pd

from lossbook.core.model import Findings
from lossbook.validation import _draws
from lossbook.validation._binary import Discrimination
from lossbook.validation._inputs import Floats
from lossbook.validation._lights import Verdict, band, judge_draws
from lossbook.validation._settings import BacktestSettings
from lossbook.validation.scorecard import Scorecard

# For each event, the engine's names of its count, exposure and loss.
MEASURES = {
    "default": ("defaults", "default_exposure", "credit_loss"),
    "vt": ("vts", "vt_exposure", "vt_loss"),
    "handed_back": ("hand_backs", "hand_back_exposure", "hand_back_loss"),
}
SUBJECTS = {
    "defaults": "Defaults",
    "vts": "VTs",
    "credit_loss": "Credit loss",
    "vt_loss": "VT loss",
    "hand_backs": "Hand-backs",
    "hand_back_loss": "Hand-back loss",
}
TABLES = ("backtest_paths", "backtest_misses")
NO_EVENT = "No default or VT was forecast or seen."
NO_LOSS = "The tape did not show what was recovered, so the loss cannot be tested."
# With too few past events to measure it on, the variation is that of an evenly spread share.
_FEWEST_SEVERITIES, _USUAL_VARIATION = 10, 0.58


@dataclass(frozen=True, eq=False)
class Forecast:
    """One kind of event. The first three arrays are expectations in each month ahead."""

    events: Floats
    exposure: Floats
    loss: Floats
    simulated: Floats
    """Cumulative counts, as (scenarios, months)."""
    simulated_loss: Floats
    """Cumulative losses in the same scenarios."""
    chances: Floats
    """Each loan's chance of the event."""
    variation: float
    """How the share lost varies from event to event, which the scenarios leave out."""
    history: float = 0
    """The events on which it was calibrated, if the scenarios leave out that error too."""


@dataclass(frozen=True, eq=False)
class Comparison:
    """`paths` has the cumulative `events` and `loss`, and `verdicts` a light for each."""

    paths: dict[str, pd.DataFrame]
    verdicts: dict[str, Verdict]
    miss: dict[str, float]
    share_seen: float
    loss_draws: Floats | None
    """What the model allowed the whole loss to be, if that could be tested."""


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
    months = len(forecast.events)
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
    counts, losses = _draws.as_observed(
        forecast.simulated, forecast.simulated_loss, share, forecast.variation, forecast.history
    )
    draws = {"events": (0, counts)}
    if np.isfinite(realised[2]).all() and np.isfinite(expected[2]).all():
        draws["loss"] = (2, losses)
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
    miss |= split_miss(expected[:, -1], realised[:, -1])
    loss_draws = losses[:, -1] if "loss" in draws else None
    return Comparison(paths, verdicts, miss, float(share[-1]), loss_draws)


def _ratio(top: Floats, bottom: Floats, otherwise: float) -> Floats:
    return np.divide(top, bottom, out=np.full(len(top), otherwise), where=bottom > 0)


def severity_variation(exposure: Floats, share: Floats) -> float:
    """The standard deviation that the `share` lost gives to one event's loss, over its mean."""
    if len(share) < _FEWEST_SEVERITIES or not (lost := exposure @ share):
        return _USUAL_VARIATION
    misses = exposure * (share - lost / exposure.sum())
    return float(misses.std(ddof=1) * len(share) / abs(lost))


class PoolTest:
    """Each event's forecast against the loans' `outcomes`, which are as `compare` takes them.

    This is all that the backtests know of the engine. `by_month` and `by_loan` are its expected
    figures and `simulated` its scenarios, under the names in `MEASURES`. `left_out` has each
    event's `variation` and `history`, as in `Forecast`.
    """

    def __init__(
        self,
        outcomes: pd.DataFrame,
        by_month: pd.DataFrame,
        by_loan: pd.DataFrame,
        simulated: dict[str, Floats],
        left_out: dict[str, tuple[float, float]],
        settings: BacktestSettings,
    ) -> None:
        counts = [names[0] for names in MEASURES.values()]
        self.outcomes, self.by_loan = outcomes, by_loan.reindex(columns=counts, fill_value=0.0)
        self.comparisons: dict[str, Comparison] = {}
        for event, names in MEASURES.items():
            # A pool with no balloon to hand a car back for has no such columns.
            events, exposure, loss = by_month.reindex(columns=names, fill_value=0.0).to_numpy().T
            if events.any() or outcomes["event"].isin([event]).any():
                counted, lost = (
                    simulated.get(name, np.zeros((1, len(events)))) for name in names[::2]
                )
                chances = self.by_loan[names[0]].to_numpy(float)
                forecast = Forecast(
                    events, exposure, loss, counted, lost, chances, *left_out[event]
                )
                self.comparisons[event] = compare(forecast, outcomes, event, settings)

    def score(self, card: Scorecard) -> dict[str, Discrimination]:
        """Add the tests of counts and losses, and return how well each event was ranked."""
        rankings = {}
        for event, (count, _, loss) in MEASURES.items():
            if (comparison := self.comparisons.get(event)) is None:
                for name in (count, loss) if event != "handed_back" else ():
                    card.not_run(
                        name, f"No {'VT' if event == 'vt' else event} was forecast or seen."
                    )
                continue
            if "loss" not in comparison.verdicts:
                card.not_run(loss, NO_LOSS)
            for key, verdict in comparison.verdicts.items():
                name, unit = (count, "events") if key == "events" else (loss, "amount")
                card.test(name, SUBJECTS[name], unit, verdict)
            chances = self.by_loan[count].to_numpy(float).clip(0, 1) * comparison.share_seen
            hit = self.outcomes["event"].isin([event])
            rankings[f"{SUBJECTS[count]}, by the forecast"] = card.probabilities(
                count, chances, hit
            )
        return rankings

    def findings(self, made: dt.date) -> Findings:
        """The paths and misses of a forecast that was made in this month."""
        outcomes, paths, misses = self.outcomes, [], []
        for event, comparison in self.comparisons.items():
            for key, path in comparison.paths.items():
                months = pd.date_range(made, periods=len(path) + 1, freq="MS")[1:]
                first = pd.DataFrame({"measure": _measure(event, key), "month": months})
                paths.append(first.join(path).assign(loans=len(outcomes)))
            still_open = outcomes["exposure"][outcomes["event"].isin([event]) & outcomes["open"]]
            misses.append({"event": event, **comparison.miss, "open_exposure": still_open.sum()})
        if not paths:
            return Findings(omitted=dict.fromkeys(TABLES, NO_EVENT))
        tables = pd.concat(paths, ignore_index=True), pd.DataFrame(misses)
        found = Findings(dict(zip(TABLES, tables, strict=True)))
        if censored := int(outcomes["censored"].sum()):
            found.note(
                "assumption",
                f"{censored:,} of the backtest's {len(outcomes):,} loans were removed or left the "
                "tape. The forecast counts them until they did.",
            )
        return found

    def published(self, month: dt.date) -> list[dict]:
        """The rows of `backtest_published` for a forecast that was published in this month."""
        split = ("frequency", "exposure", "severity")
        return [
            {"published": month, "months": len(comparison.paths[key])}
            | {"loans": len(self.outcomes), "measure": _measure(event, key)}
            | asdict(verdict)
            | {name: comparison.miss[name] if key == "loss" else np.nan for name in split}
            for event, comparison in self.comparisons.items()
            for key, verdict in comparison.verdicts.items()
        ]


def _measure(event: str, key: str) -> str:
    return MEASURES[event][0 if key == "events" else 2]


def lgvt_of(table: pd.DataFrame, fuel_types: pd.Series) -> pd.Series:
    """From the table `lgvt`, whose first row is the whole book's."""
    by_fuel = table.iloc[1:].set_index("fuel_type")["lgvt"]
    return fuel_types.map(by_fuel).astype(float).fillna(table["lgvt"].iloc[0])


def stored_draws(bands: pd.DataFrame, months: int) -> dict[str, Floats]:
    """Cumulative counts and losses, rebuilt from the quantiles of `simulation_bands`."""
    simulated = {}
    for measure in SUBJECTS:
        own = bands[(bands["measure"] == measure) & (bands["month"] <= months)]
        if len(own):  # A month may have published no losses, or no hand-backs.
            quantiles = own.pivot(index="level", columns="month", values="quantile")
            levels, values = quantiles.index.to_numpy(float), quantiles.to_numpy(float)
            simulated[measure] = _draws.from_quantiles(levels, values)
    return simulated
