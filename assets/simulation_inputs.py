"""The engine's inputs for a stage, from the month's tables, the config and the stress case."""

from dataclasses import dataclass, fields
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from lossbook.assets._runtime import Step
from lossbook.assets.emv_curves import EMV_SETTINGS, EMV_TABLES, DefaultPaths, pool_default_paths
from lossbook.assets.lgd_pool import POOL_LGD_READS, POOL_LGD_SETTINGS, pool_lgd
from lossbook.core.ids import is_in, rows_of
from lossbook.errors import ConfigError

if TYPE_CHECKING:
    from lossbook.simulation import Dependence, Pool, Simulation

# What a stage that calls `engine_inputs` must declare.
ENGINE_READS = (
    *("pool", "curves", "exposure_parameters", "loans", "loan_bands"),
    *POOL_LGD_READS,
    *EMV_TABLES,
)
ENGINE_SETTINGS = ("simulation", "curves", *POOL_LGD_SETTINGS, *EMV_SETTINGS)

_POOL = ("loan_id", "balance", "apr", "term_months", "age_months", "balloon", "curve", "lgvt")
_USUAL_SEGMENTS = ("portfolio", "fuel_type", "term_months")
_MOST_SEGMENTS = 512
_OPTIONS = {"scenarios", "seed", "stratify", "threads", "shards", "scheduler"}


@dataclass(frozen=True, eq=False)
class EngineInputs:
    pool: "Pool"
    dependence: "Dependence"
    options: dict[str, Any]
    legend: pd.DataFrame  # each segment's value in the columns that loss is split by
    vehicle_value_fall: float  # the case's, or else its macro scenario's
    warnings: list[str]

    def simulate(self, **changes: Any) -> "Simulation":
        from lossbook.simulation import simulate

        return simulate(self.pool, self.dependence, **self.options | changes)


def engine_inputs(
    step: Step, loan_ids: pd.Series | None = None, horizon: int | None = None
) -> EngineInputs:
    """The pool, or these of its loans, under the step's stress case. It writes no notes."""
    from lossbook.simulation import Exposure, _segments, _stress, build_pool

    settings, case = step.config.simulation, step.stress
    horizon = horizon or settings.horizon
    loans = step.frame("pool", _POOL)
    if loan_ids is not None:
        loans = loans[is_in(loans["loan_id"], loan_ids)].reset_index(drop=True)
    if loans.empty:
        step.skip("No loan is performing, so there is nothing to simulate.")
    factors, idle = _stress.multipliers(case, loans["loan_id"], partial(_columns, step))
    warnings = [f"Stress case {step.case}: no performing loan is one where {x}." for x in idle]

    emv = None
    if case.macro_scenario or "emv" in (settings.curves_from, settings.correlation_from):
        emv = pool_default_paths(step, loans, horizon, case.macro_scenario)
    curves = emv if case.macro_scenario or settings.curves_from == "emv" else None
    fall = case.vehicle_value_fall
    if fall is None:
        fall = curves.vehicle_value_fall if curves else 0.0
    lgd = pool_lgd(step, loans, horizon, fall)
    lgd *= factors["lgd_multiplier"].to_numpy(lgd.dtype)[:, None]

    names = _USUAL_SEGMENTS if settings.segments is None else settings.segments
    groups = _groups(step, loans["loan_id"], [*names, *filter(None, [settings.factor_by])])
    if settings.segments is None:
        names = tuple(name for name in names if 1 < groups[name].nunique() <= 7)
    segment, legend = _segments.combine(groups[list(dict.fromkeys(names))])
    if len(legend) > _MOST_SEGMENTS:
        raise ConfigError(
            f"simulation.segments gives {len(legend):,} combinations, and at most "
            f"{_MOST_SEGMENTS} can be simulated. Name fewer columns, or band them."
        )
    loans = loans.assign(
        lgvt=(loans["lgvt"] + fall * (1 - loans["lgvt"])) * factors["lgvt_multiplier"],
        default_multiplier=factors["default_multiplier"],
        vt_multiplier=factors["vt_multiplier"],
        segment=segment,
    )
    if settings.factor_by:
        loans["factor"] = _segments.as_labels(groups[settings.factor_by])

    terms = step.frame("exposure_parameters", [each.name for each in fields(Exposure)]).iloc[0]
    if case.cpr is not None:
        terms["cpr"] = case.cpr
    pool = build_pool(
        loans,
        step.frame("curves", ["curve", "month", "cum_pd", "cum_vt", "cum_settled"]),
        horizon=horizon,
        exposure=Exposure(**terms.to_dict()),
        lgd=lgd,
        schedules=_schedules(step, loans["loan_id"], warnings),
        additive=step.config.curves.additive,
        default_paths=(curves.cum_pd, curves.path) if curves else None,
    )
    dependence = _dependence(step, emv, set(pool._factors), warnings)
    options = settings.model_dump(include=_OPTIONS)
    return EngineInputs(pool, dependence, options, legend, fall, warnings)


