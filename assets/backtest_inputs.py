"""What the backtests compare: an earlier month's results, and what the tape has shown since."""

import datetime as dt
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn, cast

import numpy as np
import pandas as pd
import pyarrow as pa

from lossbook.assets._runtime import Results, Step
from lossbook.assets.simulation_inputs import engine_inputs
from lossbook.config import BASE_CASE, StressCase
from lossbook.core.ids import rows_of
from lossbook.core.months import months_between
from lossbook.curves.inputs import origination_ltv
from lossbook.errors import Skipped
from lossbook.transitions.subgroups import USUAL_COLUMNS
from lossbook.validation import drift
from lossbook.validation.pool import MEASURES, PoolTest, lgvt_of, stored_draws

if TYPE_CHECKING:
    from lossbook.simulation.inputs import EngineInputs

_PAST_LOSSES = {"default": ("workouts", "completed_lgd"), "vt": ("vt_cases", "realised_lgvt")}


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
) -> PoolTest:
    outcomes = outcomes_since(step, earlier.month, by_loan["loan_id"], known)
    counts, history, past = earlier.frame("event_counts", ["defaults", "vts"]).sum(), {}, {}
    for event, (table, share) in _PAST_LOSSES.items():
        history[event], past[event] = counts[MEASURES[event][0]], np.array([])
        if earlier.has(table):
            cases = earlier.frame(table, ["exposure", share]).dropna()
            past[event] = cases.prod(axis=1).to_numpy(float)
    return PoolTest(outcomes, by_month, by_loan, simulated, history, past, step.config.backtest)


def recomputed(step: Step, earlier: Results) -> PoolTest:
    """Simulates the earlier pool up to this month, as the base case would have."""
    months = months_between(earlier.month, step.month)
    engine = earlier_engine(earlier, step.file, months)
    result = engine.simulate(scheduler=None)
    simulated = {event: result.paths(names[0]) for event, names in MEASURES.items()}
    by_month, by_loan = result.expected.by_month, result.expected.by_loan
    if engine.no_losses:
        by_month = by_month.assign(credit_loss=np.nan, vt_loss=np.nan)
    return _test(step, earlier, severities(step), by_month, by_loan, simulated)


def as_published(step: Step, earlier: Results, known: pa.Table) -> PoolTest:
    """Takes the expectations and bands that were stored, and recomputes nothing."""
    by_month = earlier.frame("simulation_by_month").head(months_between(earlier.month, step.month))
    simulated = stored_draws(earlier.frame("simulation_bands"), len(by_month))
    by_loan = earlier.frame("simulation_loans", ["loan_id", "defaults", "vts"])
    return _test(step, earlier, known, by_month, by_loan, simulated)


def parameters(results: Results) -> pd.DataFrame:
    tables = filter(results.has, drift.PARAMETER_TABLES)
    return drift.parameters({table: results.frame(table) for table in tables})


def _loan_drivers(step: Step) -> pd.DataFrame:
    """Every column of `loans` that the curves, the subgroups or the EMV model use."""
    config, on_tape = step.config, step.columns("loans")
    names = [
        *(name for name in step.columns("loan_bands") if name not in ("loan_id", "curve")),
        *(config.transitions.subgroups or USUAL_COLUMNS),
        *(config.emv.application_score, *config.recoveries.drivers, "apr", "amount_financed"),
    ]
    own = [n for n in dict.fromkeys(names) if n in on_tape and not on_tape[n].startswith("DATE")]
    loans = step.frame("loans", ["loan_id", "origination_date", *own])
    if "ltv" in names and "ltv" not in on_tape:
        terms = step.frame("loans", ["amount_financed", "deposit", "asset_value"])
        loans["ltv"] = origination_ltv(terms)
    return loans


def _performing(results: Results, loans: pd.DataFrame) -> pd.DataFrame:
    pool = results.frame("pool", ["loan_id", "age_months", "arrears", "behaviour_score"])
    own = rows_of(loans, pool["loan_id"]).drop(columns=pool.columns, errors="ignore")
    return pd.concat([pool.drop(columns="loan_id"), own], axis=1)


def populations(step: Step, earlier: Results) -> Iterator[tuple[str, pd.DataFrame, pd.DataFrame]]:
    """The drivers of performing loans, new loans and defaults, then and now."""
    loans, end = _loan_drivers(step), pd.Timestamp(earlier.month) + pd.offsets.MonthEnd()
    new = loans.pop("origination_date") > end
    if earlier.has("pool") and step.has("pool"):
        yield "performing loans", _performing(earlier, loans), _performing(step, loans)
    loans = loans.drop(columns="loan_id")
    if new.any():
        yield "new loans", loans[~new], loans[new]
    if step.has("lgd_defaults"):
        defaults = step.frame("lgd_defaults")
        recent = defaults["default_month"] > end
        defaults = defaults[step.frame("lgd_drivers")["driver"]]
        yield "defaults", defaults[~recent], defaults[recent]
