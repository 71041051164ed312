"""The money that follows a default or a VT. LGD, LGVT and all that rests on them count it here."""

import numpy as np
import pandas as pd

from lossbook.assets._runtime import Step, stage
from lossbook.lgd.realised import cash_by_month

# What a stage that calls `event_cash` must declare.
CASH_READS = ("cashflows", "loan_months", "events", "defaults")
CASH_SETTINGS = ("workout", "events")
# The same for `recovery_timing`, with the settings `assumptions`.
TIMING_READS = ("events", "vt_cash", "workouts", "lgd_recovery_curve")


def event_cash(step: Step, event: str) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """The cases of this event, their cash flows and their rows of the panel.

    `workout` numbers the cases from 0. Cash that belongs to no event of any kind has -1.
    """
    settings, cases = step.config.workout, step.sql("workout_events")
    flows = step.sql("workout_cash", cases=cases, lookback_months=settings.lookback_months)
    own = cases[cases["event"] == event].reset_index(drop=True)
    places = pd.Series({-1: -1} | dict(zip(own["workout"], own.index, strict=True)))
    flows = flows[flows["workout"].isin(places.index)]
    own = own.assign(workout=own.index)
    panel = step.sql(
        "workout_months",
        cases=own,
        max_months=settings.max_months,
        watch_months=step.config.events.redefault_months,
    )
    return own, flows.assign(workout=places[flows["workout"]].to_numpy()), panel


def recovery_timing(step: Step) -> pd.DataFrame:
    """The share of exposure `recovered` by `event` and `lag`, and the `rate` that discounted it."""
    vts = step.sql("vt_recovery_timing", as_of=step.month)
    parts = [vts[["lag"]].assign(event="vt", recovered=vts.eval("recovered / exposure"), rate=0.0)]
    if step.has("lgd_recovery_curve"):
        curve = step.frame("lgd_recovery_curve", ["months_in_default", "net_recovery"])
        workouts, rate = step.frame("workouts", ["discount_rate", "exposure"]), 0.0
        if step.config.assumptions.lgd is None:
            rate = np.average(workouts["discount_rate"], weights=workouts["exposure"])
        parts.append(
            curve.set_axis(["lag", "recovered"], axis=1).assign(event="default", rate=rate)
        )
    return pd.concat(parts, ignore_index=True)


@stage(
    group="curves",
    reads=CASH_READS,
    settings=CASH_SETTINGS,
    tables={
        "vt_cash": "The payments, sales and costs of each VT, by month since it.",
        "hand_back_cash": "The same for each hand-back.",
    },
)
def vt_cash(step: Step) -> None:
    """Counts a returned car's money once, by the rules that a default's follows."""
    for table, event in (("vt_cash", "vt"), ("hand_back_cash", "handed_back")):
        step.write(table, cash_by_month(*event_cash(step, event), step.config.workout))
