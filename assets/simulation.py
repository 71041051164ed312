"""The loan-level simulation of each stress case."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from lossbook.assets._runtime import Check, Step, stage
from lossbook.assets.lgd_pool import loans_in_default
from lossbook.assets.simulation_inputs import (
    ENGINE_READS,
    ENGINE_SETTINGS,
    engine_inputs,
    loan_columns,
)
from lossbook.config import BASE_CASE
from lossbook.core.formats import money

if TYPE_CHECKING:
    from lossbook.simulation import Simulation
    from lossbook.simulation.inputs import EngineInputs


@stage(
    group="simulation",
    by_case=True,
    reads=(*ENGINE_READS, "lgd_best_estimates", "workouts"),
    settings=(*ENGINE_SETTINGS, "capital"),
    tables={
        "simulation_summary": "The simulated pool and its settings, with the loans already in "
        "default beside it.",
        "simulation_losses": "Exact expected credit, VT and total loss, and the simulated means.",
        "simulation_by_month": "Expected events, exposures, losses and balance, by month ahead.",
        "simulation_by_year": "Expectations by year, with 99.9% quantiles of cumulative loss.",
        "simulation_risk": "Quantiles and expected shortfall of cumulative loss at each month, "
        "with standard errors.",
        "simulation_bands": "Predictive bands of cumulative events, exposures and losses.",
        "simulation_histogram": "The three loss distributions at the horizon.",
        "simulation_segments": "Each segment's expected loss and part of the 99% expected "
        "shortfall.",
        "simulation_loans": "Each loan's chance of default and VT, and its expected loss, to seven "
        "significant figures.",
        "simulation_scenarios": "Credit and VT loss in each of the equally likely scenarios.",
        "simulation_year_ahead": "The next twelve months' events and losses: means and quantiles.",
        "simulation_portfolios": "Each portfolio's one-year capital, alone and within the whole.",
        "simulation_reverse_stress": "The mildest path of default rates that reaches each loss.",
    },
    checks={
        "mean_meets_expectation": Check(
            "simulation_losses",
            "Simulated mean losses and counts lie within five standard errors of the exact ones.",
        )
    },
    summary=(
        *("loans", "balance", "scenarios", "credit", "vt", "total", "by_year"),
        *("hand_back", "year_ahead", "horizon", "in_default"),
    ),
)
def simulation(step: Step) -> None:
    """Simulate every performing loan, month by month, beside the exact expectation."""
    from lossbook.simulation import SimulationModel
    from lossbook.simulation.tables import summarise, without_losses

    inputs = engine_inputs(step)
    model = SimulationModel(inputs.dependence, step.config.simulation.levels, **inputs.options)
    found = model.fit(inputs.pool, legend=inputs.legend).findings
    found.tables["simulation_summary"] = about = found.tables["simulation_summary"].assign(
        description=step.stress.description,
        changes=inputs.changes,
        **_in_default(step, inputs.falls),
    )
    for text in inputs.warnings:
        step.note("warning", text)
    if inputs.dependence.cycle:
        weight = step.frame("cycle_parameters")["prior_weight"][0]
        found.note(
            "assumption",
            f"The size of the credit cycle, and so the tail of the loss, rests {weight:.0%} on a "
            "prior and the rest on this book's history. [forecast] cycle_sigma sets the prior.",
        )
    if step.case != BASE_CASE:
        found.notes.clear()
    figures = summarise({name.removeprefix("simulation_"): t for name, t in found.tables.items()})
    if inputs.no_losses:
        figures = without_losses(found, figures, inputs.no_losses)
    # The engine's rates are in single precision, so further digits are noise that fills the store.
    by_loan = found.tables["simulation_loans"]
    single = by_loan.select_dtypes(float).astype(np.float32).astype(float)
    found.tables["simulation_loans"] = by_loan.assign(**single)
    step.keep(found)
    _year_ahead(step, inputs, model.result)
    _reverse_stress(step, inputs, model.result)
    for key, (value, source) in figures.items():
        step.summary(key, value, f"simulation_{source}")
    for name in () if inputs.no_losses else ("credit", "vt", "total"):
        expected, quantiles = figures[f"{name}.expected_loss"][0], figures[f"{name}.quantiles"][0]
        step.metric("simulation_losses", f"expected_{name}_loss", expected)
        step.metric("simulation_risk", f"{name}_loss_999", quantiles["0.999"])
    if reason := step.skipped("lgd_best_estimates"):
        step.summary("in_default", {"skipped": reason}, "simulation_summary")
        return
    for key in ("loans", "balance", "expected_loss"):
        value = about[f"in_default_{key}"].iloc[0]
        step.summary(f"in_default.{key}", value, f"simulation_summary.in_default_{key}")


def _year_ahead(step: Step, inputs: "EngineInputs", result: "Simulation") -> None:
    from lossbook.simulation import Dependence, year_ahead

    level, correlation = step.config.capital.level, step.config.capital.correlation
    if correlation is not None or result.pool.horizon < year_ahead.YEAR:
        inputs = engine_inputs(step, horizon=year_ahead.YEAR)
        if correlation is not None:
            inputs = replace(inputs, dependence=Dependence(correlation=correlation))
        result = inputs.simulate()
    if correlation is not None and step.case == BASE_CASE:
        step.note(
            "warning",
            "[capital] correlation gives capital and the year ahead a distribution of their own, "
            "which the lifetime loss, the tranches and the backtests do not share.",
        )
    table = year_ahead.year_ahead(result, level, with_losses=not inputs.no_losses)
    step.write("simulation_year_ahead", table)
    figures = year_ahead.summarise(table)
    if reason := inputs.no_losses:
        figures |= {loss: {"skipped": reason} for loss in year_ahead.losses_of(result.pool)}
        step.omit("simulation_portfolios", reason)
    else:
        step.write(
            "simulation_portfolios", year_ahead.by_portfolio(result, inputs.portfolios, level)
        )
    for measure, value in figures.items():
        step.summary(f"year_ahead.{measure}", value, "simulation_year_ahead")


def _reverse_stress(step: Step, inputs: "EngineInputs", result: "Simulation") -> None:
    from lossbook.simulation.reverse import reverse_stress

    if inputs.no_losses or inputs.cycle is None:
        step.omit("simulation_reverse_stress", inputs.no_losses or str(step.skipped("cycle_laws")))
        return
    twice = 2 * result.expected.by_month.filter(like="_loss").to_numpy().sum()
    given = {f"A loss of {money(x)}": x for x in step.config.simulation.reverse_losses}
    targets = given or {"Twice the expected loss": twice}
    step.write("simulation_reverse_stress", reverse_stress(result, inputs.cycle, targets))


def _in_default(step: Step, falls: np.ndarray) -> dict[str, float]:
    """Loans already in default are not simulated: they carry their best estimate."""
    from lossbook.simulation.inputs import stressed_in_default

    if not step.has("lgd_best_estimates"):
        figures = dict.fromkeys(("loans", "balance", "expected_loss"), float("nan"))
    else:
        loans = loans_in_default(step)
        loss = stressed_in_default(loans, step.stress, falls, partial(loan_columns, step))
        figures = {"loans": len(loans), "balance": round(loans["balance"].sum(), 2)}
        figures["expected_loss"] = round(loss.sum(), 2)
    return {f"in_default_{name}": value for name, value in figures.items()}
