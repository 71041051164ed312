"""A move's calendar effect in the months ahead."""

from collections.abc import Mapping

import numpy as np

from lossbook.forecast._moves import CYCLE_MONTHS, FIRST_TROUBLE, MOVES, SHOCK_PERSISTENCE, seasons
from lossbook.forecast._states import Floats


class Calendar:
    """From the fitted `calendar`, `season` and `shock` effects, and the trials in each month."""

    def __init__(self, move: str, effects: Mapping[str, Floats], trials: Floats) -> None:
        weights = trials + 1e-9

        def average(values: Floats) -> float:
            # Rare events are convex in the effect, so their mean rate is not the mean effect's.
            if MOVES[move].behind:
                return float(np.average(values, weights=weights))
            return float(np.log(np.average(np.exp(values), weights=weights)))

        cycle, shock = effects["calendar"], effects["shock"]
        self._move, self._past = move, len(cycle)
        self.long_run = average(cycle) + average(shock)
        self.today = float(cycle[-1] - average(cycle))
        self._drift = float(cycle[-1] - cycle[-2]) if len(cycle) > 1 else 0.0
        self._shock = float(shock[-1] - average(shock))
        self._waves = np.linalg.lstsq(seasons(np.arange(len(cycle))), effects["season"])[0]

    def ahead(self, months: int, macro: Floats | None = None, macro_today: float = 0.0) -> Floats:
        """The effect in months 1 to `months`. It starts from today's level, and fades to the mean.

        `macro` is the path that a scenario gives. Today's level already holds `macro_today`, so
        only the rest of it fades. A scenario also says which way the book is heading.
        """
        ahead = np.arange(1, months + 1)
        today, drift, path = self.today, self._drift, np.zeros(months)
        if macro is not None and MOVES[self._move].score == "default":
            drift = 0.0
            if self._move in FIRST_TROUBLE:
                today, path = today - macro_today, macro
        cycle = np.exp(-ahead / CYCLE_MONTHS) * (today + (drift + today / CYCLE_MONTHS) * ahead)
        season = seasons(self._past - 1 + ahead) @ self._waves
        return self.long_run + path + cycle + season + self._shock * SHOCK_PERSISTENCE**ahead
