"""Lags, CPR and LGVT: what an event costs, apart from LGD."""

import pandas as pd

from lossbook.assets._runtime import Step, stage
from lossbook.curves._exposure import annual_prepayment_rate, split_lags
from lossbook.curves._lgvt import MIN_CASES, lgvt_by_fuel
from lossbook.errors import ConfigError

# Below this, a negative CPR is rounding in the balances.
_NOTICEABLE_CPR = -0.001
_NOTICEABLE_WEIGHTING = 0.05
_ENOUGH_LAGS = 20


@stage(
    group="curves",
    reads=("loans", "loan_months", "events", "calibration_months"),
    settings=("curves",),
    tables={
        "event_lags": "How many defaults and VTs had each lag.",
        "prepayments": "Actual and scheduled balances of loans that stayed up to date, by month.",
    },
)
def lags_and_prepayments(step: Step) -> None:
    """Measures how balances move before an event."""
    step.write_sql("event_lags")
    step.write_sql("prepayments")


@stage(
    group="curves",
    reads=("event_lags", "prepayments", "curves"),
    settings=("curves", "assumptions"),
    tables={"exposure_parameters": "CPR, and the lags and dirty share of defaults and of VTs."},
)
def exposure_parameters(step: Step) -> None:
    """Calibrates CPR and lags, unless the config sets them."""
    if reason := step.skipped("curves"):
        step.skip(reason)
    given = step.config.assumptions.model_dump(exclude={"lgd", "lgvt"}, exclude_none=True)
    for name, value in given.items():
        step.note("assumption", f"The config sets {name} to {value:g}, in place of the tape's.")
    cpr = given.pop("cpr") if "cpr" in given else _calibrated_cpr(step)
    lags, row = step.frame("event_lags"), {"cpr": cpr}
    for event in ("default", "vt"):
        found = split_lags(_whole_lags(step, lags, event), step.config.curves.dirty_above_months)
        row |= {f"{event}_{name}": value for name, value in (found | given).items()}
    step.write("exposure_parameters", pd.DataFrame([row]))
    step.metric("exposure_parameters", "cpr", cpr)
    if any(value > 0 for name, value in row.items() if name.endswith("_lag")):
        step.note(
            "assumption",
            "The simulation does not single out loans that have already stopped paying. They owe "
            "more than others of their band, so its first-year loss tends to be too low.",
        )


def _whole_lags(step: Step, lags: pd.DataFrame, event: str) -> pd.DataFrame:
    lags = lags[lags["event"] == event]
    whole = lags[~lags["soon_after_entry"]]
    if whole["events"].sum() >= min(_ENOUGH_LAGS, lags["events"].sum()):
        return whole
    step.note(
        "fallback",
        f"Lags before a {event.replace('vt', 'VT')} include events within a year of a late entry, "
        "as there are few others. The start of the tape may have cut them short.",
    )
    return lags


def _calibrated_cpr(step: Step) -> float:
    cpr = annual_prepayment_rate(step.frame("prepayments"))
    if cpr is None:
        raise ConfigError(
            "No loan is up to date two months running, so CPR cannot be measured. "
            "Set cpr under [assumptions]."
        )
    if cpr < _NOTICEABLE_CPR:
        step.note(
            "warning",
            f"Balances fall more slowly than the contracts say (a CPR of {cpr:.1%}), as they do "
            "with payment holidays or unrecorded balloons. CPR is taken as 0.",
        )
    return max(cpr, 0.0)


@stage(
    group="curves",
    reads=("loans", "events", "cashflows", "calibration_months"),
    settings=("curves", "assumptions"),
    tables={
        "vt_cases": "Each VT with its exposure and net proceeds.",
        "lgvt": "Loss given VT by fuel type. The row with no fuel type is for all of them.",
    },
    summary=("lgvt",),
)
def lgvt(step: Step) -> None:
    """Averages the loss on closed VTs, unless the config sets it."""
    step.write_sql("vt_cases", as_of=step.month)
    if (given := step.config.assumptions.lgvt) is not None:
        step.note("assumption", f"The config sets LGVT to {given:g}, in place of the tape's.")
        step.write("lgvt", pd.DataFrame({"fuel_type": [None], "lgvt": [given]}))
        step.summary("lgvt", {"all": given}, "lgvt.lgvt")
        return
    fuels = step.frame("loans", ["fuel_type"])["fuel_type"]
    table = lgvt_by_fuel(_closed_cases(step), fuels.dropna().unique())
    step.write("lgvt", table)
    whole, by_fuel = table.iloc[0], table.iloc[1:]
    figures = dict(zip(by_fuel["fuel_type"], by_fuel["lgvt"], strict=True))
    step.summary("lgvt", figures | ({"all": whole["lgvt"]} if fuels.hasnans else {}), "lgvt.lgvt")
    step.metric("lgvt", "lgvt", whole["lgvt"])
    if thin := list(by_fuel["fuel_type"][by_fuel["borrowed"]]):
        step.note(
            "fallback",
            f"With under {MIN_CASES} closed VTs, these fuel types take the LGVT of all: "
            f"{', '.join(thin)}.",
        )
    if abs(whole["exposure_weighted_lgvt"] - whole["lgvt"]) > _NOTICEABLE_WEIGHTING:
        step.note(
            "warning",
            f"LGVT is a plain mean, {whole['lgvt']:.1%}, but weighted by exposure it is "
            f"{whole['exposure_weighted_lgvt']:.1%}: large and small VTs lose differently. "
            "[assumptions] lgvt sets another value.",
        )


def _closed_cases(step: Step) -> pd.DataFrame:
    cases, wait = step.frame("vt_cases"), step.config.curves.vt_closing_months
    if cases.empty:
        step.skip("The tape has no VTs. Status vt in performance would switch this on.")
    measured, old = cases["realised_lgvt"].notna(), cases["months_since"] >= wait
    if not measured.any():
        step.skip("No VT has a sale. Rows of kind sale in cashflows would switch this on.")
    if unsold := int((old & ~measured).sum()):
        step.note(
            "warning",
            f"{unsold:,} of {old.sum():,} VTs have no sale or no exposure after {wait} months. "
            "LGVT leaves them out as open: if the vehicles are lost, it is too low.",
        )
    if (measured & old).any():
        return cases[measured & old]
    step.note("fallback", f"No sold VT is {wait} months old, so LGVT rests on more recent ones.")
    return cases[measured]
