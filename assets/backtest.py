"""Backtests: out of time, of the published forecasts, and of drift."""

import datetime as dt
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict

import numpy as np
import pandas as pd

from lossbook.assets import _backtest_models as models
from lossbook.assets import _backtest_pool as pools
from lossbook.assets._backtest_drivers import PARAMETER_TABLES, driver_stability, parameters
from lossbook.assets._runtime import Results, Step, stage
from lossbook.assets.simulation_inputs import ENGINE_READS, ENGINE_SETTINGS
from lossbook.errors import ConfigError, Skipped
from lossbook.validation import _lights as lights
from lossbook.validation._findings import Findings

_OUTCOME_READS = ("loans", "loan_months", "events", "cashflows", "book_months")
_SEVERITY_READS = ("workouts", "lgd_recovery_curve", "lgvt")
_POOL_LIGHTS = ("defaults", "vts", "credit_loss", "vt_loss")
_NO_LOSS = "The tape does not show what was recovered, so the loss cannot be measured."


def earlier_month(month: dt.date, months: int) -> dt.date:
    return (pd.Timestamp(month) - pd.DateOffset(months=months)).date()


@contextmanager
def _or_not_run(found: Findings, earlier: Results, name: str) -> Iterator[None]:
    """A model that could not have been run then is no reason to stop this month."""
    try:
        yield
    except (Skipped, ConfigError) as reason:
        found.not_run(name, _dated(reason, earlier))


def _dated(reason: Exception, earlier: Results) -> str:
    """Says so if the reason was the earlier month's, since it may no longer hold."""
    then = isinstance(reason, ConfigError) or str(reason) in earlier.omitted_tables.values()
    return f"As of {earlier.month:%Y-%m}: {reason}" if then else str(reason)


@stage(
    group="backtest",
    reads=(
        *(*_OUTCOME_READS, *_SEVERITY_READS, "pool", "loan_bands", "lgd_defaults", "lgd_drivers"),
        *("transition_counts", "recovery_months"),
    ),
    settings=("backtest", "transitions", "recoveries", *ENGINE_SETTINGS),
    hindsight=(*ENGINE_READS, *PARAMETER_TABLES, "recovery_debt_forecasts"),
    tables={
        "backtest_tests": "The out-of-time tests that set the lights: forecast, outcome and band.",
        "backtest_paths": "Cumulative events and losses by month, with their predictive bands.",
        "backtest_misses": "Each miss in loss, split into frequency, exposure and severity.",
        "backtest_statistics": "Calibration, discrimination and accuracy of each model.",
        "backtest_grades": "Predicted and realised values, by grade of prediction.",
        "backtest_ranking": "The ROC and CAP curves of each model of a probability.",
        "backtest_stability": "The stability index and chi-squared test of each driver.",
        "backtest_parameters": "The parameters as they were calibrated at the earlier month.",
    },
    summary=("backtest",),
)
def out_of_time(step: Step) -> None:
    """Recalibrates every model on what was known earlier, and compares it with what followed."""
    months = step.config.backtest.months
    if not months:
        step.skip("The out-of-time test is off: [backtest] months is 0.")
    then = earlier_month(step.month, months)
    if (first := step.frame("book_months", ["month"])["month"].min().date()) >= then:
        step.skip(
            f"The out-of-time test recalibrates as of {then:%Y-%m}, and needs two months of data "
            f"by then. The tape starts in {first:%Y-%m}. [backtest] months sets a shorter test."
        )
    earlier, found = step.hindsight(then), Findings()
    _test_pool(step, earlier, found)
    for name in ("lgd", "cure", "lgvt", "transitions", "subgroups", "collections"):
        with _or_not_run(found, earlier, name):
            getattr(models, name)(step, earlier, found)
    for name, table in found.tables().items():
        step.write(f"backtest_{name}", table)
    step.write("backtest_stability", driver_stability(step, earlier))
    step.write("backtest_parameters", parameters(earlier).drop(columns="floor"))
    step.summary("backtest.calibrated_as_of", earlier.month, "backtest_tests")
    step.summary("backtest.months", months, "backtest_tests")


