"""One traffic light for each model, from the backtests, as asset checks."""

import math
from dataclasses import asdict
from typing import NamedTuple

import pandas as pd

from lossbook.assets._backtest_pool import SUBJECTS
from lossbook.assets._runtime import Check, Step, stage
from lossbook.errors import Skipped
from lossbook.validation import _lights as lights
from lossbook.validation._findings import describe


class Light(NamedTuple):
    light: str
    finding: str
    miss: float = math.nan


def _out_of_time_light(step: Step, model: str) -> Light:
    tests = step.frame("backtest_tests")
    tests = tests[tests["model"] == model].sort_values("p_value", kind="stable")
    if tests.empty:
        step.skip("No default or VT was forecast or seen.")
    light = lights.worst(tests["light"])
    tests = tests[tests["light"] == light]
    return Light(light, tests["finding"].iloc[0], _verdicts(tests)[0].miss)


def _stability_light(step: Step) -> Light:
    table = step.frame("backtest_stability").sort_values("stability_index", ascending=False)
    light = lights.worst(table["light"])
    if light not in (lights.RED, lights.AMBER, lights.GREEN):
        return Light(lights.THIN, "Too few loans to judge any driver.")
    row, moved = table[table["light"] == light].iloc[0], table["light"].isin(["red", "amber"]).sum()
    return Light(
        light,
        f"{moved} of {len(table)} distributions have shifted. The largest move is in "
        f"{row['driver']} among {row['population']}, with an index of "
        f"{row['stability_index']:.2f}.",
    )


def _published_light(step: Step) -> Light:
    """The oldest forecast sets it: the later ones overlap it, and have had less time to miss."""
    table, settings = step.frame("backtest_published"), step.config.backtest
    table = table[table["published"] == table["published"].min()].sort_values("p_value")
    judged = [lights.shared(row, len(table), settings) for row in _verdicts(table)]
    light = lights.worst(judged)
    row, verdict = table.iloc[judged.index(light)], _verdicts(table)[judged.index(light)]
    subject = f"{SUBJECTS[row['measure']]} since {row['published']:%b %Y}"
    unit = "amount" if "loss" in row["measure"] else "events"
    return Light(light, describe(verdict, subject, unit), verdict.miss)


def _verdicts(table: pd.DataFrame) -> list[lights.Verdict]:
    columns = list(asdict(lights.Verdict("")))
    return [lights.Verdict(*row) for row in table[columns].itertuples(index=False)]


def _drift_light(step: Step) -> Light:
    table = step.frame("backtest_drift").dropna(subset="change")
    if table.empty:
        step.skip("No earlier month has been published.")
    row = table.loc[table["change"].abs().idxmax()]
    form = ("{:.2%}" if row["unit"] == "share" else "{:.2f}").format
    return Light(
        row["light"],
        f"Largest move since {row['previous_month']:%b %Y}: {row['parameter']}, from "
        f"{form(row['previous'])} to {form(row['value'])}.",
    )


@stage(
    group="backtest",
    reads=("backtest_tests", "backtest_stability", "backtest_published", "backtest_drift"),
    settings=("backtest",),
    tables={"backtest_lights": "Each model's traffic light, with the finding that set it."},
    checks={
        f"{model}_not_red": Check("backtest_lights", f"{label}: the traffic light is not red.")
        for model, label in lights.MODELS.items()
    },
    summary=("backtest",),
)
def traffic_lights(step: Step) -> None:
    """Sets a light for each model. One that cannot be judged leaves its check unevaluated."""
    own = {"stability": _stability_light, "published": _published_light, "drift": _drift_light}
    rows = []
    for model, label in lights.MODELS.items():
        try:
            found = own[model](step) if model in own else _out_of_time_light(step, model)
        except Skipped as reason:
            found = Light(lights.NOT_RUN, str(reason))
        rows.append({"model": model, "label": label, **found._asdict()})
        light, finding, _ = found
        if light in (lights.RED, lights.AMBER, lights.GREEN):
            message = f"{light.capitalize()}. {finding}"
            step.check(f"{model}_not_red", light != lights.RED, message, light=light)
    table = pd.DataFrame(rows)
    step.write("backtest_lights", table)
    by_model = {row["model"]: row["light"] for row in rows}
    step.summary("backtest.lights", by_model, "backtest_lights.light")
    for light in (lights.RED, lights.AMBER):
        step.metric("backtest_lights", f"{light} lights", (table["light"] == light).sum())
