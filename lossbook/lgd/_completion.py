"""Completes open workouts from the recovery curve.

A workout moves through a few states, month by month since default. Each month's recoveries and
moves are measured on the workouts followed through that month, open or closed, and chained
backwards. This is the Aalen-Johansen estimate with money attached, so censoring does not bias it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lossbook.core.regression import Floats

Ints = NDArray[np.int64]

IN_DEFAULT, PAYING, WRITTEN_OFF, SOLD, WATCHED, CLOSED = range(6)
STATES = ("not paying", "paying", "written off", "vehicle sold", "cured, may re-default")
_OPEN, _ON_BOOK, _OFF_BOOK = len(STATES), [IN_DEFAULT, PAYING], [WRITTEN_OFF, SOLD]
# A default reason's own experience weighs as much as the book's once it has this many workouts.
CREDIBILITY = 10
# Money after write-off is lumpy, and the oldest months hold few workouts. So that one lump sum
# cannot set the rate for all, a month with less than this many typical debts is filled up with
# debts that pay nothing.
MIN_DEBTS = 10
# Any other state is filled up to this many workouts from nearby months, whose weight halves with
# each `HALF_LIFE` months between.
FULL_CELL, HALF_LIFE, FURTHEST = 20, 3, 12


@dataclass(frozen=True)
class Paths:
    """Workouts by month since default. Matrices are (months, workouts), in present value."""

    exposure: Floats
    recovered: Floats
    cost: Floats
    state: NDArray[np.int8]
    observed: Ints
    """The last month in which each workout was seen."""
    cured: NDArray[np.bool_]
    """Whether it stands cured."""
    group: Ints
    calibrate: NDArray[np.bool_]


@dataclass(frozen=True)
class Outlook:
    """What is still to come. Arrays are (months, groups, states)."""

    recovery: Floats
    """As a share of what is outstanding."""
    cost: Floats
    """As an amount of money for each workout."""
    cure: Floats
    workouts: Floats
    """How many were seen in that state."""


def _blend(total: Floats, base: Floats, cases: Floats, empty: Floats | float) -> Floats:
    """Each group's `total / base`, drawn towards the book's. Shapes are (groups, states, k)."""
    book_base = base.sum(axis=0)
    book = np.where(book_base > 0, total.sum(axis=0) / np.maximum(book_base, 1e-300), empty)
    own = np.where(base > 0, total / np.maximum(base, 1e-300), book)
    trust = cases / (cases + CREDIBILITY)
    return trust * own + (1 - trust) * book


def outlook(paths: Paths) -> Outlook:
    """Expected further recovery, cost and cure, from each month, group and state."""
    groups = int(paths.group.max(initial=0)) + 1
    owed = np.maximum(paths.exposure - np.cumsum(paths.recovered, axis=0), 0)
    steps = [_step(paths, owed, t, groups) for t in range(len(paths.state) - 1)]
    none = np.zeros((groups, _OPEN))
    seen = np.array([*(step.cases for step in steps), none])
    typical = np.zeros(_OPEN)
    for state in _OFF_BOOK:
        debts = (paths.state == state) & paths.calibrate
        typical[state] = owed.sum(where=debts) / max(debts.sum(), 1)
    needed = MIN_DEBTS * typical
    # Past the data nothing more is assumed to happen, so a cure stands.
    stands = none + (np.arange(_OPEN) == WATCHED)
    counts = seen.sum(axis=1)
    trust = np.minimum(counts / FULL_CELL, 1)
    trust[:, _OFF_BOOK] = 1

    def chained(rates: list[tuple[Floats, Floats]], last: Floats, parents: Floats | None) -> Floats:
        result = np.empty(seen.shape)
        for t in reversed(range(len(seen))):
            result[t] = last
            if t < len(steps):
                (now, onward), held = rates[t], steps[t].owed
                real = np.divide(held, needed, out=np.ones(_OPEN), where=held < needed)
                measured = now + np.einsum("gij,gj->gi", onward, result[t + 1])
                result[t] = real * measured + (1 - real) * result[t + 1]
            if parents is not None:
                result[t] = trust[t] * result[t] + (1 - trust[t]) * parents[t]
        return result

    def estimate(name: str, last: Floats) -> Floats:
        rates = [getattr(step, name) for step in steps]
        return chained(rates, last, _parents(chained(rates, last, None), counts, last))

    recovery, cost = estimate("recovery", stands), estimate("cost", none)
    return Outlook(np.clip(recovery, 0, None), cost, np.clip(estimate("cure", stands), 0, 1), seen)


class _Step(NamedTuple):
    """One month. Each pair is what that month brings, and what it carries into each next state."""

    cases: Floats
    owed: Floats
    recovery: tuple[Floats, Floats]
    cost: tuple[Floats, Floats]
    cure: tuple[Floats, Floats]


def _step(paths: Paths, owed: Floats, t: int, groups: int) -> _Step:
    def add(index: Ints, weights: Floats | None = None, width: int = 1) -> Floats:
        sums = np.bincount(index, weights, groups * _OPEN * width)
        return sums.astype(float).reshape(groups, _OPEN, width)

    rows = np.flatnonzero(paths.calibrate & (paths.observed > t) & (paths.state[t] != CLOSED))
    cell, after = paths.group[rows] * _OPEN + paths.state[t, rows], paths.state[t + 1, rows]
    move, stay = cell * (_OPEN + 1) + after, np.eye(_OPEN)
    cases, before = add(cell), add(cell, owed[t, rows])
    moves = _blend(add(move, None, _OPEN + 1)[..., :_OPEN], cases, cases, stay)
    carried = _blend(add(move, owed[t + 1, rows], _OPEN + 1)[..., :_OPEN], before, cases, stay)

    def rate(values: Floats, base: Floats) -> Floats:
        return _blend(add(cell, values), base, cases, 0)[..., 0]

    return _Step(
        cases[..., 0],
        before.sum(axis=0)[:, 0],
        (rate(paths.recovered[t + 1, rows], before), carried),
        (rate(paths.cost[t + 1, rows], cases), moves),
        (rate(((after == CLOSED) & paths.cured[rows]).astype(float), cases), moves),
    )


def _parents(values: Floats, counts: Floats, last: Floats) -> Floats:
    """What a thin cell leans on: the months around, with paying and not paying taken together.

    Far from any month with workouts, that fades to `last`.
    """
    months = np.arange(len(counts))
    apart = np.abs(months[:, None] - months)
    near = 0.5 ** (apart / HALF_LIFE) * (apart <= FURTHEST)
    weight = near @ counts
    total = np.einsum("tu,us,ugs->tgs", near, counts, values - last)
    for sums in (weight, total):
        sums[..., _ON_BOOK] = sums[..., _ON_BOOK].sum(axis=-1, keepdims=True)
    floor = np.clip(weight.max(axis=0) / FULL_CELL, 1e-9, FULL_CELL)
    return last + total / np.maximum(weight, floor)[:, None]


def still_to_come(paths: Paths, ahead: Outlook) -> tuple[Floats, Floats, Floats]:
    """Each workout's further recovery share and cost, and its chance of ending cured."""
    state = paths.state[paths.observed, np.arange(len(paths.observed))]
    is_open = state != CLOSED
    at = (paths.observed, paths.group, np.where(is_open, state, 0))
    return (
        ahead.recovery[at] * is_open,
        ahead.cost[at] * is_open,
        np.where(is_open, ahead.cure[at], paths.cured),
    )


