"""What is known of a loan today goes on mattering after its state has changed.

A chain of states forgets the path that led to them, and a behaviour score cannot be projected. So
today's state and score each shift the odds of later moves, by what they did in the past.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain

import numpy as np
import pandas as pd
from scipy import linalg, special

from lossbook.core.blocks import blocks
from lossbook.core.regression import Newton, maximise
from lossbook.core.threads import in_threads
from lossbook.forecast._cells import flat_index
from lossbook.forecast._history import Months
from lossbook.forecast._moves import MOVES, trials
from lossbook.forecast._states import CLEAN, Floats, Ints

# The shifts are measured this many months ahead, and are gone by the last.
AHEAD = (1, 2, 3, 5, 8, 12, 24)
# Prior spreads: of a state's shift, and of the score's level and slope.
_STATE_SPREAD, _SPREADS = 0.2, np.array([0.2, 0.5])
_MOST_MONTHS = 60_000
_KINDS = _MOVED, _TROUBLED, _CLEAN = 1, 2, 3
_LEAST_SPREAD = 1e-6  # Less than this share of the scores' range is rounding.
_NO_SHIFTS = pd.DataFrame(
    {"move": [""], "months_ahead": 0, "state": "", "effect": 0.0, "level": 0.0, "slope": 0.0}
)[:0]


def standardise(parts: Sequence[Months], risk: Floats) -> None:
    """Each score becomes what it adds to month, state and drivers, in standard deviations."""
    first = min(int(part.month.min(initial=np.iinfo(np.int16).max)) for part in parts)
    sizes = [
        max(int(part.month.max(initial=first)) for part in parts) - first + 1,
        max(int(part.state.max(initial=0)) for part in parts) + 1,
    ]
    scores = (part.behaviour[block] for part in parts for block in blocks(len(part)))
    centre = next(float(x[0]) for some in scores if len(x := some[np.isfinite(some)]))

    def scored(part: Months) -> Iterator[tuple[Ints, Ints, Floats]]:
        """The rows with a score, their month and state as one number, and their score and risk."""
        for block in blocks(len(part)):
            rows = block.start + np.flatnonzero(np.isfinite(part.behaviour[block]))
            cell = flat_index([part.month[rows] - first, part.state[rows]], sizes)
            values = np.array([part.behaviour[rows], risk[part.loan[rows]]], float)
            values[0] -= centre
            yield rows, cell, values

    totals, products = np.zeros((3, sizes[0] * sizes[1])), np.zeros((2, 2))
    for _, cell, values in chain(*map(scored, parts)):
        totals += [np.bincount(cell, weights, totals.shape[1]) for weights in (None, *values)]
        products += values @ values.T
    count, sums, means = totals[0].reshape(sizes), totals[1:], np.zeros((2, *sizes))
    for axis in (1, 0):  # The month's mean is taken out, and then the state's.
        rest = (sums.reshape(means.shape) - count * means).sum(axis + 1, keepdims=True)
        means += rest / np.maximum(count.sum(axis, keepdims=True), 1)
    means = means.reshape(sums.shape)
    products += (totals[0] * means - sums) @ means.T - means @ sums.T
    slope = products[0, 1] / max(products[1, 1], 1e-9)
    spread = np.sqrt(max(products[0, 0] - slope * products[0, 1], 0) / count.sum())
    usual = means[0] - slope * means[1]
    for part in parts:
        part.behaviour[np.isinf(part.behaviour)] = np.nan
        for rows, cell, values in scored(part):
            added = values[0] - slope * values[1] - usual[cell]
            part.behaviour[rows] = np.clip(
                added / max(spread, _LEAST_SPREAD * np.abs(usual).max(), 1e-9), -4, 4
            )


def measure_shifts(
    months: Months, states: Sequence[str], log_odds: Callable[[str, Months], Floats]
) -> pd.DataFrame:
    """For each move, `months_ahead` and today's `state`: what that state adds to the log-odds
    (`effect`), and what having a behaviour score does (`level` and `slope`)."""

    def measure(move: tuple[str, np.ndarray]) -> Iterable[pd.DataFrame]:
        name, kind = move
        # Even samples of each kind of month stand for them all, so that rare kinds are kept whole.
        rows, every = zip(*(_even_sample(kind == each) for each in _KINDS), strict=True)
        if not len(rows[0]):
            return []
        sample, weight = np.concatenate(rows), np.repeat(every, list(map(len, rows))).astype(float)
        hit, offset, parts = kind[sample] == _MOVED, log_odds(name, months[sample]), []
        for ahead in AHEAD:
            then = np.maximum(sample - ahead + 1, 0)
            seen = (months.loan[then] == months.loan[sample]) & (ahead < AHEAD[-1])
            seen &= months.month[then] == months.month[sample] - ahead + 1
            start, own = months.state[then[seen]], (hit[seen], offset[seen], weight[seen])
            effect = _by_state(start, len(states), *own) * (ahead > 1)
            known = np.isfinite(scores := months.behaviour[then[seen]])
            shifted = (scores, own[0], own[1] + effect[start], own[2])
            level, slope = _regress(*(each[known] for each in shifted))
            columns = {"move": name, "months_ahead": ahead, "state": states, "effect": effect}
            parts.append(pd.DataFrame(columns | {"level": level, "slope": slope}))
        return parts

    parts = list(chain(*in_threads(measure, _kinds(months).items())))
    return pd.concat(parts or [_NO_SHIFTS], ignore_index=True)


def _kinds(months: Months) -> dict[str, np.ndarray]:
    """For each move that leads to default, each month's kind, or 0 if it was not open to it."""
    names = [name for name, move in MOVES.items() if move.score == "default"]
    found = {name: np.empty(len(months), np.int8) for name in names}
    for block in blocks(len(months)):
        stayed = np.where(months.state[block] == CLEAN, np.int8(_CLEAN), np.int8(_TROUBLED))
        for name, open_, event in trials(months[block]):
            if name in found:
                found[name][block] = open_ * np.where(event, np.int8(_MOVED), stayed)
    return found


