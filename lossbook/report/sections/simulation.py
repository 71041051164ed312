"""The simulated loss distributions. `lossbook simulate` shows the same blocks."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from lossbook.charts.losses import MEASURES, distribution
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
    show,
)

TITLE = "Loss distribution"
ORDER = 10

_FEWEST_LOANS = 10
_OTHER_LOSSES = ("vt_loss", "hand_back_loss")
_NO_VTS = "The curves give no voluntary terminations (VTs), so credit loss is the total loss."
Tables = Mapping[str, pd.DataFrame]


def build(results: Results) -> Section:
    names = ("summary", "losses", "by_month", "by_year", "risk", "histogram", "segments")
    return section({name: results.frame(f"simulation_{name}") for name in names})


def section(tables: Tables) -> Section:
    about = tables["summary"].iloc[0]
    risk, losses = tables["risk"], tables["losses"].set_index("measure")
    final = risk[risk["month"] == about["horizon"]]
    tail = final[final["level"] == 0.999].set_index("measure")
    expected, worst = losses["expected_loss"], tail.loc["total_loss"]

    def share(amount: float) -> str:
        return f"{show(amount / about['balance'], 'percent:2')} of the balance" if amount else ""

    def events(measure: str, name: str) -> str:
        return f"from {show(losses.loc[measure, 'expected_events'], 'count')} {name}"

    figures = [
        Figure(
            "Expected credit loss",
            expected["credit_loss"],
            "short",
            events("credit_loss", "defaults"),
        ),
        Figure("Expected VT loss", expected["vt_loss"], "short", events("vt_loss", "VTs")),
        Figure("Expected loss", expected["total_loss"], "short", share(expected["total_loss"])),
        Figure(
            "Tail loss, 99.9%",
            worst["quantile"],
            "short",
            f"standard error {show(worst['quantile_error'], 'short')}",
        ),
    ]
    has_vts, has_hand_backs = (losses["expected_events"].get(m, 0) > 0 for m in _OTHER_LOSSES)
    if has_hand_backs:
        note = events("hand_back_loss", "hand-backs")
        figures.insert(
            2, Figure("Expected hand-back loss", expected["hand_back_loss"], "short", note)
        )
    if about.get("in_default_loans", 0) > 0:
        note = (
            f"best estimate on {show(about['in_default_loans'], 'count')} loans owing "
            f"{show(about['in_default_balance'], 'short')}, on top of the pool's"
        )
        figures.append(
            Figure("Loss already in default", about["in_default_expected_loss"], "short", note)
        )
    others = ["voluntary terminations (VTs)"] * int(has_vts) + ["hand-backs"] * int(has_hand_backs)
    causes = " and ".join(["defaults", *others])
    shown = [name for name in losses.index if losses["expected_events"][name] > 0]
    lead = (
        f"Over {about['horizon']} months, {show(about['loans'], 'count')} performing loans owing "
        f"{show(about['balance'], 'money')} are expected to lose "
        f"{show(expected['total_loss'], 'money')} through {causes}. "
        f"One scenario in a thousand loses more than {show(worst['quantile'], 'money')}. "
        "Losses are not discounted."
    )
    return Section(
        TITLE,
        [
            Paragraph(lead),
            Figures(figures),
            *([] if others else [Paragraph(_NO_VTS, "note")]),
            *(
                distribution(tables["histogram"], name, expected[name], tail["quantile"][name])
                for name in (shown if others else ["credit_loss"])
            ),
            _over_time(tables),
            _yearly(tables["by_year"], about["balance"]),
            *_segments(tables),
            Fold("Quantiles and precision", list(_precision(tables, final))),
        ],
    )


def _over_time(tables: Tables) -> Block:
    risk, months = tables["risk"], tables["by_month"].set_index("month")
    total = risk[risk["measure"] == "total_loss"]
    frame = total.pivot(index="month", columns="level", values="quantile").rename(columns=str)
    frame["expected"] = months.filter(like="_loss").sum(axis=1).cumsum()
    return charts.lines(
        "Total loss as it builds up",
        frame.reset_index(),
        x="month",
        y={"expected": "Expected", "0.95": "95%", "0.99": "99%", "0.999": "99.9%"},
        x_label="Months ahead",
        y_label="Cumulative loss",
        y_format="short",
        read="Each line is the loss to that month: its mean, or a level that this share of "
        "scenarios stays within.",
    )


def _yearly(years: pd.DataFrame, balance: float) -> Block:
    columns = {
        "year": ("Year", "count"),
        "cumulative_credit_loss": ("Expected credit loss", "percent:2"),
        "credit_loss_999": ("99.9% credit loss", "percent:2"),
        "defaults": ("Defaults", "count"),
        "default_exposure": ("Exposure at default", "percent:2"),
        "cumulative_vt_loss": ("Expected VT loss", "percent:2"),
        "vt_loss_999": ("99.9% VT loss", "percent:2"),
        "vts": ("VTs", "count"),
        "vt_exposure": ("Exposure at VT", "percent:2"),
        "total_loss_999": ("Tail loss, 99.9%", "percent:2"),
        "balance": ("Closing balance", "percent:1"),
        "principal_repaid": ("Principal repaid", "percent:1"),
    }
    if np.any(years.get("hand_backs", 0)):
        columns["hand_backs"] = ("Hand-backs", "count")
        columns["cumulative_hand_back_loss"] = ("Expected hand-back loss", "percent:2")
    shares = {name: years[name] / balance for name, (_, kind) in columns.items() if kind != "count"}
    return Table(
        "Year by year, as a share of today's balance",
        years.assign(**shares),
        columns,
        note="Losses are cumulative. Counts, exposures and principal repaid are expected values "
        "for that year alone. The layout is that of Figure 4 in Caenazzo et al. (2023).",
    )


def _merged(rows: pd.DataFrame) -> pd.DataFrame:
    """One split, with its smallest segments added together until no row shows a few loans."""
    loans = rows["loans"].sort_values(kind="stable")
    small = loans < _FEWEST_LOANS
    if not small.any():
        return rows
    small |= loans.cumsum() - loans < _FEWEST_LOANS
    small = small.loc[rows.index]
    others = rows[small].assign(segment="the rest").groupby(["by", "segment"], as_index=False).sum()
    return pd.concat([rows[~small], others])


def _segments(tables: Tables) -> Iterator[Block]:
    if "segments" not in tables:
        return
    splits = [_merged(rows) for _, rows in tables["segments"].groupby("by", sort=False)]
    splits = [rows for rows in splits if len(rows) > 1]
    if not splits:
        return
    segments = pd.concat(splits)
    yield Table(
        "Where the loss comes from",
        segments,
        {
            "by": ("Split by", "label"),
            "segment": "Segment",
            "loans": ("Loans", "count"),
            "balance": ("Balance", "money"),
            "credit_loss": ("Expected credit loss", "money"),
            "vt_loss": ("Expected VT loss", "money"),
            "total_loss": ("Expected loss", "money"),
            "shortfall": ("Part of 99% shortfall", "money"),
        },
        note="The last column is the segment's mean loss in the worst 1% of scenarios. Each split "
        "adds up to the whole pool.",
        folded=len(segments) > 15,
    )


def _precision(tables: Tables, final: pd.DataFrame) -> Iterator[Block]:
    about = tables["summary"].iloc[0]
    yield Paragraph(f"{show(about['scenarios'], 'count')} scenarios. {about['dependence']}")
    yield Table(
        "Quantiles and expected shortfall",
        final.assign(measure=final["measure"].map(MEASURES)),
        {
            "measure": "Loss",
            "level": ("Level", "percent:2"),
            "quantile": ("Quantile", "money"),
            "quantile_error": ("Its standard error", "money"),
            "shortfall": ("Expected shortfall", "money"),
            "shortfall_error": ("Its standard error", "money"),
        },
        note="Expected shortfall is the mean loss beyond the quantile. Standard errors measure "
        "the simulation's noise alone.",
    )
    yield Table(
        "Simulated against exact expected loss",
        tables["losses"].assign(measure=tables["losses"]["measure"].map(MEASURES)),
        {
            "measure": "Loss",
            "expected_loss": ("Exact", "money"),
            "simulated_mean": ("Simulated", "money"),
            "standard_error": ("Standard error", "money"),
        },
    )
