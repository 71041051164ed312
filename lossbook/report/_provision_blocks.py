"""The provision's tables and charts that both the report and the committee's page show."""

from collections.abc import Iterator
from textwrap import shorten
from typing import Any

import pandas as pd

from lossbook import charts
from lossbook.charts import Chart
from lossbook.report._blocks import Block, Paragraph, Table
from lossbook.report._story import drivers
from lossbook.store.results import Results

_STATES = {"applied": "Applied", "lapsed": "Lapsed", "not_started": "Not started"}
_FACTORS = {"pd": "PD", "lgd": "LGD", "staging": "Staging", "weights": "Scenario weights"}


def with_total(frame: pd.DataFrame, label: str, columns: list[str]) -> pd.DataFrame:
    total = pd.DataFrame([{label: "Total", **frame[columns].sum()}])
    return pd.concat([frame, total], ignore_index=True)


def driver_chart(results: Results, wide: bool = False) -> Chart:
    found = drivers(results)
    return charts.bars(
        f"Change in the provision since {results.frame('provision_charge')['since'][0]:%b %Y}",
        pd.DataFrame({"driver": list(found), "change": list(found.values())}),
        x="driver",
        y="change",
        x_label="",
        y_label="Change in the provision",
        y_format="+short",
        horizontal=True,
        wide=wide,
        read="Bars to the right raise the provision, and those to the left lower it. A write-off "
        "uses the provision up.",
    )


def charge_table(results: Results) -> Table:
    period = results.frame("provision_charge").iloc[0]
    rows = {
        "Change in the provision": period["closing"] - period["opening"],
        "Write-offs": period["write_offs"],
        "Recoveries after write-off": -period["recoveries"],
        "Impairment charge": period["charge"],
    }
    return Table(
        f"Impairment charge since {period['since']:%b %Y}",
        pd.DataFrame({"line": list(rows), "amount": list(rows.values())}),
        {"line": "", "amount": ("Amount", "money")},
        total=True,
    )


def portfolio_table(results: Results, most: int = 200) -> Table:
    rows = results.frame("provision_portfolios")
    sizes = rows.groupby("portfolio")["balance"].sum().sort_values(ascending=False, kind="stable")
    order = list(sizes.index if len(sizes) <= most else [*sizes.index[: most - 1], "Others"])
    rows["portfolio"] = rows["portfolio"].where(rows["portfolio"].isin(order), "Others")
    for number in (2, 3):
        rows[f"stage_{number}"] = rows["balance"] * (rows["stage"] == number)
    sums = ["loans", "balance", "stage_2", "stage_3", "ecl", "overlays", "booked"]
    table = rows.groupby("portfolio")[sums].sum().loc[list(dict.fromkeys(order))].reset_index()
    table = with_total(table, "portfolio", sums) if len(table) > 1 else table
    for name, part in {"stage_2": "stage_2", "stage_3": "stage_3", "coverage": "booked"}.items():
        table[name] = table[part] / table["balance"]
    columns = {
        "loans": ("Loans", "count"),
        "balance": ("Balance", "money"),
        "stage_2": ("In stage 2", "percent:1"),
        "stage_3": ("In stage 3", "percent:1"),
        "ecl": ("Model's provision", "money"),
        "overlays": ("Overlays", "money"),
        "booked": ("Provision", "money"),
        "coverage": ("Coverage", "percent"),
    }
    return Table(
        "Provision by portfolio",
        table.assign(portfolio=table["portfolio"].str[:60]),
        {"portfolio": "Portfolio", **columns},
        "The stages are shares of the balance, and coverage is the provision ÷ the balance.",
        total=len(table) > 1,
    )


def overlay_blocks(results: Results, most: int | None = None) -> Iterator[Block]:
    """With `most`, the largest few, with long text cut short."""
    table = results.frame("provision_overlays")
    if table.empty:
        yield Paragraph("There are no overlays, so the provision is the model's.")
        return
    left_out = 0 if most is None else max(len(table) - most, 0)
    if most is not None:
        table = table.sort_values("amount", key=abs, ascending=False, kind="stable").head(most)
        for name, width in {"overlay": 50, "reason": 160, "applies_to": 70}.items():
            table[name] = [shorten(text, width, placeholder="…") for text in table[name]]
    yield Table(
        "Overlays",
        table.assign(state=table["state"].map(_STATES)),
        {
            "overlay": "Overlay",
            "reason": "Reason",
            "applies_to": "Applies to",
            "until": ("Until", "month"),
            "state": "State",
            "loans": ("Loans", "count"),
            "amount": ("Amount", "+money"),
        },
        f"The largest {most}. The full report has {left_out} more." if left_out else "",
    )


def scenario_table(results: Results) -> Table:
    return Table(
        "Model's provision by macro scenario",
        results.frame("provision_scenarios"),
        {
            "scenario": "Scenario",
            "weight": ("Weight", "percent:0"),
            "defaults_12m": ("Defaults in 12 months", "count"),
            "defaults_lifetime": ("Over life", "count"),
            "ecl": ("Model's provision", "money"),
            "vt_loss": ("VT loss", "money"),
        },
        "Each as if it had all the weight, with every loan's stage unchanged.",
    )


def sensitivity_table(results: Results) -> Table:
    table = results.frame("provision_sensitivities")
    return Table(
        "Sensitivities of the model's provision",
        table.assign(factor=table["factor"].map(_FACTORS)),
        {
            "factor": "Judgement",
            "case": "Case",
            "ecl": ("Model's provision", "money"),
            "change": ("Change", "+money"),
            "share": ("Share", "+percent:1"),
        },
    )


def trend_charts(results: Results) -> Iterator[Block]:
    trend, arrears = results.frame("provision_trend"), results.frame("arrears_trend")
    common: dict[str, Any] = {"x": "month", "x_label": "", "y_label": "% of the balance"}
    common["y_format"] = "percent"
    if len(trend) > 1:
        yield charts.bars(
            "Coverage",
            trend,
            y="coverage",
            read="The provision as a share of the balance, as each month published it.",
            **common,
        )
        yield charts.stacked_bars(
            "Balance in stages 2 and 3",
            trend,
            y={"share_in_stage_2": "Stage 2", "share_in_stage_3": "Stage 3"},
            read="The rest is in stage 1. A change of settings moves these shares too.",
            **common,
        )
    series = {"share_in_arrears": "In arrears", "share_in_default": "In default"}
    yield charts.lines(
        "Arrears and default",
        arrears,
        y={name: label for name, label in series.items() if arrears[name].notna().any()} or series,
        read="From the tape's own history. Loans in arrears are not yet in default.",
        **common,
    )
    if len(trend) == 1:
        yield Paragraph("Coverage and stages get a trend once a second month is published.", "note")
