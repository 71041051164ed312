"""A monthly chance whose log-odds are a sum of terms, each shrunk by a normal prior.

Every term is a look-up table. Its prior makes neighbouring levels alike, so that thin levels lean
on their neighbours and unseen ones carry on from the last that was seen. How far a term may vary
is itself estimated from the marginal likelihood, so a steady book gets a steady forecast.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import linalg, sparse, special

from lossbook.core.regression import Newton, maximise
from lossbook.forecast._states import Floats, Ints

_MULTIPLES = np.geomspace(0.002, 1, 50)
_ROUNDS = 4
_TAIL_FREEDOM = 2


@dataclass(frozen=True)
class Term:
    """The effect at each level is `mean + basis @ u`, where `u` is independent and normal."""

    clock: str
    basis: Floats
    spread: float
    mean: Floats | float = 0.0
    widest: float | None = None
    """If given, the spread is estimated, and is at most this."""
    heavy_tailed: bool = False


@dataclass(frozen=True)
class Effect:
    values: Floats
    errors: Floats
    spread: float


def walk(knots: Floats, levels: Floats) -> Floats:
    """The basis of a random walk along `levels` that is straight between the knots."""
    steps = np.diff(knots)
    return np.clip((levels[:, None] - knots[:-1]) / steps, 0, 1) * np.sqrt(steps)


def process(correlation: Floats) -> Floats:
    """The basis of a process with this correlation by lag, less the directions that add nothing."""
    sizes, directions = linalg.eigh(linalg.toeplitz(correlation))
    kept = sizes > 1e-5 * sizes[-1]
    return directions[:, kept] * np.sqrt(sizes[kept])


def count_cells(
    clocks: Mapping[str, Ints], sizes: Mapping[str, int], event: np.ndarray
) -> pd.DataFrame:
    """`trials` and `events` for each combination of the clocks that occurs, under its `key`."""
    key = np.ravel_multi_index(list(clocks.values()), [sizes[name] for name in clocks])
    cell, keys = pd.factorize(key)
    events = np.bincount(cell[event], minlength=len(keys))
    return pd.DataFrame({"key": keys, "trials": np.bincount(cell), "events": events})


def fit_hazard(
    terms: Mapping[str, Term], clocks: Mapping[str, Ints], trials: Floats, events: Floats
) -> dict[str, Effect]:
    """Each term's effects at the posterior mode. The first term holds the level."""
    sizes = {term.clock: len(term.basis) for term in terms.values()}
    starts = dict(zip(sizes, np.cumsum([0, *sizes.values()]), strict=False))
    places = np.column_stack([starts[name] + clocks[name] for name in sizes]).astype(np.int32)
    rows = np.arange(0, places.size + 1, len(sizes))
    shape = (len(trials), sum(sizes.values()))
    design = sparse.csr_array((np.ones(places.size), places.ravel(), rows), shape)
    across = design.T.tocsr()

    block = np.repeat(np.arange(len(terms)), [term.basis.shape[1] for term in terms.values()])
    basis, mean = np.zeros((shape[1], len(block))), np.zeros(shape[1])
    for number, term in enumerate(terms.values()):
        levels = slice(starts[term.clock], starts[term.clock] + len(term.basis))
        basis[levels, block == number] = term.basis
        mean[levels] += term.mean
    stated = np.array([term.spread for term in terms.values()])
    variance = stated[block] ** 2
    stretch = np.ones(len(block))

    def newton(u: Floats) -> Newton:
        eta = design @ (mean + basis @ u)
        chance, precision = special.expit(eta), 1 / variance
        crossed = _cross_totals(clocks, sizes, trials * chance * (1 - chance))
        information = basis.T @ (crossed @ basis)
        score = basis.T @ (across @ (events - trials * chance)) - precision * u
        step = linalg.solve(information + np.diag(precision), score, assume_a="pos")
        value = events @ eta - trials @ np.logaddexp(0, eta) - precision @ u**2 / 2
        return Newton(step, bool(step @ score < 1e-3), information, value)

    u = _start(next(iter(terms.values())), clocks, trials, events, design @ mean, len(block))
    u, here = maximise(newton, u)
    pull = here.curvature @ (u + here.step) + (u + here.step) / variance
    spreads = stated.copy()
    for number, term in [*enumerate(terms.values())] * _ROUNDS:
        if term.widest is None:
            continue
        own, covariance = block == number, linalg.inv(here.curvature + np.diag(1 / variance))
        unit = np.sqrt(stretch[own])
        found = covariance[np.ix_(own, own)] / np.outer(unit, unit), covariance[own] @ pull / unit
        if term.heavy_tailed:
            squares = (found[1] ** 2 + found[0].diagonal()) * stretch[own] / spreads[number] ** 2
            stretch[own] = np.maximum((_TAIL_FREEDOM + squares) / (_TAIL_FREEDOM + 1), 1)
        spreads[number] = _spread(*found, spreads[number] ** 2, term.spread, term.widest)
        variance = spreads[block] ** 2 * stretch
    u, here = maximise(newton, u)
    u = u + here.step
    covariance = linalg.inv(here.curvature + np.diag(1 / variance))
    effects = {}
    for number, (name, term) in enumerate(terms.items()):
        own = block == number
        errors = np.sqrt(np.sum(term.basis @ covariance[np.ix_(own, own)] * term.basis, axis=1))
        values = term.mean + term.basis @ u[own]
        effects[name] = Effect(values, errors, float(spreads[number]))
    return effects


