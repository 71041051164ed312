"""What sets the exposure at an event: its lag, and partial prepayment before it."""

import numpy as np
import pandas as pd

from lossbook.core.model import Findings
from lossbook.curves._settings import Assumptions
from lossbook.errors import ConfigError

# Below this, a negative CPR is rounding in the balances.
_NOTICEABLE_CPR = -0.001
_ENOUGH_LAGS = 20


def calibrate(
    lags: pd.DataFrame, prepayments: pd.DataFrame, assumptions: Assumptions, dirty_above: int
) -> Findings:
    """The table `exposure_parameters`: CPR and lags as measured, unless the config sets them."""
    found = Findings()
    given = assumptions.model_dump(exclude={"lgd", "lgvt"}, exclude_none=True)
    for name, value in given.items():
        found.note("assumption", f"The config sets {name} to {value:g}, in place of the tape's.")
    cpr = given.pop("cpr") if "cpr" in given else _cpr(prepayments, found)
    row = {"cpr": cpr}
    for event in ("default", "vt"):
        measured = _split_lags(_whole_lags(lags, event, found), dirty_above)
        row |= {f"{event}_{name}": value for name, value in (measured | given).items()}
    found.tables["exposure_parameters"] = pd.DataFrame([row])
    return found


def _whole_lags(lags: pd.DataFrame, event: str, found: Findings) -> pd.DataFrame:
    lags = lags[lags["event"] == event]
    whole = lags[~lags["soon_after_entry"]]
    if whole["events"].sum() >= min(_ENOUGH_LAGS, lags["events"].sum()):
        return whole
    found.note(
        "fallback",
        f"Lags before a {event.replace('vt', 'VT')} include events within a year of a late entry, "
        "as there are few others. The start of the tape may have cut them short.",
    )
    return lags


def _split_lags(lags: pd.DataFrame, dirty_above: int) -> dict[str, float]:
    """The mean clean and dirty lag and the dirty share, from the `events` at each `lag`.

    A kind with no events has no weight, and takes the other's lag.
    """
    if lags.empty:
        return {"clean_lag": 0.0, "dirty_lag": 0.0, "dirty_share": 0.0}
    dirty = (lags["lag"] > dirty_above).to_numpy()

    def mean(chosen: np.ndarray) -> float:
        rows = lags[chosen] if chosen.any() else lags
        return float(np.average(rows["lag"], weights=rows["events"]))

    share = float(np.average(dirty, weights=lags["events"]))
    return {"clean_lag": mean(~dirty), "dirty_lag": mean(dirty), "dirty_share": share}


def _cpr(prepayments: pd.DataFrame, found: Findings) -> float:
    scheduled = prepayments["scheduled_balance"].sum()
    if not scheduled > 0:
        raise ConfigError(
            "No loan is up to date two months running, so CPR cannot be measured. "
            "Set cpr under [assumptions]."
        )
    cpr = float(1 - (prepayments["actual_balance"].sum() / scheduled) ** 12)
    if cpr < _NOTICEABLE_CPR:
        found.note(
            "warning",
            f"Balances fall more slowly than the contracts say (a CPR of {cpr:.1%}), as they do "
            "with payment holidays or unrecorded balloons. CPR is taken as 0.",
        )
    return max(cpr, 0.0)
