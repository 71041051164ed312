"""What the backtests compare: an earlier month's results, and what the tape has shown since."""

import datetime as dt
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn, cast

import numpy as np
import pandas as pd
import pyarrow as pa

from lossbook.assets._runtime import Results, Step
from lossbook.assets.simulation_inputs import engine_inputs
from lossbook.config import BASE_CASE, StressCase
from lossbook.core.months import months_between
from lossbook.errors import Skipped
from lossbook.lgd.projection import Projection
from lossbook.validation import drift
from lossbook.validation.pool import (
    MEASURES,
    SUBJECTS,
    PoolTest,
    lgvt_of,
    severity_variation,
    stored_draws,
)
from lossbook.validation.provision import revisions

if TYPE_CHECKING:
    from lossbook.simulation import Expectation
    from lossbook.simulation.inputs import EngineInputs

_ECL = ("ecl", "ecl_12m", "ecl_lifetime")


class _BaseCase:
    """Earlier results, with what else the engine's inputs ask of a step."""

    stress, case = StressCase(), BASE_CASE

    def __init__(self, earlier: Results, file: Callable[[Path], Path]) -> None:
        self._earlier, self.file = earlier, file

    def skip(self, reason: str) -> NoReturn:
        raise Skipped(reason)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._earlier, name)


def earlier_engine(
    earlier: Results, file: Callable[[Path], Path], months: int, model: str | None = None
) -> "EngineInputs":
    """The base case of an earlier month. `file` is `Step.file`."""
    then = cast(Step, _BaseCase(earlier, file))
    return engine_inputs(then, horizon=months, model=model, strict=False)


def expected_by_month(expected: "Expectation", no_losses: str | None) -> pd.DataFrame:
    losses = expected.by_month.filter(regex="_loss$") if no_losses else ()
    return expected.by_month.assign(**dict.fromkeys(losses, np.nan))


def months_seen(results: Results) -> list[dt.date]:
    return list(results.sql("backtest_months")["month"].dt.date)


def outcomes_since(
    present: Results, made: dt.date, loan_ids: pd.Series, known: pa.Table
) -> pd.DataFrame:
    """What became of each of these loans, with its loss by the `severities` that are `known`."""
    covered = pd.DataFrame({"loan_id": loan_ids.array, "place": np.arange(len(loan_ids))})
    return present.sql(
        "backtest_outcomes", covered=covered, severities=known, made=made, as_of=present.month
    )


def all_vt_cases(step: Results) -> pd.DataFrame:
    """Every VT, in the calibration window or not. `closed` ones have shown their loss."""
    months = step.frame("book_months", ["month"])
    cases = step.sql("vt_cases", as_of=step.month, calibration_months=months)
    old = cases["months_since"] >= step.config.curves.vt_closing_months
    return cases.assign(closed=old & cases["realised_lgvt"].notna())


def _hand_backs(results: Results) -> pd.DataFrame:
    """Every hand-back, with its `severity` once the car is sold."""
    if not results.has("collateral_cases"):
        return pd.DataFrame(columns=["exposure", "severity", "closed"])
    cases = results.frame("collateral_cases").query("event == 'handed_back' and exposure > 0")
    lost = 1 - cases["net_proceeds"] / cases["exposure"]
    return cases.assign(severity=lost.where(cases["sale"] > 0))


def _past_losses(earlier: Results, event: str) -> np.ndarray:
    """The exposures of the events known then, and the share of each that was lost."""
    if event == "handed_back":
        return _hand_backs(earlier)[["exposure", "severity"]].dropna().to_numpy(float).T
    table, share = ("vt_cases", "realised_lgvt") if event == "vt" else ("workouts", "completed_lgd")
    if not earlier.has(table):
        return np.empty((2, 0))
    return earlier.frame(table, ["exposure", share]).dropna().to_numpy(float).T


def severities(step: Results) -> pa.Table:
    """Today's best estimate of the share lost on each event, where the tape measures it."""
    parts = []
    if step.has("lgd_recovery_curve"):
        workouts = step.frame("workouts", ["loan_id", "default_month", "completed_lgd", "closed"])
        parts.append(workouts.set_axis(["loan_id", "month", "severity", "closed"], axis=1))
    cases = all_vt_cases(step)
    if cases["closed"].any():
        given = step.config.assumptions.lgvt is not None
        measured = cases["realised_lgvt"].where(cases["closed"])
        usual = measured.mean() if given else lgvt_of(step.frame("lgvt"), cases["fuel_type"])
        parts.append(cases[["loan_id", "month", "closed"]].assign(severity=measured.fillna(usual)))
    if (cases := _hand_backs(step))["severity"].notna().any():
        parts.append(cases.fillna({"severity": cases["severity"].mean()}))
    types = {"loan_id": pa.string(), "month": pa.date32(), "severity": pa.float64()}
    schema = pa.schema(types | {"open": pa.bool_()})
    if not parts:
        return schema.empty_table()
    # An event with no exposure has no severity, and loses nothing.
    rows = pd.concat(parts).fillna({"severity": 0.0})
    rows = rows.assign(open=~rows["closed"])[schema.names]
    return pa.Table.from_pandas(rows, preserve_index=False).cast(schema)


