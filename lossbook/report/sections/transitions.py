"""How loans move through arrears, and from which bucket they stop paying."""

from collections.abc import Iterator

import pandas as pd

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
from lossbook.transitions.charts import matrix_chart, named

TITLE = "Arrears transitions"
ORDER = 60

_MOST_LINES = 8


def _book(frame: pd.DataFrame) -> pd.DataFrame:
    return frame[frame["subgroup"] == "all"]


def build(results: Results) -> Section:
    defaults = results.frame("transition_defaults")
    book = defaults.iloc[0]
    return Section(
        TITLE,
        [
            Paragraph(_finding(results, book)),
            Figures(
                [
                    Figure(
                        "Instance of default",
                        book["default_bucket"],
                        "count",
                        "instalments overdue",
                    ),
                    Figure("Minimum vintage", book["minimum_vintage"], "count", "months on book"),
                    Figure(
                        "Stock share Q",
                        book["pd_mean"],
                        "percent",
                        f"of seasoned live loans are {book['bucket']} or more overdue, on average",
                    ),
                    Figure("Stay in that stock", book["months_in_stock"], "number:1", "months"),
                ]
            ),
            *_matrices(results),
            *part("Vintages and the stock of defaults", _vintages, results, defaults, folded=True),
            *part("Lifetime loss from each bucket (TM-LGD)", _losses, results, folded=True),
        ],
    )


def _finding(results: Results, book: pd.Series) -> str:
    threshold = show(results.config.transitions.payment_threshold, "percent:0")
    defined = results.config.events.default_instalments
    if pd.isna(book["default_bucket"]):
        return (
            f"No arrears bucket with enough history has a chance of any payment below {threshold}, "
            f"so the tape shows no instance of default. This section counts loans from {defined} "
            "instalments overdue, as the rest of the report does."
        )
    found = (
        f"At {book['bucket']} instalments overdue, a loan's chance of any payment in the next "
        f"month first falls below {threshold}: that is the instance of default. "
    )
    chances = _book(results.frame("transition_payments")).set_index("bucket")
    limit, before = results.config.transitions.payment_threshold, book["bucket"] - 1
    if chances["upper"][book["bucket"]] >= limit or chances["lower"].get(before, 1) < limit:
        found += "It is a close call, within sampling error of a neighbouring bucket. "
    if book["bucket"] == defined:
        return (
            found + "It is also the default definition of this run ([events] default_instalments)."
        )
    return found + (
        f"The rest of this report defines default at {defined}. To adopt {book['bucket']} "
        f"throughout, set default_instalments = {book['bucket']} under [events] and run again."
    )


def _matrices(results: Results) -> Iterator[Block]:
    cells = named(results.frame("transition_matrices"))
    pooled = cells[cells["period"] == "all"]
    yield matrix_chart(pooled)
    yield charts.bars(
        "Chance of any payment next month",
        _book(results.frame("transition_payments")),
        x="bucket",
        y="payment_chance",
        interval=("lower", "upper"),
        levels={"Threshold": results.config.transitions.payment_threshold},
        x_label="Instalments overdue",
        y_label="Chance of payment",
        y_format="percent",
        read="The first bar below the threshold is the instance of default. Whiskers are 95% "
        "intervals.",
    )
    rolls = results.frame("transition_roll_rates")
    early = _book(rolls).query("bucket <= 2 and moves >= 20")
    yield charts.lines(
        "Roll rates",
        early.assign(bucket="From " + early["bucket"].astype(str) + " overdue"),
        x="month",
        y="roll_rate",
        by="bucket",
        x_label="Month",
        y_label="Share that got worse",
        y_format="percent",
        read="A rising line is an early warning: more of that bucket's loans are falling further "
        "behind. Months with under 20 loans in the bucket are left out.",
    )
    powers = results.frame("transition_powers")
    longest = powers["months"].max()
    moves = {"subgroup": "Subgroup", "from_state": "From", "to_state": "To"}
    yield Fold(
        "By balance, over several months, and by subgroup and period",
        [
            matrix_chart(
                pooled,
                "Monthly transition matrix, by balance",
                "Where it differs from the matrix by count, large and small loans behave "
                "differently.",
                by_balance=True,
            ),
            matrix_chart(
                powers[powers["months"] == longest],
                f"Matrix over {longest} months",
                "The monthly matrix applied repeatedly, as if a loan's next move depended only on "
                "its bucket.",
            ),
            Table(
                "Transition matrices",
                pd.concat([pooled, cells[cells["period"] != "all"]]).query("moves > 0"),
                {
                    "period": "Period",
                    **moves,
                    "moves": ("Moves", "count"),
                    "probability": ("By count", "percent"),
                    "lower": ("95% low", "percent"),
                    "upper": ("95% high", "percent"),
                    "balance_probability": ("By balance", "percent"),
                    "balance_lower": ("95% low, by balance", "percent"),
                    "balance_upper": ("95% high, by balance", "percent"),
                },
                note="Cells with no move are left out.",
                folded=True,
                limit=60,
            ),
        ],
    )


