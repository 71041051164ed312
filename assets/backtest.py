"""Backtests: out of time, of the published forecasts and of drift, with their traffic lights."""

from collections.abc import Iterator
from contextlib import contextmanager

import pandas as pd
import pyarrow as pa

from lossbook.assets import backtest_inputs as inputs
from lossbook.assets._runtime import Check, Results, Step, stage
from lossbook.assets.backtest_stability import populations
from lossbook.assets.emv import pool_default_paths
from lossbook.assets.lgd_pool import score_defaults
from lossbook.assets.simulation_inputs import ENGINE_READS, ENGINE_SETTINGS
from lossbook.core.ids import rows_of
from lossbook.core.months import add_months, months_between
from lossbook.errors import ConfigError, Skipped
from lossbook.validation import out_of_time as tests
from lossbook.validation import pool, provision
from lossbook.validation import traffic_lights as lights
from lossbook.validation.drift import PARAMETER_TABLES, changes, driver_stability
from lossbook.validation.scorecard import Scorecard

_OUTCOME_READS = ("loans", "loan_months", "events", "implied_defaults", "vt_cash", "book_months")
_SEVERITY_READS = ("workouts", "lgd_recovery_curve", "lgvt", "collateral_cases")


@stage(
    group="backtest",
    reads=(
        *(*_OUTCOME_READS, *_SEVERITY_READS, "pool", "loan_bands", "lgd_defaults", "lgd_drivers"),
        *("transition_counts", "recovery_months", "tape_shape", "provision_loans"),
        "forecast_driver_effects",
    ),
    settings=("backtest", "recoveries", *ENGINE_SETTINGS),
    hindsight=(*ENGINE_READS, *PARAMETER_TABLES, "recovery_debt_forecasts", "provision_loans"),
    history=True,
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
    then, (first, *later) = add_months(step.month, -months), inputs.months_seen(step)
    if not later or later[0] > then:
        step.skip(
            f"The out-of-time test recalibrates as of {then:%Y-%m}, and needs two months of data "
            f"by then. The tape starts in {first:%Y-%m}. [backtest] months sets a shorter test."
        )
    then = max(month for month in later if month <= then)
    earlier, card = step.hindsight(then), Scorecard(step.config.backtest)
    lgvt = _test_pool(step, earlier, card)
    _test_models(step, earlier, card, lgvt)
    for name, table in card.tables().items():
        step.write(name, table)
    stability = driver_stability(populations(step, earlier), card.settings)
    step.write("backtest_stability", stability)
    step.write("backtest_parameters", inputs.parameters(earlier).drop(columns="floor"))
    step.summary("backtest.calibrated_as_of", earlier.month, "backtest_tests")
    step.summary("backtest.months", months_between(then, step.month), "backtest_tests")


@contextmanager
def _or_not_run(card: Scorecard, earlier: Results, name: str) -> Iterator[None]:
    """A model that could not have been run then is no reason to stop this month."""
    try:
        yield
    except (Skipped, ConfigError) as reason:
        card.not_run(name, _dated(reason, earlier))


def _dated(reason: Exception, earlier: Results) -> str:
    """Says so if the reason was the earlier month's, since it may no longer hold."""
    then = isinstance(reason, ConfigError) or str(reason) in earlier.omitted_tables.values()
    return f"As of {earlier.month:%Y-%m}: {reason}" if then else str(reason)


def _test_pool(step: Step, earlier: Results, card: Scorecard) -> pd.Series | None:
    """Gives the LGVT that the simulation used for each loan, if it used one."""
    known = inputs.severities(step)
    try:
        test, lgvt = inputs.recomputed(step, earlier, known)
    except (Skipped, ConfigError) as reason:
        for name in ("defaults", "vts", "credit_loss", "vt_loss", "provision", "ranking", "emv"):
            card.not_run(name, _dated(reason, earlier))
        for table in pool.TABLES:
            step.omit(table, _dated(reason, earlier))
        return None
    rankings = test.score(card)
    with _or_not_run(card, earlier, "provision"):
        _test_provision(step, earlier, card, known, test.comparisons.get("default"))
    with _or_not_run(card, earlier, "emv"):
        loans = earlier.frame("emv_pool", ["loan_id", "months_left"])
        paths = pool_default_paths(earlier, loans, months_between(earlier.month, step.month))
        loans = rows_of(test.outcomes, loans["loan_id"]).assign(
            months_left=loans["months_left"].to_numpy(), path=paths.path
        )
        rho = step.config.simulation.correlation if paths.correlation is None else paths.correlation
        history = earlier.frame("emv_parameters")["events"].iloc[0]
        rankings["Defaults, by the EMV model"] = tests.emv(card, loans, paths.cum_pd, rho, history)
    card.rankings("ranking", rankings)
    step.keep(found := test.findings(earlier.month))
    if found.tables:
        for _, row in found.tables["backtest_paths"].groupby("measure").tail(1).iterrows():
            for side in ("expected", "realised"):
                name = row["measure"]
                step.summary(f"backtest.{name}.{side}", row[side], f"backtest_paths.{side}")
                step.metric("backtest_paths", f"{side} {name}", row[side])
    return lgvt


def _test_provision(
    step: Step, earlier: Results, card: Scorecard, known: pa.Table, losses: pool.Comparison | None
) -> None:
    """The provision that was published then, if there is one, and else the one recomputed."""
    if months_between(earlier.month, step.month) < provision.YEAR:
        raise Skipped("A provision is tested after a year, and [backtest] months is less.")
    published = step.history.get(earlier.month)
    then = published if published and published.has("provision_loans") else earlier
    performing, in_default = inputs.provided_for(step, then, known)
    if published:
        published.close()
    error = tests.lgd_common_error(inputs.fitted_defaults(earlier)).size if len(in_default) else 0.0
    made = "recomputed" if then is earlier else "published"
    subject = f"Loss covered by the provision of {earlier.month:%b %Y}, as {made}"
    provision.judge_provision(card, subject, performing, in_default, losses, error)


def _test_models(step: Step, earlier: Results, card: Scorecard, lgvt: pd.Series | None) -> None:
    def since(frame: pd.DataFrame, column: str = "month") -> pd.DataFrame:
        return frame[frame[column] > pd.Timestamp(earlier.month)]

    def followed(defaults: pd.DataFrame) -> pd.DataFrame:
        """Chosen by date and not by outcome, since quick workouts are not typical."""
        last = add_months(step.month, -card.settings.workout_months)
        return defaults[defaults["default_month"] <= pd.Timestamp(last)]

    with _or_not_run(card, earlier, "lgd"):
        if (given := step.config.assumptions.lgd) is None:
            tests.lgd(
                card, followed(score_defaults(earlier, step)), inputs.fitted_defaults(earlier)
            )
        else:
            defaults = step.frame("lgd_defaults").assign(predicted_lgd=given)
            new = since(defaults, "default_month")
            tests.lgd(card, followed(new), defaults.drop(new.index), given=True)
    with _or_not_run(card, earlier, "cure"):
        tests.cure(card, followed(score_defaults(earlier, step)), inputs.fitted_defaults(earlier))
    with _or_not_run(card, earlier, "lgvt"):
        cases, table = inputs.all_vt_cases(step).query("closed"), earlier.frame("lgvt")
        new = since(cases)
        used = pool.lgvt_of(table, new["fuel_type"]) if lgvt is None else new["loan_id"].map(lgvt)
        tests.lgvt(card, new.assign(predicted_lgvt=used), cases.drop(new.index), table)
    with _or_not_run(card, earlier, "transitions"):
        window = earlier.frame("calibration_months")["month"]
        past, now = earlier.frame("transition_counts"), step.frame("transition_counts")
        past = past[past["month"].isin(window)]
        tests.transitions(card, past, since(now), step.config.simulation.correlation)
    with _or_not_run(card, earlier, "subgroups"):
        parameters = earlier.frame("subgroup_parameters")
        counts = step.sql(
            "subgroup_events",
            loan_subgroups=earlier.frame("loan_subgroups"),
            calibration_months=since(step.frame("book_months", ["month"])),
            skip_months=step.config.curves.skip_months_after_entry,
        )
        tests.subgroups(card, counts, parameters, earlier.frame("subgroup_seasoning"))
    with _or_not_run(card, earlier, "collections"):
        debts = step.sql("backtest_collections", forecasts=earlier.frame("recovery_debt_forecasts"))
        tests.collections(card, debts, earlier.stored("recovery_debts").rows)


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
        if months_between(month, step.month) > limit:
            continue
        if not (earlier := step.history[month]).has("simulation_bands"):
            continue
        known = inputs.severities(step) if known is None else known
        rows += inputs.as_published(step, earlier, known).published(month)
        earlier.close()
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
    now, last = inputs.parameters(step), max(step.history, default=None)
    before = inputs.parameters(step.history[last]) if last else now[:0]
    step.write("backtest_drift", changes(now, before, step.month, last, step.config.backtest))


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
    step.keep(found := lights.findings(step.frame, step.config.backtest))
    by_model = found.tables["backtest_lights"].set_index("model")["light"]
    step.summary("backtest.lights", by_model.to_dict(), "backtest_lights.light")
    for light in ("red", "amber"):
        step.metric("backtest_lights", f"{light} lights", (by_model == light).sum())
