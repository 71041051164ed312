"""The charts of default and loss that both a model's `plot` and the report draw."""

from typing import Any

import pandas as pd

from lossbook import charts
from lossbook.charts import Chart

TARGETS = {"default": "Default", "roll": "Roll", "write_off": "Write-off", "vt": "VT"}
REASONS = {
    "performing": "Stage 1: performing",
    "pd_rise": "Stage 2: PD has risen",
    "past_due": "Stage 2: past due",
    "forborne": "Stage 2: forborne",
    "watch_list": "Stage 2: on the watch list",
    "probation": "Stage 2: on probation",
    "default": "Stage 3: in default",
}
MODELS = {
    "multi_state": "the multi-state forecast",
    "curves": "the default curves",
    "emv": "the EMV model",
    "transitions": "the transition matrices",
    "subgroups": "the subgroup rates",
}
LAWS = {
    "simulation": "Simulation",
    "all_losses": "Simulation, all losses",
    "vasicek": "Vasicek",
    "log_log_normal": "Log-log-normal",
    "subgroup": "Subgroup model",
    "basel": "Basel IRB",
}
BASES = {
    "forecast": "Today's forecast",
    "ttc": "Through the cycle",
    "pit": "Point in time",
    "ttc_low": "Through the cycle, σ_E at its lower limit",
    "ttc_high": "Through the cycle, σ_E at its upper limit",
}
MEASURES = {
    "credit_loss": "Credit",
    "vt_loss": "VT",
    "hand_back_loss": "Hand-back",
    "total_loss": "Total",
}
EVENTS = {"pd": "Default", "vt": "VT", "settled": "Early settlement"}


def curve_lines(title: str, curves: pd.DataFrame, stem: str, **options: Any) -> Chart:
    """Rows of `curves` against age. `stem` is pd, vt or settled."""
    return charts.lines(
        EVENTS[stem] + title,
        curves,
        x="month",
        x_label="Months since origination",
        y_label=f"{EVENTS[stem]}, cumulative % of loans",
        y_format="percent",
        dashed_where="extrapolated",
        **options,
    )


def book_curve(curves: pd.DataFrame, stem: str) -> Chart:
    return curve_lines(
        ": the whole book",
        # Until the first event the upper bound says only how few loans were at risk.
        curves[(curves["level"] == 0) & (curves[f"cum_{stem}"] > 0)],
        stem,
        y={f"cum_{stem}": EVENTS[stem]},
        band=(f"cum_{stem}_low", f"cum_{stem}_high"),
        band_label="Confidence band",
        read="The steeper the line, the riskier that age. Dashes mark ages with no data.",
    )


def rates(table: pd.DataFrame, target: str, basis: str) -> Chart:
    """One target of `emv_rates`, against its `ttc` or `pit` band."""
    rows = table[table["target"] == target]
    # The bands of a book's first few months would dwarf the rest.
    rows = rows[rows["at_risk"] >= rows["at_risk"].max() / 20].dropna(subset=basis)
    label = {"ttc": "Through the cycle", "pit": "Point in time"}[basis]
    given = "in an average economy" if basis == "ttc" else "given the macro series"
    return charts.lines(
        f"{TARGETS[target]} rate: actual and {label.lower()}",
        rows,
        x="month",
        y={basis: label, "actual": "Actual"},
        band=(f"{basis}_low", f"{basis}_high"),
        band_label="95% band",
        points=("actual",),
        x_label="Month",
        x_format="month",
        y_label="% of loans at risk, a month",
        y_format="percent",
        read=f"The line is the rate expected {given}. About 19 points in 20 should be in the band.",
    )


def default_rate_ahead(history: pd.DataFrame, ahead: pd.DataFrame) -> Chart:
    """Both have `month`, `at_risk` and `defaults`."""
    # The rates of a book's first or last few loans would dwarf the rest.
    past, coming = (
        rows[rows["at_risk"] >= rows["at_risk"].max() / 20].eval("rate = defaults / at_risk")
        for rows in (history.tail(60), ahead)
    )
    return charts.lines(
        "Default rate: past and forecast",
        pd.concat([past.assign(actual=past["rate"]), coming.assign(forecast=coming["rate"])]),
        x="month",
        y={"forecast": "Forecast", "actual": "Actual"},
        points=("actual",),
        x_label="Month",
        x_format="month",
        y_label="% of loans at risk, a month",
        y_format="percent",
        read="The forecast is for today's loans alone, so it has no new lending in it.",
    )


def provision_by_stage(stages: pd.DataFrame, wide: bool = False) -> Chart:
    stages = stages.set_index("reason").reindex(REASONS).dropna(subset="stage")
    return charts.bars(
        "Provision by stage",
        stages.assign(name=stages.index.map(REASONS)),
        x="name",
        y="ecl",
        x_label="",
        y_label="Model's provision",
        y_format="short",
        horizontal=True,
        wide=wide,
        read="A loan's provision jumps on entering stage 2, so a few loans can hold much of it.",
    )


def capital(economic: pd.DataFrame, irb: float) -> Chart:
    economic = economic[economic["method"] != "basel"]
    return charts.bars(
        "Economic capital",
        economic.assign(name=economic["method"].map(LAWS) + ": " + economic["basis"].map(BASES)),
        x="name",
        y="capital",
        x_label="",
        y_label="Capital",
        y_format="short",
        horizontal=True,
        wide=True,
        levels={"Basel": irb},
        read="The first bar is the headline. The others show how far it rests on its method.",
    )


def distribution(histogram: pd.DataFrame, measure: str, expected: float, tail: float) -> Chart:
    """One measure of `simulation_histogram`, with its mean and 99.9% quantile."""
    reads = {
        "credit_loss": "Defaults come together in a bad economy, which stretches the right tail.",
        "vt_loss": "A narrow bell means that VT loss varies little between scenarios.",
        "hand_back_loss": "The right tail is a fall in used-car prices.",
        "total_loss": "The 99.9% line is the loss that one scenario in a thousand passes.",
    }
    name = f"{MEASURES[measure]} loss"
    return charts.histogram(
        name,
        histogram[histogram["measure"] == measure],
        low="low",
        high="high",
        y="share",
        x_label=f"{name} to the horizon",
        x_format="short",
        y_label="Share of scenarios",
        markers={"Expected": expected, "99.9%": tail},
        read=f"Each bar is the share of scenarios with that loss. {reads[measure]}",
    )