def _cross_totals(clocks: Mapping[str, Ints], sizes: Mapping[str, int], weights: Floats) -> Floats:
    """`design.T @ diag(weights) @ design`, tallied for each pair of clocks, which is faster."""
    ends = dict(zip(sizes, np.cumsum(list(sizes.values())), strict=True))
    place = {name: slice(end - sizes[name], end) for name, end in ends.items()}
    totals = np.zeros((sum(sizes.values()),) * 2)
    for one, other in combinations(sizes, 2):
        pair = clocks[one].astype(np.intp) * sizes[other] + clocks[other]
        tally = np.bincount(pair, weights, sizes[one] * sizes[other])
        totals[place[one], place[other]] = tally.reshape(sizes[one], sizes[other])
    own = [np.bincount(clocks[name], weights, size) for name, size in sizes.items()]
    return totals + totals.T + np.diag(np.concatenate(own))


def _spread(covariance: Floats, u: Floats, variance: float, stated: float, widest: float) -> float:
    """The posterior mean of a term's spread, under an exponential prior with the stated mean.

    `u` and `covariance` are the term's posterior when its spread squared is `variance`.
    """
    widths, directions = linalg.eigh(covariance)
    information, score = np.maximum(1 / widths - 1 / variance, 0), directions.T @ u / widths
    spreads = widest * _MULTIPLES
    tried = spreads[:, None] ** 2
    fit = score**2 / (information + 1 / tried) - np.log1p(information * tried)
    weights = special.softmax(fit.sum(axis=1) / 2 + np.log(spreads) - spreads / stated)
    return float(weights @ spreads)


def _start(
    level: Term,
    clocks: Mapping[str, Ints],
    trials: Floats,
    events: Floats,
    offset: Floats,
    size: int,
) -> Floats:
    """Parameters at which the first term alone about meets the counts."""

    def by_level(values: Floats) -> Floats:
        return np.bincount(clocks[level.clock], values, len(level.basis)).astype(float)

    seen, tried = by_level(events), by_level(trials)
    expected = by_level(trials * special.expit(offset))
    gap = special.logit((seen + 0.5) / (tried + 1)) - special.logit((expected + 0.5) / (tried + 1))
    start = np.linalg.lstsq(level.basis, gap)[0]
    return np.pad(start, (0, size - len(start)))
