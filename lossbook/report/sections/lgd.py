"""Loss given default: what was lost, the models, and what capital adds."""

from collections.abc import Iterator

import pandas as pd

from lossbook.core.formats import labelled
from lossbook.report.sections import (
    Block,
    Figure,
    Figures,
    Fold,
    Node,
    Paragraph,
    Results,
    Section,
    Table,
    charts,
    part,
    show,
)

TITLE = "Loss given default"
ORDER = 50

NAMES = {
    "mean": "Mean",
    "cure_trees": "Cure × loss, trees",
    "cure_segments": "Cure × loss, smooth segments",
    "two_stage_linear": "Two-stage, linear",
    "two_stage_beta": "Two-stage, beta",
    "two_stage_log_normal": "Two-stage, log-normal",
    "two_stage_box_cox": "Two-stage, Box-Cox",
    "two_stage_woe": "Two-stage, weight of evidence",
    "payment_spells": "Payment spells (challenger)",
    "holdout": "Holdout",
    "out_of_time": "Out of time",
    "in_house": "In-house",
    "third_party": "Third party",
}
ERRORS = {
    "mse": ("MSE", "number:4"),
    "mad": ("MAD", "number:3"),
    "r_squared": ("R² against the mean", "percent:1"),
    "spearman": ("Spearman", "number:2"),
    "bias": ("Bias", "+percent:1"),
}
LGD_LABEL = "LGD, % of exposure"


def _named(frame: pd.DataFrame) -> pd.DataFrame:
    columns = frame.columns.intersection(["model", "sample", "collector"])
    return frame.assign(**{name: frame[name].map(NAMES) for name in columns})


def build(results: Results) -> Section:
    return Section(
        TITLE,
        [
            *_realised(results),
            *part("The model in use", _champion, results),
            *part("League table", _league, results, folded=True),
            *part("Loans already in default", _in_default, results),
            *part("Collecting written-off debt", _collections, results, folded=True),
        ],
    )


def _realised(results: Results) -> Iterator[Block]:
    book, periods = results.frame("lgd_parameters").iloc[0], results.frame("lgd_periods")
    mean, low, high, to_date, unweighted = (
        show(book[f"mean_{name}"], "percent:1")
        for name in ("lgd", "low", "high", "to_date", "unweighted")
    )
    yield Paragraph(
        f"The book's {show(book['defaults'], 'count')} defaults lose {mean} of their exposure, "
        f"after costs and discounting. That includes what {show(book['open_workouts'], 'count')} "
        f"open workouts should still bring in: on cash to date the loss is {to_date}. Counting "
        f"each default alike, whatever its size, it is {unweighted}."
    )
    downturn = "for capital only" if book["downturn_measured"] else "too few periods to measure"
    yield Figures(
        [
            Figure("Mean LGD", book["mean_lgd"], "percent:1", f"95% interval {low} to {high}"),
            Figure("Cure rate", book["cure_rate"], "percent:1", "net of re-defaults"),
            Figure("Margin of conservatism", book["margin"], "times:3", "for capital only"),
            Figure("Downturn factor", book["downturn_factor"], "times:3", downturn),
            Figure(
                "Implied historical LGD",
                book["implied_historical_lgd"],
                "percent:1",
                "cross-check: net write-offs ÷ (PD × balance)",
            ),
        ]
    )
    yield charts.lines(
        "LGD by period of default",
        periods,
        x="period",
        y={"completed_lgd": "With open workouts completed", "realised_lgd": "On cash to date"},
        dashed=["realised_lgd"],
        x_label="Start of the period",
        y_label=LGD_LABEL,
        y_format="percent",
        read="The gap between the lines is recovery still expected, so recent periods are the "
        "least certain.",
    )
    yield charts.histogram(
        "How losses are spread",
        results.frame("lgd_distribution"),
        low="low",
        high="high",
        y={"share_of_defaults": "Defaults"},
        x_label=LGD_LABEL,
        y_label="% of defaults",
        x_format="percent",
        read="Cures and full repayments stand at the left. The end bars include LGDs below 0% "
        "and above 100%.",
    )
    yield Table(
        "LGD and cures by period",
        periods,
        {
            "period": ("Period from", "month"),
            "defaults": ("Defaults", "count"),
            "open_workouts": ("Still open", "count"),
            "exposure": ("Exposure", "money"),
            "cure_rate": ("Cure rate", "percent:1"),
            "realised_lgd": ("LGD to date", "percent:1"),
            "completed_lgd": ("Completed LGD", "percent:1"),
        },
        folded=True,
    )


