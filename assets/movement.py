"""How the provision has moved since the last published month, and over the months before."""

import pandas as pd

from lossbook.assets._runtime import Check, Results, Step, stage
from lossbook.assets.emv import load_scenarios
from lossbook.assets.ledger import last_provision, portfolios_of
from lossbook.core.formats import money
from lossbook.core.months import add_months, month_dates, months_between
from lossbook.errors import StoreError
from lossbook.provisions import movement
from lossbook.store import month_key
from lossbook.store.graph import TAPE_TABLES

_TREND_MONTHS = 24


@stage(
    group="provisions",
    reads=("raw_files", *TAPE_TABLES),
    history=True,
    tables={"restated_months": "Months whose rows have changed since the last published month."},
)
def restatements(step: Step) -> None:
    """Compares the tape with that of the last published month."""
    from lossbook.store.restated import restated_months

    if not step.history:
        step.skip("No earlier month has been published, so no data can have been restated.")
    earlier = step.history[max(step.history)]
    try:
        table = restated_months(earlier, step)
    except StoreError as error:
        step.skip(f"The tape cannot be compared with that of {earlier.month:%Y-%m}. {error}")
    step.write("restated_months", table.assign(since=pd.Timestamp(earlier.month)))


@stage(
    group="provisions",
    reads=("provision_loans", "provision_portfolios", "raw_files", *TAPE_TABLES),
    settings=("tape", "quality", "events"),
    hindsight=("provision_loans",),
    history=True,
    tables={
        "provision_movement": "From the last published provision to this one, by cause.",
        "provision_write_offs": "Each loan's write-off and recoveries since then.",
        "provision_reconciliation": "The IFRS 7 tables of gross balance and allowance, by stage.",
        "provision_charge": "The period's write-offs, recoveries, impairment charge and its rate.",
    },
    checks={
        "movement_adds_up": Check(
            "provision_movement",
            "The opening provision and the causes add up to the closing one, to the penny.",
            blocking=True,
        )
    },
    summary=("ecl",),
)
def provision_movement(step: Step) -> None:
    """Explains the change since the last published month."""
    from lossbook.audit._causes import Side, causes_between
    from lossbook.audit._explain import provision_entries

    closing, earlier = step.frame("provision_portfolios"), last_provision(step.history)
    if earlier is None:
        step.skip(
            "No earlier month's provision has been published, so there is no movement to show. "
            "Run last month first, with --as-of, and then this one."
        )
    since, key = earlier.month, month_key(earlier.month)
    old = Side.published(
        earlier.store, earlier.store.manifest(key, step.run.history().versions[key])
    )
    new, scratch = Side.running(step.run), step.scratch / "causes"
    with causes_between(step.run.graph, scratch, old, new, ["provision_loans"]) as causes:
        rows = provision_entries(earlier, step, causes)
        stages = causes.before.frame("provision_loans", ["loan_id", "stage"]).set_index("loan_id")
    for text in causes.caveats:
        step.note("warning", text)
    table = movement.movement(rows)
    step.write_sql("provision_movement", moved=table.reset_index(names="position"), since=since)

    step.write_sql("provision_write_offs", since=since)
    write_offs = step.frame("provision_write_offs").join(stages, on="loan_id").fillna({"stage": 3})
    disclosed = movement.disclosure(rows, write_offs, (portfolios_of(earlier), closing))
    step.write_sql("provision_reconciliation", disclosed=disclosed.reset_index(names="position"))
    recovered = round(write_offs["recovered"].sum(), 2) if step.rows("cashflows") else None
    charge = movement.charge(disclosed, recovered, months_between(since, step.month))
    step.write("provision_charge", pd.DataFrame([{"since": since, **charge}]))

    parts = (table, *(lines for _, lines in disclosed.groupby("measure")))
    missing = max(map(movement.unexplained, parts))
    step.check(
        "movement_adds_up",
        missing == 0,
        f"The movement since {since:%Y-%m} leaves {money(missing / 100, 2)} unexplained.",
    )
    amounts = table.set_index("cause")["ecl"] / 100
    step.summary("ecl.movement", {"since": since, **amounts.to_dict()}, "provision_movement")
    for name in ("write_offs", "recoveries", "charge", "cost_of_risk"):
        step.summary(f"ecl.{name}", charge[name], f"provision_charge.{name}")
        step.metric("provision_charge", name, charge[name])


def _trend_row(results: Results) -> dict[str, object]:
    groups = portfolios_of(results)
    totals = groups[["balance", "ecl", "booked"]].sum().round(2)
    shares = groups.groupby("stage")["balance"].sum() / totals["balance"]
    return {
        "month": results.month,
        **totals.to_dict(),
        "coverage": totals["booked"] / totals["balance"],
        **{f"share_in_stage_{number}": shares.get(number, 0.0) for number in (2, 3)},
    }


@stage(
    group="provisions",
    reads=("provision_portfolios", "loan_months"),
    history=True,
    tables={
        "arrears_trend": "The shares of the balance in arrears and in default, by month.",
        "provision_trend": "Coverage and the shares in each stage, by published month.",
    },
)
def trends(step: Step) -> None:
    """Sets the month beside the two years before it."""
    since = add_months(step.month, 1 - _TREND_MONTHS)
    step.write_sql("arrears_trend", since=since)
    months = [step.history[month] for month in step.history if month >= since]
    published = [results for results in months if results.has("provision_loans")]
    step.stored("provision_portfolios")
    step.write("provision_trend", pd.DataFrame(map(_trend_row, [*published, step])))


@stage(
    group="provisions",
    reads=("macro",),
    settings=("emv",),
    tables={"scenario_paths": "Each macro series in each scenario, after its last two years."},
)
def scenario_paths(step: Step) -> None:
    """Lists the macro scenarios that are in force."""
    if not (scenarios := load_scenarios(step)):
        step.skip("No macro scenarios are in force. A file in [emv] scenarios would give them.")
    names = [name for name in scenarios[0].series if name in step.columns("macro")]
    paths = [step.frame("macro", ["month", *names]).tail(_TREND_MONTHS).assign(scenario=None)]
    for each in scenarios:
        months = pd.to_datetime(month_dates(each.series.index))
        paths.append(each.series[names].assign(month=months, scenario=each.name))
    table = pd.concat(paths).melt(["scenario", "month"], names, "series").dropna(subset="value")
    step.write("scenario_paths", table.astype({"scenario": "string"}))
