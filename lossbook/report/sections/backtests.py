"""The backtests: traffic lights, forecast against outcome, statistics, stability and drift."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from lossbook.core.formats import in_words
from lossbook.report.sections import (
    Block,
    Fold,
    Paragraph,
    Results,
    Section,
    Table,
    Value,
    charts,
    part,
    show,
)
from lossbook.validation.charts import CURVES, ranking_chart

TITLE = "Backtests"
ORDER = 30

_FORMATS = {"events": "count", "amount": "money", "share": "percent:1", "gini": "number"}
_STATISTICS = {
    "binomial": ("Binomial test, of events", "count"),
    "jeffreys": ("Jeffreys test, of events", "count"),
    "hosmer_lemeshow": ("Hosmer-Lemeshow", "number:1"),
    "auc": ("Concordance (AUC)", "number:3"),
    "gini": ("Gini", "number:3"),
    "ks": ("Kolmogorov-Smirnov", "number:3"),
    "mse": ("MSE", "number:4"),
    "mse_of_mean": ("MSE of predicting the mean", "number:4"),
    "mad": ("MAD", "number:4"),
    "mad_of_mean": ("MAD of predicting the mean", "number:4"),
    "r_squared": ("R²", "number:3"),
    "spearman": ("Spearman", "number:3"),
    "t_test": ("t-test", "number"),
    "chi_squared": ("Chi-squared", "number:1"),
    "stability_index": ("Stability index", "number:3"),
}
_EVENTS = {"default": "Defaults", "vt": "VTs", "handed_back": "Hand-backs"}
_MEASURES = {
    "defaults": ("Defaults", "Cumulative defaults, % of loans"),
    "vts": ("VTs", "Cumulative VTs, % of loans"),
    "credit_loss": ("Credit loss", "Cumulative loss"),
    "vt_loss": ("VT loss", "Cumulative loss"),
    "hand_backs": ("Hand-backs", "Cumulative hand-backs, % of loans"),
    "hand_back_loss": ("Hand-back loss", "Cumulative loss"),
}


def _labels(results: Results) -> pd.Series:
    return results.frame("backtest_lights").set_index("model")["label"]


def _in_own_units(frame: pd.DataFrame, columns: list[str], formats: pd.Series) -> pd.DataFrame:
    return frame.assign(**{c: list(map(Value, frame[c], formats)) for c in columns})


def _paths(results: Results) -> Iterator[Block]:
    paths, settings = results.frame("backtest_paths"), results.config.backtest
    band = f"{100 * (1 - settings.amber_level):g}% band"
    yield Paragraph(
        f"The {paths['loans'].iloc[0]:,} loans performing {settings.months} months ago were "
        "simulated with models that knew nothing later. The bands come from those scenarios, as "
        "capital does, with the luck of each event's severity added."
    )
    for measure, (title, label) in _MEASURES.items():
        rows, rate = paths[paths["measure"] == measure], "loss" not in measure
        if rows.empty:
            continue
        if rate:
            shares = ("expected", "realised", "low", "high")
            rows = rows.assign(**{name: rows[name] / rows["loans"] for name in shares})
        yield charts.lines(
            title,
            rows,
            x="month",
            y={"expected": "Forecast", "realised": "Realised"},
            band=("low", "high"),
            band_label=band,
            x_label="",
            y_label=label,
            y_format="percent" if rate else "money",
            read="Where the realised line ends above the band, the model forecast too "
            f"{'few' if rate else 'little'}."
            + ("" if rate else " Cases that are still open count at today's best estimate."),
        )
    misses = results.frame("backtest_misses").dropna(subset="realised_loss")
    if misses.empty:
        return
    money = ("expected_loss", "frequency", "exposure", "severity", "realised_loss", "open_exposure")
    headings = (
        "Forecast loss",
        "Frequency",
        "Exposure",
        "Severity",
        "Realised loss",
        "Exposure still open",
    )
    formats = ("money", "+money", "+money", "+money", "money", "money")
    yield Table(
        "Where the miss in loss came from",
        misses.assign(event=misses["event"].map(_EVENTS)),
        {"event": "Event", **dict(zip(money, zip(headings, formats, strict=True), strict=True))},
        "Frequency is the number of events, exposure the balance at each, and severity the share "
        "of it lost. The three add up to realised less forecast.",
    )


def _models(results: Results) -> Iterator[Block]:
    labels, grades = _labels(results), results.frame("backtest_grades")
    curves = results.frame("backtest_ranking")
    if len(curves):
        curves["model"] = curves["model"].map(labels)
        yield from (ranking_chart(curves, name) for name in CURVES)
    calibration = []
    for model, rows in grades.groupby("model", sort=False):
        if len(rows) < 2:
            continue
        unit, format = ("per debt", "money") if model == "collections" else ("%", "percent")
        calibration.append(
            charts.scatter(
                labels[model], rows, x="predicted", y="realised", interval=("low", "high"),
                x_label=f"Predicted, {unit}", y_label=f"Realised, {unit}", diagonal=True,
                x_format=format, y_format=format,
                read="Each point is a group of like predictions, with its 95% interval. Above the "
                "diagonal, the prediction was too low.",
            )
        )  # fmt: skip
    if calibration:
        yield Fold("Predicted against realised, by grade", calibration)
    tests = results.frame("backtest_tests").dropna(subset="subject")
    figures = ["predicted", "realised", "low", "high"]
    yield Table(
        "The tests that set the lights",
        _in_own_units(tests, figures, tests["unit"].map(_FORMATS)).assign(
            model=tests["model"].map(labels)
        ),
        {
            "model": "Model",
            "subject": "Test",
            "predicted": ("Forecast", "number"),
            "realised": ("Realised", "number"),
            "low": ("Band from", "number"),
            "high": ("to", "number"),
            "p_value": ("p-value", "p"),
            "light": ("Light", "light"),
        },
        "Where several tests share a light, their bands and p-values allow for that.",
        folded=True,
    )
    tables = [
        _statistics(labels[model], rows)
        for model, rows in results.frame("backtest_statistics").groupby("model", sort=False)
    ]
    caution = Paragraph(
        "These set no light. Their p-values take loans as independent and the model's parameters "
        "as exact, so they reject a right model too often. For the binomial and Jeffreys tests, a "
        "small p-value means that the prediction was too low.",
        "note",
    )
    yield Fold("Every statistic, by model", [caution, *tables])


def _statistics(label: str, rows: pd.DataFrame) -> Table:
    names, formats = zip(*rows["statistic"].map(_STATISTICS), strict=True)
    values = [
        "too little data" if pd.isna(v) else Value(v, "count" if abs(v) >= 1000 else f)
        for v, f in zip(rows["value"], formats, strict=True)
    ]
    columns: dict[str, Any] = {"subject": "Test"} if rows["subject"].notna().any() else {}
    columns |= {"statistic": "Statistic", "value": ("Value", "number"), "p_value": ("p-value", "p")}
    columns |= {"observations": ("Cases", "count")}
    return Table(
        f"{label}: statistics", rows.assign(statistic=names, value=values), columns, folded=True
    )


def _published(results: Results) -> Iterator[Block]:
    table = results.frame("backtest_published")
    formats = table["measure"].map(lambda measure: "money" if "loss" in measure else "count")
    table = _in_own_units(table, ["predicted", "realised", "low", "high"], formats)
    table["measure"] = table["measure"].map(lambda measure: _MEASURES[measure][0])
    columns: dict[str, Any] = {
        "published": ("Published", "month"),
        "months": ("Months", "count"),
        "measure": "Measure",
        "predicted": ("Forecast", "number"),
        "realised": ("Realised", "number"),
        "low": ("Band from", "number"),
        "high": ("to", "number"),
        **{name: (name.capitalize(), "+money") for name in ("frequency", "exposure", "severity")},
        "light": ("Light", "light"),
    }
    oldest = table["published"] == table["published"].min()
    note = "As it was published, on the loans that it covered. This one sets the light."
    yield Table("The oldest forecast tested", table[oldest], columns, note)
    if not oldest.all():
        yield Table("Later forecasts", table[~oldest], columns, folded=True)


def _stability(results: Results) -> Iterator[Block]:
    table, settings = results.frame("backtest_stability"), results.config.backtest
    table = table.sort_values("stability_index", ascending=False, kind="stable")
    judged = table[table["light"].isin(["red", "amber", "green"])].head(8)
    yield charts.bars(
        "The drivers that moved most",
        judged.assign(name=judged["driver"].map(in_words) + ", " + judged["population"]),
        x="name",
        y="stability_index",
        x_label="",
        y_label="Stability index",
        levels={"amber": settings.stability_amber, "red": settings.stability_red},
        horizontal=True,
        read=f"Performing loans are compared with those of {settings.months} months ago, and new "
        "loans and defaults with all earlier ones. Past the lines, a model is being used on loans "
        "unlike those it knew. Shifts that ageing explains, and samples too small to judge, are "
        "left out.",
    )
    yield Table(
        "Stability of every driver",
        table,
        {
            "driver": ("Driver", "label"),
            "population": "Among",
            "reference": ("Before", "count"),
            "current": ("Since", "count"),
            "stability_index": ("Index", "number:3"),
            "chi_squared": ("Chi-squared", "number:1"),
            "p_value": ("p-value", "p"),
            "light": ("Light", "light"),
        },
        folded=True,
    )


def _drift(results: Results) -> Iterator[Block]:
    table = results.frame("backtest_drift")
    columns: dict[str, Any] = {"parameter": "Parameter"}
    figures, summary = ["previous", "value"], results.summary["backtest"]
    if results.has("backtest_parameters"):
        earlier = results.frame("backtest_parameters").set_index("parameter")["value"]
        table["earlier"] = table["parameter"].map(earlier)
        columns["earlier"] = (f"Recalibrated, {summary['months']} months ago", "number")
        figures.append("earlier")
    if table["previous"].notna().any():
        columns["previous"] = (f"Published, {show(table['previous_month'].iloc[0])}", "number")
    columns["value"] = ("Now", "number")
    if "previous" in columns:
        columns |= {"change": ("Change", "+percent:1"), "light": ("Light", "light")}
    formats = table["unit"].map({"share": "percent", "months": "number:1", "number": "number:3"})
    yield Table(
        "Drift of parameters",
        _in_own_units(table, figures, formats),
        columns,
        "Lags are in months. A change is relative to the published value, or to a floor where that "
        "is near zero.",
        folded=True,
    )


def build(results: Results) -> Section:
    lights, settings = results.frame("backtest_lights"), results.config.backtest
    counts = lights["light"].value_counts()
    red, amber, green = (counts.get(colour, 0) for colour in ("red", "amber", "green"))
    return Section(
        TITLE,
        [
            Paragraph(
                f"The lights are {red} red, {amber} amber and {green} green, and "
                f"{len(lights) - red - amber - green} could not be judged. A forecast is amber "
                "when a right model would miss by as much, either way, less than "
                f"{100 * settings.amber_level:g}% of the time, and red below "
                f"{100 * settings.red_level:g}%. A miss of more than "
                f"{100 * settings.materiality:g}% is never green, even inside its band, and one of "
                "twice that is red outside it. Among so many, expect an amber now and then."
            ),
            Table(
                "Traffic lights",
                lights,
                {
                    "label": "Model",
                    "light": ("Light", "light"),
                    "miss": ("Miss", "+percent:0"),
                    "miss_low": ("Band from", "+percent:0"),
                    "miss_high": ("to", "+percent:0"),
                    "finding": "Finding",
                },
                "The miss is the outcome's excess over the forecast, as a share of the forecast.",
            ),
            *part("Forecast against outcome", _paths, results),
            *part("Model by model", _models, results),
            *part("Published forecasts", _published, results),
            *part("Stability of drivers", _stability, results),
            *_drift(results),
        ],
    )
