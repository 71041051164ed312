"""A pool's forecast, recomputed or as published, against what became of its loans."""

import datetime as dt
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd
import pyarrow as pa

from lossbook.assets._runtime import Results, Step
from lossbook.assets.simulation_inputs import engine_inputs
from lossbook.config import BASE_CASE
from lossbook.simulation._settings import StressCase
from lossbook.validation._draws import from_quantiles
from lossbook.validation._forecast import Comparison, Forecast, compare

# For each event, the engine's names of its count, exposure and loss.
MEASURES = {
    "default": ("defaults", "default_exposure", "credit_loss"),
    "vt": ("vts", "vt_exposure", "vt_loss"),
}
SUBJECTS = {
    "defaults": "Defaults",
    "vts": "VTs",
    "credit_loss": "Credit loss",
    "vt_loss": "VT loss",
}


class _BaseCase:
    """Earlier results, with what else the engine's inputs ask of a step."""

    stress, case = StressCase(), BASE_CASE

    def __init__(self, step: Step, earlier: Results) -> None:
        self._earlier, self.file, self.skip = earlier, step.file, step.skip

    def __getattr__(self, name: str) -> Any:
        return getattr(self._earlier, name)


def as_step(step: Step, earlier: Results) -> Step:
    return cast(Step, _BaseCase(step, earlier))


def months_between(start: dt.date, end: dt.date) -> int:
    return (end.year - start.year) * 12 + end.month - start.month


def all_vt_cases(step: Step) -> pd.DataFrame:
    """Every VT, in the calibration window or not. `closed` ones have shown their loss."""
    months = step.frame("book_months", ["month"])
    cases = step.sql("vt_cases", as_of=step.month, calibration_months=months)
    old = cases["months_since"] >= step.config.curves.vt_closing_months
    return cases.assign(closed=old & cases["realised_lgvt"].notna())


def lgvt_of(results: Results, fuel_types: pd.Series) -> pd.Series:
    table = results.frame("lgvt", ["fuel_type", "lgvt"])
    by_fuel = table.iloc[1:].set_index("fuel_type")["lgvt"]
    return fuel_types.map(by_fuel).astype(float).fillna(table["lgvt"].iloc[0])


def severities(step: Step) -> pa.Table:
    """Today's best estimate of the share lost on each event, where the tape measures it."""
    parts = []
    if step.has("lgd_recovery_curve"):
        workouts = step.frame("workouts", ["loan_id", "default_month", "completed_lgd", "closed"])
        parts.append(workouts.set_axis(["loan_id", "month", "severity", "closed"], axis=1))
    cases = all_vt_cases(step)
    if cases["closed"].any():
        given = step.config.assumptions.lgvt is not None
        measured = cases["realised_lgvt"].where(cases["closed"])
        usual = measured.mean() if given else lgvt_of(step, cases["fuel_type"])
        parts.append(cases[["loan_id", "month", "closed"]].assign(severity=measured.fillna(usual)))
    types = {"loan_id": pa.string(), "month": pa.date32(), "severity": pa.float64()}
    schema = pa.schema(types | {"open": pa.bool_()})
    if not parts:
        return schema.empty_table()
    # An event with no exposure has no severity, and loses nothing.
    rows = pd.concat(parts).fillna({"severity": 0.0})
    rows = rows.assign(open=~rows["closed"])[schema.names]
    return pa.Table.from_pandas(rows, preserve_index=False).cast(schema)


@dataclass(frozen=True, eq=False)
class PoolTest:
    outcomes: pd.DataFrame
    forecasts: dict[str, Forecast]
    comparisons: dict[str, Comparison]


def _past_losses(earlier: Results, event: str) -> np.ndarray:
    if event == "default" and earlier.has("workouts"):
        past = earlier.frame("workouts", ["exposure", "completed_lgd"])
    elif event == "vt" and earlier.has("vt_cases"):
        past = earlier.frame("vt_cases", ["exposure", "realised_lgvt"])
    else:
        return np.array([])
    return past.dropna().prod(axis=1).to_numpy(float)


def _test(
    step: Step,
    earlier: Results,
    known: pa.Table,
    by_month: pd.DataFrame,
    by_loan: pd.DataFrame,
    simulated: dict[str, np.ndarray],
) -> PoolTest:
    covered = by_loan[["loan_id"]].assign(place=np.arange(len(by_loan)))
    outcomes = step.sql(
        "backtest_outcomes", covered=covered, severities=known, made=earlier.month, as_of=step.month
    )
    history = earlier.frame("event_counts", ["defaults", "vts"]).sum()
    forecasts, comparisons = {}, {}
    for event, names in MEASURES.items():
        events, exposure, loss = (by_month[name].to_numpy(float) for name in names)
        if events.any() or outcomes["event"].isin([event]).any():
            chances, past = by_loan[names[0]].to_numpy(float), _past_losses(earlier, event)
            forecasts[event] = Forecast(
                events, exposure, loss, simulated[event], chances, history[names[0]], past
            )
            comparisons[event] = compare(forecasts[event], outcomes, event, step.config.backtest)
    return PoolTest(outcomes, forecasts, comparisons)


def recomputed(step: Step, earlier: Results) -> PoolTest:
    """Simulates the earlier pool up to this month, as the base case would have."""
    months = months_between(earlier.month, step.month)
    result = engine_inputs(as_step(step, earlier), horizon=months).simulate(scheduler=None)
    simulated = {event: result.paths(names[0]) for event, names in MEASURES.items()}
    expected = result.expected
    return _test(step, earlier, severities(step), expected.by_month, expected.by_loan, simulated)


def as_published(step: Step, earlier: Results, known: pa.Table) -> PoolTest:
    """Takes the expectations and bands that were stored, and recomputes nothing."""
    by_month = earlier.frame("simulation_by_month").head(months_between(earlier.month, step.month))
    bands, simulated = earlier.frame("simulation_bands"), {}
    for event, names in MEASURES.items():
        own = bands[(bands["measure"] == names[0]) & (bands["month"] <= len(by_month))]
        quantiles = own.pivot(index="level", columns="month", values="quantile")
        simulated[event] = from_quantiles(quantiles.index.to_numpy(), quantiles.to_numpy())
    by_loan = earlier.frame("simulation_loans", ["loan_id", "defaults", "vts"])
    return _test(step, earlier, known, by_month, by_loan, simulated)