def _test_pool(step: Step, earlier: Results, found: Findings) -> None:
    try:
        test = pools.recomputed(step, earlier)
    except (Skipped, ConfigError) as reason:
        for name in (*_POOL_LIGHTS, "ranking", "emv"):
            found.not_run(name, _dated(reason, earlier))
        for table in ("backtest_paths", "backtest_misses"):
            step.omit(table, _dated(reason, earlier))
        return
    paths, misses, rankings, outcomes = [], [], {}, test.outcomes
    for event, (count, _, loss) in pools.MEASURES.items():
        if event not in test.comparisons:
            for name in (count, loss):
                found.not_run(name, f"No {'VT' if event == 'vt' else event} was forecast or seen.")
            continue
        comparison, hit = test.comparisons[event], outcomes["event"].isin([event])
        if "loss" not in comparison.verdicts:
            found.not_run(loss, _NO_LOSS)
        for key, verdict in comparison.verdicts.items():
            name, unit = (count, "events") if key == "events" else (loss, "amount")
            found.test(name, pools.SUBJECTS[name], unit, verdict)
            paths.append(comparison.paths[key].assign(measure=name))
            for side, value in (("expected", verdict.predicted), ("realised", verdict.realised)):
                step.summary(f"backtest.{name}.{side}", value, f"backtest_paths.{side}")
                step.metric("backtest_paths", f"{side} {name}", value)
        still_open = outcomes["exposure"][hit & outcomes["open"]].sum()
        misses.append({"event": event, **comparison.miss, "open_exposure": still_open})
        chances = test.forecasts[event].chances.clip(0, 1) * comparison.share_seen
        rankings[f"{pools.SUBJECTS[count]}, by the curves"] = found.probabilities(
            count, chances, hit
        )
    with _or_not_run(found, earlier, "emv"):
        rankings["Defaults, by the EMV model"] = models.emv(step, earlier, found, outcomes)
    for subject, ranking in rankings.items():
        verdict = lights.judge_ranking(ranking, step.config.backtest, len(rankings))
        found.test("ranking", subject, "gini", verdict)
    if not paths:
        for table in ("backtest_paths", "backtest_misses"):
            step.omit(table, "No default or VT was forecast or seen.")
        return
    table = pd.concat(paths, ignore_index=True)
    dates = pd.date_range(earlier.month, step.month, freq="MS")[table["months_ahead"]]
    table = table.assign(month=dates, loans=len(outcomes))
    step.write("backtest_paths", table[list(dict.fromkeys(["measure", "month", *table]))])
    step.write("backtest_misses", pd.DataFrame(misses))
    if censored := int(outcomes["censored"].sum()):
        step.note(
            "assumption",
            f"{censored:,} of the backtest's {len(outcomes):,} loans were removed or left the "
            "tape. The forecast counts them until they did.",
        )


@stage(
    group="backtest",
    reads=(*_OUTCOME_READS, *_SEVERITY_READS),
    settings=("backtest", "curves", "assumptions"),
    history=True,
    tables={
        "backtest_published": "Each published forecast against what its loans have done since."
    },
)
def published_forecasts(step: Step) -> None:
    """Tests the forecasts that earlier runs really published, on the loans that they covered."""
    limit, rows, known = step.config.backtest.published_months, [], None
    for month in step.history:
        if pools.months_between(month, step.month) > limit:
            continue
        if not (earlier := step.history[month]).has("simulation_bands"):
            continue
        known = pools.severities(step) if known is None else known
        test = pools.as_published(step, earlier, known)
        earlier.close()
        for event, comparison in test.comparisons.items():
            count, _, loss = pools.MEASURES[event]
            for key, verdict in comparison.verdicts.items():
                row = {"published": month, "months": len(comparison.paths[key])}
                row |= {"loans": len(test.outcomes), "measure": count if key == "events" else loss}
                split = ("frequency", "exposure", "severity")
                parts = {n: comparison.miss[n] if key == "loss" else np.nan for n in split}
                rows.append(row | asdict(verdict) | parts)
    if not rows:
        step.skip(f"No forecast of defaults or VTs was published in the last {limit} months.")
    step.write("backtest_published", pd.DataFrame(rows))


@stage(
    group="backtest",
    reads=PARAMETER_TABLES,
    settings=("backtest",),
    history=True,
    tables={"backtest_drift": "Each parameter now, and in the last published month."},
)
def drift(step: Step) -> None:
    """Compares the calibrated parameters with those of the last published month."""
    table, last = parameters(step), max(step.history, default=None)
    before = parameters(step.history[last]) if last else table[:0]
    previous = table["parameter"].map(before.set_index("parameter")["value"]).astype(float)
    change = (table["value"] - previous) / np.maximum(previous.abs(), table.pop("floor"))
    gap = pools.months_between(last, step.month) if last else 1
    table = table.assign(
        previous_month=pd.Timestamp(last) if last else pd.NaT,
        previous=previous,
        change=change,
        light=[lights.judge_drift(each, gap, step.config.backtest) for each in change],
    )
    step.write("backtest_drift", table)