def _test(
    step: Step,
    earlier: Results,
    known: pa.Table,
    by_month: pd.DataFrame,
    by_loan: pd.DataFrame,
    simulated: dict[str, np.ndarray],
    on_cycle: bool,
) -> PoolTest:
    outcomes = outcomes_since(step, earlier.month, by_loan["loan_id"], known)
    settings, left_out = earlier.config.simulation, {}
    counts = earlier.frame("event_counts", ["defaults", "vts"]).sum()
    for event, (count, _, _) in MEASURES.items():
        past = _past_losses(earlier, event)
        drawn = event == "default" and settings.lgd_volatility
        # The cycle's scenarios hold the doubt about calibration, and a copula's do not.
        history = 0 if on_cycle else counts.get(count, past.shape[1])
        left_out[event] = 0.0 if drawn else severity_variation(*past), history
    return PoolTest(outcomes, by_month, by_loan, simulated, left_out, step.config.backtest)


def recomputed(step: Step, earlier: Results, known: pa.Table) -> tuple[PoolTest, pd.Series | None]:
    """Simulates the earlier pool up to this month, as the base case would have.

    With it comes the LGVT that the engine gave each loan for the month in which it ended.
    """
    months = months_between(earlier.month, step.month)
    engine = earlier_engine(earlier, step.file, months)
    result = engine.simulate(scheduler=None)
    by_month, by_loan = (
        expected_by_month(result.expected, engine.no_losses),
        result.expected.by_loan,
    )
    simulated = {measure: result.paths(measure) for measure in SUBJECTS if measure in by_month}
    on_cycle = engine.dependence.cycle is not None
    test = _test(step, earlier, known, by_month, by_loan, simulated, on_cycle)
    lgvt = engine.pool._lgvt
    ended = test.outcomes["months"].clip(1, lgvt.shape[1]) - 1
    used = pd.Series(lgvt[np.arange(len(lgvt)), ended], by_loan["loan_id"], float)
    return test, None if engine.no_losses else used


def as_published(step: Step, earlier: Results, known: pa.Table) -> PoolTest:
    """Takes the expectations and bands that were stored, and recomputes nothing."""
    by_month = earlier.frame("simulation_by_month").head(months_between(earlier.month, step.month))
    simulated = stored_draws(earlier.frame("simulation_bands"), len(by_month))
    by_loan = earlier.frame("simulation_loans")
    on_cycle = earlier.has("cycle_laws") and not earlier.config.simulation.sets_copula
    return _test(step, earlier, known, by_month, by_loan, simulated, on_cycle)


def provided_for(step: Step, then: Results, known: pa.Table) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The performing and the defaulted loans of an earlier provision, with what has followed."""
    held = then.frame("provision_loans", ["loan_id", "stage", "balance", *_ECL])
    performing, in_default = held[held["stage"] < 3], held[held["stage"] == 3]
    outcomes = outcomes_since(step, then.month, performing["loan_id"], known)
    today = step.frame("provision_loans", ["loan_id", "ecl_lifetime"])
    performing = (
        performing.merge(outcomes)
        .merge(then.frame("pool", ["loan_id", "apr"]))
        .merge(today.set_axis(["loan_id", "ecl_today"], axis=1), how="left")
    )
    # An assumed LGD is no estimate of a workout, so there is then none to revise.
    if then.config.assumptions.lgd is not None or in_default.empty:
        return performing, in_default[:0].assign(revision=0.0)
    columns = ["loan_id", "default_month", "exposure", "discount_rate", "completed_lgd"]
    latest = then.frame("workouts", columns).sort_values("default_month", kind="stable")
    open_then = in_default.merge(latest.drop_duplicates("loan_id", keep="last"))
    revised = revisions(open_then, step.frame("workouts", columns), then.month)
    return performing, open_then.assign(revision=revised)


def fitted_defaults(earlier: Results) -> pd.DataFrame:
    """The defaults that the earlier champion was fitted to, with its predictions."""
    return Projection.of(earlier.frame("lgd_models")).score(earlier.frame("lgd_defaults"))


def parameters(results: Results) -> pd.DataFrame:
    tables = filter(results.has, drift.PARAMETER_TABLES)
    return drift.parameters({table: results.frame(table) for table in tables})
