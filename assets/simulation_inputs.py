"""The engine's inputs for a stage, from the month's tables, the config and the stress case."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lossbook.assets._runtime import Step
from lossbook.assets.emv import pool_default_paths
from lossbook.assets.forecast import FORECAST_READS, FORECAST_SETTINGS, forecast_of
from lossbook.assets.lgd_pool import POOL_LGD_READS, missing_severity, pool_lgd, sale_share
from lossbook.config import Config, StressCase
from lossbook.core.ids import is_in, rows_of
from lossbook.errors import ConfigError

if TYPE_CHECKING:
    from lossbook.simulation.inputs import EngineInputs

# What a stage that calls `engine_inputs` must declare.
ENGINE_READS = (
    *FORECAST_READS,
    *POOL_LGD_READS,
    "loan_bands",
    "emv_loans",
    "cycle_laws",
    "cycle_parameters",
)
ENGINE_SETTINGS = ("simulation", *FORECAST_SETTINGS)

_POOL = ("loan_id", "balance", "apr", "term_months", "age_months", "balloon", "curve", "lgvt")
_MONTHS_TO_SALE = 12
_OPTIONS = {"scenarios", "seed", "stratify", "threads", "shards", "scheduler"}


def model_name(config: Config, case: StressCase) -> str:
    """The model that the engine takes its chances from."""
    own = config.simulation.curves_from
    name = {"bands": "curves", "emv": "emv", None: config.forecast.model}[own]
    # The other challengers know nothing of the economy.
    return "emv" if case.macro_scenario and name != "multi_state" else name


def engine_inputs(
    step: Step,
    loan_ids: pd.Series | None = None,
    horizon: int | None = None,
    for_life: bool = False,
    model: str | None = None,
    strict: bool = True,
) -> "EngineInputs":
    """The pool, or these of its loans, under the step's stress case. It writes no notes.

    `for_life` lengthens the horizon until every loan has closed. `model` takes the place of the
    config's. Unless `strict`, a missing LGVT leaves the losses out, as a missing LGD does.
    """
    from lossbook.simulation import inputs
    from lossbook.simulation._stress import default_path, describe, value_falls
    from lossbook.simulation.cycle import cycle_of
    from lossbook.simulation.own_chances import with_default_path
    from lossbook.tape.side_files import DATED_SCHEDULES, read_file, read_matrix

    settings, case = step.config.simulation, step.stress
    horizon = horizon or settings.horizon
    loans = step.frame("pool", _POOL)
    if loan_ids is not None:
        loans = loans[is_in(loans["loan_id"], loan_ids)].reset_index(drop=True)
    if loans.empty:
        step.skip("No loan is performing, so there is nothing to simulate.")

    emv = None
    if case.macro_scenario or settings.correlation_from == "emv":
        emv = pool_default_paths(step, loans, horizon, case.macro_scenario)
    forecast = forecast_of(step, model or model_name(step.config, case))
    if for_life:
        horizon = max(horizon, int(forecast.life(loans).max()))
    if (falls := value_falls(case, horizon + _MONTHS_TO_SALE)) is not None:
        forecast = forecast.with_falls(falls)
    falls = forecast.price_falls(horizon, case.macro_scenario)

    columns = partial(loan_columns, step)
    if no_losses := missing_severity(step, loans, strict):
        loans, lgd = loans.assign(lgvt=0.0), np.zeros((len(loans), horizon), np.float32)
    else:
        lgd = pool_lgd(step, loans, horizon, falls)
    loans, idle = inputs.stressed(loans, lgd, case, columns)
    warnings = [f"Stress case {step.case}: no performing loan is one where {x}." for x in idle]
    loans, legend, portfolios = inputs.segmented(loans, settings, columns, _portfolio(step, loans))
    terms: dict[str, Any] = {"lgd": lgd, "sale_share": sale_share(step)}
    if case.cpr is not None:
        terms["exposure"] = replace(forecast.exposure, cpr=case.cpr)
    if settings.schedules:
        dated = read_file(step.file(settings.schedules), DATED_SCHEDULES, warnings)
        terms["schedules"] = inputs.schedules_ahead(dated, step.month, loans["loan_id"], warnings)
    pool = forecast.pool(loans, horizon, case.macro_scenario, **terms)
    if ((path := default_path(case, horizon)) != 1).any():
        pool = with_default_path(pool, path)

    files = {"factor_matrix": settings.factor_matrix, "loan_matrix": settings.loan_matrix}
    matrices = {name: read_matrix(step.file(path)) for name, path in files.items() if path}
    measured = emv.correlation if emv else None
    cycle = None
    if step.has("cycle_laws"):
        laws, parameters = step.frame("cycle_laws"), step.frame("cycle_parameters")
        cycle = cycle_of(laws, parameters, given_macro=case.macro_scenario is not None)
    dependence = inputs.dependence_of(pool, settings, case, measured, matrices, cycle, warnings)
    options = settings.model_dump(include=_OPTIONS)
    about = legend, portfolios, cycle, falls, describe(case, falls), warnings, no_losses
    return inputs.EngineInputs(pool, dependence, options, *about)


def _portfolio(step: Step, loans: pd.DataFrame) -> pd.Series:
    return rows_of(step.frame("emv_loans", ["loan_id", "portfolio"]), loans["loan_id"])["portfolio"]


def loan_columns(step: Step, name: str) -> list[pd.Series]:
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
