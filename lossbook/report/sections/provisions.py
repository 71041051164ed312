"""Provisions, overlays and sensitivities."""

from collections.abc import Iterator

import pandas as pd

from lossbook.charts.losses import MODELS, REASONS, provision_by_stage
from lossbook.report._provision_blocks import (
    overlay_blocks,
    portfolio_table,
    scenario_table,
    sensitivity_table,
    with_total,
)
from lossbook.report._story import level as level_in_words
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

HORIZONS = {
    "ifrs9": "12 months of expected credit loss in stage 1 and the lifetime's in stages 2 and 3",
    "cecl": "the expected credit loss over every loan's life",
}
BRIDGE = {
    "expected_loss": "Expected credit loss",
    "own_settings": "The simulation's own settings",
    "beyond_horizon": "Loss after the simulation's horizon",
    "scenarios": "Scenarios: defaults and LGD rise together",
    "missed_interest": "Interest missed before default",
    "discounting": "Discounting",
    "stage_1_horizon": "Only 12 months in stage 1",
    "stage_3": "Loans already in default (stage 3)",
    "provision": "Model's provision",
}


def build(results: Results) -> Section:
    stages = results.frame("provision_stages")
    ecl = results.summary["ecl"]
    source = MODELS[ecl["pd_source"]]
    figures = [
        Figure(
            "Provision",
            ecl["booked"],
            "money",
            f"with overlays of {show(ecl['overlays'], 'money')}",
        ),
        Figure("VT loss", ecl["vt"], "money", "in addition"),
    ]
    if ecl.get("hand_back"):
        figures.append(
            Figure("Hand-back loss", ecl["hand_back"], "money", "in addition, over life")
        )
    return Section(
        TITLE,
        [
            Paragraph(
                f"{level_in_words(results)} It is {HORIZONS[ecl['standard']]}, discounted at each "
                f"loan's rate. PDs come from {source}. Losses on voluntary terminations (VT) and "
                "hand-backs are not credit losses, so are shown apart."
            ),
            Figures(figures),
            *_stages(results, stages, ecl),
            portfolio_table(results),
            *part("From expected loss to the provision", _bridge, results),
            *part("Overlays", overlay_blocks, results),
            *part("Sensitivities", lambda: [sensitivity_table(results)]),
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
            y_label="Model's provision",
            y_format="short",
            horizontal=True,
            levels={"Weighted": ecl["total"]},
            read="The provision if that scenario had all the weight, with each loan's stage "
            "unchanged. Its actual weight is in brackets.",
        )
    table = with_total(stages, "name", ["loans", "balance", "ecl", "ecl_lifetime", "vt_loss"])
    table.loc[len(table) - 1, "coverage"] = ecl["coverage"]
    columns = {
        "loans": ("Loans", "count"),
        "balance": ("Balance", "money"),
        "ecl": ("Model's provision", "money"),
        "coverage": ("Coverage", "percent"),
        "ecl_lifetime": ("Over life", "money"),
        "vt_loss": ("VT loss", "money"),
    }
    note = "VT loss is over the same horizon as the loan's provision."
    yield Table("Provision by stage", table, {"name": "Stage", **columns}, note, total=True)
    if len(scenarios) > 1:
        yield scenario_table(results)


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
