"""Tells the reader how changed contracts and unusual closures were taken."""

import pandas as pd

from lossbook.core.formats import money
from lossbook.core.model import Findings

CLOSURE_COLUMNS = ("status", "inferred", "forgiven", "removed_in_arrears", "dropped")
TRIGGER_COLUMNS = {"restructuring": "forborne", "litigation": "in_litigation"}
_CHANGES = {
    "stated": "have a current term or maturity date that is not the original. It is used.",
    "extended": "cannot repay their balance within their term, as after an extension or a payment "
    "holiday. They are taken to run until their instalments repay it. current_term_months or "
    "maturity_date in performance would give the true end.",
    "residual": "pay interest only, or too little to repay their balance. What their instalments "
    "leave is taken as a balloon.",
}
_REMOVALS = {
    "risk": "They count at the risk of default that their arrears imply",
    "default": "They count as defaults",
    "repaid": "They count as repaid, which understates the borrowers' own risk",
}


def describe_changes(changes: pd.DataFrame) -> Findings:
    """`changes` has the `loans` and `balance` with each kind of `change`."""
    found = Findings()
    for change, loans, balance in changes.itertuples(index=False):
        found.note(
            "assumption", f"{loans:,} performing loans, owing {money(balance)}, {_CHANGES[change]}"
        )
    return found


def describe_closures(closures: pd.DataFrame, removed_in_arrears: str) -> Findings:
    """`closures` has the `CLOSURE_COLUMNS` of the table of that name."""
    found, discounted = Findings(), closures["forgiven"] > 0
    unmarked = closures["status"][closures["inferred"] & ~discounted & ~closures["dropped"]]
    if count := closures["dropped"].sum():
        found.note(
            "warning",
            f"{count:,} loans stop being listed while up to date, with no closing row. They count "
            'as settled. If they were sold, set vanished = "censored" under [events].',
        )
    if count := (unmarked == "settled").sum():
        found.note(
            "assumption",
            f"The tape marks no settlements for {count:,} loans whose balance ends at zero. They "
            "count as settled. A closing status would tell these from write-offs and sales.",
        )
    if count := (unmarked == "written_off").sum():
        found.note(
            "assumption",
            f"The balances of {count:,} loans in default go to zero with no closing status and no "
            "money seen. They count as written off. Status settled would mark them as repaid.",
        )
    if count := discounted.sum():
        found.note(
            "assumption",
            f"{count:,} loans were settled or sold for {money(closures['forgiven'].sum())} less "
            "than they owed. They count as defaults, and as written off.",
        )
    if count := closures["removed_in_arrears"].sum():
        found.note(
            "warning",
            f"{count:,} loans were sold or repurchased while in arrears. "
            f"{_REMOVALS[removed_in_arrears]} ([events] removed_in_arrears).",
        )
    return found
