"""The year ahead, the capital that covers it, and the credit cycle behind both."""

from collections.abc import Iterator

import pandas as pd

from lossbook.charts import losses
from lossbook.report._provision_blocks import with_total
from lossbook.report.sections import (
    Block,
    Figure,
    Figures,
    Paragraph,
    Results,
    Section,
    Table,
    Value,
    part,
    show,
)

TITLE = "The year ahead and capital"
ORDER = 22

_MEASURES = {"defaults": "Defaults", "vts": "VTs", "hand_backs": "Hand-backs"} | {
    measure: f"{name} loss" for measure, name in losses.MEASURES.items()
}


def build(results: Results) -> Section:
    return Section(
        TITLE,
        [
            *_headline(results),
            _year(results.frame("simulation_year_ahead")),
            *part("The credit cycle", _cycle, results),
            *part("Capital by other methods", _methods, results),
            *part("Capital by portfolio", _portfolios, results, folded=True),
        ],
    )


def _headline(results: Results) -> Iterator[Block]:
    if not results.has("capital_economic"):
        return
    capital, row = results.summary["capital"], results.frame("capital_economic").iloc[0]
    level = f"{show(100 * row['level'])}%"
    yield Paragraph(
        "In the next twelve months, today's performing loans are expected to lose "
        f"{show(row['expected_loss'], 'money')} through default. With {level} confidence they lose "
        f"no more than {show(row['quantile'], 'money')}. Economic capital is the difference."
    )
    yield Figures(
        [
            Figure("Economic capital", capital["economic"], "money", f"credit loss, {level}"),
            Figure("For all losses", capital["all_losses"], "money", "with VTs and hand-backs"),
            Figure("Basel IRB capital", capital["irb"], "money", "for comparison"),
        ]
    )


def _year(year: pd.DataFrame) -> Block:
    year = year[year["expected"] != 0]
    table = year.pivot(index=["measure", "expected"], columns="level", values="quantile")
    table = table.rename(columns=str).reset_index("expected").reindex(year["measure"].unique())
    rows = [
        [_MEASURES[name], *(Value(x, "money" if name.endswith("loss") else "count") for x in row)]
        for name, *row in table.itertuples()
    ]
    headings = {level: (f"{show(100 * float(level))}%", "number") for level in table.columns[1:]}
    return Table(
        "The next twelve months",
        pd.DataFrame(rows, columns=["measure", *table]),
        {"measure": "Outcome", "expected": ("Expected", "number"), **headings},
        "Each percentage is the share of scenarios at or below the figure. Losses are not "
        "discounted, and leave out loans already in default.",
    )


def _cycle(results: Results) -> Iterator[Block]:
    about = results.frame("simulation_summary").iloc[0]
    yield Paragraph(about["dependence"])
    if results.config.simulation.sets_copula:
        return
    cycle = results.frame("cycle_parameters")
    yield Table(
        "What the scenarios are drawn from",
        cycle.assign(event=cycle["event"].map(losses.TARGETS)),
        {
            "event": "Rate",
            "months": ("Months of history", "count"),
            "sigma": ("Size of cycle, σ", "number:2"),
            "persistence": ("Monthly persistence", "number:3"),
            "prior_weight": ("Prior's weight", "percent:0"),
            "level_doubt": ("Doubt about today's rate", "percent:0"),
            "year_spread": ("Doubt about the year's rate", "percent:0"),
            "severity_doubt": ("Doubt about mean severity", "percent:0"),
        },
        "σ and the doubts are standard deviations of logarithms. A few years of history show only "
        "part of a cycle, so σ and persistence lean on a prior. Its weight is the share of its "
        "doubt that the history leaves.",
    )


def _methods(results: Results) -> Iterator[Block]:
    economic, irb = results.frame("capital_economic"), results.frame("capital_irb")
    yield Table(
        "One year's loss and capital, by method",
        economic.assign(
            method=economic["method"].map(losses.LAWS), basis=economic["basis"].map(losses.BASES)
        ),
        {
            "method": "Method",
            "basis": "Basis",
            "correlation": ("One-year correlation", "percent"),
            "expected_loss": ("Expected loss", "money"),
            "capital": ("Capital", "money"),
            "gap": ("Against the headline", "+money"),
            "reason": "Why it differs",
        },
        "The simulation has no asset correlation. The one shown gives Vasicek's law the same tail.",
    )
    names = irb["loans"].map({"performing": "Performing", "in_default": "In default"})
    yield Table(
        "Basel IRB capital, as other retail exposures",
        with_total(irb.assign(loans=names), "loans", ["exposure", "rwa", "capital"]),
        {
            "loans": "Loans",
            "exposure": ("Exposure", "money"),
            "pd": ("PD", "percent"),
            "lgd": ("Downturn LGD", "percent:1"),
            "risk_weight": ("Risk weight", "percent:1"),
            "rwa": ("Risk-weighted assets", "money"),
            "capital": ("Capital", "money"),
        },
        f"LGD includes a downturn factor of {show(irb['downturn_factor'].iloc[0], 'times')} and a "
        f"margin of conservatism of {show(irb['margin'].iloc[0], 'times')}, and is then floored.",
        total=True,
    )


def _portfolios(results: Results) -> Iterator[Block]:
    columns = {
        "balance": ("Balance", "money"),
        "standalone": ("Capital alone", "money"),
        "contribution": ("Share of the whole's", "money"),
        "diversification": ("Diversification benefit", "money"),
        "own_cycle_contribution": ("Share by Vasicek, own cycles", "money"),
        "normal_contribution": ("Its normal approximation", "money"),
    }
    yield Table(
        "Capital alone and together",
        with_total(results.frame("capital_portfolios"), "portfolio", list(columns)),
        {"portfolio": "Portfolio", **columns},
        "The shares come from the simulation's scenarios, in which all portfolios have one cycle, "
        "and add up to the headline. Large portfolios then save little, and sampling error can "
        "put the benefit below zero. The last two columns give each its own measured cycle.",
        total=True,
    )
