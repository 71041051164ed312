"""Macro scenarios, and the path of the exogenous component under each."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from lossbook.core.months import month_label, month_number, parse_month
from lossbook.emv._cycle import Cycle, Exogenous
from lossbook.emv._links import Floats, Ints
from lossbook.emv._macro import MAX_GAP, MacroModel
from lossbook.errors import InputError, Skipped

RESERVED = ("scenario", "weight", "month", "as_of", "vehicle_value_fall")


def _interpolated(series: pd.DataFrame) -> pd.DataFrame:
    months = np.arange(series.index.min(), series.index.max() + 1)
    return series.reindex(months).interpolate(limit_area="inside")


@dataclass(frozen=True)
class Scenario:
    """`series` holds the months after the as-of month, indexed by month number."""

    name: str
    weight: float
    vehicle_value_fall: float
    series: pd.DataFrame

    def joined(self, history: pd.DataFrame) -> pd.DataFrame:
        return _interpolated(pd.concat([history, self.series]))


@dataclass(frozen=True)
class Outlook:
    """The exogenous component in each month ahead: its mean, and its variance about that mean.

    `estimation` is the further variance that comes from the macro model's coefficients.
    """

    mean: Floats
    variance: Floats
    estimation: Floats


def _typed(text: pd.DataFrame, source: str) -> pd.DataFrame:
    if absent := [name for name in RESERVED[:3] if name not in text]:
        raise InputError(
            f"{source} has no column {', '.join(absent)}. It needs scenario, weight, month and a "
            "column for each macro series."
        )
    if text.empty or not set(text) - set(RESERVED):
        raise InputError(f"{source} holds no macro series.")
    typed = {}
    for name in text:
        values: list[object] = []
        for row, cell in text[name].fillna("").astype(str).str.strip().items():
            try:
                if not cell:
                    if name in RESERVED[:4]:
                        raise ValueError("it is blank")
                    values.append(np.nan)
                elif name == "scenario":
                    values.append(cell)
                elif name in ("month", "as_of"):
                    values.append(int(month_number(parse_month(cell))))
                elif np.isfinite(float(cell)):
                    values.append(float(cell))
                else:
                    raise ValueError(f"{cell!r} is not a finite number")
            except ValueError as error:
                raise InputError(f"{source}, line {row}, column {name}: {error}.") from None
        typed[name] = values
    return pd.DataFrame(typed)


def _constant(rows: pd.DataFrame, column: str, lowest: float, where: str) -> float:
    values = rows[column].dropna().unique() if column in rows else []
    if len(values) > 1 or not all(lowest <= value <= 1 for value in values):
        raise InputError(f"{where}: {column} must be one number, from {lowest:g} to 1.")
    return float(values[0]) if len(values) else 0.0


def read_scenarios(text: pd.DataFrame, as_of: int, source: str) -> list[Scenario]:
    """The scenarios in force at `as_of`, from a file's cells as text, indexed by line.

    Raises `Skipped` if the file is sound but holds no forecast for that month.
    """
    table = _typed(text, source)
    if "as_of" in table:
        table = table[table["as_of"] == table["as_of"][table["as_of"] <= as_of].max()]
        if table.empty:
            raise Skipped(f"Every forecast in {source} was made after {month_label(as_of)}.")
    names = [name for name in table if name not in RESERVED and table[name].notna().any()]
    scenarios = []
    for name, rows in table.groupby("scenario", sort=False):
        where = f"{source}, scenario {name!r}"
        if (repeats := rows["month"][rows["month"].duplicated()]).size:
            raise InputError(f"{where}: {month_label(repeats.iloc[0])} appears twice.")
        if blank := [series for series in names if rows[series].isna().all()]:
            raise InputError(f"{where}: {', '.join(blank)} has no values.")
        weight = _constant(rows, "weight", 0, where)
        fall = _constant(rows, "vehicle_value_fall", -1, where)
        series = _interpolated(rows.set_index("month")[names]).loc[as_of + 1 :]
        scenarios.append(Scenario(str(name), weight, fall, series))
    if abs((total := sum(scenario.weight for scenario in scenarios)) - 1) > 1e-6:
        raise InputError(f"{source}: the scenarios' weights add up to {total:g}, not 1.")
    for scenario in scenarios:
        starts = [scenario.series[name].first_valid_index() for name in names]
        if any(start is None or start > as_of + MAX_GAP for start in starts):
            raise Skipped(
                f"Scenario {scenario.name!r} of {source} does not give every series within "
                f"{MAX_GAP} months after {month_label(as_of)}."
            )
    return scenarios


def reverting_outlook(cycle: Cycle, exogenous: Exogenous, months: Ints) -> Outlook:
    """With no scenario, the cycle returns to its mean as fast as it has in the past."""
    mean, variance = cycle.forecast(exogenous, exogenous.effect, months)
    return Outlook(mean, variance, np.zeros(len(months)))


def scenario_outlook(
    model: MacroModel, macro: pd.DataFrame, months: Ints, half_life: float
) -> Outlook:
    """`macro` runs into the future. After its end the explained part fades to its mean."""
    regressors = model.regressors(macro, months)
    known = int(np.cumprod(np.isfinite(regressors).all(axis=1)).sum())
    if known == 0:
        raise Skipped("The macro table ends too early to be joined to the scenarios.")
    ahead = np.arange(len(months))
    regressors = regressors[np.minimum(ahead, known - 1)]
    fade = 0.5 ** (np.maximum(ahead - known + 1, 0) / half_life)
    mean, variance = model.residual.forecast(model.seen, model.residuals, months)
    explained = np.var(model.design @ model.coefficients)
    return Outlook(
        mean + fade * (model.intercept + regressors @ model.coefficients),
        variance + (1 - fade**2) * explained,
        fade**2 * np.sum(regressors @ model.covariance * regressors, axis=1),
    )
