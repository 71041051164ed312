"""committee.html: what a committee needs to approve the provision, in at most six printed pages.

Every list on it has a limit, so that no book can make it longer.
"""

import datetime as dt
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from textwrap import shorten

import pandas as pd

from lossbook import charts
from lossbook.core.formats import in_words, show
from lossbook.errors import ConfigError, Skipped
from lossbook.report import _provision_blocks as shared
from lossbook.report import _story
from lossbook.report._blocks import (
    Block,
    Bullets,
    Figure,
    Figures,
    Heading,
    Paragraph,
    Section,
    Table,
)
from lossbook.report._overview import warnings_of
from lossbook.store.results import Results

_PORTFOLIOS, _OVERLAYS, _SCENARIOS, _SERIES, _WARNINGS, _LIGHTS = 8, 5, 6, 4, 4, 18
_COMMENTARY_LINES, _LINE = 30, 130


def commentary_for(text: str, month: dt.date, source: str) -> list[str]:
    """The paragraphs above any line such as `# 2025-12`, and those under this month's."""
    general, *dated = re.split(r"(?m)^#+ *(\d{4}-\d\d) *\r?$", text)
    own = [
        part for key, part in zip(dated[::2], dated[1::2], strict=True) if key == f"{month:%Y-%m}"
    ]
    parts = re.split(r"\n\s*\n", "\n\n".join([general, *own]))
    paragraphs = [" ".join(part.split()) for part in parts if part.strip()]
    if (lines := sum(1.5 + len(each) // _LINE for each in paragraphs)) > _COMMENTARY_LINES:
        raise ConfigError(
            f"The commentary in {source} would take about {lines:.0f} printed lines, and the "
            f"committee's page has room for {_COMMENTARY_LINES}. Shorten it."
        )
    return paragraphs


def sections(results: Results, commentary: Sequence[str]) -> list[Section]:
    def section(title: str, build: Callable[[Results], Iterable[Block]]) -> Section:
        try:
            return Section(title, list(build(results)))
        except Skipped as skipped:
            return Section(title, skipped=str(skipped))

    built = [section("The provision", _provision)]
    if commentary:
        built.append(Section("Commentary", [Paragraph(text) for text in commentary]))
    if results.has("provision_loans"):
        built += [
            section("What moved, and why", _movement),
            section("Trends", shared.trend_charts),
            section("Portfolios and overlays", _portfolios),
            section("Macro scenarios", _scenarios),
            section("Sensitivities", lambda results: [shared.sensitivity_table(results)]),
            section("Capital", _capital),
        ]
    return [*built, section("Can the models be trusted?", _lights)]


def _provision(results: Results) -> Iterator[Block]:
    stages, ecl = results.frame("provision_portfolios"), results.summary["ecl"]
    beside = "beside the provision, not in it"
    figures = [
        Figure("Provision", ecl["booked"], "short", show(ecl["booked"], "money:2")),
        Figure("VT loss", ecl["vt"], "short", beside),
    ]
    if "hand_back" in ecl:
        figures.append(Figure("Hand-back loss", ecl["hand_back"], "short", beside))
    if "charge" in ecl:
        since = f"since {results.frame('provision_charge')['since'][0]:%b %Y}"
        figures.append(Figure("Impairment charge", ecl["charge"], "short", since))
        figures.append(Figure("Cost of risk", ecl["cost_of_risk"], "percent", "at a yearly rate"))
    yield Figures(figures)
    yield from (Paragraph(text, "warning") for text in _story.changes_of_basis(results))
    yield Paragraph(
        f"{_story.level(results)} VT loss is what is expected to be lost on voluntary "
        "terminations, over the same horizon."
    )
    sums = ["loans", "balance", "ecl", "overlays", "booked"]
    table = stages.groupby("stage")[sums].sum().reset_index()
    table = shared.with_total(
        table.assign(stage="Stage " + table["stage"].astype(str)), "stage", sums
    )
    yield Table(
        "Provision by stage",
        table.assign(coverage=table["booked"] / table["balance"]),
        {
            "stage": "Stage",
            "loans": ("Loans", "count"),
            "balance": ("Balance", "money"),
            "ecl": ("Model's provision", "money"),
            "overlays": ("Overlays", "money"),
            "booked": ("Provision", "money"),
            "coverage": ("Coverage", "percent"),
        },
        results.config.provisions.rules_in_words(),
        total=True,
    )


def _movement(results: Results) -> Iterator[Block]:
    yield Bullets(list(_story.what_moved(results)))
    yield shared.driver_chart(results)


def _portfolios(results: Results) -> Iterator[Block]:
    yield shared.portfolio_table(results, _PORTFOLIOS)
    yield from shared.overlay_blocks(results, _OVERLAYS)


def _scenarios(results: Results) -> Iterator[Block]:
    table = shared.scenario_table(results)
    if len(table.frame) > 1:
        counted = table.frame.sort_values("weight", ascending=False, kind="stable").head(_SCENARIOS)
        yield from _paths(results, counted.set_index("scenario")["weight"])
        yield Table(table.title, table.frame, table.columns, table.note, limit=_SCENARIOS)
    else:
        yield Paragraph(
            "The provision rests on one path, on which today's level of defaults returns to its "
            "long-run mean. A file in [emv] scenarios would weigh several."
        )


def _paths(results: Results, weights: pd.Series) -> Iterator[Block]:
    paths = results.frame("scenario_paths")
    names = {name: f"{name} ({show(weight, 'percent:0')})" for name, weight in weights.items()}
    paths["scenario"] = paths["scenario"].map(names).where(paths["scenario"].notna(), "Actual")
    for series, rows in list(paths.groupby("series", sort=False))[:_SERIES]:
        yield charts.lines(
            in_words(str(series)),
            rows.dropna(subset="scenario"),
            x="month",
            y="value",
            by="scenario",
            x_label="",
            y_label="In the macro table's units",
            zero=False,
            read="Each scenario's weight is in brackets.",
        )


def _capital(results: Results) -> Iterator[Block]:
    results.stored("capital_economic")
    capital = results.summary["capital"]
    level = show(100 * capital["level"])
    yield Figures(
        [
            Figure("Economic capital", capital["economic"], "short", f"one year, at {level}%"),
            Figure("Basel IRB capital", capital["irb"], "short", "for comparison"),
        ]
    )


def _lights(results: Results) -> Iterator[Block]:
    if results.has("backtest_lights"):
        worst_first = {"red": 0, "amber": 1, "green": 2}
        lights = results.frame("backtest_lights").sort_values(
            "light", key=lambda light: light.map(worst_first), kind="stable"
        )
        told = zip(lights["label"], lights["finding"], strict=True)
        findings = [_cut(text.removeprefix(f"{label}: "), 170) for label, text in told]
        columns = {"label": "Model", "light": ("Light", "light"), "finding": "Finding"}
        yield Table("Backtests", lights.assign(finding=findings), columns, limit=_LIGHTS)
    if results.has("ledger_check"):
        [check] = (check for check in results.checks if check.table == "ledger_check")
        yield Paragraph(check.message)
    else:
        yield Paragraph("The tape has not been reconciled to the ledger.")
    if warnings := list(warnings_of(results)):
        yield Heading("Warnings")
        yield Bullets([_cut(text, 240) for text in warnings[:_WARNINGS]])
        if more := warnings[_WARNINGS:]:
            yield Paragraph(f"The full report has {len(more)} more.", "note")


def _cut(text: str, letters: int) -> str:
    return shorten(text, letters, placeholder="…")
