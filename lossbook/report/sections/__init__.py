"""The report's sections. Each module here is found by import, and has `TITLE`, `ORDER` and `build`.

    from lossbook.report.sections import Figure, Figures, Results, Section, Table, charts

    TITLE = "Loss given default"
    ORDER = 60


    def build(results: Results) -> Section:
        years = results.frame("lgd_by_year")
        mean = results.summary["lgd"]["mean_realised"]
        return Section(
            TITLE,
            [
                Figures([Figure("Mean LGD", mean, "percent:1", "weighted by exposure")]),
                charts.lines(
                    "LGD by year of default",
                    years,
                    x="year",
                    y={"realised": "Realised", "modelled": "Modelled"},
                    band=("low", "high"),
                    x_label="Year of default",
                    x_format="year",
                    y_label="LGD, % of exposure",
                    y_format="percent",
                    read="Where the lines part, the model misses that year.",
                ),
                Table(
                    "LGD by year",
                    years,
                    {"year": ("Year", "year"), "realised": ("Realised", "percent:1")},
                    folded=True,
                ),
            ],
        )

If `build` reads a skipped table, the section is shown as skipped, with the reason. `part` does the
same for a piece of a section. Lead with the finding and a few figures, and fold the detail. The
frame lists every note and skipped stage, so a section need not. No table or chart has a row for a
loan.

Formats are `text`, `label` (a column's or band's name, in words), `code`, `count`, `money`, `short`
(1.23m), `number`, `percent` (of a fraction), `times`, `p`, `month`, `year`, `flag` and `light`
(red, amber, green, or any text in grey). `percent:1` sets the decimals and `+money` shows the sign.
`show(value, format)` formats a figure for a sentence.
"""

from lossbook import charts
from lossbook.charts._diagrams import Node
from lossbook.core.formats import Value, show
from lossbook.report._blocks import (
    Block,
    Bullets,
    Figure,
    Figures,
    Fold,
    Heading,
    NotRun,
    Paragraph,
    Section,
    Table,
    part,
)
from lossbook.store.results import Results

__all__ = [
    "Block",
    "Bullets",
    "Figure",
    "Figures",
    "Fold",
    "Heading",
    "Node",
    "NotRun",
    "Paragraph",
    "Results",
    "Section",
    "Table",
    "Value",
    "charts",
    "part",
    "show",
]
