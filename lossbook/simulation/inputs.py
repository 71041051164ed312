"""From the config and a stress case to the engine's inputs."""

import datetime as dt
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lossbook.core.ids import is_in, places
from lossbook.errors import ConfigError
from lossbook.simulation import _segments, _stress
from lossbook.simulation._dependence import Cycle, Dependence
from lossbook.simulation._engine import simulate
from lossbook.simulation._pool import Pool
from lossbook.simulation._result import Simulation
from lossbook.simulation._settings import SimulationSettings, StressCase
from lossbook.simulation._stress import Columns

_USUAL_SEGMENTS = ("portfolio", "fuel_type", "term_months")
_MOST_SEGMENTS = 512


@dataclass(frozen=True, eq=False)
class EngineInputs:
    pool: Pool
    dependence: Dependence
    options: dict[str, Any]
    legend: pd.DataFrame  # each segment's value in the columns that loss is split by
    portfolios: pd.Series  # and its portfolio
    cycle: Cycle | None  # the book's, even if the config sets a copula
    falls: np.ndarray  # in vehicle values, by month ahead
    changes: str  # what the stress case changes, in words
    warnings: list[str]
    no_losses: str | None  # why severities are not known. Only events may then be used

    def simulate(self, **changes: Any) -> Simulation:
        return simulate(self.pool, self.dependence, **self.options | changes)


def stressed(
    loans: pd.DataFrame, lgd: np.ndarray, case: StressCase, columns: Columns
) -> tuple[pd.DataFrame, list[str]]:
    """The loans with the case's multipliers, and its bands that pick no loan.

    `lgd` is large, so is multiplied in place.
    """
    factors, idle = _stress.multipliers(case, loans["loan_id"], columns)
    lgd *= factors.pop("lgd_multiplier").to_numpy(lgd.dtype)[:, None]
    return loans.assign(**factors), idle


def stressed_in_default(
    loans: pd.DataFrame, case: StressCase, falls: np.ndarray, columns: Columns
) -> pd.Series:
    """The expected loss under the case of loans already in default, whose cars are sold soon."""
    factor = _stress.multipliers(case, loans["loan_id"], columns)[0]["lgd_multiplier"].to_numpy()
    loss = (
        loans["expected_loss"] + falls[: _stress.MONTHS_TO_SALE].mean() * loans["vehicle_proceeds"]
    )
    return np.minimum(loss * factor, np.maximum(loss, loans["balance"]))


def segmented(
    loans: pd.DataFrame, settings: SimulationSettings, columns: Columns, portfolio: pd.Series
) -> tuple[pd.DataFrame, pd.DataFrame, pd.Series]:
    """The loans with their `segment` and `factor`, and each segment's values and its portfolio."""

    def values(name: str) -> pd.Series:
        column = columns(name)[0]
        return column.take(places(loans["loan_id"], column.index.to_series())).set_axis(loans.index)

    names = _USUAL_SEGMENTS if settings.segments is None else settings.segments
    groups = pd.DataFrame({name: values(name) for name in names}, loans.index)
    if settings.segments is None:
        groups = groups.loc[:, groups.nunique().between(2, 7)]
    segment, legend = _segments.combine(groups)
    if len(legend) > _MOST_SEGMENTS:
        raise ConfigError(
            f"simulation.segments gives {len(legend):,} combinations, and at most "
            f"{_MOST_SEGMENTS} can be simulated. Name fewer columns, or band them."
        )
    # Capital is shared out by portfolio, so no segment may span two.
    sizes = portfolio.value_counts()
    kept = portfolio.isin(sizes.sort_index().nlargest(_MOST_SEGMENTS * 2 // len(legend)).index)
    segment, legend = _segments.combine(groups.assign(_portfolio=portfolio.where(kept, "the rest")))
    if settings.factor_by:
        loans = loans.assign(factor=_segments.as_labels(values(settings.factor_by)))
    portfolios = legend.pop("_portfolio")
    return (
        loans.assign(segment=segment),
        legend if legend.size else legend.assign(pool="all"),
        portfolios,
    )


def dependence_of(
    pool: Pool,
    settings: SimulationSettings,
    case: StressCase,
    measured: float | None,
    matrices: dict[str, Any],
    cycle: Cycle | None,
    warnings: list[str],
) -> Dependence:
    """The cycle, or the copula that is set. `measured` is the EMV model's correlation, if any."""
    if cycle and not settings.sets_copula and case.correlation is case.vt_correlation is None:
        return Dependence(cycle=cycle)
    if pool._prices:
        warnings.append(
            "A correlation is set, so the simulation uses a copula. Used-car prices then move "
            "hand-backs alone, and independently of defaults."
        )
    correlation, own = settings.correlation, settings.factor_correlations
    if case.correlation is not None:
        correlation, own = case.correlation, {}
    elif settings.correlation_from == "emv":
        if measured is None:
            warnings.append(
                "The EMV model cannot tell the book's credit cycle from sampling noise, so the "
                f"simulation keeps the configured correlation of {correlation:.1%}."
            )
        else:
            correlation = measured
    if own:  # A factor of the matrix may have no loans this month; any other name is a mistake.
        absent = set(matrices["factor_matrix"].index) - set(pool._factors)
        own = {name: value for name, value in own.items() if name not in absent}
    if "loan_matrix" in matrices and (
        case.correlation is not None or settings.correlation_from == "emv"
    ):
        raise ConfigError("simulation.loan_matrix fixes every correlation, so none can be set.")
    vt = settings.vt_correlation if case.vt_correlation is None else case.vt_correlation
    return Dependence(
        correlation=correlation,
        factor_correlations=own,
        vt_correlation=vt,
        vt_default_correlation=0 if case.vt_correlation == 0 else settings.vt_default_correlation,
        degrees_of_freedom=settings.degrees_of_freedom,
        lgd_volatility=settings.lgd_volatility,
        lgd_correlation=settings.lgd_correlation,
        persistence=settings.persistence,
        repair=settings.repair_matrix,
        **matrices,
    )


def schedules_ahead(
    frame: pd.DataFrame, as_of: dt.date, loan_ids: pd.Series, warnings: list[str]
) -> pd.DataFrame | None:
    """The months of dated schedules that are still ahead of these loans, counted from `as_of`."""
    name, dates = frame.attrs["source"], frame["month"]
    ahead = (dates.dt.year - as_of.year) * 12 + dates.dt.month - as_of.month
    frame = frame.assign(month=ahead)[(ahead > 0) & is_in(frame["loan_id"], loan_ids)]
    if frame.empty:
        warnings.append(f"{name} has no future month of any performing loan, so is unused.")
        return None
    frame.attrs["source"] = f"{name} (its months after {as_of:%Y-%m}, counted from 1)"
    return frame
