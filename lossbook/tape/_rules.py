"""The rules of the quality gate."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Rule:
    tables: tuple[str, ...]
    severity: Literal["error", "warning"]
    quarantines: bool
    """Whether rows that break it are set aside when the run goes on."""
    description: str
    remedy: str = ""
    unit: str = "rows"
    tolerance: float = 0.0
    """The share of rows that may break it, if that is more than the config's."""


_ALL = ("loans", "performance", "cashflows", "macro")
_LINKED = ("performance", "cashflows")
_HISTORY = ("performance",)

# fmt: off
RULES = {
    "unreadable": Rule(_ALL, "error", True, "A value or row cannot be read."),
    "missing": Rule(_ALL, "error", True, "A required value is blank."),
    "range": Rule(_ALL[:2], "error", True, "A value is outside its field's range."),
    "outcome": Rule(("loans",), "error", True,
                    "A listed loan's outcome has no date, or an impossible one."),
    "no_balance": Rule(_HISTORY, "error", True,
                       "A live loan in a public format has no balance, so its month is a gap.",
                       tolerance=0.4),
    "file_repeats": Rule(_ALL[:3], "error", False, "A file holds all its rows twice.",
                         "Export the file again."),
    "duplicate": Rule(_ALL, "warning", True, "A row repeats another exactly; the first is kept."),
    "conflict": Rule(("loans", "performance", "macro"), "error", True,
                     "Rows with the same key differ.", "Keep one row for each key."),
    "orphan": Rule(_LINKED, "error", True, "The loan is not in the loans table.",
                   "Add the loans, or check that both tables spell IDs alike, with leading zeros."),
    "before_origination": Rule(_LINKED, "error", True,
                               "The row is dated before the month of origination."),
    "after_closure": Rule(_HISTORY, "error", True,
                          "A loan is live again after it was settled, terminated, written off or"
                          " removed."),
    "loan_quarantined": Rule(_LINKED, "warning", True, "The row's loan is in quarantine."),
    "no_history": Rule(("loans",), "warning", True, "The loan has no performance rows to use."),
    "terms_change": Rule(("loans",), "warning", False,
                         "A flat tape gives the loan another origination date, term or amount"
                         " later; the first is used."),
    "placeholder_date": Rule(("loans",), "warning", False,
                             "The origination date is a placeholder, such as 1900-01-01, so the"
                             " loan's age is wrong."),
    "credit_balance": Rule(_HISTORY, "warning", False,
                           "A closed loan has a small credit balance, which counts as zero."),
    "gap": Rule(_HISTORY, "warning", False, "A live loan comes back after missing months."),
    "balance_jump": Rule(_HISTORY, "warning", False,
                         "The balance rises by more than `balance_jump` of the amount financed, or"
                         " starts at over twice that amount."),
    "arrears_jump": Rule(_HISTORY, "warning", False, "Arrears rise faster than time passes."),
    "vanished": Rule(_HISTORY, "warning", False,
                     "A live loan has no later rows, and so is censored."),
    "repeated_cashflow": Rule(("cashflows",), "warning", False,
                              "A file has the same cash flow twice; both count."),
    "no_default": Rule(("cashflows",), "warning", False,
                       "The loan never shows arrears, a default or a termination."),
    "reversed_signs": Rule(("cashflows",), "error", False,
                           "Most cash flows of a kind are negative, and so would count as"
                           " reversals.",
                           "Give receipts and costs as positive sums, or map amount with"
                           " scale = -1 or sql."),
    "wrong_scale": Rule(_ALL[:3], "error", False,
                        "Most of a column is out of scale with the rest of the tape.",
                        "Correct the unit.", unit=""),
    "wrong_schedule": Rule(("loans",), "error", False,
                           "Most instalments contradict the amount, rate and term.",
                           "Correct the unit.", unit=""),
    "wrong_term": Rule(("loans",), "error", False,
                       "Most terms contradict the lives that the tape shows.", "Correct the unit.",
                       unit=""),
    "effective_apr": Rule(("loans",), "warning", False,
                          "The instalments show that the APRs are effective rates, which apr_is"
                          " would make nominal.", unit=""),
    "month_missing": Rule(_HISTORY, "warning", False, "A month has no rows.", unit="months"),
    "count_change": Rule(_HISTORY, "warning", False,
                         "The number of live loans changes by more than `monthly_change`.",
                         unit="months"),
    "balance_change": Rule(_HISTORY, "warning", False,
                           "The live balance changes by more than `monthly_change`.",
                           unit="months"),
    "month_incomplete": Rule(_HISTORY, "error", False,
                             "More than `vanished_share` of the live loans vanish in the last"
                             " month.",
                             "Check that the month's file is whole, or give those loans a closing"
                             " status.", unit="months"),
}
# fmt: on
