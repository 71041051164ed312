"""The monthly moves between states: what each depends on, and the prior of each effect.

In a month a loan may first default, then end in a VT, then fall further behind, and then pay up.
Each chance is that of the move given none of those before it. The priors' spreads are on the
log-odds scale, and docs/forecast.md says how they were chosen.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg

from lossbook.core.blocks import blocks
from lossbook.core.memory import release_unused
from lossbook.core.threads import in_threads
from lossbook.forecast import _cells
from lossbook.forecast._hazard import Term, process, walk
from lossbook.forecast._history import ENTRY_MONTHS, Months
from lossbook.forecast._states import (
    BEHIND,
    DEFAULT,
    EXITS,
    RECENTLY_BEHIND,
    SETTLED,
    VT,
    Floats,
    Ints,
    overdue_in,
    state_behind,
)

OLDEST, HALVES, VINTAGES, VINTAGE_MONTHS = 360, 36, 40, 6
RISKS = np.linspace(-4, 4, 41)
# The log of the balance ÷ the collateral's value. One more class is for an unknown value.
GAPS = np.linspace(-2, 1, 31)
ENDINGS = (
    *("running", "3 months left", "2 months left", "1 month left"),
    *("last instalment", "last instalment and balloon"),
    *("a month past the end", "further past the end", "past the end with a balloon"),
)
LAST, LAST_BALLOON, MONTH_PAST, FURTHER_PAST, PAST_BALLOON = range(4, 9)
CYCLE_MONTHS = 24
SHOCK_PERSISTENCE = 0.6
_AGE_KNOTS = np.r_[0:6, 6:12:2, 12:24:3, 24:48:6, 48, 60, 72, 96, 120, 180, OLDEST]
_CHUNK, _CHUNKS_HELD = 1 << 21, 6


@dataclass(frozen=True)
class Move:
    score: str  # the event whose drivers it takes
    clocks: tuple[str, ...]
    level: float  # the prior log-odds
    slope: float = 1.0  # the prior effect of the score
    behind: bool = False
    by_gap: tuple[float, float] = (0.0, 0.0)  # the prior mean and spread of its slope on the gap


_USUAL = ("state", "risk", "age", "month", "entry", "ending")
MOVES = {
    "default": Move("default", (*_USUAL, "vintage"), -6),
    "miss": Move("default", (*_USUAL, "vintage"), -4, 0.7),
    "settle": Move("settled", (*_USUAL, "progress", "equity"), -4.5, by_gap=(0, 0.3)),
    "mature": Move("settled", ("ending",), 4),
    "vt": Move(
        "vt",
        ("state", "risk", "month", "ending", "halves", "maturity", "progress", "equity"),
        -6,
        by_gap=(1.5, 2.5),
    ),
    "default_when_behind": Move("default", _USUAL, -4, 0.2, behind=True),
    "roll": Move("default", _USUAL, -0.5, 0.2, behind=True),
    "catch_up": Move("default", ("state", "risk", "month", "ending"), 0.5, -0.1, behind=True),
}
# The moves by which a loan that is up to date gets into trouble.
FIRST_TROUBLE = ("default", "miss")
_COMMON = (*FIRST_TROUBLE, "settle", "vt")


def trials(months: Months) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """For each move, the months that were open to it, and where among all months it happened."""
    state, outcome, ended = months.state, months.outcome, months.left <= 0
    behind, default, vt = state >= BEHIND, outcome == DEFAULT, outcome == VT
    change, settled = overdue_in(outcome) - overdue_in(state), outcome == SETTLED
    worse = change > 0
    staying = ~default & ~vt
    yield "default", ~behind, default
    yield "miss", ~behind & staying, worse
    yield "settle", ~behind & staying & ~worse & ~ended, settled
    yield "mature", ~behind & staying & ~worse & ended, settled
    yield "vt", ~default, vt
    yield "default_when_behind", behind, default
    yield "roll", behind & staying, worse
    yield "catch_up", behind & staying & ~worse, change < 0


def contract_clocks(
    age: Ints, left: Ints, age_today: Ints, balloon: np.ndarray, halves: Ints
) -> dict[str, Ints]:
    """Where a month stands in the contract. The arguments broadcast."""
    plain = [0, 1, 2, 3, LAST, MONTH_PAST, FURTHER_PAST]
    endings = np.array([*plain, 0, 1, 2, 3, LAST_BALLOON, PAST_BALLOON, PAST_BALLOON], np.int8)
    place = np.clip(4 - left, 0, len(plain) - 1) + np.int8(len(plain)) * balloon
    return {
        "age": np.clip(age, 0, OLDEST),
        "vintage": np.clip(age_today // VINTAGE_MONTHS, 0, VINTAGES - 1),
        "ending": endings.take(place),
        "progress": np.clip(20 * age // np.maximum(age + left, 1), 0, 20),
        "maturity": np.clip(left, 0, 2 * HALVES),
        "halves": np.clip(age - halves, -HALVES, HALVES) + HALVES,
    }


def history_clocks(months: Months, loans: Mapping[str, np.ndarray], span: range) -> dict[str, Ints]:
    """Every clock but the risk class. `span` is the calendar, whose last month is today."""
    age_today = months.age + (span[-1] - months.month)
    terms = (loans[name].take(months.loan) for name in ("balloon", "halves"))
    clocks = contract_clocks(months.age, months.left, age_today, *terms)
    clocks["equity"] = months.equity
    return clocks | {"state": months.state, "entry": months.entry, "month": months.month - span[0]}


def risk_class(score: Floats) -> Ints:
    return np.rint(np.interp(score, RISKS, np.arange(len(RISKS)))).astype(np.int8)


def equity_class(gap: Floats) -> Ints:
    place = np.rint((gap - GAPS[0]) / (GAPS[1] - GAPS[0])).clip(0, len(GAPS) - 1)
    return np.where(np.isnan(gap), len(GAPS), place).astype(np.int8)


def seasons(months: Ints) -> Floats:
    return np.column_stack([wave(2 * np.pi * months / 12) for wave in (np.sin, np.cos)])


def priors(
    states: int, months: int, deepest: int, fallen: Floats | None
) -> dict[str, dict[str, Term]]:
    """Each move's terms. With `deepest` instalments overdue, to miss one more is to default.

    `fallen` is the recent fall in collateral prices in each month, or None without collateral.
    """
    lags, ends, entry = np.arange(months), np.arange(len(ENDINGS)), np.arange(ENTRY_MONTHS + 1)
    overdue = overdue_in(np.arange(states))
    steady = (overdue > 0) & (np.arange(states) != state_behind(overdue))
    by_depth = overdue[:, None] == np.unique(overdue)[1:]
    own_state = np.column_stack(
        [
            0.3 * np.eye(states, BEHIND),
            0.6 * by_depth,
            0.2 * by_depth * steady[:, None],
            0.3 * steady,
        ]
    )
    own_ending = np.diag(np.select([ends == 0, ends < LAST], [0, 0.3], 0.4))
    balloon = np.isin(ends, (LAST_BALLOON, PAST_BALLOON))
    # A pool admits only loans that are up to date. That bars default for two or three months, and
    # leaves the pool better than its age for a year or two.
    brief, lasting = ((entry > 0) * np.exp((1 - entry) / fade) for fade in (3, 12))
    entering = [2 * (entry == 1), 2 * (entry == 2), entry == 3, 0.7 * brief, 0.7 * lasting]
    # Matérn's smooth process: unlike an AR(1), it has a direction as well as a level.
    cycle = process((1 + lags / CYCLE_MONTHS) * np.exp(-lags / CYCLE_MONTHS))
    shocks = linalg.cholesky(linalg.toeplitz(SHOCK_PERSISTENCE**lags), lower=True)
    vintages = process(0.5 ** (np.arange(VINTAGES) * VINTAGE_MONTHS / 24))
    progress = walk(np.linspace(0, 1, 11), np.linspace(0, 1, 21))
    found = {}
    for name, move in MOVES.items():
        level, size = np.full(states, float(move.level)), 0.5 if move.behind else 1.0
        level[overdue >= deepest] = {"default_when_behind": 0.0, "roll": -6.0}.get(name, move.level)
        ending = np.column_stack([own_ending, balloon * (0.4 if move.behind else 1.5)])
        selected = -0.4 * lasting * (name in FIRST_TROUBLE)
        terms = {
            "state": Term("state", np.column_stack([np.ones(states), own_state]), 3.0, level),
            "risk": Term("risk", RISKS[:, None], 0.3, move.slope * RISKS),
            "age": Term("age", _age_basis(), 0.15 * size, widest=0.3 * size),
            "vintage": Term("vintage", vintages, 0.3, widest=0.6),
            "calendar": Term("month", cycle, 1.0 * size, widest=0.8 * size),
            "season": Term("month", seasons(lags), 0.06, widest=0.2),
            "shock": Term("month", shocks, 0.08, widest=2.0, heavy_tailed=True),
            "entry": Term("entry", np.column_stack(entering), size, selected),
            "ending": Term("ending", ending, 1.0),
            "progress": Term("progress", progress, 1.0, widest=3.0),
            "halves": Term("halves", _halves_basis(), 1.0, widest=5.0),
            "maturity": Term("maturity", _maturity_basis(), 1.0, widest=5.0),
        }
        if fallen is not None and "equity" in move.clocks:
            terms["equity"] = _equity_term(*move.by_gap)
            # Those long in negative equity have shown that they stay. Those newly in it have not.
            terms["prices"] = Term("month", fallen[:, None], move.by_gap[1])
        found[name] = {label: term for label, term in terms.items() if term.clock in move.clocks}
    basis = np.column_stack([np.ones(len(ends)), 0.5 * np.eye(len(ends))])
    return found | {"mature": {"ending": Term("ending", basis, 3.0, MOVES["mature"].level)}}


def _age_basis() -> Floats:
    """Rates can change sharply in the first months, and then ever more slowly. It is 0 at 12."""
    basis = walk(np.log(_AGE_KNOTS + 1.0), np.log(np.arange(OLDEST + 1) + 1.0))
    basis = basis * np.where(_AGE_KNOTS[:-1] < 6, 8.0, 1.0)
    return basis - basis[12]


def _equity_term(slope: float, spread: float) -> Term:
    """A line that may bend, and so carries on into a fall in prices that the history lacks."""
    bends = GAPS[8:-3]
    away = np.where(bends < -0.1, bends - GAPS[:, None], GAPS[:, None] - bends).clip(0)
    basis = linalg.block_diag(spread * np.column_stack([GAPS, 0.6 * away]), 1.0)
    return Term("equity", basis, 1.0, np.r_[slope * GAPS, 0])


def _maturity_basis() -> Floats:
    basis = walk(np.r_[0:24, 24:48:3, 48, 60, 2 * HALVES] / 12, np.arange(2 * HALVES + 1) / 12)
    return basis - basis[12]


def _halves_basis() -> Floats:
    knots = np.r_[-HALVES, -24, -18, -12, -9, -6:7, 9, 12, 15, 18, 24, HALVES]
    basis = walk(knots / 12, np.arange(-HALVES, HALVES + 1) / 12)
    return basis - basis[HALVES]


def count_moves(
    months: Months, loans: Mapping[str, np.ndarray], span: range, sizes: Mapping[str, int]
) -> Iterator[tuple[str, pd.DataFrame]]:
    """Each move's `trials` and `events` by its clocks. `loans` has each event's risk class too."""
    shapes = {name: [sizes[clock] for clock in move.clocks] for name, move in MOVES.items()}

    def keys_of(some: Months) -> dict[str, tuple[Ints, Ints]]:
        clocks, found = history_clocks(some, loans, span), {}
        risks = {event: loans[event].take(some.loan) for event in EXITS}
        for name, open_, event in trials(some):
            # Few months are open to some moves, so those are picked out first.
            rows = np.flatnonzero(open_) if name not in _COMMON else slice(None)
            clocks["risk"] = risks[MOVES[name].score]
            keys = _cells.flat_index([clocks[c][rows] for c in MOVES[name].clocks], shapes[name])
            found[name] = keys[open_[rows]], keys[(open_ & event)[rows]]
        return found

    def count(rows: slice) -> dict[str, list[tuple[Ints, Ints]]]:
        chunk = months[rows]
        parts = [keys_of(chunk[block]) for block in blocks(len(chunk))]
        return {
            name: [
                _cells.distinct(np.concatenate(keys))
                for keys in zip(*(part.pop(name) for part in parts), strict=True)
            ]
            for name in MOVES
        }

    def merged(name: str) -> list[tuple[Ints, Ints]]:
        return list(map(_cells.merged, zip(*(chunk.pop(name) for chunk in chunks), strict=True)))

    chunks: list[dict[str, list[tuple[Ints, Ints]]]] = []
    for chunk in in_threads(count, blocks(len(months), _CHUNK)):
        chunks.append(chunk)
        if len(chunks) > _CHUNKS_HELD:  # Most cells recur from one chunk to the next.
            chunks = [{name: merged(name) for name in MOVES}]
            release_unused()
    for name, move in MOVES.items():
        yield name, _table(move, shapes[name], *merged(name))


def _table(
    move: Move, shape: list[int], tried: tuple[Ints, Ints], happened: tuple[Ints, Ints]
) -> pd.DataFrame:
    (keys, count), events = tried, np.zeros_like(tried[1])
    events[np.searchsorted(keys, happened[0])] = happened[1]
    clocks = dict(zip(move.clocks, _cells.levels(keys, shape), strict=True))
    return pd.DataFrame({"trials": count, "events": events} | clocks, copy=False)


def destinations(months: Months, states: int) -> dict[str, Floats]:
    """Where a loan goes when it worsens, pays up or does neither: (from, to), with settled last."""
    valid = (months.outcome >= 0) | ((months.outcome == SETTLED) & (months.left > 0))
    to = np.where(months.outcome == SETTLED, np.int8(states), months.outcome)[valid]
    counts = _cells.counts([months.state[valid], to], [states, states + 1])
    now, then = np.indices(counts.shape)
    behind, settled = now >= BEHIND, then == states
    worse = (overdue_in(then) > overdue_in(now)) & ~settled
    better = np.where(behind, (overdue_in(then) < overdue_in(now)) | settled, settled)
    usual = {
        "worse": (worse, np.minimum(state_behind(overdue_in(now) + 1), states - 1)),
        "better": (better, np.where(behind, RECENTLY_BEHIND, states)),
        "same": (~worse & ~better, now),
    }
    found = {}
    for name, (allowed, likeliest) in usual.items():
        shares = counts * allowed + (then == likeliest)
        found[name] = shares / shares.sum(axis=1, keepdims=True)
    return found
