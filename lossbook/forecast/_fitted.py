"""The fitted model's tables, and their use on loans."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lossbook.collateral.values import Values, price_moves
from lossbook.core.months import month_label
from lossbook.forecast._calendar import Calendar
from lossbook.forecast._cells import counts
from lossbook.forecast._hazard import Effect, Term
from lossbook.forecast._history import ENTRY_MONTHS
from lossbook.forecast._memory import AHEAD
from lossbook.forecast._moves import (
    ENDINGS,
    GAPS,
    HALVES,
    MOVES,
    RISKS,
    VINTAGE_MONTHS,
    contract_clocks,
)
from lossbook.forecast._recursion import first_exits
from lossbook.forecast._states import CLEAN, EXITS, Floats, Ints, overdue_in
from lossbook.simulation._simd import kernel

_OF_THE_MONTH = ("calendar", "season", "shock", "prices")


@dataclass(frozen=True, eq=False)
class View:
    """The economy, and what is known of the loans, under which to forecast.

    `macro` is a scenario's log of the default rate ÷ its long-run level, by month ahead, and
    `consensus` the same weighted over all scenarios. With neither, today's level fades.
    """

    macro: Floats | None = None
    consensus: Floats | None = None
    neutral: bool = False  # an average economy
    falls: Floats | None = None  # in collateral prices since today, by month ahead
    as_new: bool = False  # as if nothing had been learnt of the loan since its origination


def effect_rows(
    move: str,
    terms: Mapping[str, Term],
    effects: Mapping[str, Effect],
    cells: pd.DataFrame,
    states: Sequence[str],
    span: range,
) -> Iterator[pd.DataFrame]:
    """A move's part of the table `forecast_effects`."""
    totals: dict[str, dict[str, Floats]] = {}
    for name, effect in effects.items():
        clock, levels = terms[name].clock, np.arange(len(effect.values))
        if clock not in totals:
            totals[clock] = {
                column: counts([cells[clock].to_numpy()], [len(levels)], cells[column].to_numpy())
                for column in ("trials", "events")
            }
        own = {column: total.astype(np.int64) for column, total in totals[clock].items()}
        labels = [_label(clock, level, states, span) for level in levels.tolist()]
        yield pd.DataFrame(
            {"move": move, "term": name, "level": levels, "label": labels, **own}
            | {"effect": effect.values, "standard_error": effect.errors, "spread": effect.spread}
        )


def _label(clock: str, level: int, states: Sequence[str], span: range) -> str:
    match clock:
        case "state":
            return states[level]
        case "risk":
            return f"score {RISKS[level]:+.1f}"
        case "month":
            return month_label(span[level])
        case "vintage":
            return f"to {month_label(span[-1] - VINTAGE_MONTHS * level)}"
        case "entry":
            return f"month {level} on the tape" if level else "not a recent entry"
        case "ending":
            return ENDINGS[level]
        case "progress":
            return f"{level / 20:.0%} of the term"
        case "equity":
            return f"LTV {np.exp(GAPS[level]):.0%}" if level < len(GAPS) else "no value"
        case "maturity":
            return f"{level} months left"
        case "halves":
            return f"{level - HALVES:+d} months from the halves point"
    return f"{level} months"


class Effects:
    """The table `forecast_effects`, as look-up arrays by move and term."""

    def __init__(self, table: pd.DataFrame) -> None:
        self.by_move: dict[str, dict[str, Floats]] = {name: {} for name in MOVES}
        self.calendars: dict[str, Calendar] = {}
        groups = table.groupby(["move", "term"], sort=False).indices
        values, trials = table["effect"].to_numpy(float), table["trials"].to_numpy()
        for (move, term), rows in groups.items():
            self.by_move[move][term] = values[rows]
        for move, own in self.by_move.items():
            if "calendar" in own:
                self.calendars[move] = Calendar(move, own, trials[groups[move, "calendar"]])

    def log_odds(self, move: str, clocks: Mapping[str, Ints], score: Floats) -> Floats:
        """The sum of the terms whose clocks are given. A move that never happens has no odds."""
        own = self.by_move[move]
        total = np.zeros(np.shape(clocks["age"])) if own else np.full(clocks["age"].shape, -np.inf)
        for term, values in own.items():
            if term == "risk":
                total += np.interp(score, RISKS, values)
            elif (clock := "month" if term in _OF_THE_MONTH else term) in clocks:
                total += values.take(clocks[clock])
        return total


