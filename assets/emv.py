"""The EMV model: its counts, its fit and forecast, its survival form and its other forms."""

from pathlib import Path

import pandas as pd

from lossbook.assets._runtime import Check, Results, Step, stage
from lossbook.core.ids import rows_of
from lossbook.emv import EmvModel, comparison
from lossbook.emv.inputs import (
    FOLLOW_UP,
    DefaultPaths,
    Scenario,
    band_scores,
    edges,
    scenarios_in_force,
    spacing,
)
from lossbook.errors import ConfigError, Skipped

# What a stage that scores loans with the stored model must declare.
EMV_TABLES = (
    *("emv_parameters", "emv_coefficients", "emv_cycle"),
    *("emv_forecast", "emv_survival", "emv_pool"),
)
EMV_SETTINGS = ("emv",)


def emv_pool(results: Results, loan_ids: pd.Series | None = None) -> pd.DataFrame:
    """The performing loans, or these of them, as `EmvModel` takes them."""
    loans = results.frame("emv_pool")
    loans = loans if loan_ids is None else rows_of(loans, loan_ids)
    return loans.assign(age_months=loans["age"], term_months=loans["age"] + loans["months_left"])


def pool_default_paths(
    results: Results, pool: pd.DataFrame, horizon: int, scenario: str | None = None
) -> DefaultPaths:
    """The pool's default curves under a macro scenario, or weighted over them with None."""
    if scenario is not None and results.config.emv.scenarios is None:
        raise ConfigError(f"The macro scenario {scenario!r} needs a file in [emv] scenarios.")
    model = EmvModel.from_results(results)
    return model.default_paths(emv_pool(results, pool["loan_id"]), horizon, scenario)


def scenario_cells(step: Step, path: Path) -> pd.DataFrame:
    from lossbook.tape.side_files import read_scenario_cells

    notes: list[str] = []
    cells = read_scenario_cells(step.file(path), notes)
    for text in notes:
        step.note("assumption", f"{path.name}: {text}")
    return cells


def load_scenarios(step: Step) -> list[Scenario]:
    """Those of the file, or none if there is no file or it has no forecast for this month."""
    if (path := step.config.emv.scenarios) is None:
        return []
    try:
        cells = scenario_cells(step, path)
        return scenarios_in_force(cells, step.month, path.name, step.columns("macro"))
    except Skipped as reason:
        step.note("warning", f"The macro scenarios are not used. {reason}")
        return []


def _loan_column(step: Step, key: str) -> pd.Series:
    column = getattr(step.config.emv, key)
    if column not in step.columns("loans"):
        raise ConfigError(f"[emv] {key} is {column!r}, but the loans table has no such column.")
    return step.frame("loans", [column])[column]


@stage(
    group="emv",
    reads=("loans", "loan_months", "implied_defaults", "pool", "calibration_months"),
    settings=("emv", "curves"),
    tables={
        "emv_bands": "The bands of the application and behaviour scores.",
        "emv_loans": "Each loan's application band and portfolio. Band -1 is no score.",
        "emv_pool": "Each performing loan's age, score bands and arrears, as the model sees them.",
        "emv_cells": "Loans at risk and events, by month, age, vintage, score bands and portfolio.",
    },
)
def emv_cells(step: Step) -> None:
    """Bands the scores and groups the panel into cells."""
    given = [_loan_column(step, key) for key in ("application_score", "portfolio")]
    months = spacing(step.rows("loan_months"))
    behaviour = step.sql("emv_behaviour_scores", as_of=step.month, spacing=months)
    bands, loans = band_scores(given[0], given[1], behaviour)
    step.write("emv_bands", bands)
    step.write("emv_loans", step.frame("loans", ["loan_id"]).join(loans))
    starts, skipped = edges(bands, "behaviour"), step.config.curves.skip_months_after_entry
    step.write_sql("emv_pool", edges=starts)
    step.write_sql("emv_cells", edges=starts, skip_months=skipped)


