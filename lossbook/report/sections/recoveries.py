"""Collections: what the open debts will bring in, and what to do with them."""

from collections.abc import Iterator

import pandas as pd

from lossbook.charts.collections import FEWEST_AT_RISK, spell_chances, well_seen
from lossbook.report.sections import (
    Block,
    Figure,
    Figures,
    Fold,
    Paragraph,
    Results,
    Section,
    Table,
    charts,
    part,
    show,
)

TITLE = "Collections after default"
ORDER = 55

_COURSES = {"in_house": "In-house", "agency": "Agency", "sale": "Sale", "write_off": "Write-off"}


def build(results: Results) -> Section:
    moves = results.frame("recovery_moves")
    return Section(
        TITLE,
        [
            *part("What the open debts will bring in", _forecast, results),
            *part("Keep, place or sell", _decisions, results),
            *part("How debtors pay", _patterns, results),
            *part("The forecast tested out of time", _backtest, results),
            Fold("Spells, payments and regressions", list(_detail(results, moves))),
        ],
    )


def _forecast(results: Results) -> Iterator[Block]:
    months, found = results.frame("recovery_forecast"), results.summary["recoveries"]
    yield Paragraph(
        f"{show(found['open_debts'], 'count')} open debts owe {show(found['balance'], 'short')}. "
        f"If they are worked, sold and given up as they have been, debtors should pay "
        f"{show(found['expected_collections'], 'short')} over {found['horizon_months']} months. "
        "The break-even price can be higher, because it is what the best handling would bring."
    )
    yield Figures(
        [
            Figure("Owed", found["balance"], "short", "on debts still being collected"),
            Figure("Expected collections", found["expected_collections"], "short", "before costs"),
            Figure(
                "Present value",
                found["present_value"],
                "short",
                "as now worked, with debt sales, after costs",
            ),
            Figure(
                "Break-even sale price",
                found["break_even_price"],
                "short",
                "if each debt were kept by its better collector",
            ),
        ]
    )
    yield charts.lines(
        "Collections forecast",
        months,
        x="month",
        y={
            "expected_collections": "Payments",
            "expected_sale_proceeds": "Debt sales",
            "expected_costs": "Costs and commission",
        },
        x_label="Month",
        y_label="Expected amount a month",
        y_format="short",
        read="Only today's open debts are counted, so the lines fall as they are paid off or sold.",
    )
    if months["lgd"].notna().any():
        yield charts.lines(
            "LGD of these debts by horizon",
            months,
            x="months_ahead",
            y="lgd",
            x_label="Months from now",
            y_label="LGD, % of exposure at default",
            y_format="percent",
            zero=False,
            read="The loss on these defaults if collecting stopped at that month.",
        )


def _decisions(results: Results) -> Iterator[Block]:
    policies, best = (
        results.frame("recovery_policies"),
        results.summary["recoveries"]["best_course"],
    )
    policies["course"] = policies["course"].map(_COURSES)
    counts = ", ".join(
        f"{label.lower()} for {show(best[course]['debts'], 'count')}"
        for course, label in _COURSES.items()
        if course in best
    )
    yield Paragraph(
        f"The course worth most is {counts} of the debts. The table recovery_values names them. "
        "Where an agency has been given the harder debts, its values are understated."
    )
    yield charts.bars(
        "Value by write-off policy",
        policies,
        x="policy",
        y="value",
        by="course",
        x_label="Write off",
        y_label="Present value after costs",
        y_format="short",
        horizontal=True,
        wide=True,
        read="What all the open debts are worth with one collector and one rule. Longer is better.",
    )
    prices = results.frame("recovery_prices")
    shares = {name: (label, "percent:1") for name, label in _COURSES.items() if name in prices}
    yield Table(
        "Value by the debtor's state, as a share of the balance",
        prices,
        {
            "state": "State",
            "debts": ("Debts", "count"),
            "balance": ("Balance", "money"),
            **{name: heading for name, heading in shares.items() if prices[name].notna().any()},
            "break_even_price": ("Break-even price", "percent:1"),
        },
        note="A sale gains where the buyer offers more than the break-even price.",
    )
    yield Table(
        "Write-off policies",
        policies,
        {
            "course": "Course",
            "policy": "Write off",
            "collections": ("Cash in", "money"),
            "costs": ("Costs", "money"),
            "value": ("Present value", "money"),
            "gain": ("Against never", "+money"),
        },
        note="On a large book, only the value of never writing off is exact: the rest is sampled.",
        folded=True,
    )