class Fitted:
    """Gives any loans' chances from the tables alone."""

    def __init__(self, tables: Mapping[str, pd.DataFrame], values: Values | None = None) -> None:
        self.effects = Effects(tables["forecast_effects"])
        self._shifts = {
            str(move): rows[["effect", "level", "slope"]].to_numpy().T.reshape(3, len(AHEAD), -1)
            for move, rows in tables["forecast_shifts"].groupby("move")
        }
        self.values = Values(tables) if "collateral_loans" in tables else values
        self.cpr = float(tables["forecast_exposure"]["cpr"].iloc[0])
        moves = tables["forecast_destinations"]
        self.states = pd.Index(moves["from_state"].unique())
        self._destinations = {
            str(kind): rows["share"].to_numpy().reshape(len(self.states), -1)
            for kind, rows in moves.groupby("kind", sort=False)
        }
        self._by_state = {
            move: np.exp(own.get("state", np.zeros(len(self.states))))
            for move, own in self.effects.by_move.items()
        }
        self._depth = int(overdue_in(len(self.states) - 1))

    def life(self, left: Ints) -> Ints:
        """The months in which a balance can be owed: arrears can outlast the contract."""
        return np.maximum(left, 1) + 6 + 2 * self._depth

    def state_of(self, loans: pd.DataFrame) -> Ints:
        """Arrears deeper than any that the fit saw count as its deepest."""
        return self.states.get_indexer(loans["state"]) % len(self.states)

    def exits(self, loans: pd.DataFrame, months: int, views: Sequence[View]) -> list[Floats]:
        """Under each view, the chances of shape ([default, VT, settled], loan, month).

        `loans` has the columns of `forecast_loans`.
        """
        age, entry, halves = (
            loans[name].to_numpy(np.int32) for name in ("age_months", "entry_months", "halves_age")
        )
        left, ahead = loans["term_months"].to_numpy(np.int32) - age, np.arange(1, months + 1)
        later, balloon = ahead[:, None].astype(np.int32), loans["balloon"].to_numpy() > 0
        clocks = contract_clocks(age + later, left - later, age, balloon, halves)
        clocks["entry"] = np.where((entry >= 0) & (entry + later <= ENTRY_MONTHS), entry + later, 0)
        scores = {event: loans[f"{event}_score"].to_numpy() for event in EXITS}
        # NumPy would widen a narrow index again for each term that it looks up.
        clocks = {name: clock.astype(np.intp) for name, clock in clocks.items()}
        plain = {
            name: np.exp(self.effects.log_odds(name, clocks, scores[move.score]))
            for name, move in MOVES.items()
        }
        state, found = self.state_of(loans), []
        today = dict(self._shifted(plain, state, loans["behaviour"].to_numpy(float), ahead))
        gaps = self.values.gaps(loans, months, self.cpr) if self.values else None
        for view in views:
            start = np.full_like(state, CLEAN) if view.as_new else state
            odds = plain | (
                dict(self._shifted(plain, start, np.nan, ahead)) if view.as_new else today
            )
            if gaps is not None:
                moves = price_moves(np.zeros(1) if view.falls is None else view.falls, ahead)
                odds |= {name: odds[name] * by for name, by in self._by_equity(gaps, moves)}
            for move in self.effects.calendars:
                odds[move] = odds[move] * np.exp(self.calendar(move, months, view))[:, None]
            found.append(
                first_exits(odds, self._by_state, self._destinations, start, left, self.life(left))
            )
        return found

    def calendar(self, move: str, months: int, view: View) -> Floats:
        calendar = self.effects.calendars[move]
        if view.neutral:
            return np.full(months, calendar.long_run)
        if view.macro is None or view.consensus is None:
            return calendar.ahead(months)
        # A shock that reaches default in some month first shows as missed instalments before it.
        lead = self._depth if move == "miss" else 0
        places = np.minimum(np.arange(months + 1) + lead - 1, len(view.macro) - 1).clip(0)
        return calendar.ahead(months, view.macro[places[1:]], view.consensus[places[0]])

    def _by_equity(self, gaps: Floats, moves: Floats) -> Iterator[tuple[str, Floats]]:
        """What equity multiplies each move's odds by, after these `moves` in log prices."""
        for move, own in self.effects.by_move.items():
            if self.values and "equity" in own:
                coming = self.by_recent_fall(move) * self.values.recent_falls(0, moves)
                effect = np.empty_like(gaps)
                _at_gaps(own["equity"], gaps, GAPS[0] + moves, GAPS[1] - GAPS[0], coming, effect)
                yield move, np.exp(effect, out=effect)

    def by_recent_fall(self, move: str) -> float:
        """The slope behind the term `prices`."""
        assert self.values is not None
        effect = self.effects.by_move[move]["prices"]
        fallen = self.values.recent_falls(len(effect), np.zeros(0))
        return float(fallen @ effect / (fallen @ fallen + 1e-12))

    def _shifted(
        self, odds: Mapping[str, Floats], state: Ints, score: Floats | float, ahead: Ints
    ) -> Iterator[tuple[str, Floats]]:
        between = np.array([np.interp(ahead, AHEAD, knot) for knot in np.eye(len(AHEAD))]).T
        for move, (effect, level, slope) in self._shifts.items():
            total = between @ (
                effect[:, state] + np.nan_to_num(level[:, :1] + slope[:, :1] * score)
            )
            yield move, odds[move] * np.exp(total, out=total)


@kernel
def _at_gaps(
    effects: Floats, gaps: Floats, lowest: Floats, step: float, added: Floats, out: Floats
) -> None:
    """Interpolates between effects that start at each month's `lowest` gap, a `step` apart.

    The last effect is that of an unknown gap.
    """
    top = len(effects) - 2
    for month in range(len(gaps)):
        for loan in range(gaps.shape[1]):
            place = (gaps[month, loan] - lowest[month]) / step
            if np.isnan(place):
                out[month, loan] = effects[top + 1] + added[month]
            else:
                place = min(max(place, 0.0), top)
                below = min(int(place), top - 1)
                rise = (place - below) * (effects[below + 1] - effects[below])
                out[month, loan] = effects[below] + rise + added[month]
