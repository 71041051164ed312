"""Management overlays: adjustments to the model's provision, shared out among loans."""

import datetime as dt
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from lossbook.core.model import Findings
from lossbook.errors import ConfigError
from lossbook.provisions._settings import Overlay
from lossbook.provisions.movement import pence
from lossbook.simulation._stress import where_in_words

_COLUMNS = {
    **dict.fromkeys(("overlay", "reason", "applies_to", "state"), "string"),
    "until": "datetime64[s]",
    "multiplier": float,
    "loans": "int64",
    **dict.fromkeys(("balance", "ecl", "amount"), float),
}


def share_out(total: int, weights: np.ndarray) -> np.ndarray:
    """Whole pence in proportion to the weights, which add up to `total` exactly."""
    running = np.cumsum(weights)
    return np.diff(np.rint(total * (running / running[-1])).astype(np.int64), prepend=0)


def allocate(
    overlays: Sequence[Overlay],
    loans: pd.DataFrame,
    month: dt.date,
    chosen_by: Callable[[Overlay], np.ndarray],
) -> Findings:
    """The tables `provision_overlays` and `overlay_loans`, for these rows of `provision_loans`.

    Every overlay works on the model's figure, so their order is of no account.
    """
    found, rows = Findings(), []
    ecl, balance = pence(loans["ecl"]), pence(loans["balance"])
    added = np.zeros((len(overlays), len(loans)), np.int64)
    for overlay, shares in zip(overlays, added, strict=True):
        state, chosen = _state(overlay, month, found), np.zeros(len(loans), bool)
        if state == "applied":
            chosen = ~chosen if overlay.where is None else chosen_by(overlay)
            shares[chosen] = _shares(overlay, ecl[chosen], balance[chosen], found)
        amounts = (values[chosen].sum() / 100 for values in (balance, ecl, shares))
        about = (overlay.name, overlay.reason, _applies_to(overlay), state, overlay.until)
        rows.append((*about, overlay.multiplier, chosen.sum(), *amounts))
    booked = ecl + added.sum(axis=0)
    if (below := booked < 0).any():
        names = [o.name for o, shares in zip(overlays, added, strict=True) if shares[below].any()]
        raise ConfigError(
            f"The overlays would leave {below.sum():,} loans with a provision below zero. The "
            f"model gives those loans {ecl[below].sum() / 100:,.2f}. Release less in "
            f"{' or '.join(map(repr, names))}."
        )
    if above := int((booked > np.maximum(balance, ecl)).sum()):
        found.note("warning", f"Overlays take the provision of {above:,} loans past their balance.")
    which, loan = np.nonzero(added)
    found.tables["provision_overlays"] = pd.DataFrame(rows, columns=list(_COLUMNS)).astype(_COLUMNS)
    found.tables["overlay_loans"] = pd.DataFrame(
        {
            "overlay": pd.array([o.name for o in overlays], "string").take(which),
            "loan_id": loans["loan_id"].array.take(loan),
            "amount": added[which, loan] / 100,
        }
    )
    return found


def _state(overlay: Overlay, month: dt.date, found: Findings) -> str:
    if month > overlay.until:
        found.note(
            "warning",
            f"The overlay “{overlay.name}” expired after {overlay.until:%Y-%m}, so it has lapsed "
            "and is not in the provision. Give it a later `until`, or remove it from the config.",
        )
        return "lapsed"
    return "not_started" if overlay.since and month < overlay.since else "applied"


def _shares(overlay: Overlay, ecl: np.ndarray, balance: np.ndarray, found: Findings) -> np.ndarray:
    if overlay.amount is None:
        assert overlay.multiplier is not None
        total = round((overlay.multiplier - 1) * int(ecl.sum()))
    else:
        total = round(overlay.amount * 100)
    weights = ecl if ecl.any() else balance
    if total and not weights.any():
        raise ConfigError(
            f"The overlay {overlay.name!r} has an amount, but no loan on the book to carry it: "
            f"it applies to {_applies_to(overlay)}. Correct its `where`, or remove it."
        )
    if not len(ecl):
        found.note("warning", f"The overlay “{overlay.name}” picks no loan, so it adds nothing.")
    return share_out(total, weights) if total else np.zeros_like(ecl)


def _applies_to(overlay: Overlay) -> str:
    if isinstance(overlay.where, dict):
        return where_in_words(overlay.where)
    return overlay.where or "all loans"
