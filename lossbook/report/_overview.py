"""The first screen: the headline figures and their change, the lights, and the warnings."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from lossbook.charts import Chart
from lossbook.charts._bars import stacked_bars
from lossbook.core.formats import in_words, is_missing, show
from lossbook.report import _story
from lossbook.report._blocks import Block, Section, Table
from lossbook.store.results import Results

TITLE = "Summary"
_HEADLINES = {
    "Expected loss": ("total", "expected_loss"),
    "Tail loss, 99.9%": ("total", "quantiles", "0.999"),
    "Provision": ("ecl", "booked"),
    "Economic capital": ("capital", "economic"),
}
_LIGHTS_TABLE = "backtest_lights"
# Failed checks on these tables are already told, as lights and as the gate's own warnings.
_TOLD_ELSEWHERE = (_LIGHTS_TABLE, "quality_results")
# As much text as the first screen has room for, in letters.
_ROOM = 1300


@dataclass(frozen=True)
class Headline:
    label: str
    value: str
    note: str
    change: str


@dataclass(frozen=True)
class Overview:
    changes: list[str]
    lead: str
    headlines: list[Headline]
    footnote: str
    lights: list[dict[str, str]]
    findings: list[dict[str, str]]
    more_findings: int
    warnings: list[str]
    more_warnings: int
    chart: Chart | None
    section: Section


def _find(summary: Mapping[str, Any], *path: str) -> Any:
    found: Any = summary
    for key in path:
        found = found.get(key) if isinstance(found, Mapping) else None
    return found


def warnings_of(results: Results) -> dict[str, str]:
    """Each warning and failed check, with its source."""
    found = {note.text: note.stage for note in results.notes if note.kind == "warning"}
    for check in results.checks:
        if (
            check.passed is False
            and check.table not in _TOLD_ELSEWHERE
            and check.message not in found
        ):
            found[f"The check “{in_words(check.name)}” failed. {check.message}"] = check.table
    return found


def _change(now: Any, before: Any, previous: Results | None) -> str:
    if previous is None or is_missing(now):
        return ""
    since = f"{previous.month:%b %Y}"
    if is_missing(before):
        return f"Not computed in {since}"
    if abs(now - before) < 0.5:
        return f"Unchanged since {since}"
    share = f" ({show(abs(now / before - 1), 'percent:1')})" if before else ""
    way = "Up" if now > before else "Down"
    return f"{way} {show(abs(now - before), 'short')}{share} since {since}"


def _lead(results: Results, summary: Mapping[str, Any]) -> str:
    def money(*path: str) -> str:
        return show(_find(summary, *path), "short")

    if is_missing(_find(summary, "total", "expected_loss")):
        if is_missing(events := _find(summary, "credit", "expected_events")):
            return f"No loss was simulated. {results.skipped('simulation_losses') or ''}"
        return (
            f"{show(summary['loans'], 'count')} performing loans owe {money('balance')}. Over the "
            f"next {summary['horizon']} months, {show(events, 'count')} are expected to default. "
            "Their loss is not known, as it needs an LGD."
        )
    text = (
        f"{show(summary['loans'], 'count')} performing loans owe {money('balance')}. Over the next "
        f"{summary['horizon']} months they are expected to lose {money('credit', 'expected_loss')} "
        "through default"
    )
    if _find(summary, "vt", "expected_events"):
        text += f" and {money('vt', 'expected_loss')} through voluntary termination (VT)"
    if _find(summary, "hand_back", "expected_events"):
        text += f", with {money('hand_back', 'expected_loss')} on cars handed back at maturity"
    if defaulted := _find(summary, "in_default", "loans"):
        return (
            f"{text}. The {show(defaulted, 'count')} already in default are expected to lose a "
            f"further {money('in_default', 'expected_loss')}."
        )
    return f"{text}."


def _within(texts: list[str], room: int) -> int:
    """How many of the texts fit, and at least one."""
    used = pd.Series([len(text) + 40 for text in texts], dtype=int).cumsum()
    return min(len(texts), max(1, int((used <= room).sum())))


def _by_year(summary: Mapping[str, Any]) -> Chart | None:
    """For a month with little to warn of, which leaves room."""
    if is_missing(_find(summary, "total", "expected_loss")):
        return None
    years = pd.DataFrame(summary["by_year"])
    losses = {"credit_loss": "Default", "vt_loss": "VT", "hand_back_loss": "Hand-back"}
    return stacked_bars(
        "When the expected loss falls",
        years.assign(year=[f"Year {year}" for year in years["year"]]),
        x="year",
        y={name: label for name, label in losses.items() if years[name].any()} or losses,
        x_label="",
        y_label="Expected loss",
        y_format="money",
        horizontal=True,
        read="Each bar is that year's loss on today's loans, with no new lending.",
    )


def build(results: Results) -> Overview:
    summary, previous = results.summary, results.previous
    earlier, ecl = dict(previous.summary) if previous else {}, summary.get("ecl", {})
    earlier["ecl"] = {"booked": _story.booked(earlier.get("ecl", {}))}
    provision = ""
    if "booked" in ecl:
        coverage = show(ecl["booked"] / ecl["balance"], "percent")
        provision = f"{_story.STANDARDS[ecl['standard']]}; covers {coverage} of the book"
        provision += f", with overlays of {show(ecl['overlays'], 'short')}" * bool(ecl["overlays"])
    balance = summary.get("balance")
    level, irb = (_find(summary, "capital", key) for key in ("level", "irb"))
    notes = (
        "{share} of the performing balance",
        "{share}, exceeded one time in 1,000",
        provision,
        f"One year at {show(level, 'percent:1')}; Basel IRB {show(irb, 'short')}",
    )
    headlines, rows = [], []
    for (label, path), note in zip(_HEADLINES.items(), notes, strict=True):
        now, before = _find(summary, *path), _find(earlier, *path)
        change = _change(now, before, previous)
        if path[0] == "ecl" and abs(basis := _story.remeasured(results)) >= 0.5:
            change += f", of which {show(basis, '+short')} is from the changes above"
        if is_missing(now):
            headlines.append(Headline(label, show(None), "Not run: see its section", ""))
        else:
            note = note.replace("{share}", show(now / balance if balance else None, "percent"))
            headlines.append(Headline(label, show(now, "short"), note, change))
        rows.append(
            (label, now, before, None if is_missing(now) or is_missing(before) else now - before)
        )
    columns: Any = {0: "Figure", 1: (f"{results.month:%b %Y}", "money")}
    if previous:
        columns |= {2: (f"{previous.month:%b %Y}", "money"), 3: ("Change", "+money")}
    blocks: list[Block] = [Table("Headline figures", pd.DataFrame(rows), columns)]

    lights: Any = (
        results.frame(_LIGHTS_TABLE).to_dict("records") if results.has(_LIGHTS_TABLE) else []
    )
    findings = [row for colour in ("red", "amber") for row in lights if row["light"] == colour]
    warnings = list(warnings_of(results))
    texts = [f"{row['label']} {row['finding']}" for row in findings]
    shown = _within(texts, _ROOM // 2 if warnings else _ROOM)
    warned = _within(warnings, _ROOM - sum(len(text) + 40 for text in texts[:shown]))
    return Overview(
        changes=_story.changes_of_basis(results),
        lead=_lead(results, summary),
        headlines=headlines,
        footnote=""
        if previous
        else "This is the first month published, so there is no change to show.",
        lights=lights,
        findings=findings[:shown],
        more_findings=len(findings) - shown,
        warnings=warnings[:warned],
        more_warnings=len(warnings) - warned,
        chart=_by_year(summary) if sum(map(len, texts + warnings)) < _ROOM // 3 else None,
        section=Section(TITLE, blocks),
    )
