"""The stress cases beside the base case."""

from collections.abc import Iterator

import pandas as pd

from lossbook.charts.losses import MEASURES
from lossbook.core.formats import in_words
from lossbook.errors import Skipped
from lossbook.report.sections import Block, Paragraph, Results, Section, Table, charts, part, show

TITLE = "Stress cases"
ORDER = 15


def _figures(results: Results, case: str) -> dict[str, object]:
    about = results.frame("simulation_summary", case=case).iloc[0]
    losses = results.frame("simulation_losses", case=case).set_index("measure")
    risk = results.frame("simulation_risk", case=case).set_index(["measure", "month", "level"])
    return {
        "case": in_words(case),
        "name": case,
        "description": about["description"],
        "changes": about["changes"],
        **losses["expected_loss"],
        "defaults": losses.loc["credit_loss", "expected_events"],
        "vts": losses.loc["vt_loss", "expected_events"],
        "in_default": about["in_default_expected_loss"],
        "tail": risk.loc[("total_loss", about["horizon"], 0.999), "quantile"],
    }


def build(results: Results) -> Section:
    reverse = part("Reverse stress test", reverse_stress, results, "simulation_reverse_stress")
    return Section(TITLE, [*_cases(results), *reverse])


def reverse_stress(results: Results, table: str) -> Iterator[Block]:
    paths = results.frame(table)
    peaks = paths.sort_values("default_multiplier", ascending=False, kind="stable")
    peaks = peaks.drop_duplicates("target").sort_values("amount")
    stressed = peaks["default_multiplier"] > 1
    yield Table(
        "The mildest rise in default rates that reaches each loss",
        peaks.assign(months_ahead=peaks["months_ahead"].where(stressed)),
        {
            "target": "Target",
            "amount": ("Total loss", "money"),
            "default_multiplier": ("Peak default rate ÷ forecast", "times"),
            "months_ahead": ("In month", "count"),
            "probability": ("Chance of losing more", "percent:3"),
        },
        "Mildest means likeliest under the credit cycle. Severities stay as forecast. A peak of 1 "
        "means that the loss is expected anyway, and none that no default rate reaches it.",
    )
    if stressed.any():
        yield charts.lines(
            "Those paths",
            paths[paths["target"].isin(peaks["target"][stressed])],
            x="months_ahead",
            y="default_multiplier",
            by="target",
            x_label="Months ahead",
            y_label="Default rate ÷ forecast",
            y_format="times",
            read="Along each line, the expected loss just reaches its target.",
            wide=True,
        )


def _cases(results: Results) -> list[Block]:
    if len(results.cases) == 1:
        return [
            Paragraph(
                'The config has no stress case. A table [stress.NAME] with preset = "recession" or '
                '"used_car_slump" adds a ready-made one.',
                "note",
            )
        ]
    rows, missed = [_figures(results, results.cases[0])], {}
    for case in results.cases[1:]:
        try:
            rows.append(_figures(results, case))
        except Skipped as reason:
            missed[case] = reason
    cases = pd.DataFrame(rows)
    base = cases.iloc[0]
    cases["added"] = (cases["total_loss"] - base["total_loss"]).iloc[1:]
    cases["added_tail"] = (cases["tail"] - base["tail"]).iloc[1:]
    warnings = [
        Paragraph(f"The case {case} was not run. {reason}", "warning")
        for case, reason in missed.items()
    ]
    if len(cases) == 1:
        return list(warnings)
    worst = cases.loc[cases["total_loss"].iloc[1:].idxmax()]
    return [
        Paragraph(
            f"The costliest stress case is “{worst['case']}”, with an expected loss of "
            f"{show(worst['total_loss'], 'money')} against {show(base['total_loss'], 'money')} "
            "in the base case. The loss on loans already in default is shown apart."
        ),
        *warnings,
        charts.stacked_bars(
            "Expected loss by case",
            cases,
            x="case",
            y={
                name: MEASURES[name]
                for name in list(MEASURES)[:-1]
                if name == "credit_loss" or cases[name].any()
            },
            x_label="Case",
            y_label="Expected loss",
            y_format="short",
            read="Each bar is the mean loss if that case comes about.",
        ),
        charts.bars(
            "Tail loss by case",
            cases,
            x="case",
            y="tail",
            x_label="Case",
            y_label="Tail loss, 99.9%",
            y_format="short",
            read="Each bar is a one-in-a-thousand outcome on top of that case's stress.",
        ),
        Table(
            "The cases compared",
            cases,
            {
                "case": "Case",
                "defaults": ("Defaults", "count"),
                "vts": ("VTs", "count"),
                "credit_loss": ("Expected credit loss", "money"),
                "vt_loss": ("Expected VT loss", "money"),
                "total_loss": ("Expected loss", "money"),
                "added": ("Against base", "+money"),
                "tail": ("Tail loss, 99.9%", "money"),
                "added_tail": ("Tail against base", "+money"),
                "in_default": ("Loss already in default", "money"),
            },
        ),
        Table(
            "What each case changes",
            cases.iloc[1:],
            {"case": "Case", "name": ("In the config", "code"), "changes": "Changes"}
            | ({"description": "Description"} if cases["description"].any() else {}),
        ),
    ]
