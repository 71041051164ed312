"""The stress cases beside the base case."""

import pandas as pd

from lossbook.errors import Skipped
from lossbook.report.sections import Paragraph, Results, Section, Table, charts, show

TITLE = "Stress cases"
ORDER = 15


def _figures(results: Results, case: str) -> dict[str, object]:
    about = results.frame("simulation_summary", case=case).iloc[0]
    losses = results.frame("simulation_losses", case=case).set_index("measure")
    risk = results.frame("simulation_risk", case=case).set_index(["measure", "month", "level"])
    return {
        "case": case,
        "description": about["description"],
        "changes": about["changes"],
        **losses["expected_loss"],
        "defaults": losses.loc["credit_loss", "expected_events"],
        "vts": losses.loc["vt_loss", "expected_events"],
        "tail": risk.loc[("total_loss", about["horizon"], 0.999), "quantile"],
    }


def build(results: Results) -> Section:
    if len(results.cases) == 1:
        raise Skipped("The config has no stress case. Add a [stress.NAME] table to compare one.")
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
        return Section(TITLE, warnings)
    worst = cases.loc[cases["total_loss"].iloc[1:].idxmax()]
    return Section(
        TITLE,
        [
            Paragraph(
                f"The costliest stress case is {worst['case']}, with an expected loss of "
                f"{show(worst['total_loss'], 'money')} against {show(base['total_loss'], 'money')} "
                "in the base case. Loans already in default are left out of every case."
            ),
            *warnings,
            charts.stacked_bars(
                "Expected loss by case",
                cases,
                x="case",
                y={"credit_loss": "Credit", "vt_loss": "VT"},
                x_label="Case",
                y_label="Expected loss",
                y_format="short",
                read="Each bar is the mean loss if that case comes about.",
            ),
            charts.bars(
                "99.9% total loss by case",
                cases,
                x="case",
                y="tail",
                x_label="Case",
                y_label="99.9% total loss",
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
                    "total_loss": ("Expected total loss", "money"),
                    "added": ("Against base", "+money"),
                    "tail": ("99.9% total loss", "money"),
                    "added_tail": ("99.9% against base", "+money"),
                },
            ),
            Table(
                "What each case changes",
                cases.iloc[1:],
                {"case": "Case", "changes": "Changes"}
                | ({"description": "Description"} if cases["description"].any() else {}),
            ),
        ],
    )
