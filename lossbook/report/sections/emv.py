"""The EMV model: components, fit, macro model and what follows from them."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from lossbook.charts import losses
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

TITLE = "Credit cycle and macro scenarios"
ORDER = 70

# Title, horizontal axis and its format, and how to read the chart.
COMPONENTS = {
    "exogenous": (
        "Exogenous: the economy",
        "Month",
        "month",
        "Above zero, the month was worse than average for every loan.",
    ),
    "maturity": (
        "Maturity: the loan's age",
        "Age, months",
        "count",
        "Above zero, loans of this age are riskier than average.",
    ),
    "vintage": (
        "Vintage: when it was written",
        "Origination",
        "month",
        "Above zero, loans written then are riskier than average.",
    ),
    "application": (
        "Application score",
        "Mean score of the band",
        "number:0",
        "The steeper the line, the better the score ranks risk.",
    ),
    "behaviour": (
        "Behaviour score",
        "Mean score of the band",
        "number:0",
        "Last month's score. The steeper the line, the better it ranks risk.",
    ),
}


def build(results: Results) -> Section:
    parameters = results.frame("emv_parameters")
    row = parameters.iloc[0]
    interval = f"95% interval {row['sigma_e_low']:.3f} to {row['sigma_e_high']:.3f}"
    finding = (
        "The EMV model splits the monthly default rate into the economy (exogenous), the loan's "
        f"age (maturity) and its quality when written (vintage or score). It is fitted to "
        f"{show(row['events'], 'count')} defaults over {row['months']} months."
    )
    if row["sigma_e_low"] == 0:
        finding += " That is too few to tell a credit cycle from chance."
    figures = [
        Figure("Size of the cycle, σ_E", row["sigma_e"], "number:3", interval),
        Figure("With sampling noise left in", row["sigma_e_raw"], "number:3", "overstates σ_E"),
        Figure(
            "Monthly asset correlation", row["asset_correlation"], "percent", "through the cycle"
        ),
        Figure(
            "Explained by macro series",
            row["r_squared"],
            "percent:0",
            "r², net of noise" if results.has("emv_macro_model") else "no macro model",
        ),
    ]
    return Section(
        TITLE,
        [
            Paragraph(finding),
            Figures(figures),
            *part("Components", _components, results, row["link"]),
            *part("Fit and forecast", _fit, results),
            *part("What moves the macro scenarios", _sensitivities, results),
            *part("Macro model", _macro, results, row, folded=True),
            *part("Score cut-offs", _cutoffs, results, folded=True),
            *part("How long arrears matter", _survival, results, folded=True),
            *part(
                "Other specifications and rates", _alternatives, results, parameters, folded=True
            ),
        ],
    )


def _component(results: Results, rows: pd.DataFrame, name: str, link: str) -> Iterator[Block]:
    title, x_label, x_format, read = COMPONENTS[name]
    rows = rows[rows["component"] == name]
    if rows.empty:
        return
    if rows["standard_error"].max() < 1e-6:
        yield Paragraph(f"The {name} component has too few levels to be measured.", "note")
        return
    levels = rows["level"].to_numpy()
    if empty := int(rows["degenerate"].sum()):
        read += f" {empty} point{' is' if empty == 1 else 's are'} left out for having no defaults."
    rows = rows[~rows["degenerate"]]
    if x_format == "month":
        rows = rows.assign(x=pd.to_datetime(rows["label"]))
    elif name == "maturity":
        rows = rows.assign(x=rows["level"])
    else:
        bands = results.frame("emv_bands").query("score == @name")
        # A level may hold several bands, and is drawn at their middle.
        level = levels[np.searchsorted(levels, bands["band"], side="right") - 1]
        middle = bands["mean_score"].groupby(level).median()
        rows = rows.assign(x=rows["level"].map(middle)).dropna(subset="x")
        x_format = "number" if rows["x"].abs().max() < 10 else x_format
    yield charts.lines(
        title,
        rows,
        x="x",
        y={"effect": "Effect"},
        band=("effect_low", "effect_high"),
        band_label="95% band",
        x_label=x_label,
        x_format=x_format,
        y_label=f"Effect, {link} scale",
        read=read,
    )


def _components(results: Results, link: str) -> Iterator[Block]:
    own = results.frame("emv_components").query("target == 'default'")
    for name in ("exogenous", "maturity", "application", "vintage"):
        yield from _component(results, own, name, link)
    if not results.has("emv_forms"):
        return
    forms = results.frame("emv_forms")
    if "vintage" not in set(own["component"]):
        yield from _component(results, forms.query("form == 'standard'"), "vintage", link)
    sizes = forms.groupby(["form", "mu", "component"])["sigma"].first().unstack().reset_index()
    sizes["form"] = sizes["form"].str.capitalize()
    columns = {name: (f"σ {name}", "number:3") for name in COMPONENTS if name in sizes}
    note = (
        "The standard model has the vintage, and the extended one the scores in its place. Each σ "
        "includes sampling noise. The behaviour score reacts to the economy, so forecasts "
        "take σ_E from the model without it."
    )
    yield Fold(
        "The standard and extended models",
        [
            Table(
                "Size of each component",
                sizes,
                {"form": "Model", "mu": ("μ", "number:3"), **columns},
                note,
            ),
            *_component(results, forms.query("form == 'extended'"), "behaviour", link),
        ],
    )


def _fit(results: Results) -> Iterator[Block]:
    rates = results.frame("emv_rates")
    yield losses.rates(rates, "default", "ttc")
    if explained := rates["pit"].notna().any():
        yield losses.rates(rates, "default", "pit")
    if not results.has("emv_forecast"):
        return
    forecast = results.frame("emv_forecast").groupby("scenario", sort=False).head(60)
    by_scenario = forecast["basis"].iloc[0] == "macro scenario"
    likeliest = forecast["scenario"] == forecast.loc[forecast["weight"].idxmax(), "scenario"]
    forecast.loc[~likeliest, ["rate_low", "rate_high"]] = np.nan
    if not by_scenario:
        forecast = forecast[likeliest]
    yield charts.lines(
        "Default rate ahead, by macro scenario" if by_scenario else "Default rate ahead",
        forecast,
        x="month",
        y="rate" if by_scenario else {"rate": "Expected"},
        by="scenario" if by_scenario else None,
        band=("rate_low", "rate_high"),
        band_label="95% band",
        x_label="Month",
        x_format="month",
        y_label="% of loans at risk, a month",
        y_format="percent",
        wide=bool(explained),
        read="For a book with today's mix of ages and scores. "
        + (
            "Only the likeliest scenario has its band drawn. "
            if by_scenario
            else "No macro scenario drives it: the cycle returns to its average. "
        )
        + "The band holds the unexplained cycle and estimation error.",
    )


def _macro(results: Results, row: pd.Series) -> Iterator[Block]:
    terms = results.frame("emv_macro_model")
    terms["transform"] = terms["transform"].map({"level": "Level", "change": "12-month change"})
    yield Table(
        "Regression of the exogenous component",
        terms,
        {
            "series": ("Series", "label"),
            "transform": "Form",
            "lag": ("Lag, months", "count"),
            "coefficient": ("Coefficient", "number:4"),
            "standard_error": ("Standard error", "number:4"),
            "p_value": ("p", "p"),
            "vif": ("VIF", "number:1"),
            "expected_sign": "Expected sign",
            "sign_as_expected": ("As expected", "flag"),
        },
        f"r² is {show(row['r_squared'], 'percent:0')}, which leaves a point-in-time monthly "
        f"correlation of {show(row['asset_correlation_pit'], 'percent')}. Durbin-Watson is "
        f"{show(row['durbin_watson'], 'number')}; 2 means no autocorrelation, and the errors "
        "allow for any. The search flatters the p of a term that was not named in advance.",
    )


def _sensitivities(results: Results) -> Iterator[Block]:
    yield Table(
        "How far each series moves default rates",
        results.frame("emv_sensitivities"),
        {
            "series": ("Series", "label"),
            "move": ("Its move in a deep recession", "+number"),
            "prior_effect": ("Effect, by the prior", "times"),
            "effect": ("Effect used", "times"),
            "prior_weight": ("Prior's weight", "percent:0"),
        },
        "The effect is what that move alone multiplies default rates by. Where the prior's weight "
        "is over half, it and not this book's history sets the gap between the scenarios.",
    )


def _cutoffs(results: Results) -> Iterator[Block]:
    cutoffs = results.frame("emv_cutoffs")
    steady, target = cutoffs["cutoff_ttc"].iloc[0], cutoffs["target_pd"].iloc[0]
    yield charts.lines(
        f"Application score that holds first-year PD at {show(target, 'percent')}",
        cutoffs,
        x="month",
        y="cutoff",
        by="scenario",
        levels={"Average economy": steady} if np.isfinite(steady) else None,
        zero=False,
        wide=True,
        x_label="Month of origination",
        x_format="month",
        y_label="Cut-off score",
        y_format="number" if abs(steady) < 10 else "number:0",
        read="A worse outlook needs a better score for the same risk. A gap means that no score "
        "in the book's range has that PD.",
    )


def _survival(results: Results) -> Iterator[Block]:
    table = results.frame("emv_survival").query("at_risk > 0")
    scored = table.loc[table["behaviour_band"] >= 0, "behaviour_band"]
    state = np.select(
        [
            table["arrears"] > 0,
            *(table["behaviour_band"] == end for end in (scored.min(), scored.max())),
        ],
        [
            table["arrears"].astype(str) + " in arrears",
            "Up to date, lowest scores",
            "Up to date, highest scores",
        ],
        "Up to date, the rest" if len(scored) else "Up to date",
    )
    counts = table.groupby([state, "months_from"])[["events", "at_risk"]].sum()
    rates = (counts["events"] / counts["at_risk"]).unstack()
    starts = list(rates.columns)
    ends = [start - 1 for start in starts[1:]] + [None]
    headings = {
        str(start): (
            f"Month {start}" if start == end else f"{start}–{end}" if end else f"{start} on",
            "percent",
        )
        for start, end in zip(starts, ends, strict=True)
    }
    yield Table(
        "Monthly default rate, by a loan's state and the months since",
        rates.rename(columns=str).rename_axis("state").reset_index(),
        {"state": "State when observed", **headings},
        "Lifetime PDs follow this pattern: today's arrears and behaviour score count for as long "
        "as they have in the past, and for 36 months at most.",
    )


def _alternatives(results: Results, parameters: pd.DataFrame) -> Iterator[Block]:
    ranking = results.frame("emv_ranking")
    yield Table(
        "Every subset of the components, best first",
        ranking.assign(components=ranking["components"].str.upper()),
        {
            "components": "Components",
            "parameters": ("Parameters", "count"),
            "aic": ("AIC", "count"),
            "aic_above_best": ("Above the best", "count"),
            "gini": ("Gini", "percent:1"),
            "note": "Note",
        },
        "E exogenous, M maturity, V vintage, B behaviour score, A application score. Both "
        "measures are in sample, and for next month's default.",
        folded=True,
    )
    columns = {"aic": ("AIC", "number:1"), "gini": ("Gini", "percent:1")}
    links = results.frame("emv_links")
    yield Table("The three links", links, {"link": "Link", **columns}, folded=True)
    rates = results.frame("emv_rates")
    table = Table(
        "Each rate's components",
        parameters.assign(target=parameters["target"].map(losses.TARGETS)),
        {
            "target": "Rate",
            "events": ("Events", "count"),
            "mu": ("μ", "number:3"),
            "sigma_m": ("σ maturity", "number:3"),
            "sigma_a": ("σ application", "number:3"),
            "sigma_e_raw": ("σ_E with noise", "number:3"),
            "sigma_e": ("σ_E", "number:3"),
            "asset_correlation": ("Correlation", "percent"),
            "gini": ("Gini", "percent:1"),
        },
    )
    others = [losses.rates(rates, target, "ttc") for target in parameters["target"][1:]]
    yield Fold("Default, roll, write-off and VT rates", [table, *others])
