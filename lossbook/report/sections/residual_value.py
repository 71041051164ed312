"""Collateral values, and the risk in the values that are guaranteed."""

from collections.abc import Iterator

from lossbook.collateral.charts import depreciation_lines
from lossbook.core.formats import in_words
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

TITLE = "Residual values"
ORDER = 25


def build(results: Results) -> Section:
    row = results.frame("collateral_parameters").iloc[0]
    index = "no index moves it"
    if row.notna()["price_index"]:
        index = f"it moves with the {in_words(row['price_index']).lower()}"
    tables = (results.frame(f"collateral_{name}") for name in ("depreciation", "segments"))
    return Section(
        TITLE,
        [
            Paragraph(
                "A customer with a personal contract purchase (PCP) may hand the car back in place "
                "of the balloon, and tends to when it is worth less. The collateral's value "
                f"changes by {show(-row['yearly_depreciation'], '+percent:1')} a year at steady "
                f"prices ({row['depreciation_source']}), and {index}."
            ),
            *part("Hand-backs", _hand_backs, results, row["hand_backs"]),
            depreciation_lines(*tables),
        ],
    )


def _hand_backs(results: Results, seen: int) -> Iterator[Block]:
    months, falls = (results.frame(f"residual_value_{name}") for name in ("months", "falls"))
    about = results.summary["residual_value"]
    rule = f"learnt from {show(seen, 'count')} past ones" if seen else "by an assumed option rule"
    yield Figures(
        [
            Figure(
                "Guaranteed", about["guaranteed_value"], "money", f"on {about['loans']:,} loans"
            ),
            Figure(
                "Forecast value", about["forecast_value"], "money", "of those cars, at maturity"
            ),
            Figure(
                "Negative equity", about["negative_equity"], "percent:0", "of cars, at maturity"
            ),
            Figure("Expected hand-backs", about["hand_backs"], "count", rule),
            Figure("Their loss", about["hand_back_loss"], "money", "not discounted"),
        ]
    )
    yield charts.lines(
        "Maturities: guaranteed and forecast value",
        months[months["loans"] > 1],
        x="month",
        y={"guaranteed_value": "Guaranteed", "forecast_value": "Forecast"},
        x_label="Month of maturity",
        x_format="month",
        y_label="Value of the month's cars",
        y_format="short",
        read="Cars differ, so some are handed back even when the forecast is above the guarantee.",
    )
    losses = {"hand_back_loss": "Hand-backs", "vt_loss": "VTs"}
    yield charts.lines(
        "Loss against a fall in prices",
        falls,
        x="price_fall",
        y={name: label for name, label in losses.items() if falls[name].notna().all()},
        x_label="Further fall in prices, at once and for good",
        x_format="percent",
        y_label="Expected loss, over life",
        y_format="short",
        read="A fall brings more cars back, and each of them fetches less.",
    )
    outcomes = {"hand_backs": ("Hand-backs", "count"), "hand_back_loss": ("Their loss", "money")}
    columns = {"vts": ("VTs", "count"), "vt_loss": ("VT loss", "money")}
    yield Table(
        "Loss against a fall in prices",
        falls,
        {"price_fall": ("Fall in prices", "percent:0"), **outcomes, **columns},
        "The scenarios' prices are averaged here, and a large book's VTs come from a sample, so "
        "the first row is near the expected loss but not equal to it.",
        folded=True,
    )
    columns = {
        "month": ("Maturity", "month"),
        "loans": ("Loans", "count"),
        "guaranteed_value": ("Guaranteed", "money"),
        "forecast_value": ("Forecast value", "money"),
        "negative_equity": ("In negative equity", "percent:0"),
    }
    yield Table("Maturities by month", months, columns | outcomes, folded=True)
