"""A monthly chance whose log-odds are a sum of terms, each shrunk by a normal prior.

Every term is a look-up table. Its prior makes neighbouring levels alike, so that thin levels lean
on their neighbours and unseen ones carry on from the last that was seen. How far a term may vary
is itself estimated from the marginal likelihood, so a steady book gets a steady forecast.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
from scipy import linalg, special

from lossbook.core.blocks import blocks
from lossbook.core.compiled import compiled
from lossbook.core.regression import Newton, maximise
from lossbook.core.threads import in_threads
from lossbook.forecast._states import Floats, Ints

_MULTIPLES = np.geomspace(0.002, 1, 50)
_ROUNDS = 4
_TAIL_FREEDOM = 2
_CELLS_AT_ONCE = 200_000
_SAMPLED_CELLS = 60_000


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


def fit_hazard(
    terms: Mapping[str, Term], clocks: Mapping[str, Ints], trials: Floats, events: Floats
) -> dict[str, Effect]:
    """Each term's effects at the posterior mode. The first term holds the level."""
    sizes = {term.clock: len(term.basis) for term in terms.values()}
    starts = dict(zip(sizes, np.cumsum([0, *sizes.values()]), strict=False))
    places = np.empty((len(trials), len(sizes)), np.uint16)
    for rows in blocks(len(trials)):
        for column, name in enumerate(sizes):
            places[rows, column] = clocks[name][rows] + starts[name]
    trials, events = (np.require(counts, None, ["C", "W"]) for counts in (trials, events))
    cells = places, trials, events

    block = np.repeat(np.arange(len(terms)), [term.basis.shape[1] for term in terms.values()])
    basis, mean = np.zeros((sum(sizes.values()), len(block))), np.zeros(sum(sizes.values()))
    for number, term in enumerate(terms.values()):
        levels = slice(starts[term.clock], starts[term.clock] + len(term.basis))
        basis[levels, block == number] = term.basis
        mean[levels] += term.mean
    stated = np.array([term.spread for term in terms.values()])
    variance = stated[block] ** 2
    stretch = np.ones(len(block))

    @lru_cache(1)  # The second fit starts where the first ended.
    def likelihood(at: bytes, sampled: bool) -> tuple[float, Floats, Floats]:
        effects = mean + basis @ np.frombuffer(at)
        value, gaps, crossed = _likelihood(few if sampled else cells, effects)
        return value, basis.T @ gaps, basis.T @ (crossed @ basis)

    def newton(u: Floats, sampled: bool = False) -> Newton:
        value, gradient, information = likelihood(u.tobytes(), sampled)
        precision = 1 / variance
        score = gradient - precision * u
        step = linalg.cho_solve(linalg.cho_factor(information + np.diag(precision)), score)
        value -= precision @ u**2 / 2
        return Newton(step, bool(step @ score < 1e-3), information, value)

    few = _sample(*cells)
    u = _start(next(iter(terms.values())), *few, mean, len(block))
    if len(few[0]) < len(places):  # Most steps are then taken at a fraction of the cost.
        u = maximise(partial(newton, sampled=True), u)[0]
    u, here = maximise(newton, u)
    pull = here.curvature @ (u + here.step) + (u + here.step) / variance
    spreads = stated.copy()
    for number, term in [*enumerate(terms.values())] * _ROUNDS:
        if term.widest is None:
            continue
        own, root = block == number, linalg.cho_factor(here.curvature + np.diag(1 / variance))
        unit, covariance = np.sqrt(stretch[own]), linalg.cho_solve(root, np.eye(len(own))[:, own])
        found = covariance[own] / np.outer(unit, unit), pull @ covariance / unit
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


def _sample(places: Ints, trials: Floats, events: Floats) -> tuple[Ints, Floats, Floats]:
    """The cells that have an event, and an even sample of the rest that stands for them all."""
    if (every := len(places) // _SAMPLED_CELLS) < 4:
        return places, trials, events
    kept = events > 0
    kept[::every] = True
    trials, events = trials[kept], events[kept]
    return places[kept], np.where(events > 0, trials, every * trials), events


def _likelihood(cells: tuple[np.ndarray, ...], effects: Floats) -> tuple[float, Floats, Floats]:
    """The log-likelihood, its gradient and its information, by the effects."""
    places, trials, events = cells

    def part(start: int) -> tuple[float, Floats, Floats]:
        rows = slice(start, start + _CELLS_AT_ONCE)
        gaps, crossed = np.zeros_like(effects), np.zeros(effects.shape * 2)
        value = _tally(places[rows], trials[rows], events[rows], effects, gaps, crossed)
        return value, gaps, crossed

    starts = range(0, max(len(places), 1), _CELLS_AT_ONCE)
    parts = in_threads(part, starts) if len(starts) > 1 else map(part, starts)
    value, gaps, crossed = next(parts)
    for more in parts:
        value, gaps, crossed = value + more[0], gaps + more[1], crossed + more[2]
    return value, gaps, crossed + np.triu(crossed, 1).T


@compiled(nogil=True)
def _tally(
    places: Ints, trials: Floats, events: Floats, effects: Floats, gaps: Floats, crossed: Floats
) -> float:
    """The binomial log-likelihood of cells whose log-odds are the sum of `effects[places]`.

    Its gradient is added to `gaps`, and the upper triangle of its information to `crossed`.
    """
    value, clocks = 0.0, places.shape[1]
    for cell in range(len(places)):
        eta = 0.0
        for one in range(clocks):
            eta += effects[places[cell, one]]
        odds = math.exp(-abs(eta))
        chance = (1.0 if eta > 0 else odds) / (1 + odds)
        value += events[cell] * eta - trials[cell] * (max(eta, 0.0) + math.log1p(odds))
        weight = trials[cell] * odds / (1 + odds) ** 2
        for one in range(clocks):
            gaps[places[cell, one]] += events[cell] - trials[cell] * chance
            for other in range(one, clocks):
                crossed[places[cell, one], places[cell, other]] += weight
    return value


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
    level: Term, places: Ints, trials: Floats, events: Floats, mean: Floats, size: int
) -> Floats:
    """Parameters at which the first term alone about meets the counts."""

    def by_level(values: Floats) -> Floats:
        return np.bincount(places[:, 0], values, len(level.basis)).astype(float)

    offset = sum((mean[column] for column in places.T), np.zeros(len(places)))
    seen, tried = by_level(events), by_level(trials)
    expected = by_level(trials * special.expit(offset))
    gap = special.logit((seen + 0.5) / (tried + 1)) - special.logit((expected + 0.5) / (tried + 1))
    start = np.linalg.lstsq(level.basis, gap)[0]
    return np.pad(start, (0, size - len(start)))
