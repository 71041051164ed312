"""The short table of results that ends a run."""

from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from lossbook.store import Store
from lossbook.store.results import Results


def print_headline(store: Store, month: str) -> None:
    version = store.published()[month]
    results = Results.published(store, store.manifest(month, version))
    summary, console = results.summary, Console(markup=False, highlight=False)
    book = "Synthetic book, " if results.synthetic else ""
    console.print(f"\n{book}{summary['as_of']}, version {version}")
    if "skipped" in summary["total"]:
        if events := summary.get("credit", {}).get("expected_events"):
            console.print(f"{summary['loans']:,} performing loans, {events:,.1f} defaults expected")
        console.print(summary["total"]["skipped"], soft_wrap=True)
    else:
        console.print(
            f"{summary['loans']:,} performing loans owing {summary['balance']:,.2f}, "
            f"in {summary['scenarios']:,} scenarios"
        )
        console.print(_losses(summary))
    if "total" in summary.get("ecl", {}):
        console.print(f"IFRS 9 provision: {summary['ecl']['total']:,.0f}")
    if failed := sorted({check.name for check in results.checks if check.passed is False}):
        console.print(f"Checks that need a look: {', '.join(failed)}", soft_wrap=True)
    if warnings := sum(note.kind == "warning" for note in results.notes):
        console.print(f"Warnings: {warnings}, on the report's first page")
    print(f"Report: {store.report_folder(month) / 'index.html'}")


def _losses(summary: dict[str, Any]) -> Table:
    table = Table("", box=box.SIMPLE_HEAD)
    for heading in ("events", "expected loss", "% of balance", "99% loss", "99.9% loss"):
        table.add_column(heading, justify="right")
    for name, key in (("Credit", "credit"), ("VT", "vt"), ("Total", "total")):
        loss = summary[key]
        table.add_row(
            name,
            f"{loss['expected_events']:,.1f}",
            f"{loss['expected_loss']:,.0f}",
            f"{loss['expected_loss'] / summary['balance']:.2%}",
            *(f"{loss['quantiles'][level]:,.0f}" for level in ("0.99", "0.999")),
        )
    return table
