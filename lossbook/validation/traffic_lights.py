"""One traffic light for each model, from the backtests' tables."""

import math
from collections.abc import Callable
from dataclasses import asdict
from typing import NamedTuple

import pandas as pd

from lossbook.core.formats import spelt_out
from lossbook.core.model import Findings
from lossbook.errors import Skipped
from lossbook.validation import _lights as lights
from lossbook.validation._settings import BacktestSettings
from lossbook.validation.pool import NO_EVENT, SUBJECTS
from lossbook.validation.scorecard import describe

# Each light's name in tables and checks, and its label.
MODELS = {
    "defaults": "Default rate",
    "vts": "VT rate",
    "credit_loss": "Credit loss",
    "vt_loss": "VT loss",
    "hand_backs": "Hand-back rate",
    "hand_back_loss": "Hand-back loss",
    "provision": "Provision",
    "ranking": "Ranking of loans by risk",
    "lgd": "Loss given default",
    "cure": "Cure rate",
    "lgvt": "Loss given VT",
    "transitions": "Arrears transitions",
    "subgroups": "Subgroup Vasicek model",
    "emv": "EMV model",
    "collections": "Collections",
    "stability": "Stability of drivers",
    "published": "Published forecasts",
    "drift": "Drift of parameters",
}


class Light(NamedTuple):
    light: str
    finding: str
    miss: float = math.nan
    miss_low: float = math.nan
    miss_high: float = math.nan

    @classmethod
    def of(cls, light: str, finding: str, verdict: lights.Verdict) -> "Light":
        ends = verdict.excess(verdict.low), verdict.excess(verdict.high)
        return cls(light, finding, verdict.miss, *ends)


def _out_of_time_light(tests: pd.DataFrame, model: str) -> Light:
    tests = tests[tests["model"] == model].sort_values("p_value", kind="stable")
    if tests.empty:
        raise Skipped(NO_EVENT)
    light = lights.worst(tests["light"])
    tests = tests[tests["light"] == light]
    return Light.of(light, tests["finding"].iloc[0], _verdicts(tests)[0])


def _stability_light(table: pd.DataFrame, settings: BacktestSettings) -> Light:
    table = table.sort_values("stability_index", ascending=False)
    light = lights.worst(table["light"])
    if light not in (lights.RED, lights.AMBER, lights.GREEN):
        return Light(lights.THIN, "Too few loans to judge any driver.")
    row, moved = table[table["light"] == light].iloc[0], table["light"].isin(["red", "amber"]).sum()
    aged = (table["light"] == lights.AGEING).sum()
    return Light(
        light,
        f"{moved} of {len(table)} distributions have shifted"
        + (f", besides {aged} that moved as the book aged" if aged else "")
        + f". The largest move is in {spelt_out(row['driver'])} among {row['population']}, "
        f"with an index of {row['stability_index']:.2f} "
        f"against a limit of {settings.stability_amber:.2f}.",
    )


def _published_light(table: pd.DataFrame, settings: BacktestSettings) -> Light:
    """The oldest forecast sets it: the later ones overlap it, and have had less time to miss."""
    table = table[table["published"] == table["published"].min()].sort_values("p_value")
    judged = [lights.shared(row, len(table), settings) for row in _verdicts(table)]
    light = lights.worst(judged)
    row, verdict = table.iloc[judged.index(light)], _verdicts(table)[judged.index(light)]
    subject = f"{SUBJECTS[row['measure']]} since {row['published']:%b %Y}"
    unit = "amount" if "loss" in row["measure"] else "events"
    return Light.of(light, describe(verdict, subject, unit), verdict)


def _verdicts(table: pd.DataFrame) -> list[lights.Verdict]:
    columns = list(asdict(lights.Verdict("")))
    return [lights.Verdict(*row) for row in table[columns].itertuples(index=False)]


def _drift_light(table: pd.DataFrame) -> Light:
    table = table.dropna(subset="change")
    if table.empty:
        raise Skipped("No earlier month has been published.")
    row = table.loc[table["change"].abs().idxmax()]
    form = ("{:.2%}" if row["unit"] == "share" else "{:.2f}").format
    return Light(
        row["light"],
        f"Largest move since {row['previous_month']:%b %Y}: {row['parameter']}, from "
        f"{form(row['previous'])} to {form(row['value'])}.",
        row["change"],
        -row["limit"],
        row["limit"],
    )


def findings(read: Callable[[str], pd.DataFrame], settings: BacktestSettings) -> Findings:
    """`read` gives a backtest's table by name, or raises `Skipped` with why there is none."""
    found, rows = Findings(), []
    for model, label in MODELS.items():
        try:
            if model == "stability":
                judged = _stability_light(read("backtest_stability"), settings)
            elif model == "published":
                judged = _published_light(read("backtest_published"), settings)
            elif model == "drift":
                judged = _drift_light(read("backtest_drift"))
            else:
                judged = _out_of_time_light(read("backtest_tests"), model)
        except Skipped as reason:
            if model.startswith("hand_back"):  # Most books have none.
                continue
            judged = Light(lights.NOT_RUN, str(reason))
        rows.append({"model": model, "label": label, **judged._asdict()})
        light, finding, *_ = judged
        if light in (lights.RED, lights.AMBER, lights.GREEN):
            message = f"{light.capitalize()}. {finding}"
            found.check(f"{model}_not_red", light != lights.RED, message, light=light)
    found.tables["backtest_lights"] = pd.DataFrame(rows)
    return found