def _vintages(results: Results, defaults: pd.DataFrame) -> Iterator[Block]:
    book = defaults.iloc[0]
    curves = results.frame("transition_vintages").query("loans >= 30")
    shown = list(defaults["subgroup"][:_MOST_LINES])
    years = _book(curves).query("vintage != 'all'")
    years = years[years["vintage"].isin(sorted(set(years["vintage"]))[-_MOST_LINES:])]
    pooled = curves[(curves["vintage"] == "all") & curves["subgroup"].isin(shown)]
    for title, frame, by, read in (
        (
            "Vintage curves by subgroup",
            pooled,
            "subgroup",
            "The peak is the minimum vintage: younger loans have not had time to show their risk.",
        ),
        (
            "Vintage curves by year of origination",
            years,
            "vintage",
            "A line above the others at the same age is a worse year of lending, or one that met "
            "a downturn at that age.",
        ),
    ):
        yield charts.lines(
            title,
            frame,
            x="age",
            y="share",
            by=by,
            markers={"Minimum vintage": book["minimum_vintage"]},
            x_label="Months on book",
            y_label="Share of loans at or past the instance of default",
            y_format="percent",
            read=read,
        )
    stock = results.frame("transition_stock").query("live >= 30")
    yield charts.lines(
        "Stock share Q by month",
        stock[stock["subgroup"].isin(shown)],
        x="month",
        y="share",
        by="subgroup",
        x_label="Month",
        y_label="Share of seasoned live loans",
        y_format="percent",
        read="Q counts the loans at or past the instance of default that are still on the tape. "
        "Slower write-offs raise it with no change in risk, so it is not a lifetime PD.",
        wide=True,
    )
    yield Table(
        "Instance of default and the three estimates of PD from Q",
        defaults,
        {
            "subgroup": "Subgroup",
            "default_bucket": ("Instance of default", "count"),
            "minimum_vintage": ("Minimum vintage", "count"),
            "past_peak": ("Peak passed", "flag"),
            "pd_mean": ("Mean", "percent"),
            "pd_weighted": ("Declining weights", "percent"),
            "pd_max_quarter": ("Worst of last four quarters", "percent"),
            "months_in_stock": ("Months in stock", "number:1"),
        },
        note="A subgroup with no instance of default or no peak of its own takes the whole book's.",
    )


def _losses(results: Results) -> Iterator[Block]:
    losses = named(results.frame("transition_losses"))
    book = _book(losses)
    severity, balance = book["write_off_loss"].iloc[0], book["balance"].sum()
    text = (
        f"Carried through the matrix, today's open balance of {show(balance, 'money')}, loans in "
        "default included, leads to write-offs of "
        f"{show(book['expected_write_offs'].sum(), 'money')}."
    )
    if pd.notna(severity):
        text += (
            f" With {show(severity, 'percent:0')} of a written-off balance lost, the lifetime "
            f"credit loss is {show(book['expected_loss'].sum(), 'money')}. The matrix knows "
            "nothing of a loan's age or collateral, so read it as a cross-check."
        )
    yield Paragraph(text)
    columns: dict[str, str | tuple[str, str]] = {
        "state": "Instalments overdue",
        "loans": ("Loans", "count"),
        "balance": ("Balance", "money"),
        "written_off": ("Ends written off", "percent:1"),
        "loss_rate": ("Loss rate", "percent:1"),
        "expected_loss": ("Expected loss", "money"),
        "unresolved": ("Unresolved", "percent:1"),
    }
    yield Table("Loss from each bucket", book, columns)
    if len(book) < len(losses):
        by_subgroup = losses.drop(book.index)
        yield Table(
            "Loss from each bucket, by subgroup",
            by_subgroup,
            {"subgroup": "Subgroup", **columns},
            folded=True,
        )
