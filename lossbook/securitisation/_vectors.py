"""The monthly vectors that a cash-flow waterfall takes."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lossbook.core.model import Findings

RUN_OFF = ["scheduled_principal", "prepayments", "defaults", "vts", "hand_backs"]


def timings(
    expected: pd.DataFrame, history: pd.DataFrame, lag: int | None, found: Findings
) -> dict[str, NDArray]:
    """For defaults and VTs, the share of all recovery that comes in each month from the event."""
    if lag is not None:
        return dict.fromkeys(("default", "vt"), np.eye(lag + 1)[lag])
    timings = {}
    for event, name in (("default", "default"), ("vt", "VT")):
        own = history[history["event"] == event]
        shares = np.bincount(own["lag"], own["recovered"].clip(lower=0))
        timings[event] = shares / shares.sum() if shares.any() else np.ones(1)
        if not shares.any() and expected[f"{event}_exposure"].any():
            found.note(
                "fallback",
                f"The tape has no cash after a {name}, so the securitisation vectors put "
                f"recoveries in the month of the {name}. [securitisation] recovery_lag delays "
                "them.",
            )
    return timings


def vectors(
    expected: pd.DataFrame, balance: float, timings: dict[str, NDArray], rate: float
) -> pd.DataFrame:
    """Expected flows by month ahead, until the last recovery.

    `expected` is the engine's table by month. What an event does not lose is recovered, spread by
    the `timings` of `default` and `vt`, so that exposures less recoveries are the losses exactly.
    LGD discounts recoveries at the yearly `rate`, so the cash is more than that, by interest.
    """
    months = len(expected) + max(map(len, timings.values())) - 1
    expected = pd.DataFrame({"hand_back_exposure": 0.0, "hand_back_loss": 0.0, **expected})
    timings = timings | {"hand_back": timings["vt"]}
    flows = expected.reindex(range(months), fill_value=0.0)

    unwound = (1 + rate / 12) ** np.arange(len(timings["default"])) - 1

    def recovered(event: str, loss: str, share: NDArray | float = 1.0) -> NDArray:
        spread = np.convolve(expected[f"{event}_exposure"] - expected[loss], timings[event] * share)
        return np.pad(spread, (0, months - len(spread)))

    table = pd.DataFrame(
        {
            "months_ahead": np.arange(1, months + 1),
            "opening_balance": flows["balance"].shift(fill_value=balance),
            "scheduled_principal": flows["principal_repaid"] - flows["prepayments"],
            "prepayments": flows["prepayments"],
            "defaults": flows["default_exposure"],
            "vts": flows["vt_exposure"],
            "hand_backs": flows["hand_back_exposure"],
            "closing_balance": flows["balance"],
            "default_recoveries": recovered("default", "credit_loss"),
            "vt_recoveries": recovered("vt", "vt_loss"),
            "hand_back_recoveries": recovered("hand_back", "hand_back_loss"),
            "credit_loss": flows["credit_loss"],
            "vt_loss": flows["vt_loss"],
            "hand_back_loss": flows["hand_back_loss"],
            "recovery_interest": recovered("default", "credit_loss", unwound),
        }
    )
    opening = table["opening_balance"].where(table["opening_balance"] > 0.005)
    # By convention a prepayment rate is a share of what is left after scheduled principal.
    unscheduled = (table["closing_balance"] + table["prepayments"]).where(lambda left: left > 0.005)
    return table.assign(
        default_rate=table["defaults"] / opening,
        vt_rate=table["vts"] / opening,
        prepayment_rate=table["prepayments"] / unscheduled,
    )
