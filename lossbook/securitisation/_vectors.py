"""The monthly vectors that a cash-flow waterfall takes."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray


def timing(history: pd.DataFrame) -> NDArray | None:
    """The share of all recovery that comes in each month from the event's own, if any came."""
    shares = np.bincount(history["lag"], (history["recovered"] / history["exposure"]).clip(lower=0))
    return shares / shares.sum() if shares.any() else None


def vectors(expected: pd.DataFrame, balance: float, timings: dict[str, NDArray]) -> pd.DataFrame:
    """Expected flows by month ahead, until the last recovery.

    `expected` is the engine's table by month. What an event does not lose is recovered, spread by
    the `timings` of `default` and `vt`, so that exposures less recoveries are the losses exactly.
    """
    months = len(expected) + max(map(len, timings.values())) - 1
    flows = expected.reindex(range(months), fill_value=0.0)

    def recovered(event: str, loss: str) -> NDArray:
        spread = np.convolve(expected[f"{event}_exposure"] - expected[loss], timings[event])
        return np.pad(spread, (0, months - len(spread)))

    table = pd.DataFrame(
        {
            "months_ahead": np.arange(1, months + 1),
            "opening_balance": flows["balance"].shift(fill_value=balance),
            "scheduled_principal": flows["principal_repaid"] - flows["prepayments"],
            "prepayments": flows["prepayments"],
            "defaults": flows["default_exposure"],
            "vts": flows["vt_exposure"],
            "closing_balance": flows["balance"],
            "default_recoveries": recovered("default", "credit_loss"),
            "vt_recoveries": recovered("vt", "vt_loss"),
            "credit_loss": flows["credit_loss"],
            "vt_loss": flows["vt_loss"],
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