def _groups(step: Step, loan_ids: pd.Series, names: list[str]) -> pd.DataFrame:
    """These columns for these loans. Where a banding has the name of a column, it is used."""
    homes = {name: _homes(step, name)[0] for name in names}
    groups = pd.DataFrame(index=loan_ids.index)
    for table in dict.fromkeys(homes.values()):
        own = [name for name, home in homes.items() if home == table]
        groups[own] = rows_of(step.frame(table, ["loan_id", *own]), loan_ids)[own]
    return groups


def _columns(step: Step, name: str) -> list[pd.Series]:
    frames = (step.frame(table, ["loan_id", name]) for table in _homes(step, name))
    return [frame.set_index("loan_id")[name] for frame in frames]


def _homes(step: Step, name: str) -> list[str]:
    """The tables with a column of this name: the banding first, and the tape's own values last."""
    tables = [table for table in ("loan_bands", "loans") if name in step.columns(table)]
    if not tables and name in step.columns("pool"):
        tables = ["pool"]
    if not tables or name == "loan_id":
        known = {name for table in ("loan_bands", "loans", "pool") for name in step.columns(table)}
        raise ConfigError(
            f"Loans cannot be grouped by '{name}'. Choose from: "
            f"{', '.join(sorted(known - {'loan_id'}))}."
        )
    return tables


def _dependence(
    step: Step, emv: DefaultPaths | None, factors: set[str], warnings: list[str]
) -> "Dependence":
    from lossbook.assets._simulation_files import read_matrix
    from lossbook.simulation import Dependence

    settings, case = step.config.simulation, step.stress
    correlation, own = settings.correlation, settings.factor_correlations
    if case.correlation is not None:
        correlation, own = case.correlation, {}
    elif emv and settings.correlation_from == "emv":
        if emv.correlation is None:
            warnings.append(
                "The EMV model cannot tell the book's credit cycle from sampling noise, so the "
                f"simulation keeps the configured correlation of {correlation:.1%}."
            )
        else:
            correlation = emv.correlation
    matrices = {}
    for name in ("factor_matrix", "loan_matrix"):
        if path := getattr(settings, name):
            matrices[name] = read_matrix(step.file(path))
    if own:  # A factor of the matrix may have no loans this month; any other name is a mistake.
        absent = set(matrices["factor_matrix"].index) - factors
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
        repair=settings.repair_matrix,
        **matrices,
    )


def _schedules(step: Step, loan_ids: pd.Series, warnings: list[str]) -> pd.DataFrame | None:
    """The months still ahead of these loans, counted from the as-of month."""
    from lossbook.assets._simulation_files import DATED_SCHEDULES, read_file

    path = step.config.simulation.schedules
    if path is None:
        return None
    frame = read_file(step.file(path), DATED_SCHEDULES, warnings)
    dates = frame["month"]
    ahead = (dates.dt.year - step.month.year) * 12 + dates.dt.month - step.month.month
    frame = frame.assign(month=ahead)[(ahead > 0) & is_in(frame["loan_id"], loan_ids)]
    if frame.empty:
        warnings.append(f"{path.name} has no future month of any performing loan, so is unused.")
        return None
    frame.attrs["source"] = f"{path.name} (its months after {step.month:%Y-%m}, counted from 1)"
    return frame
