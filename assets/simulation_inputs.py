"""The engine's inputs for a stage, from the month's tables, the config and the stress case."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from lossbook.assets._runtime import Step
from lossbook.assets.emv import EMV_SETTINGS, EMV_TABLES, pool_default_paths
from lossbook.assets.lgd_pool import POOL_LGD_READS, POOL_LGD_SETTINGS, pool_lgd
from lossbook.core.ids import is_in
from lossbook.errors import ConfigError

if TYPE_CHECKING:
    from lossbook.simulation.inputs import EngineInputs

# What a stage that calls `engine_inputs` must declare.
ENGINE_READS = (
    *("pool", "curves", "exposure_parameters", "loans", "loan_bands"),
    *POOL_LGD_READS,
    *EMV_TABLES,
)
ENGINE_SETTINGS = ("simulation", "curves", *POOL_LGD_SETTINGS, *EMV_SETTINGS)

_POOL = ("loan_id", "balance", "apr", "term_months", "age_months", "balloon", "curve", "lgvt")
_OPTIONS = {"scenarios", "seed", "stratify", "threads", "shards", "scheduler"}


def engine_terms(step: Step) -> dict[str, Any]:
    """The calibrated `curves`, `exposure` and `additive` of `build_pool`."""
    from lossbook.simulation import Exposure

    return {
        "curves": step.frame("curves", ["curve", "month", "cum_pd", "cum_vt", "cum_settled"]),
        "exposure": Exposure(**step.frame("exposure_parameters").iloc[0].to_dict()),
        "additive": step.config.curves.additive,
    }


def engine_inputs(
    step: Step, loan_ids: pd.Series | None = None, horizon: int | None = None
) -> "EngineInputs":
    """The pool, or these of its loans, under the step's stress case. It writes no notes."""
    from lossbook.simulation import build_pool, inputs
    from lossbook.tape.side_files import DATED_SCHEDULES, read_file, read_matrix

    settings, case = step.config.simulation, step.stress
    horizon = horizon or settings.horizon
    loans = step.frame("pool", _POOL)
    if loan_ids is not None:
        loans = loans[is_in(loans["loan_id"], loan_ids)].reset_index(drop=True)
    if loans.empty:
        step.skip("No loan is performing, so there is nothing to simulate.")

    # Default probabilities are the curves', unless `paths` stands in for them.
    emv = None
    if case.macro_scenario or "emv" in (settings.curves_from, settings.correlation_from):
        emv = pool_default_paths(step, loans, horizon, case.macro_scenario)
    paths = emv if case.macro_scenario or settings.curves_from == "emv" else None
    fall = case.vehicle_value_fall
    if fall is None:
        fall = paths.vehicle_value_fall if paths else 0.0

    lgd, columns = pool_lgd(step, loans, horizon, fall), partial(_columns, step)
    loans, changes, idle = inputs.stressed(loans, lgd, case, fall, columns)
    warnings = [f"Stress case {step.case}: no performing loan is one where {x}." for x in idle]
    loans, legend = inputs.segmented(loans, settings, columns)
    terms = engine_terms(step)
    if paths:
        terms["default_paths"] = paths.cum_pd, paths.path
    if case.cpr is not None:
        terms["exposure"] = replace(terms["exposure"], cpr=case.cpr)
    if settings.schedules:
        dated = read_file(step.file(settings.schedules), DATED_SCHEDULES, warnings)
        terms["schedules"] = inputs.schedules_ahead(dated, step.month, loans["loan_id"], warnings)
    pool = build_pool(loans, horizon=horizon, lgd=lgd, **terms)

    files = {"factor_matrix": settings.factor_matrix, "loan_matrix": settings.loan_matrix}
    matrices = {name: read_matrix(step.file(path)) for name, path in files.items() if path}
    measured = emv.correlation if emv else None
    dependence = inputs.dependence_of(pool, settings, case, measured, matrices, warnings)
    options = settings.model_dump(include=_OPTIONS)
    return inputs.EngineInputs(pool, dependence, options, legend, changes, warnings)


def _columns(step: Step, name: str) -> list[pd.Series]:
    """The columns of this name, by loan: the banding first, and the tape's own values last."""
    tables = [table for table in ("loan_bands", "loans") if name in step.columns(table)]
    if not tables and name in step.columns("pool"):
        tables = ["pool"]
    if not tables or name == "loan_id":
        known = {name for table in ("loan_bands", "loans", "pool") for name in step.columns(table)}
        raise ConfigError(
            f"Loans cannot be grouped by '{name}'. Choose from: "
            f"{', '.join(sorted(known - {'loan_id'}))}."
        )
    return [step.frame(table, ["loan_id", name]).set_index("loan_id")[name] for table in tables]
