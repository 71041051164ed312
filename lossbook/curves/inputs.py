"""Gives the tape's loans their curves, and says which rest on borrowed ones."""

import pandas as pd

from lossbook.core.model import Findings
from lossbook.curves._bands import DEFAULT_BANDS, band_loans, origination_ltv
from lossbook.curves._estimate import EVENTS
from lossbook.curves._late_entry import EARLY_MONTHS as EARLY_MONTHS
from lossbook.curves._settings import CurveSettings
from lossbook.errors import ConfigError


def columns_needed(settings: CurveSettings, on_tape: list[str]) -> list[str]:
    """The columns of `loans` that `loan_bands` reads."""
    needed = ["loan_id"]
    for column in DEFAULT_BANDS if settings.bands is None else settings.bands:
        if column in ("loan_id", "curve", "age", "at_risk", *EVENTS):
            raise ConfigError(f"[curves] bands cannot use the name {column}. Map it to another.")
        if column in on_tape:
            needed.append(column)
        elif column == "ltv":
            needed += ["amount_financed", "deposit", "asset_value"]
        else:
            raise ConfigError(
                f"[curves] bands has {column}, which is not ltv or a column of loans: "
                f"{', '.join(on_tape)}."
            )
    return list(dict.fromkeys(needed))


def loan_bands(loans: pd.DataFrame, settings: CurveSettings) -> Findings:
    """The table `loan_bands`: each loan's curve, and its band under each banding."""
    wanted = DEFAULT_BANDS if settings.bands is None else settings.bands
    if unused := sorted(set(settings.edges) - set(wanted)):
        raise ConfigError(f"[curves] edges has {unused[0]}, which is not one of the bands.")
    found, known = Findings(), loans[[]]
    for column in wanted:
        values = loans[column] if column in loans else origination_ltv(loans)
        if values.notna().any():
            known[column] = values
            if column not in loans and loans["deposit"].isna().all():
                found.note(
                    "fallback",
                    "The tape has no deposits, so curves are banded on financed ÷ asset value.",
                )
        elif settings.bands is not None:
            raise ConfigError(f"[curves] bands has {column}, which is empty on this tape.")
    if absent := [column for column in wanted if column not in known]:
        found.note("assumption", f"The tape has no {' or '.join(absent)} to band the curves on.")
    bands = band_loans(known, settings.edges).assign(loan_id=loans["loan_id"])
    found.tables["loan_bands"] = bands[["loan_id", "curve", *known]]
    return found


def borrowed_curves(loans: pd.DataFrame, curves: pd.DataFrame) -> Findings:
    """Notes on the pool's loans whose curves owe little to their own band's history."""
    found = Findings()
    flags = curves[curves["month"] == 0].set_index("curve")
    unseen = loans["curve"].map(flags["no_history"])
    oldest = curves["month"][~curves["extrapolated"]].max()
    for chosen, text in (
        (
            loans["curve"].map(flags["thin"]) & ~unseen,
            "are in thin bands, whose default curves owe more to the parent band than to their own "
            "history",
        ),
        (unseen, "are in bands with no history, and take the parent band's curves"),
        (
            loans["term_months"] > oldest,
            f"can outlive the oldest age observed, {oldest} months, past which rates are "
            "extrapolated",
        ),
    ):
        if chosen.any():
            found.note("fallback", f"{chosen.sum():,} of the pool's {len(loans):,} loans {text}.")
    return found
