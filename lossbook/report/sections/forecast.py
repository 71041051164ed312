"""The forecast: where it starts, what drives it, and the events that it expects."""

from collections.abc import Iterator

from lossbook.charts import losses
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
)

TITLE = "The forecast"
ORDER = 5

_EVENTS = {"default": "Default", "vt": "VT", "settled": "Early settlement"}
_STATES = {
    "up_to_date": "Up to date, never behind",
    "behind_before": "Up to date, once behind",
    "recently_behind": "Up to date, recently behind",
    "recently_cured": "Up to date, recently in default",
}


def build(results: Results) -> Section:
    states, ahead = results.frame("forecast_by_state"), results.frame("forecast_by_month")
    about = results.summary["forecast"]
    figures = [
        Figure("Defaults in 12 months", about["defaults_12m"], "count", "of today's loans"),
        Figure("Defaults over life", about["defaults_lifetime"], "count"),
    ]
    if about["vts_lifetime"]:
        figures.append(Figure("VTs in 12 months", about["vts_12m"], "count"))
        figures.append(Figure("VTs over life", about["vts_lifetime"], "count"))
    names = states["state"].map(lambda state: _STATES.get(state, in_words(state)))
    names = names.str.replace(" steady", ", no worse than last month")
    columns = {
        "loans": ("Loans", "count"),
        "balance": ("Balance", "money"),
        "pd_12m": ("12-month PD", "percent:1"),
        "defaults_12m": ("Defaults in 12 months", "number:1"),
        "defaults_lifetime": ("Over life", "number:1"),
    }
    return Section(
        TITLE,
        [
            Paragraph(
                "Each performing loan has one set of monthly chances of default, voluntary "
                f"termination (VT) and settlement, from {losses.MODELS[about['model']]}. The "
                "simulation, the provision, the tranches and the backtests all read them."
            ),
            Figures(figures),
            losses.default_rate_ahead(results.frame("forecast_history"), ahead.head(24)),
            *(_drivers(results) if about["model"] == "multi_state" else ()),
            Table(
                "Where the loans stand today",
                states.assign(state=names),
                {"state": "State", **columns},
            ),
        ],
    )


def _drivers(results: Results) -> Iterator[Block]:
    table = results.frame("forecast_drivers")
    if table.empty:
        return
    table = table.assign(
        event=table["event"].map(_EVENTS),
        driver=table["driver"].map(in_words),
        reason=table["reason"].str.capitalize(),
    )
    ranked = table[table["used"] & (table["event"] == "Default")].dropna(subset="gain")
    if len(ranked):
        yield charts.bars(
            "What ranks defaults",
            ranked,
            x="driver",
            y="gain",
            x_label="",
            y_label="Gain in log-likelihood, out of time",
            y_format="number",
            horizontal=True,
            read="Each bar is what the column adds to those above it, on months held back.",
        )
    columns = {"event": "Event", "driver": "Column", "used": ("Used", "flag"), "reason": "Why not"}
    yield Table("The columns that were tried", table, columns, folded=True)