def _champion(results: Results) -> Iterator[Block]:
    model = results.frame("lgd_models").query("champion").iloc[0]
    if (assumed := results.config.assumptions.lgd) is not None:
        yield Paragraph(
            f"The config sets every loan's LGD to {show(assumed, 'percent:1')}, so the forecast "
            "does not use the model below.",
            "warning",
        )
    stress = (
        "A fall in vehicle values raises LGD through loan-to-value."
        if model["follows_vehicle_values"]
        else f"A fall in vehicle values cuts the {show(model['sale_share'], 'percent:0')} of "
        "recoveries that is put down to vehicle sales."
    )
    yield Paragraph(f"The champion is “{NAMES[model['model']]}”. {model['reason']} {stress}")
    yield charts.lines(
        "Recovery after default",
        results.frame("lgd_recovery_curve"),
        x="months_in_default",
        y={"cumulative_recovery": "Recovered"},
        x_label="Months since default",
        y_label="Net recovery, % of exposure",
        y_format="percent",
        read="Discounted and net of costs. A cure counts as recovered once a re-default could no "
        "longer continue it.",
    )
    if results.has("lgd_by_month"):
        yield charts.lines(
            "The pool's LGD by month of default",
            results.frame("lgd_by_month"),
            x="month",
            y={"lgd": "Base", "lgd_after_fall": "Vehicle values 20% lower"},
            x_label="Months ahead",
            y_label=LGD_LABEL,
            y_format="percent",
            read="The champion's LGD for today's loans, weighted by what they would then owe.",
        )
    terms = results.frame("lgd_terms")
    yield Table(
        "The champion, term by term",
        terms[terms["model"] == model["model"]],
        {
            "part": "Part",
            "link": "Form",
            "term": ("Term or node", "label"),
            "coefficient": ("Value", "number:6"),
            "low": ("Driver held from", "number:2"),
            "high": ("To", "number:2"),
            "p_value": ("p", "p"),
        },
        note="An equation adds coefficient × term to its intercept, on the scale of its form. "
        "A tree gives each node's mean. The result is multiplied by the scale, and the recent "
        "level is added.",
        folded=True,
    )


def _tree(nodes: pd.DataFrame, name: str) -> Block:
    boxes = [
        Node(
            node["node"],
            labelled(node["rule"]),
            [f"{show(node['value'], 'percent:1')} ({show(node['rows'], 'count')} defaults)"],
            None if pd.isna(node["parent"]) else int(node["parent"]),
            min(max(node["value"], 0), 1),
        )
        for node in nodes.to_dict("records")
    ]
    read = "Follow a loan from left to right. A darker box has a higher rate."
    return charts.tree(f"CHAID tree for {name}", boxes, read=read)


