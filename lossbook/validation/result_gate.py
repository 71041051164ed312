"""The last gate: results that no real book could give are not published."""

import datetime as dt
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import pandas as pd

from lossbook.core.model import Findings
from lossbook.validation._settings import ResultSettings

# A car can fetch more than is owed, and costs can add to a total loss, but not on average by this.
SEVERITY_RANGES = {"lgd": (0.0, 1.5), "lgvt": (-0.25, 1.5)}
# An expected loss under this share of the balance is none.
_NO_LOSS = 1e-7
_TOO_MUCH_CASH = (
    "More is recovered than was owed. The cash flows may be in a smaller unit than the balances, "
    "be listed twice, or include write-offs or instalments paid before the event."
)
_TOO_MUCH_COST = (
    "Costs far exceed what was owed. They may be in a smaller unit than the balances, or "
    "recoveries may have been given as negative amounts."
)


class Outcome(NamedTuple):
    """What the gate looks at. A loss or severity is absent if it was not measured."""

    losses: Mapping[str, float]
    severities: Mapping[str, float]
    balance: float
    past_defaults: int
    expected_defaults: float
    set_by_hand: frozenset[str]


def _faults(outcome: Outcome) -> Iterator[tuple[str, str]]:
    for name, value in outcome.severities.items():
        low, high = SEVERITY_RANGES[name]
        if name not in outcome.set_by_hand and not low <= round(value, 4) <= high:
            cause = _TOO_MUCH_CASH if value < low else _TOO_MUCH_COST
            yield "impossible_severity", f"The mean {name.upper()} is {value:.1%}. {cause}"
    for measure, name, label in (("credit_loss", "lgd", "credit"), ("vt_loss", "lgvt", "VT")):
        if (loss := outcome.losses.get(measure, 0)) < -0.005 and name not in outcome.set_by_hand:
            yield "negative_loss", f"The expected {label} loss is {loss:,.2f}. {_TOO_MUCH_CASH}"
    credit = outcome.losses.get("credit_loss")
    if credit is None or not outcome.past_defaults or abs(credit) > _NO_LOSS * outcome.balance:
        return
    if outcome.expected_defaults <= 0:
        cause = (
            "No default is forecast. The past ones may all lie outside the calibration window, on "
            "a loan's first row or just after a gap in its months."
        )
    elif "lgd" not in outcome.set_by_hand:
        cause = "No default loses anything. Write-offs may be marked as settled, or given as cash."
    else:
        return
    told = f"The expected credit loss is zero, on a book with {outcome.past_defaults:,} defaults."
    yield "no_loss", f"{told} {cause}"


def judge_results(outcome: Outcome, month: dt.date, settings: ResultSettings) -> Findings:
    """The table `result_faults`, and the check that each has a recorded reason."""
    reason = next((each.reason for each in settings.overrides if each.month == month), None)
    faults = pd.DataFrame(list(_faults(outcome)), columns=["rule", "message"], dtype="string")
    found = Findings({"result_faults": faults.assign(reason=reason).astype("string")})
    message = " ".join(faults["message"])
    if faults.empty:
        message = "No expected loss is negative or missing, and the severities are possible."
    elif reason:
        message = f"Published in spite of the gate on results, because: {reason} ({message})"
        found.note("warning", message)
    else:
        message = (
            f"The results cannot be right, so they are not published. {message} If they are right "
            f'after all, add [[results.overrides]] to the config, with month = "{month:%Y-%m}" '
            "and a reason."
        )
    found.check("results_are_possible", faults.empty or reason, message, faults=len(faults))
    return found
