"""IFRS 9 provisions, and their movement."""

from collections.abc import Iterator

import pandas as pd

from lossbook.charts.losses import MODELS, REASONS, provision_by_stage
from lossbook.report.sections import (
    Block,
    Figure,
    Figures,
    Paragraph,
    Results,
    Section,
    Table,
    charts,
    part,
    show,
)

TITLE = "Provisions"
ORDER = 20

CAUSES = {
    "opening": "Opening",
    "new_loans": "New loans",
    "repaid": "Repaid",
    "terminated": "Terminated (VT)",
    "written_off": "Written off",
    "removed": "Sold or left the tape",
    "transfers": "Transfers between stages",
    "stage_change": "Remeasured on transfer",
    "balance": "Change in balances",
    "lgd": "Change in LGD",
    "pd": "Change in PD, and ageing",
    "economy": "Economic outlook",
    "closing": "Closing",
}
BRIDGE = {
    "expected_loss": "Expected credit loss",
    "own_settings": "The simulation's own settings",
    "beyond_horizon": "Loss after the simulation's horizon",
    "scenarios": "Scenarios: defaults and LGD rise together",
    "discounting": "Discounting",
    "stage_1_horizon": "Only 12 months in stage 1",
    "stage_3": "Loans already in default (stage 3)",
    "provision": "Provision",
}


def _with_total(frame: pd.DataFrame, label: str, columns: list[str]) -> pd.DataFrame:
    total = pd.DataFrame([{label: "Total", **frame[columns].sum()}])
    return pd.concat([frame, total], ignore_index=True)


def build(results: Results) -> Section:
    stages = results.frame("provision_stages")
    ecl = results.summary["ecl"]
    source = MODELS[ecl["pd_source"]]
    figures = [
        Figure(
            "Credit provision",
            ecl["total"],
            "money",
            f"{show(ecl['coverage'], 'percent')} of balances",
        ),
        Figure("VT loss", ecl["vt"], "money", "in addition"),
    ]
    return Section(
        TITLE,
        [
            Paragraph(
                "The IFRS 9 provision is 12 months of expected credit loss in stage 1 and the "
                "lifetime's in stages 2 and 3, discounted at each loan's rate. PDs come from "
                f"{source}. Loss on voluntary terminations (VT) is not a credit loss, so is "
                "shown apart."
            ),
            Figures(figures),
            *_stages(results, stages, ecl),
            *part("From expected loss to the provision", _bridge, results),
            *part("Movement", _movement, results),
        ],
    )


def _stages(results: Results, stages: pd.DataFrame, ecl: dict) -> Iterator[Block]:
    stages = stages.set_index("reason").reindex(REASONS).dropna(subset="stage").reset_index()
    stages["name"] = stages["reason"].map(REASONS)
    scenarios = results.frame("provision_scenarios")
    yield provision_by_stage(stages, wide=len(scenarios) == 1)
    if len(scenarios) > 1:
        weights = scenarios["weight"].map(lambda weight: show(weight, "percent:0"))
        yield charts.bars(
            "Provision by macro scenario",
            scenarios.assign(name=scenarios["scenario"] + " (" + weights + ")"),
            x="name",
            y="ecl",
            x_label="",
            y_label="Expected credit loss",
            y_format="short",
            horizontal=True,
            levels={"Weighted": ecl["total"]},
            read="The provision if that scenario had all the weight, with each loan's stage "
            "unchanged. Its actual weight is in brackets.",
        )
    table = _with_total(stages, "name", ["loans", "balance", "ecl", "ecl_lifetime", "vt_loss"])
    table.loc[len(table) - 1, "coverage"] = ecl["coverage"]
    columns = {
        "loans": ("Loans", "count"),
        "balance": ("Balance", "money"),
        "ecl": ("Provision", "money"),
        "coverage": ("Coverage", "percent"),
        "ecl_lifetime": ("Lifetime ECL", "money"),
        "vt_loss": ("VT loss", "money"),
    }
    note = "VT loss is over the same horizon as the loan's provision."
    yield Table("Provision by stage", table, {"name": "Stage", **columns}, note, total=True)
    if len(scenarios) > 1:
        columns = {
            "weight": ("Weight", "percent:0"),
            "defaults_12m": ("Defaults in 12 months", "count"),
            "defaults_lifetime": ("Over life", "count"),
            "ecl": ("Provision", "money"),
            "vt_loss": ("VT loss", "money"),
        }
        yield Table(
            "Provision by macro scenario",
            scenarios,
            {"scenario": "Scenario", **columns},
            folded=True,
        )


def _bridge(results: Results) -> Iterator[Block]:
    table = results.frame("provision_bridge")
    table["name"] = table["step"].map(BRIDGE)
    totals = (BRIDGE["expected_loss"], BRIDGE["provision"])
    table = table[(table["amount"] != 0) | table["name"].isin(totals)]
    yield charts.waterfall(
        "From expected credit loss to the provision",
        dict(zip(table["name"], table["amount"], strict=True)),
        totals=totals,
        label="Credit loss",
        wide=True,
        read="The first bar is the simulation's loss on performing loans. Each bar after it is "
        "one reason why the provision differs.",
    )
    columns = {"name": "Step", "amount": ("Amount", "money:2")}
    yield Table("The bridge", table, columns, total=True, folded=True)


def _movement(results: Results) -> Iterator[Block]:
    table = results.frame("provision_movement")
    table["name"], since = table["cause"].map(CAUSES), show(table["since"].iloc[0], "month")
    drawn = table[(table["ecl"] != 0) | table["cause"].isin(["opening", "closing"])]
    yield charts.waterfall(
        f"Movement in the provision since {since}",
        dict(zip(drawn["name"], drawn["ecl"], strict=True)),
        totals=("Opening", "Closing"),
        label="Expected credit loss",
        wide=True,
        read="Each bar starts where the one above ends. A write-off uses the provision up; the "
        "other causes are charged or credited to profit.",
    )
    columns = {f"stage_{number}": (f"Stage {number}", "money:2") for number in (1, 2, 3)}
    columns |= {"ecl": ("Provision", "money:2"), "vt_loss": ("VT loss", "money:2")}
    yield Table(
        f"Movement since {since}, by stage", table, {"name": "Cause", **columns}, total=True
    )
