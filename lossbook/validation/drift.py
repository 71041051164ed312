"""The drivers and parameters whose movement is watched."""

import datetime as dt
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from lossbook.core.months import months_between
from lossbook.lgd.drivers import DERIVED
from lossbook.validation._lights import AGEING, AMBER, RED, judge_drift, judge_stability
from lossbook.validation._settings import BacktestSettings
from lossbook.validation._stability import stability

PARAMETER_TABLES = (
    *("event_counts", "exposure_parameters", "lgvt", "lgd_parameters"),
    *("emv_parameters", "subgroup_parameters", "transition_payments", "recovery_share_paying"),
)
# A book has aged once its mean age is this much higher, and is closed with so few new loans.
_AGED_MONTHS, _CLOSED_SHARE = 2, 0.05
_STABILITY = {
    "population": "string",
    "driver": "string",
    "reference": "int64",
    "current": "int64",
    "stability_index": float,
    "chi_squared": float,
    "p_value": float,
    "light": "string",
}


class Population(NamedTuple):
    """Drivers as they were and as they are, with those whose shift would only be `ageing`."""

    name: str
    before: pd.DataFrame
    after: pd.DataFrame
    ageing: Collection[str] = ()


def moved_by_ageing(
    drivers: Iterable[str], months_older: float, share_new: float, at_default: bool
) -> set[str]:
    """The drivers that are bound to shift, given how far the mean age has risen.

    With no new loans the mix shifts too, as short and risky loans leave first. The models allow
    for all of that. A fall in behaviour scores is news in any book.
    """
    if share_new < _CLOSED_SHARE:
        return set(drivers) - {"behaviour_score"}
    if not months_older > _AGED_MONTHS:
        return set()
    return set(DERIVED) if at_default else {"age_months", "arrears"}


def driver_stability(populations: Iterable[Population], settings: BacktestSettings) -> pd.DataFrame:
    rows = []
    for name, before, after, ageing in populations:
        for driver in before:
            if before[driver].notna().any() or after[driver].notna().any():
                found = stability(before[driver], after[driver])
                test, light = found.chi_squared, judge_stability(found, settings)
                if driver in ageing and light in (RED, AMBER):
                    light = AGEING
                sizes = len(before), len(after)
                rows.append(
                    (name, driver, *sizes, found.index, test.statistic, test.p_value, light)
                )
    return pd.DataFrame(rows, columns=list(_STABILITY)).astype(_STABILITY)


def parameters(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Each watched parameter's `value`, `unit` and `floor`. A change is measured against the
    larger of the value and its floor, so that a figure near zero does not swing wildly."""
    rows: list[tuple[str, float, str, float]] = []
    if "event_counts" in tables:
        counts = tables["event_counts"][["at_risk", "defaults", "vts", "settled"]].sum()
        for event, name in (("defaults", "default"), ("vts", "VT"), ("settled", "settlement")):
            rate = 1 - (1 - counts[event] / counts["at_risk"]) ** 12
            rows.append((f"Annual {name} rate", rate, "share", 0.002))
    for table, column, name, unit, floor in (
        ("exposure_parameters", "cpr", "CPR", "share", 0.05),
        ("exposure_parameters", "default_clean_lag", "Clean lag of defaults", "months", 3),
        ("exposure_parameters", "default_dirty_lag", "Dirty lag of defaults", "months", 3),
        ("exposure_parameters", "default_dirty_share", "Dirty share of defaults", "share", 0.25),
        ("exposure_parameters", "vt_clean_lag", "Clean lag of VTs", "months", 3),
        ("exposure_parameters", "vt_dirty_lag", "Dirty lag of VTs", "months", 3),
        ("exposure_parameters", "vt_dirty_share", "Dirty share of VTs", "share", 0.25),
        ("lgvt", "lgvt", "LGVT", "share", 0.1),
        ("lgd_parameters", "mean_lgd", "Mean LGD", "share", 0.1),
        ("lgd_parameters", "cure_rate", "Cure rate", "share", 0.1),
        ("lgd_parameters", "downturn_factor", "Downturn factor", "number", 1),
        ("emv_parameters", "sigma_e", "EMV credit cycle, σ_E", "number", 0.1),
        ("subgroup_parameters", "monthly_correlation", "Subgroup correlation", "share", 0.02),
    ):
        if column in tables.get(table, ()):
            rows += [(name, v, unit, floor) for v in tables[table][column][:1]]
    if "transition_payments" in tables:
        buckets = tables["transition_payments"].query("subgroup == 'all' and bucket == 1")
        rows += [
            ("Chance of payment, 1 overdue", v, "share", 0.1) for v in buckets["payment_chance"]
        ]
    if "recovery_share_paying" in tables:
        months = tables["recovery_share_paying"]
        share = np.average(months["share_paying"], weights=months["debts"])
        rows.append(("Share of debtors paying", float(share), "share", 0.1))
    frame = pd.DataFrame(rows, columns=["parameter", "value", "unit", "floor"])
    frame = frame.astype({"parameter": "string", "value": float, "unit": "string", "floor": float})
    return frame[np.isfinite(frame["value"])].reset_index(drop=True)


def changes(
    now: pd.DataFrame,
    before: pd.DataFrame,
    month: dt.date,
    last: dt.date | None,
    settings: BacktestSettings,
) -> pd.DataFrame:
    """The `parameters` of this month, against those of the `last` one published."""
    previous = now["parameter"].map(before.set_index("parameter")["value"]).astype(float)
    change = (now["value"] - previous) / np.maximum(previous.abs(), now["floor"])
    gap = months_between(last, month) if last else 1
    return now.drop(columns="floor").assign(
        previous_month=pd.Timestamp(last) if last else pd.NaT,
        previous=previous,
        change=change,
        limit=settings.drift_amber * np.sqrt(gap),
        light=[judge_drift(each, gap, settings) for each in change],
    )