def _league(results: Results) -> Iterator[Block]:
    league = _named(results.frame("lgd_league"))
    yield Table(
        "LGD models on defaults they were not fitted to",
        league,
        {"sample": "Sample", "model": "Model", **ERRORS, "champion": ("Champion", "flag")},
        note="Best first, with errors weighted by exposure. R² is the share of the mean's squared "
        "error that a model removes. Bias is predicted less actual LGD.",
    )
    trees = results.frame("lgd_trees").groupby("tree")
    yield Fold("CHAID trees", [_tree(nodes, str(name)) for name, nodes in trees])
    values = Table(
        "Information value of each driver",
        results.frame("lgd_drivers").sort_values("loss_information_value", ascending=False),
        {
            "driver": ("Driver", "label"),
            "cure_information_value": ("For cure", "number:3"),
            "loss_information_value": ("For loss given non-cure", "number:3"),
        },
        note="Under 0.02 is usually read as no use, and over 0.3 as strong.",
    )
    bins = Table(
        "Weight of evidence by bin",
        results.frame("lgd_univariate").rename(columns={"rows": "cases"}),
        {
            "target": "Target",
            "driver": ("Driver", "label"),
            "bin": "Bin",
            "cases": ("Defaults", "count"),
            "mean": ("Mean", "percent:1"),
            "woe": ("WOE", "number:3"),
        },
        note="For loss, the event is an LGD above the mean.",
        folded=True,
        limit=400,
    )
    yield Fold("Drivers one at a time", [values, bins])


def _in_default(results: Results) -> Iterator[Block]:
    groups = results.frame("lgd_in_default")
    if groups.empty:
        yield Paragraph("No loan on the book is in default.")
        return
    yield Table(
        "Best estimate by default reason and time in default",
        groups,
        {
            "default_reason": "Reason",
            "months_in_default": "Months in default",
            "loans": ("Loans", "count"),
            "balance": ("Balance", "money"),
            "cure_probability": ("Chance of cure", "percent:0"),
            "best_estimate_lgd": ("Best-estimate LGD", "percent:1"),
            "expected_loss": ("Expected loss", "money"),
        },
        note="These loans are not simulated: their expected loss stands beside the pool's.",
        total=True,
    )


def _collections(results: Results) -> Iterator[Block]:
    cutoffs = _named(results.frame("lgd_cutoffs"))
    yield Paragraph(
        "Each collector has a two-stage model of what the debt left at write-off pays in "
        f"{results.config.lgd.collection_months} months. Paying means in full in-house, and "
        "anything at a third party. The table lgd_ranked_debts ranks the open debts."
    )
    ranks = cutoffs["share_pursued"].between(0, 1, "neither").groupby(cutoffs["collector"]).any()
    for collector in ranks.index[~ranks]:
        yield Paragraph(
            f"{collector}: no driver tells payers from the rest, so there is no cut-off to choose.",
            "note",
        )
    if ranks.any():
        yield from _cutoffs(cutoffs[cutoffs["collector"].map(ranks)])
    yield Table(
        "Second stages for each collector",
        _named(results.frame("lgd_collections")),
        {"collector": "Collector", "model": "Model", **ERRORS, "chosen": ("Chosen", "flag")},
        folded=True,
    )


def _cutoffs(cutoffs: pd.DataFrame) -> Iterator[Block]:
    for y, title, label in (
        ("share_of_payers", "Payers reached as the cut-off falls", "% of payers"),
        ("share_of_cash", "Cash reached as the cut-off falls", "% of cash collected"),
    ):
        yield charts.lines(
            title,
            cutoffs.iloc[::-1],
            x="share_pursued",
            y=y,
            by="collector",
            diagonal=True,
            x_label="% of debts pursued, likeliest payers first",
            y_label=label,
            x_format="percent",
            y_format="percent",
            read="On the holdout. The diagonal is what pursuing debts at random would reach.",
        )
    yield Table(
        "Confusion matrix at the best cut-off",
        cutoffs[cutoffs["best"]],
        {
            "collector": "Collector",
            "cutoff": ("Cut-off", "percent:0"),
            "pursued_paid": ("Pursued, paid", "count"),
            "pursued_unpaid": ("Pursued, did not", "count"),
            "left_paid": ("Left, paid", "count"),
            "left_unpaid": ("Left, did not", "count"),
        },
        note="The cut-off that best parts payers from the rest on the holdout.",
        folded=True,
    )
