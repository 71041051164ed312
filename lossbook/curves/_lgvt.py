"""Loss given voluntary termination."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

MIN_CASES = 5


def lgvt_by_fuel(cases: pd.DataFrame, fuel_types: Iterable[str]) -> pd.DataFrame:
    """The mean `realised_lgvt` of closed cases for each fuel type, after a row for all of them.

    That first row has no `fuel_type`. A fuel type with too few cases takes its value.
    """
    whole = _mean(cases)
    rows: list[dict[str, object]] = [{"fuel_type": None, **whole, "borrowed": False}]
    by_fuel = dict(iter(cases.groupby("fuel_type")))
    for fuel in sorted(fuel_types):
        own = by_fuel.get(fuel, cases[:0])
        thin = len(own) < MIN_CASES
        measured = {**whole, "cases": len(own)} if thin else _mean(own)
        rows.append({"fuel_type": fuel, **measured, "borrowed": thin})
    return pd.DataFrame(rows)


def _mean(cases: pd.DataFrame) -> dict[str, float]:
    loss = cases["realised_lgvt"]
    return {
        "cases": len(cases),
        "lgvt": loss.mean(),
        "standard_error": loss.sem(),
        "exposure_weighted_lgvt": np.average(loss, weights=cases["exposure"]),
    }