def _patterns(results: Results) -> Iterator[Block]:
    patterns, curves = results.frame("recovery_patterns"), results.frame("recovery_spell_curves")
    patterns["row"] = [
        f"{name} ({show(share, 'percent:0')})"
        for name, share in zip(patterns["pattern"], patterns["share"], strict=True)
    ]
    yield charts.strips(
        "The commonest payment patterns",
        patterns,
        row="row",
        start="start",
        end="end",
        by="state",
        x_label="Months in collections",
        wide=True,
        read="Each strip is a group of debts with the same run of spells, at their mean lengths.",
    )
    for paying, spell in well_seen(curves).groupby(["paying", "spell"]).size().index:
        yield spell_chances(curves, paying, spell)
    yield charts.lines(
        "The share of debtors paying",
        results.frame("recovery_share_paying").query(f"debts >= {FEWEST_AT_RISK}"),
        x="month",
        y={"share_paying": "Actual", "fitted": "Fitted on the economy"},
        dashed=["fitted"],
        x_label="Month",
        y_label="Share of open debts with a payment",
        y_format="percent",
        wide=True,
        read="The share also falls as dormant debts pile up, which the economy cannot explain.",
    )


def _backtest(results: Results) -> Iterator[Block]:
    months, test = results.frame("recovery_backtest"), results.summary["recoveries"]["out_of_time"]
    yield Paragraph(
        f"The model was refitted on what was known in {test['from']}, with the economy as it was "
        f"then foreseen, and forecast the next {test['months']} months on the "
        f"{show(test['debts'], 'count')} debts then open. Knowing how the economy would turn "
        f"out, it would have forecast {show(test['forecast_given_economy'], 'short')}."
    )
    held = all(c.passed for c in results.checks if c.name == "forecast_held_out_of_time")
    yield Paragraph(
        "The miss is within 5% or within what chance would give."
        if held
        else "The miss is more than 5%, and more than chance gives 19 times in 20.",
        "plain" if held else "warning",
    )
    yield Figures(
        [
            Figure("Collected", test["actual"], "short"),
            Figure(
                "Forecast",
                test["forecast"],
                "short",
                f"standard error {show(test['sampling_error'], 'short')}",
            ),
            Figure("Error of the forecast", test["error"], "+percent:1"),
            Figure(
                "Error of Moore's closed form",
                test["closed_form_error"],
                "+percent:0",
                "it has no horizon and no cap",
            ),
        ]
    )
    margin: pd.Series = 1.96 * months["sampling_error"]
    yield charts.lines(
        "Collections against the forecast",
        months.assign(
            low=(months["forecast"] - margin).clip(lower=0), high=months["forecast"] + margin
        ),
        x="month",
        y={"forecast": "Forecast", "actual": "Collected"},
        band=("low", "high"),
        band_label="95% sampling range",
        x_label="Month",
        y_label="Cumulative payments",
        y_format="short",
        wide=True,
        read="A miss inside the band can be put down to chance, in the fit or in the debtors.",
    )


def _detail(results: Results, moves: pd.DataFrame) -> Iterator[Block]:
    yield Table(
        "How spells end",
        moves.assign(kind=moves["paying"].map({True: "paying", False: "non-paying"})),
        {
            "spell_number": ("Spell", "count"),
            "kind": "Kind",
            "spells": ("Spells", "count"),
            "censored": ("Unfinished", "count"),
            "chance_next": ("On to the next", "percent:1"),
            "chance_paid_off": ("Paid off", "percent:1"),
            "chance_given_up": ("Sold or given up", "percent:1"),
            "chance_unfinished": ("Outlasts the data", "percent:1"),
            "chance_reached": ("Chance of getting here", "percent:1"),
        },
        note="Chances allow for unfinished spells. The tenth spell includes all later ones.",
    )
    yield Table(
        "Monthly payment by segment",
        results.frame("recovery_segments").query("depth <= 2 and debtors >= 5"),
        {
            "segment": ("Segment", "label"),
            "debtors": ("Debtors", "count"),
            "payment": ("Monthly payment", "money"),
            "from_parent": ("From the parent", "flag"),
        },
        note="Lump sums are left out. The table recovery_segments has the whole tree.",
    )
    yield Table(
        "Estimates",
        results.frame("recovery_parameters"),
        {
            "model": "Model",
            "term": ("Term", "label"),
            "estimate": ("Estimate", "number:4"),
            "standard_error": ("Standard error", "number:4"),
            "p_value": ("p", "p"),
        },
        note="Effects on starting, stopping and lump sums are on the log-odds, per unit of the "
        "driver. A Durbin-Watson statistic far below 2 means that errors persist from month to "
        "month; the standard errors allow for a year of that.",
    )
