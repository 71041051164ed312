"""Default, VT and settlement curves, with the lags, CPR and LGVT."""

from collections.abc import Iterator

import pandas as pd

from lossbook.charts import losses
from lossbook.core.formats import labelled
from lossbook.report.sections import (
    Block,
    Figure,
    Figures,
    Paragraph,
    Results,
    Section,
    Table,
    part,
)

TITLE = "Default and VT curves"
ORDER = 45

_MOST_LINES = 6


def build(results: Results) -> Section:
    curves = results.frame("curves")
    book = curves[curves["level"] == 0]
    events = [stem for stem in losses.EVENTS if book[f"cum_{stem}"].any()]
    return Section(
        TITLE,
        [
            Paragraph(
                "A curve is the chance of an event by each age, as if the other two events could "
                "not happen. Each loan takes the curves of its band, and a thin band leans on the "
                "wider band that holds it."
            ),
            *_charts(curves, events, results.frame("pool", ["term_months"])["term_months"].max()),
            _band_table(curves),
            *part("Exposure at an event", _exposure, results),
            *part("Loss given VT", _lgvt, results),
        ],
    )


def _charts(curves: pd.DataFrame, events: list[str], longest_term: int) -> Iterator[Block]:
    curves = curves[curves["month"] <= longest_term]
    bands = curves[curves["level"] == 1]
    largest = bands.groupby("curve")["at_risk"].sum().nlargest(_MOST_LINES).index
    bands = bands[bands["curve"].isin(largest)]
    for stem in events:
        yield losses.book_curve(curves, stem)
        if not bands.empty:
            yield losses.curve_lines(
                " by band",
                bands.assign(curve=bands["curve"].map(labelled)),
                stem,
                y=f"cum_{stem}",
                by="curve",
                read=f"The first split of the book, up to its {_MOST_LINES} largest bands. "
                "Dashes mark ages at which the band has no data.",
            )


def _band_table(curves: pd.DataFrame) -> Table:
    totals = curves.groupby("curve", sort=False)[["at_risk", "defaults", "vts"]].sum()
    age = min(36, curves["month"].max())
    rows = curves[curves["month"] == age].set_index("curve").drop(columns=totals.columns)
    return Table(
        "Curves by band",
        rows.join(totals).reset_index(),
        {
            "curve": ("Band", "label"),
            "at_risk": ("Loan-months", "count"),
            "defaults": ("Defaults", "count"),
            "vts": ("VTs", "count"),
            "cum_pd": (f"Default by {age} months", "percent:1"),
            "cum_vt": (f"VT by {age} months", "percent:1"),
            "credibility_pd": ("Own weight", "percent:0"),
            "thin": ("Thin", "flag"),
            "no_history": ("No history", "flag"),
        },
        note="Own weight is the part of a band's default level that comes from its own history.",
        folded=True,
    )


def _exposure(results: Results) -> Iterator[Block]:
    row, seen = results.frame("exposure_parameters").iloc[0], results.frame("event_lags")["event"]
    yield Paragraph(
        "A balance stops falling some months before the event is booked. That lag is short for a "
        "clean event and long for a dirty one."
    )
    figures = [Figure("CPR", row["cpr"], "percent:1", "partial prepayment, a year")]
    for event, name in (("default", "defaults"), ("vt", "VTs")):
        if (seen == event).any():
            clean, dirty = row[f"{event}_clean_lag"], row[f"{event}_dirty_lag"]
            lags = f"lag {dirty:.1f} months, against {clean:.1f} if clean"
            figures.append(Figure(f"Dirty {name}", row[f"{event}_dirty_share"], "percent:0", lags))
    yield Figures(figures)


def _lgvt(results: Results) -> Iterator[Block]:
    lgvt = results.frame("lgvt")
    columns = {
        "fuel_type": ("Fuel type", "text"),
        "cases": ("Closed VTs", "count"),
        "lgvt": ("LGVT", "percent:1"),
        "standard_error": ("Standard error", "percent:1"),
        "exposure_weighted_lgvt": ("Weighted by exposure", "percent:1"),
        "borrowed": ("Taken from all", "flag"),
    }
    yield Table(
        "LGVT by fuel type",
        lgvt.assign(fuel_type=lgvt["fuel_type"].fillna("All")),
        {name: heading for name, heading in columns.items() if name in lgvt},
        note="The mean of (exposure − net proceeds) ÷ exposure.",
    )
