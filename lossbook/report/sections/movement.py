"""What moved the provision, the impairment charge, and the IFRS 7 tables."""

from collections.abc import Iterator

from lossbook.report._provision_blocks import charge_table, driver_chart, trend_charts
from lossbook.report._story import what_moved
from lossbook.report.sections import Block, Paragraph, Results, Section, Table, part

TITLE = "Movement in the provision"
ORDER = 21

CAUSES = {
    "opening": "Opening",
    "software": "New software",
    "restated_data": "Restated data",
    "new_loans": "New loans",
    "repaid": "Repaid",
    "terminated": "Terminated (VT)",
    "written_off": "Provision on loans written off",
    "removed": "Sold or left the tape",
    "transfers": "Transfers between stages",
    "stage_change": "Remeasured on transfer",
    "balance": "Change in balances",
    "lgd": "Change in LGD",
    "pd": "Change in PD, and ageing",
    "recalibration": "Recalibration",
    "economy": "Economic outlook",
    "settings": "Changed settings",
    "closing": "Closing",
}
_LINES = {
    "opening": "Opening",
    **{f"to_stage_{number}": f"Transfers to stage {number}" for number in (1, 2, 3)},
    "new_loans": "New loans",
    "derecognised": "Repaid, ended or sold",
    "remeasured": "Repayments and remeasurement",
    "models": "Recalibration and economic outlook",
    "basis": "Settings, software and restated data",
    "overlays": "Change in overlays",
    "written_off": "Write-offs",
    "closing": "Closing",
}
_MEASURES = {"gross_balance": "Gross balance", "allowance": "Provision (loss allowance)"}
_STAGES = {f"stage_{number}": (f"Stage {number}", "money:2") for number in (1, 2, 3)}


def build(results: Results) -> Section:
    results.stored("provision_loans")
    blocks = part("What moved", _movement, results)
    if results.has("provision_reconciliation"):
        blocks += part("IFRS 7 reconciliations", _reconciliations, results)
    return Section(TITLE, [*blocks, *part("Trends", trend_charts, results)])


def _movement(results: Results) -> Iterator[Block]:
    yield Paragraph(" ".join(what_moved(results)))
    yield driver_chart(results)
    table = results.frame("provision_movement")
    totals = {"ecl": ("All stages", "money:2"), "vt_loss": ("VT loss", "money:2")}
    yield Table(
        f"Movement in the model's provision since {table['since'][0]:%b %Y}",
        table.assign(cause=table["cause"].map(CAUSES)),
        {"cause": "Cause", **_STAGES, **totals},
        "It leaves out overlays. VT loss is not part of the provision.",
        total=True,
    )
    yield charge_table(results)


def _reconciliations(results: Results) -> Iterator[Block]:
    for measure, rows in results.frame("provision_reconciliation").groupby("measure", sort=False):
        if measure == "gross_balance":
            rows = rows[~rows["line"].isin(["models", "overlays"])]
        yield Table(
            f"{_MEASURES[str(measure)]}, by stage",
            rows.assign(line=rows["line"].map(_LINES)),
            {"line": "", **_STAGES, "total": ("All stages", "money:2")},
            total=True,
        )
