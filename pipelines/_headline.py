"""The short table of results that ends a run."""

from typing import Any

from rich.console import Console

from lossbook.core.formats import in_currency, in_words, listed, money
from lossbook.pipelines._printing import print_rows
from lossbook.report import _story
from lossbook.store import Store
from lossbook.store.approval import resting_on, signed_in_words
from lossbook.store.records import Manifest
from lossbook.store.results import Results


def print_headline(store: Store, month: str) -> None:
    manifest = store.manifest(month, store.published()[month])
    results = Results.published(store, manifest)
    with in_currency(results.config.report.currency):
        _print(store, manifest, results)


def _print(store: Store, manifest: Manifest, results: Results) -> None:
    month, version = manifest.month, manifest.version
    summary, console = results.summary, Console(markup=False, highlight=False)
    book = "Synthetic book, " if results.synthetic else ""
    console.print(f"\n{book}{summary['as_of']}, version {version}")
    if approval := store.approval(month, version):
        console.print(f"Nothing has changed. {signed_in_words(approval)}", soft_wrap=True)
    if "skipped" in summary["total"]:
        if events := summary.get("credit", {}).get("expected_events"):
            console.print(f"{summary['loans']:,} performing loans, {events:,.1f} defaults expected")
        console.print(summary["total"]["skipped"], soft_wrap=True)
    else:
        console.print(
            f"{summary['loans']:,} performing loans owing {money(summary['balance'], 2)}, "
            f"in {summary['scenarios']:,} scenarios"
        )
        _print_losses(summary)
    if "booked" in (ecl := summary.get("ecl", {})):
        overlays = f", with overlays of {money(ecl['overlays'])}" if ecl["overlays"] else ""
        standard = _story.STANDARDS[ecl["standard"]]
        console.print(f"{standard} provision: {money(ecl['booked'])}{overlays}")
    if failed := {in_words(check.name) for check in results.checks if check.passed is False}:
        console.print(f"Checks that need a look: {'; '.join(sorted(failed))}", soft_wrap=True)
    if warnings := sum(note.kind == "warning" for note in results.notes):
        console.print(f"Warnings: {warnings}, on the report's first page")
    for text in manifest.replaces:
        console.print(text, soft_wrap=True)
    if later := resting_on(store, month):
        months = listed([f"{name} (approved)" if done else name for name, done in later.items()])
        console.print(
            f"This version affects later months, which were published without it: {months}. They "
            "stay as they are until you run them again, in order. An approved one needs --restate.",
            soft_wrap=True,
        )
    if "committee.html" in manifest.files:
        print(f"For the committee: {store.report_folder(month) / 'committee.html'}")
    print(f"Report: {store.report_folder(month) / 'index.html'}")


def _print_losses(summary: dict[str, Any]) -> None:
    names = {"credit": "Credit", "vt": "VT", "hand_back": "Hand-back", "total": "Total"}
    if not summary["hand_back"]["expected_events"]:
        del names["hand_back"]
    rows = [
        (
            name,
            f"{loss['expected_events']:,.1f}",
            money(loss["expected_loss"]),
            f"{loss['expected_loss'] / summary['balance']:.2%}",
            *(money(loss["quantiles"][level]) for level in ("0.99", "0.999")),
        )
        for loss, name in ((summary[key], name) for key, name in names.items())
    ]
    print()
    print_rows(rows, ("", "events", "expected loss", "% of balance", "99% loss", "99.9% loss"))
    print()