def outlook_table(ahead: Outlook, reasons: list[str]) -> pd.DataFrame:
    """The outlook as rows, for the cells that hold any workout."""
    month, group, state = at = np.nonzero(ahead.workouts)
    table = pd.DataFrame(
        {
            "default_reason": pd.array(np.array(reasons, dtype=object)[group], dtype="string"),
            "state": pd.array(np.array(STATES, dtype=object)[state], dtype="string"),
            "months_in_default": month,
            "workouts": ahead.workouts[at].astype(int),
            "cure_probability": ahead.cure[at],
            "further_recovery": ahead.recovery[at],
            "further_cost": ahead.cost[at],
        }
    )
    return table.sort_values(["default_reason", "state", "months_in_default"], ignore_index=True)


def recovery_curve(paths: Paths, followed: Ints) -> pd.DataFrame:
    """Cumulative net recovery as a share of exposure, by month since default.

    Each month rests on the defaults `followed` that long, closed ones included.
    """
    rows = []
    for t in range(int(followed[paths.calibrate].max(initial=-1)) + 1):
        seen = paths.calibrate & (followed >= t)
        net = (paths.recovered[t, seen] - paths.cost[t, seen]).sum()
        rows.append((t, int(seen.sum()), net / paths.exposure[seen].sum()))
    curve = pd.DataFrame(rows, columns=["months_in_default", "workouts", "net_recovery"])
    return curve.assign(cumulative_recovery=curve["net_recovery"].cumsum())
