"""The drivers and parameters whose movement is watched."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from lossbook.assets._runtime import Results, Step
from lossbook.core.ids import rows_of
from lossbook.curves._bands import origination_ltv
from lossbook.validation._lights import judge_stability
from lossbook.validation._stability import stability

PARAMETER_TABLES = (
    *("event_counts", "curves", "exposure_parameters", "lgvt", "lgd_parameters"),
    *("emv_parameters", "subgroup_parameters", "transition_payments", "recovery_share_paying"),
)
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


def _loan_drivers(step: Step) -> pd.DataFrame:
    """Every column of `loans` that the curves, the subgroups or the EMV model use."""
    config, on_tape = step.config, step.columns("loans")
    names = [
        *(name for name in step.columns("loan_bands") if name not in ("loan_id", "curve")),
        *(config.transitions.subgroups or ("portfolio", "vehicle_type", "product")),
        *(config.emv.application_score, *config.recoveries.drivers, "apr", "amount_financed"),
    ]
    own = [n for n in dict.fromkeys(names) if n in on_tape and not on_tape[n].startswith("DATE")]
    loans = step.frame("loans", ["loan_id", "origination_date", *own])
    if "ltv" in names and "ltv" not in on_tape:
        terms = step.frame("loans", ["amount_financed", "deposit", "asset_value"])
        loans["ltv"] = origination_ltv(terms)
    return loans


def _performing(results: Results, loans: pd.DataFrame) -> pd.DataFrame:
    pool = results.frame("pool", ["loan_id", "age_months", "arrears", "behaviour_score"])
    own = rows_of(loans, pool["loan_id"]).drop(columns=pool.columns, errors="ignore")
    return pd.concat([pool.drop(columns="loan_id"), own], axis=1)


def _populations(step: Step, earlier: Results) -> Iterator[tuple[str, pd.DataFrame, pd.DataFrame]]:
    loans, end = _loan_drivers(step), pd.Timestamp(earlier.month) + pd.offsets.MonthEnd()
    new = loans.pop("origination_date") > end
    if earlier.has("pool") and step.has("pool"):
        yield "performing loans", _performing(earlier, loans), _performing(step, loans)
    loans = loans.drop(columns="loan_id")
    if new.any():
        yield "new loans", loans[~new], loans[new]
    if step.has("lgd_defaults"):
        defaults = step.frame("lgd_defaults")
        recent = defaults["default_month"] > end
        defaults = defaults[step.frame("lgd_drivers")["driver"]]
        yield "defaults", defaults[~recent], defaults[recent]


def driver_stability(step: Step, earlier: Results) -> pd.DataFrame:
    rows = []
    for population, before, after in _populations(step, earlier):
        for driver in before:
            if before[driver].notna().any() or after[driver].notna().any():
                found = stability(before[driver], after[driver])
                test, light = found.chi_squared, judge_stability(found, step.config.backtest)
                sizes = len(before), len(after)
                rows.append(
                    (population, driver, *sizes, found.index, test.statistic, test.p_value, light)
                )
    return pd.DataFrame(rows, columns=list(_STABILITY)).astype(_STABILITY)


def parameters(results: Results) -> pd.DataFrame:
    """Each watched parameter's `value`, `unit` and `floor`. A change is measured against the
    larger of the value and its floor, so that a figure near zero does not swing wildly."""
    rows: list[tuple[str, float, str, float]] = []
    if results.has("event_counts"):
        counts = results.frame("event_counts", ["at_risk", "defaults", "vts", "settled"]).sum()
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
        if results.has(table) and column in results.columns(table):
            rows += [(name, v, unit, floor) for v in results.frame(table, [column])[column][:1]]
    if results.has("transition_payments"):
        buckets = results.frame("transition_payments").query("subgroup == 'all' and bucket == 1")
        rows += [
            ("Chance of payment, 1 overdue", v, "share", 0.1) for v in buckets["payment_chance"]
        ]
    if results.has("recovery_share_paying"):
        months = results.frame("recovery_share_paying")
        share = np.average(months["share_paying"], weights=months["debts"])
        rows.append(("Share of debtors paying", float(share), "share", 0.1))
    frame = pd.DataFrame(rows, columns=["parameter", "value", "unit", "floor"])
    frame = frame.astype({"parameter": "string", "value": float, "unit": "string", "floor": float})
    return frame[np.isfinite(frame["value"])].reset_index(drop=True)
