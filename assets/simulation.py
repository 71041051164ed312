"""The loan-level simulation of each stress case."""

from lossbook.assets._runtime import Check, Step, stage
from lossbook.assets.simulation_inputs import ENGINE_READS, ENGINE_SETTINGS, engine_inputs
from lossbook.config import BASE_CASE


@stage(
    group="simulation",
    by_case=True,
    reads=(*ENGINE_READS, "lgd_best_estimates"),
    settings=ENGINE_SETTINGS,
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
        "simulation_loans": "Each loan's chance of default and VT, and its expected loss.",
        "simulation_scenarios": "Credit and VT loss in each of the equally likely scenarios.",
    },
    checks={
        "mean_meets_expectation": Check(
            "simulation_losses",
            "Simulated mean losses and counts lie within five standard errors of the exact ones.",
        )
    },
    summary=(
        *("loans", "balance", "scenarios", "credit", "vt", "total", "by_year"),
        *("horizon", "in_default"),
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
        description=step.stress.description, changes=inputs.changes, **_in_default(step)
    )
    for text in inputs.warnings:
        step.note("warning", text)
    if step.case != BASE_CASE:
        found.notes.clear()
    figures = summarise({name.removeprefix("simulation_"): t for name, t in found.tables.items()})
    if inputs.no_losses:
        figures = without_losses(found, figures, inputs.no_losses)
    step.keep(found)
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


def _in_default(step: Step) -> dict[str, float]:
    """Loans already in default are not simulated: they carry their best estimate."""
    if not step.has("lgd_best_estimates"):
        figures = dict.fromkeys(("loans", "balance", "expected_loss"), float("nan"))
    else:
        loans = step.frame("lgd_best_estimates", ["balance", "expected_loss"])
        figures = {"loans": len(loans), **loans.sum().round(2).to_dict()}
    return {f"in_default_{name}": value for name, value in figures.items()}
