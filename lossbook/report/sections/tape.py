"""Data quality: what was read, and what the gate found. Counts only."""

from lossbook.report.sections import (
    Block,
    Figure,
    Figures,
    Paragraph,
    Results,
    Section,
    Table,
    charts,
    show,
)

TITLE = "Data quality"
ORDER = 80

_RULE_COLUMNS: dict[str, str | tuple[str, str]] = {
    "table": "Table",
    "rule": ("Rule", "label"),
    "description": "A break means",
    "failed": ("Breaks", "count"),
    "checked": ("Out of", "count"),
    "unit": "Unit",
}


def build(results: Results) -> Section:
    counts, months = results.frame("quality_counts"), results.frame("quality_months")
    rules = results.frame("quality_results").drop(columns="message")
    warned = rules[rules["outcome"] == "warning"]
    read, quarantined = counts["rows_read"].sum(), counts["rows_quarantined"].sum()
    finding = (
        f"The tape passed the gate: {len(warned) or 'none'} of {len(rules)} checks gave a warning"
    )
    if quarantined:
        finding += f", and {show(quarantined, 'count')} rows were set aside and count in no figure"
    blocks: list[Block] = [
        Paragraph(f"{finding}."),
        Figures(
            [
                Figure("Files", results.frame("raw_files")["path"].nunique(), "count"),
                Figure(
                    "Months", len(months), "count", f"from {show(months['month'].min(), 'month')}"
                ),
                Figure("Rows read", read, "count"),
                Figure("Rows in quarantine", quarantined, "count"),
            ]
        ),
    ]
    if len(warned):
        warned = warned.assign(rows=warned["quarantines"].map({True: "set aside", False: "kept"}))
        note = "The tables quarantine and quality_findings, in the warehouse, list each row."
        blocks.append(Table("Warnings", warned, {**_RULE_COLUMNS, "rows": "Rows"}, note=note))
    if len(months) > 1:
        blocks.append(
            charts.lines(
                "Loans on the tape",
                months,
                x="month",
                y={"live_loans": "Live", "new_loans": "New", "vanished": "Vanished"},
                x_label="Month",
                x_format="month",
                y_label="Loans",
                y_format="count",
                read="A step in live loans that new loans do not explain may be a missing file."
                " Vanished loans leave with no closing status.",
            )
        )
        blocks.append(
            charts.lines(
                "Balance on the tape",
                months,
                x="month",
                y={"live_balance": "Live"},
                x_label="Month",
                x_format="month",
                y_label="Balance of live loans",
                y_format="short",
                read="This should agree with the ledger. It includes loans in default.",
            )
        )
    blocks += [
        Table(
            "Rows by table",
            counts,
            {
                "table": "Table",
                "rows_read": ("Read", "count"),
                "rows_kept": ("Kept", "count"),
                "rows_quarantined": ("In quarantine", "count"),
            },
            note="Up to the as-of month. A macro row is one series in one month.",
            folded=True,
        ),
        Table(
            "Every check of the gate",
            rules,
            {**_RULE_COLUMNS, "severity": "Severity", "outcome": "Outcome"},
            folded=True,
        ),
    ]
    return Section(TITLE, blocks)
