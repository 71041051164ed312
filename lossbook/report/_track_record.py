"""The page of `lossbook backtest`, whose tables the command also prints."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from lossbook.report._page import render_page
from lossbook.report.sections import Block, Bullets, Paragraph, Section, Table, charts, show

KEY = (
    "Miss is the mean of |ln(forecast ÷ realised)|, so 0.10 is about 10%. Bias is the forecasts' "
    "total over the outcomes', less 1. The baselines are age_curve and last_year."
)
# Each measure's title, the label of its axis and its format.
_MEASURES = {
    "defaults": ("Defaults", "Loans", "count"),
    "vts": ("VTs", "Loans", "count"),
    "default_exposure": ("Exposure at default", "Amount", "money"),
    "credit_loss": ("Credit loss", "Amount", "money"),
    "vt_loss": ("VT loss", "Amount", "money"),
    "hand_backs": ("Hand-backs", "Loans", "count"),
    "hand_back_loss": ("Hand-back loss", "Amount", "money"),
    "lgd": ("Loss given default", "% of exposure", "percent:1"),
}
_SCORES = {
    "model": ("Model", "text"),
    "dates": ("Dates", "count"),
    "miss": ("Miss", "number:3"),
    "bias": ("Bias", "+percent:1"),
    "gini": ("Gini", "number:2"),
    "coverage": ("In 90% band", "percent:0"),
    "band_ratio": ("Upper ÷ lower", "number:2"),
}
_CHARTED = {
    "miss": "A shorter bar is a closer forecast.",
    "bias": "A bar to the left of zero is a model that forecast too little.",
    "gini": "A longer bar picks out the loans better. Chance scores 0, and foresight 1.",
}


def scope(forecasts: pd.DataFrame, months: int) -> str:
    dates = forecasts["as_of"].drop_duplicates()
    when = f"{len(dates)} dates between {show(dates.min())} and " if len(dates) > 1 else ""
    return f"Forecasts of the next {months} months, from {when}{show(dates.max())}."


def score_tables(scores: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame, dict[str, Any]]]:
    """For each measure that was scored: its title, its models from the best, and its columns."""
    for measure, rows in scores[scores["dates"] > 0].groupby("measure", sort=False):
        columns = {name: form for name, form in _SCORES.items() if rows[name].notna().any()}
        # A model that lacks some dates may have been spared the hard ones.
        ranked = rows.sort_values(["dates", "miss"], ascending=[False, True])
        yield _MEASURES[str(measure)][0], ranked, columns


def gaps(not_run: pd.DataFrame) -> Iterator[str]:
    """What could not be tested and why, with each reason given once."""
    for (lacks, reason), rows in not_run.groupby(["lacks", "reason"], sort=False):
        dates = rows["as_of"].drop_duplicates()
        when = show(dates.min()) if len(dates) == 1 else f"{len(dates)} dates"
        if lacks == "losses":
            yield f"Losses are not scored from {when}. {reason}"
        else:
            yield f"No forecast by {', '.join(rows['model'].unique())} from {when}. {reason}"


def _bars(title: str, scores: pd.DataFrame, columns: dict[str, Any]) -> Iterator[Block]:
    for name, read in _CHARTED.items():
        if name in columns:
            label, format = columns[name]
            yield charts.bars(
                f"{title}: {label if name == 'gini' else name} by model", scores, x="model",
                y=name, x_label="", y_label=label, y_format=format, horizontal=True, read=read,
            )  # fmt: skip


def _measure(measure: str, forecasts: pd.DataFrame, model: str, months: int) -> Iterator[Block]:
    title, unit, format = _MEASURES[measure]
    rows = forecasts[forecasts["measure"] == measure]
    names = list(rows["model"].unique())
    table = rows.pivot(index="as_of", columns="model", values="forecast")[names]
    table["realised"] = rows.groupby("as_of")["realised"].first()
    table = table.join(rows[rows["model"] == model].set_index("as_of")[["low", "high"]])
    table = table.reset_index()
    baselines = [name for name in ("age_curve", "last_year") if name in names]
    shown = list(dict.fromkeys([model if model in names else names[0], "realised", *baselines]))
    yield charts.lines(
        f"{title} in the {months} months after each date",
        table,
        x="as_of",
        y={name: name for name in shown},
        band=("low", "high") if table["low"].notna().any() else None,
        band_label="90% band",
        dashed=baselines,
        points=shown if len(table) == 1 else ["realised"],
        x_label="Forecast made in",
        y_label=unit,
        y_format=format.partition(":")[0],
        read="The dots are what happened. A model earns its place by lying nearer to them than "
        "the dashed baselines do.",
        wide=True,
    )
    columns = {name: (name, format) for name in ("realised", *names)}
    yield Table(f"{title}, by date", table, {"as_of": ("From", "month"), **columns}, folded=True)


def render(
    scores: pd.DataFrame,
    forecasts: pd.DataFrame,
    not_run: pd.DataFrame,
    model: str,
    months: int,
    synthetic: bool,
) -> dict[str, bytes]:
    """`index.html` and `tables.xlsx`, from the tables of a `TrackRecord`."""
    how = (
        f"{scope(forecasts, months)} Each model was fitted only to what was known by then, and "
        f"covers the loans then performing. The model in use is {model}. {KEY}"
    )
    sections = [
        Section(
            title,
            [
                Table(f"{title}: each model's record", rows, columns),
                *_bars(title, rows, columns),
                *_measure(rows["measure"].iloc[0], forecasts, model, months),
            ],
        )
        for title, rows, columns in score_tables(scores)
    ]
    sections[0] = Section(sections[0].title, [Paragraph(how), *sections[0].blocks])
    if missing := list(gaps(not_run)):
        sections.append(Section("Not tested", [Bullets(missing)]))
    return render_page("Backtest", sections, synthetic=synthetic)
