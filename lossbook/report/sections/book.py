"""The book's history."""

from lossbook.report.sections import Figure, Figures, Results, Section, Table, charts

TITLE = "The book"
ORDER = 40

_COUNTS = {
    "performing_loans": "Performing",
    "defaulted_loans": "In default",
    "defaults": "Defaults",
    "redefaults": "Re-defaults",
    "cures": "Cures",
    "vts": "VTs",
    "settled": "Settled early",
    "matured": "Matured",
    "removed": "Removed",
    "late_entries": "Joined seasoned",
    "gaps": "Gaps",
}


def build(results: Results) -> Section:
    months = results.frame("book_months")
    last = months.iloc[-1]
    rates = {"default_rate": "Default"} | ({"vt_rate": "VT"} if months["vts"].any() else {})
    columns = {"month": ("Month", "month"), "performing_balance": ("Performing balance", "money")}
    columns |= {name: (heading, "count") for name, heading in _COUNTS.items()}
    return Section(
        TITLE,
        [
            Figures(
                [
                    Figure("Performing loans", last["performing_loans"], "count"),
                    Figure("Performing balance", last["performing_balance"], "short"),
                    Figure("Loans in default", last["defaulted_loans"], "count", "not simulated"),
                    Figure("Months of history", len(months), "count"),
                ]
            ),
            charts.lines(
                "Balance",
                months,
                x="month",
                y={"performing_balance": "Performing", "defaulted_balance": "In default"},
                x_label="Month",
                x_format="month",
                y_label="Balance, in the tape's currency",
                y_format="short",
                read="The last point of the performing line is the pool that is simulated.",
            ),
            charts.lines(
                "Monthly event rates",
                months,
                x="month",
                y=rates,
                x_label="Month",
                x_format="month",
                y_label="Events, % of loans at risk",
                y_format="percent",
                read="The curves average over these months, so a peak here raises the forecast.",
            ),
            Table("The book by month", months[::-1], columns, folded=True),
        ],
    )