@stage(
    group="emv",
    reads=("emv_cells", "emv_bands", "emv_pool", "macro"),
    settings=("emv",),
    tables={
        "emv_parameters": "For each kind of event: μ, each σ, the asset correlation and the fit.",
        "emv_components": "Each level's effect by maximum likelihood, with its 95% band.",
        "emv_coefficients": "The effects that forecasts use: months are smoothed of their noise.",
        "emv_rates": "Actual and fitted monthly rates, with point-in-time and through-the-cycle "
        "95% bands.",
        "emv_cycle": "The autocorrelation of the exogenous component, and of what macro series "
        "leave of it.",
        "emv_cycle_evidence": "How well each size and persistence of cycle fits the history.",
        "emv_macro_model": "The regression of the exogenous component on macro series.",
        "emv_sensitivities": "How far each series of the macro scenarios moves default rates.",
        "emv_forecast": "The exogenous component and the monthly default rate in each scenario.",
        "emv_cutoffs": "The application score that holds first-year PD at a target, by scenario.",
    },
    checks={
        "rates_within_bands": Check("emv_rates", "About 95% of months lie within their band."),
        "macro_signs": Check("emv_macro_model", "No macro term has an unexpected sign."),
    },
    summary=("emv",),
)
def emv_model(step: Step) -> None:
    """Fits the EMV model, explains its cycle with macro series and carries it forward."""
    model, scenarios = EmvModel(step.config.emv), load_scenarios(step)
    cells, macro, bands = map(step.frame, ("emv_cells", "macro", "emv_bands"))
    model.fit(cells, macro, scenarios, as_of=step.month, loans=emv_pool(step), bands=bands)
    step.keep(model.findings)
    row = model.tables["emv_parameters"].to_dict("records")[0]
    for key in (
        *("sigma_e", "asset_correlation", "sigma_e_raw", "sigma_e_low", "sigma_e_high"),
        *("asset_correlation_pit", "r_squared", "gini", "components", "link"),
    ):
        step.summary(f"emv.{key}", row[key], f"emv_parameters.{key}")
    for key in ("sigma_e", "asset_correlation", "gini"):
        step.metric("emv_parameters", key, row[key])


@stage(
    group="emv",
    reads=("loan_months", "events", "emv_loans", "emv_bands", "emv_parameters", "emv_coefficients"),
    settings=("curves",),
    tables={
        "emv_survival": "What arrears and the behaviour score add to the default hazard, by months "
        "since they were observed."
    },
)
def emv_survival(step: Step) -> None:
    """Measures how long today's arrears and behaviour score go on mattering."""
    model = EmvModel.from_results(step, ("emv_parameters", "emv_coefficients"))
    if not any(step.has_values("loan_months", name) for name in ("arrears", "behaviour_score")):
        step.skip(
            "The tape has no arrears or behaviour score, so PDs rest on age, the application "
            "score and the economy. Add instalments_overdue, days_past_due or behaviour_score."
        )
    months = spacing(step.rows("loan_months"))
    spells = step.sql(
        "emv_spells",
        as_of=step.month,
        spacing=months,
        follow_up=FOLLOW_UP,
        edges=edges(step.frame("emv_bands"), "behaviour"),
        skip_months=step.config.curves.skip_months_after_entry,
    )
    step.write("emv_survival", model.fit_survival(spells, months).tables["emv_survival"])


@stage(
    group="emv",
    reads=("emv_cells", "emv_parameters"),
    settings=("emv",),
    tables={
        "emv_ranking": "Every subset of the components, by AIC, with its Gini coefficient.",
        "emv_links": "The forecast model under each link.",
        "emv_forms": "The components of the standard model and of the one extended with scores.",
    },
)
def emv_comparison(step: Step) -> None:
    """Compares specifications of the default rate."""
    components = step.frame("emv_parameters", ["components"])["components"][0]
    step.keep(comparison.specifications(step.frame("emv_cells"), components, step.config.emv))


@stage(
    group="emv",
    reads=("emv_cells", "emv_parameters"),
    settings=("emv",),
    tables={
        "emv_portfolios": "Each portfolio's σ_E: its own, or the book's if it is too thin.",
        "emv_portfolio_correlations": "The correlation of portfolios' yearly exogenous components.",
    },
)
def emv_portfolios(step: Step) -> None:
    """Fits each portfolio's own credit cycle."""
    sigma_e = step.frame("emv_parameters", ["sigma_e"])["sigma_e"][0]
    step.keep(comparison.portfolios(step.frame("emv_cells"), sigma_e, step.config.emv))
