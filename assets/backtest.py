"""Backtests: out of time, of the published forecasts, and of drift, with their traffic lights."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict

import numpy as np
import pandas as pd

from lossbook.assets import _backtest_models as models
from lossbook.assets import _backtest_pool as pools
from lossbook.assets._backtest_drivers import PARAMETER_TABLES, driver_stability, parameters
from lossbook.assets._runtime import Check, Results, Step, stage
from lossbook.assets.simulation_inputs import ENGINE_READS, ENGINE_SETTINGS
from lossbook.errors import ConfigError, Skipped
from lossbook.validation import _lights as lights
from lossbook.validation._findings import Findings, describe

_OUTCOME_READS = ("loans", "loan_months", "events", "cashflows", "book_months")
_SEVERITY_READS = ("workouts", "lgd_recovery_curve", "lgvt")
_POOL_LIGHTS = ("defaults", "vts", "credit_loss", "vt_loss")
_NO_LOSS = "The tape does not show what was recovered, so the loss cannot be measured."


@contextmanager
def _or_not_run(found: Findings, *names: str) -> Iterator[None]:
    """A model that could not have been run then is no reason to stop this month."""
    try:
        yield
    except (Skipped, ConfigError) as reason:
        for name in names:
            found.not_run(name, str(reason))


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
    then = pd.Timestamp(step.month) - pd.DateOffset(months=months)
    if (first := step.frame("book_months", ["month"])["month"].min()) >= then:
        step.skip(
            f"The out-of-time test recalibrates as of {then:%Y-%m}, and needs two months of data "
            f"by then. The tape starts in {first:%Y-%m}. [backtest] months sets a shorter test."
        )
    earlier, found = step.hindsight(then.date()), Findings()
    _test_pool(step, earlier, found)
    for name in ("lgd", "cure", "lgvt", "transitions", "subgroups", "collections"):
        with _or_not_run(found, name):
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
            found.not_run(name, str(reason))
        step.omit("backtest_paths", str(reason))
        step.omit("backtest_misses", str(reason))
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
    with _or_not_run(found, "emv"):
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


def _out_of_time_light(step: Step, model: str) -> tuple[str, str]:
    tests = step.frame("backtest_tests")
    tests = tests[tests["model"] == model].sort_values("p_value", kind="stable")
    if tests.empty:
        step.skip("No default or VT was forecast or seen.")
    light = lights.worst(tests["light"])
    return light, tests["finding"][tests["light"] == light].iloc[0]


def _stability_light(step: Step) -> tuple[str, str]:
    table = step.frame("backtest_stability").sort_values("stability_index", ascending=False)
    light = lights.worst(table["light"])
    if light not in (lights.RED, lights.AMBER, lights.GREEN):
        return lights.THIN, "Too few loans to judge any driver."
    row, moved = table[table["light"] == light].iloc[0], table["light"].isin(["red", "amber"]).sum()
    return light, (
        f"{moved} of {len(table)} distributions have shifted. The largest move is in "
        f"{row['driver']} among {row['population']}, with an index of {row['stability_index']:.2f}."
    )


def _published_light(step: Step) -> tuple[str, str]:
    """The oldest forecast sets it: the later ones overlap it, and have had less time to miss."""
    table, settings = step.frame("backtest_published"), step.config.backtest
    table = table[table["published"] == table["published"].min()].sort_values("p_value")
    judged = [lights.shared(row, len(table), settings) for row in _verdicts(table)]
    light = lights.worst(judged)
    row, verdict = table.iloc[judged.index(light)], _verdicts(table)[judged.index(light)]
    subject = f"{pools.SUBJECTS[row['measure']]} since {row['published']:%b %Y}"
    return light, describe(verdict, subject, "amount" if "loss" in row["measure"] else "events")


def _verdicts(table: pd.DataFrame) -> list[lights.Verdict]:
    columns = list(asdict(lights.Verdict("")))
    return [lights.Verdict(*row) for row in table[columns].itertuples(index=False)]


def _drift_light(step: Step) -> tuple[str, str]:
    table = step.frame("backtest_drift").dropna(subset="change")
    if table.empty:
        step.skip("No earlier month has been published.")
    row = table.loc[table["change"].abs().idxmax()]
    form = ("{:.2%}" if row["unit"] == "share" else "{:.2f}").format
    return row["light"], (
        f"Largest move since {row['previous_month']:%b %Y}: {row['parameter']}, from "
        f"{form(row['previous'])} to {form(row['value'])}."
    )


@stage(
    group="backtest",
    reads=("backtest_tests", "backtest_stability", "backtest_published", "backtest_drift"),
    settings=("backtest",),
    tables={"backtest_lights": "Each model's traffic light, with the finding that set it."},
    checks={
        f"{model}_not_red": Check("backtest_lights", f"{label}: the traffic light is not red.")
        for model, label in lights.MODELS.items()
    },
    summary=("backtest",),
)
def traffic_lights(step: Step) -> None:
    """Sets a light for each model. One that cannot be judged leaves its check unevaluated."""
    own = {"stability": _stability_light, "published": _published_light, "drift": _drift_light}
    rows = []
    for model, label in lights.MODELS.items():
        try:
            light, finding = own[model](step) if model in own else _out_of_time_light(step, model)
        except Skipped as reason:
            light, finding = lights.NOT_RUN, str(reason)
        rows.append({"model": model, "label": label, "light": light, "finding": finding})
        if light in (lights.RED, lights.AMBER, lights.GREEN):
            message = f"{light.capitalize()}. {finding}"
            step.check(f"{model}_not_red", light != lights.RED, message, light=light)
    table = pd.DataFrame(rows)
    step.write("backtest_lights", table)
    by_model = {row["model"]: row["light"] for row in rows}
    step.summary("backtest.lights", by_model, "backtest_lights.light")
    for light in (lights.RED, lights.AMBER):
        step.metric("backtest_lights", f"{light} lights", (table["light"] == light).sum())
