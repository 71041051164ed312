"""IFRS 9 provisions for every loan on the book, their movement, and capital."""

from functools import partial

from lossbook.assets._runtime import Check, Step, stage
from lossbook.assets.forecast import FORECAST_READS, FORECAST_SETTINGS, forecast_of
from lossbook.assets.lgd_pool import POOL_LGD_READS, missing_severity, pool_lgd
from lossbook.provisions.movement import AMOUNTS, movement, pence


@stage(
    group="provisions",
    reads=(
        "lgd_best_estimates",
        *POOL_LGD_READS,
        *FORECAST_READS,
    ),
    settings=("provisions", *FORECAST_SETTINGS),
    tables={
        "provision_loans": "Each loan's stage, PDs, LGD, expected credit loss and VT loss.",
        "provision_stages": "The provision by stage and the reason for it.",
        "provision_scenarios": "The provision under each macro scenario, with stages held fixed.",
        "provision_months": "Performing loans' undiscounted credit loss in each month ahead.",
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

    loans, settings = step.frame("pool"), step.config.provisions
    if reason := missing_severity(step, loans):
        step.skip(reason)
    source = settings.pd_source
    if source == "emv" and (reason := step.skipped("emv_forecast")):
        source = "curves"
        step.note(
            "fallback",
            f"Provisions take their PDs from the default curves. {reason} They therefore "
            "ignore the economy and arrears, and only days past due put a loan in stage 2.",
        )
    forecast = forecast_of(step, source, settings.application_half_life)
    in_default, lgd = step.frame("lgd_best_estimates"), partial(pool_lgd, step)
    model = ProvisionModel(settings).fit(loans, forecast, lgd=lgd, in_default=in_default)
    table = model.tables.pop("provision_loans")
    table = table.assign(**{name: pence(table[name]) for name in AMOUNTS})
    step.write_sql("provision_loans", provided=table)
    step.write_sql("provision_stages")
    step.keep(model.findings)

    totals = table[list(AMOUNTS)].sum() / 100
    for key, column in {"total": "ecl", "vt": "vt_loss", "balance": "balance"}.items():
        step.summary(f"ecl.{key}", totals[column], f"provision_stages.{column}")
    step.summary("ecl.coverage", totals["ecl"] / totals["balance"], "provision_stages")
    step.summary("ecl.pd_source", table["pd_source"].iloc[0], "provision_loans.pd_source")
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
    step.keep(bridge(simulated, by_month, loans, [key for key in apart if apart[key]]))


@stage(
    group="provisions",
    reads=("provision_loans", "loan_months"),
    history=True,
    tables={"provision_movement": "From the last published provision to this one, by cause."},
    checks={
        "movement_adds_up": Check(
            "provision_movement",
            "The opening provision and the causes add up to the closing one, to the penny.",
            blocking=True,
        )
    },
)
def provision_movement(step: Step) -> None:
    """Explains the change since the last published month."""
    columns = ["loan_id", "stage", "balance", "lgd", "ecl", "ecl_neutral", "vt_loss"]
    now = step.frame("provision_loans", columns)
    earlier = (
        month
        for month in reversed(list(step.history))
        if step.history[month].has("provision_loans")
    )
    if (month := next(earlier, None)) is None:
        step.skip(
            "No earlier month's provision has been published, so there is no movement to show. "
            "Run last month first, with --as-of, and then this one."
        )
    exits = step.sql("provision_exits", since=month).set_index("loan_id")["status"]
    table = movement(step.history[month].frame("provision_loans", columns), now, exits)
    step.write_sql("provision_movement", moved=table.reset_index(names="position"), since=month)
    amounts = table.set_index("cause")
    missing = int((amounts.drop("closing").sum() - amounts.loc["closing"]).abs().max())
    step.check(
        "movement_adds_up",
        missing == 0,
        f"The movement since {month:%Y-%m} leaves {missing / 100:,.2f} unexplained.",
    )
