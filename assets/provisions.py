"""Provisions for every loan on the book."""

from typing import TYPE_CHECKING

import pandas as pd

from lossbook.assets._runtime import Check, Results, Step, stage
from lossbook.assets.forecast import FORECAST_READS, FORECAST_SETTINGS, forecast_of
from lossbook.assets.lgd_pool import POOL_LGD_READS, PoolLgd, loans_in_default, missing_severity
from lossbook.assets.staging import STAGING_READS, with_origination, with_standing
from lossbook.core.ids import rows_of
from lossbook.provisions.missed_interest import interest_terms
from lossbook.provisions.movement import AMOUNTS, pence

if TYPE_CHECKING:
    from lossbook.forecast.sources import Forecast

_LOANS_AT_ONCE = 150_000  # Their LGDs, by month and scenario, take about 300 MB.


def basis_of(results: Results) -> tuple[pd.DataFrame, "Forecast"]:
    """The performing loans, and the forecast that their provisions rest on."""
    settings, loans = results.config.provisions, results.frame("pool")
    source = settings.pd_source
    if source == "emv" and results.skipped("emv_forecast"):
        source = "curves"
    if results.has_values("loans", "effective_rate"):
        rates = rows_of(results.frame("loans", ["loan_id", "effective_rate"]), loans["loan_id"])
        loans["effective_rate"] = rates["effective_rate"]
    if results.config.assumptions.lgd is None and results.has("lgd_parameters"):
        cure_rate = results.frame("lgd_parameters", ["cure_rate"]).iloc[0, 0]
        most = results.config.events.default_instalments if loans["arrears"].count() else None
        loans = loans.assign(**interest_terms(results.frame("forecast_exposure"), cure_rate, most))
    return loans, forecast_of(results, source, settings.application_half_life)


@stage(
    group="provisions",
    reads=("lgd_best_estimates", "workouts", *STAGING_READS, *POOL_LGD_READS, *FORECAST_READS),
    settings=("provisions", *FORECAST_SETTINGS),
    history=True,
    tables={
        "provision_loans": "Each loan's stage, PDs, LGD, expected credit loss and VT loss.",
        "provision_stages": "The provision by stage and the reason for it.",
        "provision_scenarios": "The provision under each macro scenario, with stages held fixed.",
        "provision_months": "Performing loans' undiscounted credit loss in each month ahead.",
        "provision_origination": "For new loans, the lifetime PD expected in each later month.",
        "provision_sensitivities": "The provision with one of its judgements changed at a time.",
    },
    checks={
        "agrees_with_engine": Check(
            "provision_loans",
            "Loan by loan, undiscounted lifetime credit loss is the engine's expected loss.",
            blocking=True,
        )
    },
    summary=("ecl",),
)
def provisions(step: Step) -> None:
    """Stages every loan and provides for its expected credit loss."""
    from lossbook.provisions import ProvisionModel
    from lossbook.provisions.sensitivities import sensitivities

    settings = step.config.provisions
    if reason := missing_severity(step, step.frame("pool")):
        step.skip(reason)
    loans, forecast = basis_of(step)
    if settings.pd_source not in (None, forecast.name):
        step.note(
            "fallback",
            f"Provisions take their PDs from the default curves. {step.skipped('emv_forecast')} "
            "They therefore ignore the economy and arrears.",
        )
    step.note("assumption", settings.rules_in_words())
    if "effective_rate" in loans:
        step.note(
            "assumption",
            f"{loans['effective_rate'].count():,} of the {len(loans):,} performing loans have an "
            "effective interest rate, and are discounted at it. Any others are at their APR.",
        )
    loans = with_origination(step, with_standing(step, loans), forecast)
    model = ProvisionModel(settings).fit(
        loans,
        forecast,
        lgd=PoolLgd(step),
        in_default=loans_in_default(step),
        loans_at_once=_LOANS_AT_ONCE,
    )
    table = model.tables.pop("provision_loans")
    cases = sensitivities(table, model.tables["provision_scenarios"], settings)
    step.write("provision_sensitivities", cases)
    table = table.assign(**{name: pence(table[name]) for name in AMOUNTS})
    step.write_sql("provision_loans", provided=table)
    step.write_sql("provision_stages")
    step.keep(model.findings)

    totals = table[list(AMOUNTS)].sum() / 100
    lines = {"total": "ecl", "vt": "vt_loss", "hand_back": "hand_back_loss", "balance": "balance"}
    for key, column in lines.items():
        step.summary(f"ecl.{key}", totals[column], f"provision_stages.{column}")
    step.summary("ecl.coverage", totals["ecl"] / totals["balance"], "provision_stages")
    step.summary("ecl.pd_source", table["pd_source"].iloc[0], "provision_loans.pd_source")
    step.summary("ecl.standard", settings.standard, "provision_loans")
    for number in (1, 2, 3):
        rows = table[table["stage"] == number]
        figures = {"loans": len(rows), **(rows[["balance", "ecl"]].sum() / 100).to_dict()}
        step.summary(f"ecl.stage_{number}", figures, "provision_stages")
        step.metric("provision_stages", f"stage_{number}_ecl", figures["ecl"])
    step.metric("provision_stages", "ecl", totals["ecl"])


@stage(
    group="provisions",
    reads=("provision_loans", "provision_months", "simulation_by_month"),
    settings=("simulation", "provisions"),
    tables={"provision_bridge": "From the simulation's expected credit loss to the provision."},
    checks={
        "bridge_adds_up": Check(
            "provision_bridge",
            "The named steps explain the whole gap between the expected loss and the provision.",
            blocking=True,
        )
    },
)
def provision_bridge(step: Step) -> None:
    """Explains why the provision is not the lifetime expected loss."""
    from lossbook.provisions.bridge import bridge

    loans, simulation = step.frame("provision_loans"), step.config.simulation
    apart = {
        "[provisions] pd_source": step.config.provisions.pd_source,
        "[simulation] curves_from": simulation.curves_from,
        "[simulation] schedules": simulation.schedules,
        "[simulation] lgd_correlation": simulation.lgd_volatility * simulation.lgd_correlation,
        "[simulation] vt_default_correlation": simulation.vt_correlation
        * simulation.vt_default_correlation,
    }
    simulated = step.frame("simulation_by_month")["credit_loss"]
    by_month = step.frame("provision_months")["credit_loss"]
    own, standard = [key for key in apart if apart[key]], step.config.provisions.standard
    step.keep(bridge(simulated, by_month, loans, own, standard))
