"""The provision as double entries for the general ledger."""

import datetime as dt

import pandas as pd

from lossbook.provisions._settings import LedgerSettings
from lossbook.provisions.movement import pence

_COLUMNS = ["month", "entry", "portfolio", "stage", "account", "debit", "credit"]


def journal(
    month: dt.date, closing: pd.DataFrame, opening: pd.DataFrame | None, settings: LedgerSettings
) -> pd.DataFrame:
    """Reverses the opening provision and books the closing one. Both are `provision_portfolios`."""
    entries = [("provision", closing, closing["ecl"]), ("overlay", closing, closing["overlays"])]
    if opening is not None:
        entries.insert(0, ("reversal", opening, -opening["booked"]))
    accounts = (settings.charge_account, settings.allowance_account)
    lines = []
    for entry, groups, amounts in entries:
        for portfolio, stage, amount in zip(
            groups["portfolio"], groups["stage"], pence(amounts), strict=True
        ):
            if amount:
                debited, credited = accounts if amount > 0 else accounts[::-1]
                about, size = (f"{month:%Y-%m}", entry, portfolio, stage), abs(amount) / 100
                lines += [(*about, debited, size, 0.0), (*about, credited, 0.0, size)]
    return pd.DataFrame(lines, columns=_COLUMNS)
