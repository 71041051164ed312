"""Loss given voluntary termination."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from lossbook.core.model import Findings
from lossbook.errors import Skipped

MIN_CASES, FULL_CASES = 5, 30
# How far one fuel type's true LGVT is taken to lie from the book's, as a standard deviation.
_BETWEEN_FUELS = 0.05
_NOTICEABLE_WEIGHTING = 0.05


def lgvt_by_fuel(cases: pd.DataFrame, fuel_types: Iterable[str], wait: int) -> Findings:
    """The mean `realised_lgvt` of closed cases for each fuel type, after a row for all of them.

    That first row has no `fuel_type`. A fuel type with too few cases takes its value, and one
    with under `FULL_CASES` is drawn towards it, the further the more its cases scatter. A case
    is closed once it has a sale and is `wait` months old.
    """
    found = Findings()
    cases = _closed(cases, wait, found)
    whole = _mean(cases)
    rows: list[dict[str, object]] = [{"fuel_type": None, **whole, "borrowed": False}]
    by_fuel = dict(iter(cases.groupby("fuel_type")))
    # The scatter of VTs about their own fuel type's mean.
    loss = cases["realised_lgvt"]
    scatter = (loss - loss.groupby(cases["fuel_type"]).transform("mean")).var()
    for fuel in sorted(fuel_types):
        own = by_fuel.get(fuel, cases[:0])
        thin = len(own) < MIN_CASES
        measured = {**whole, "cases": len(own)} if thin else _mean(own)
        if not thin:
            doubt = max(scatter, own["realised_lgvt"].var()) * (1 / len(own) - 1 / FULL_CASES)
            borrowed = max(doubt, 0) / (max(doubt, 0) + _BETWEEN_FUELS**2)
            measured["lgvt"] += borrowed * (whole["lgvt"] - measured["lgvt"])
        rows.append({"fuel_type": fuel, **measured, "borrowed": thin})
    found.tables["lgvt"] = table = pd.DataFrame(rows)
    if borrowers := list(table["fuel_type"][table["borrowed"]]):
        found.note(
            "fallback",
            f"With under {MIN_CASES} closed VTs, these fuel types take the LGVT of all: "
            f"{', '.join(borrowers)}.",
        )
    if len(cases) < FULL_CASES:
        found.note(
            "warning",
            f"LGVT rests on {len(cases):,} closed VTs, too few to rely on. [assumptions] lgvt sets "
            "a value from a wider experience.",
        )
    if abs(whole["exposure_weighted_lgvt"] - whole["lgvt"]) > _NOTICEABLE_WEIGHTING:
        found.note(
            "warning",
            f"LGVT is a plain mean, {whole['lgvt']:.1%}, but weighted by exposure it is "
            f"{whole['exposure_weighted_lgvt']:.1%}: large and small VTs lose differently. "
            "[assumptions] lgvt sets another value.",
        )
    return found


def _closed(cases: pd.DataFrame, wait: int, found: Findings) -> pd.DataFrame:
    if cases.empty:
        raise Skipped("The tape has no VTs. Status vt in performance would switch this on.")
    measured, old = cases["realised_lgvt"].notna(), cases["months_since"] >= wait
    if not measured.any():
        raise Skipped("No VT has a sale. Rows of kind sale in cashflows would switch this on.")
    if unsold := int((old & ~measured).sum()):
        found.note(
            "warning",
            f"{unsold:,} of {old.sum():,} VTs have no sale or no exposure after {wait} months. "
            "LGVT leaves them out as open: if the vehicles are lost, it is too low.",
        )
    if (measured & old).any():
        return cases[measured & old]
    found.note("fallback", f"No sold VT is {wait} months old, so LGVT rests on more recent ones.")
    return cases[measured]


def _mean(cases: pd.DataFrame) -> dict[str, float]:
    loss = cases["realised_lgvt"]
    return {
        "cases": len(cases),
        "lgvt": loss.mean(),
        "standard_error": loss.sem(),
        "exposure_weighted_lgvt": np.average(loss, weights=cases["exposure"]),
    }