def _even_sample(marked: np.ndarray) -> tuple[Ints, int]:
    """Every so many of the marked rows, and how many."""
    every, seen, parts = -(-np.count_nonzero(marked) // _MOST_MONTHS) or 1, 0, []
    for block in blocks(len(marked)):
        rows = np.flatnonzero(marked[block])
        parts.append(block.start + rows[-seen % every :: every])
        seen += len(rows)
    return np.concatenate(parts), int(every)


def _by_state(start: Ints, states: int, hit: np.ndarray, offset: Floats, weight: Floats) -> Floats:
    def newton(effect: Floats) -> Newton:
        chance = special.expit(offset + effect[start])
        gradient = np.bincount(start, weight * (hit - chance), states) - effect / _STATE_SPREAD**2
        information = np.bincount(start, weight * chance * (1 - chance), states) + _STATE_SPREAD**-2
        return Newton(
            gradient / information, bool(gradient**2 @ (1 / information) < 0.1), information
        )

    effect, here = maximise(newton, np.zeros(states), longest_step=0.5)
    return effect + here.step


def _regress(score: Floats, hit: np.ndarray, offset: Floats, weight: Floats) -> Floats:
    x = np.column_stack([np.ones(len(score)), score])

    def newton(beta: Floats) -> Newton:
        eta = offset + x @ beta
        chance = special.expit(eta)
        gradient = (weight * (hit - chance)) @ x - beta / _SPREADS**2
        information = (x.T * weight * chance * (1 - chance)) @ x + np.diag(_SPREADS**-2)
        step = linalg.solve(information, gradient)
        return Newton(step, bool(step @ gradient < 1e-3), information)

    beta, here = maximise(newton, np.zeros(2), longest_step=0.5)
    return beta + here.step
