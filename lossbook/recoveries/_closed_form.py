"""The table of moves by spell number, and Moore's closed form for expected recovery."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from lossbook.errors import InputError
from lossbook.recoveries._curves import SpellCurve
from lossbook.recoveries._history import CLEARED, GIVEN_UP, DebtHistory

TOP_SPELL = 10


def _incidence(duration: np.ndarray, outcome: np.ndarray) -> np.ndarray:
    """Aalen-Johansen chances of outcomes 1 to 3, from a row for each step at risk."""
    counts = np.zeros((duration.max(initial=0) + 1, 4))
    np.add.at(counts, (duration, outcome), 1)
    hazards = counts[:, 1:] / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    lasting = np.cumprod([1.0, *(1 - hazards.sum(axis=1))])
    return lasting[:-1] @ hazards


def chance_reached(chance_next: np.ndarray) -> np.ndarray:
    """The chance of reaching each spell in turn, and the one after the last."""
    return np.cumprod([1.0, *chance_next])


def move_table(history: DebtHistory) -> pd.DataFrame:
    """How spells end, by number and kind, with unfinished ones censored. The last row of each
    kind pools the spells from `TOP_SPELL` on.

    `chance_unfinished` is what is left after the longest spell seen.
    """
    paying, duration, rows = history["paying"], history["duration"], history.moves
    cleared, given_up = history.exits(CLEARED), history.exits(GIVEN_UP)
    number = np.minimum(history["spell_number"], TOP_SPELL)
    # A debt is cleared within a month, and only then may move on to the next: two steps.
    onward = np.select([given_up[rows + 1], paying[rows + 1] != paying[rows]], [3, 1], 0)
    within = np.flatnonzero(~history.debts["late_entry"].to_numpy(bool)[history.owner])
    source = np.concatenate([within, rows])
    step = np.concatenate([2 * duration[within], 2 * duration[rows] + 1])
    outcome = np.concatenate([2 * cleared[within], onward])
    group = (2 * number + paying)[source]
    table = []
    for key in np.flatnonzero(np.bincount(group)):
        own = group == key
        spells, chances = int((step[own] == 2).sum()), _incidence(step[own], outcome[own])
        censored = spells - int((outcome[own] > 0).sum())
        table.append((key // 2, bool(key % 2), spells, censored, *chances, 1 - chances.sum()))
    moves = pd.DataFrame(
        table,
        columns=[
            *("spell_number", "paying", "spells", "censored", "chance_next"),
            *("chance_paid_off", "chance_given_up", "chance_unfinished"),
        ],
    )
    moves["chance_unfinished"] = moves["chance_unfinished"].clip(lower=0)
    moves["chance_reached"] = chance_reached(moves["chance_next"].to_numpy())[:-1]
    return moves


@dataclass(frozen=True)
class ClosedForm:
    """Moore's sum over endless spells. It knows no horizon, discounting or size of debt."""

    first_start: float
    """The chance that a first paying spell begins."""
    later_start: float
    stop: float
    """The chance that a paying spell ends with the debt not paid off."""
    first_paying: SpellCurve
    later_paying: SpellCurve

    def __post_init__(self) -> None:
        if not all(0 <= chance <= 1 for chance in (self.first_start, self.later_start, self.stop)):
            raise InputError("The closed form's chances must lie between 0 and 1.")
        if self.stop * self.later_start > 1 - 1e-9:
            raise InputError(
                "The closed form is infinite, because the spells never come to an end."
            )

    @classmethod
    def from_moves(cls, moves: pd.DataFrame, first: SpellCurve, later: SpellCurve) -> "ClosedForm":
        """From `recovery_moves`. Spells after the first are pooled, weighted by their numbers."""

        def mean(rows: pd.Series, column: str) -> float:
            weights = moves["spells"][rows]
            return min(float(weights @ moves[column][rows] / max(weights.sum(), 1)), 1.0)

        paying, is_first = moves["paying"], moves["spell_number"] == 1
        return cls(
            mean(~paying & is_first, "chance_next"),
            mean(~paying & ~is_first, "chance_next"),
            1 - mean(paying, "chance_paid_off"),
            first,
            later,
        )

    def months_paid(
        self, spell_number: int = 1, paying: bool = False, duration: int = 1
    ) -> tuple[float, float]:
        """Paying months to come from a state: in the first spell, and in later ones."""
        first, later = self.first_paying, self.later_paying
        from_wait = self.later_start * later.mean_length() / (1 - self.stop * self.later_start)
        after = self.stop * from_wait
        if spell_number > 1:
            return 0.0, (later.mean_length(duration) - 1 + after if paying else from_wait)
        if paying:
            return first.mean_length(duration) - 1, after
        return self.first_start * first.mean_length(), self.first_start * after

    def recovery(self, first_payment: float, later_payment: float) -> float:
        """Expected recovery on a new debt, from its payments in first and later spells."""
        first, later = self.months_paid()
        return first * first_payment + later * later_payment

    def value(self, debts: pd.DataFrame, payment: np.ndarray) -> np.ndarray:
        """The expected recovery on open debts, each from its own state and monthly payment."""
        states = pd.MultiIndex.from_frame(debts[["spell_number", "paying", "duration"]])
        codes, distinct = states.factorize()
        return np.array([sum(self.months_paid(*state)) for state in distinct])[codes] * payment
