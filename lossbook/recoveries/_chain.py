"""The states of the semi-Markov chain under a write-off policy."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lossbook.errors import InputError
from lossbook.recoveries._curves import SpellCurve

# Lenders give up on debts at one rate while they pay, and at another from each of these months
# without a payment.
EXIT_STEPS = np.array([1, 3, 6, 12, 24])


@dataclass(frozen=True)
class Policy:
    """When to stop collecting: at the first of these to be reached. With none set, never."""

    months_unpaid: int | None = None
    spells: int | None = None
    """When this many paying spells have ended."""
    age: int | None = None
    """Months since the debt entered collections."""

    def __post_init__(self) -> None:
        if any(limit is not None and limit < 1 for limit in vars(self).values()):
            raise InputError(f"The limits of {self} must be at least 1.")


def exit_band(paying: np.ndarray, duration: np.ndarray) -> np.ndarray:
    return np.where(paying, 0, np.searchsorted(EXIT_STEPS, duration, side="right"))


class Chain:
    """A state is a spell and its length so far. Even spells do not pay and odd ones do.

    `stay` and `switch` give next month's state, or -1 for a write-off.
    """

    def __init__(
        self, curves: Sequence[SpellCurve], policy: Policy, exit_rates: np.ndarray | None
    ) -> None:
        """`curves` are the first non-paying, first paying, later non-paying and later paying."""
        self._policy = policy
        spells = 2 * policy.spells if policy.spells else 4
        own = [curves[spell if spell < 2 else 2 + spell % 2] for spell in range(spells)]
        self._lengths = np.array([curve.flat_from for curve in own])
        if exit_rates is not None and exit_rates.any():
            self._lengths[::2] = np.maximum(self._lengths[::2], EXIT_STEPS[-1])
        if policy.months_unpaid:
            self._lengths[::2] = policy.months_unpaid
        self._first = np.cumsum(self._lengths) - self._lengths
        spell = np.repeat(np.arange(spells), self._lengths)
        duration = np.arange(len(spell)) - self._first[spell] + 1
        chance = np.concatenate(
            [c.hazard(np.arange(1, n + 1)) for c, n in zip(own, self._lengths, strict=True)]
        )
        self.paying = spell % 2 == 1
        self.odds = chance / np.maximum(1 - chance, 1e-12)
        self.stay = self.state(spell, duration + 1)
        self.switch = self.state(spell + 1, np.ones_like(spell))
        rates = np.zeros(len(EXIT_STEPS) + 1) if exit_rates is None else exit_rates
        self.exit = rates[exit_band(self.paying, duration)]

    def state(self, spell: np.ndarray, duration: np.ndarray) -> np.ndarray:
        given_up = (spell % 2 == 0) & (duration >= (self._policy.months_unpaid or np.inf))
        if self._policy.spells:
            given_up |= spell >= len(self._lengths)
            spell = np.minimum(spell, len(self._lengths) - 1)
        else:
            spell = np.where(spell < 2, spell, 2 + spell % 2)
        state = self._first[spell] + np.minimum(duration, self._lengths[spell]) - 1
        return np.where(given_up, -1, state)
