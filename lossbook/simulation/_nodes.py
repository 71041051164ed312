"""Each loan's chances averaged over the economy's paths, which a few weighted nodes stand for.

A bad path takes the loans that a later month would have lost, so the average is not that of each
month alone. For an AR(1) factor this gives the exact expectation. For a book's own cycle it is
solved the other way, for the level at which the average is the loan's forecast.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from lossbook.simulation._dependence import Dependence
from lossbook.simulation._simd import f32, helper, inverse_normal, kernel, normal_tail

_CLUSTERS = 24
_CHECKPOINTS = 8
_BLOCK = 128
_SURE = 1 - 1e-6


class Nodes(NamedTuple):
    """An event's chance at a node is Φ((level + shift) × scale), each by (event, month, node)."""

    weight: np.ndarray  # (node,)
    shift: np.ndarray
    scale: np.ndarray
    fall: np.ndarray  # the mean of the severity's path
    covariance: np.ndarray  # of that with the shift, among the node's scenarios
    transition: np.ndarray  # (to, from) each month, or empty if a node is a whole path


def quadrature(dependence: Dependence, correlation: float, months: int) -> Nodes:
    """Gauss-Hermite nodes for the default factor, and for the rest of the VT factor."""
    phi, vt = dependence.persistence or 0.0, dependence.vt_correlation
    link = dependence.vt_default_correlation
    own, weight, moves = _hermite(max(correlation, vt * link**2, 0.01), phi)
    other, other_weight, other_moves = _hermite(vt, phi)
    factor, rest = (grid.ravel() for grid in np.meshgrid(own, other, indexing="ij"))
    shift = [
        -np.sqrt(correlation / (1 - correlation)) * factor,
        -np.sqrt(vt / (1 - vt)) * (link * factor + np.sqrt(1 - link**2) * rest),
    ]
    fall = [-dependence.lgd_volatility * np.sqrt(dependence.lgd_correlation) * factor, 0 * factor]
    arrays = np.array([shift, np.ones_like(shift), fall, np.zeros_like(shift)], f32)
    shifts, scales, falls, covariances = arrays[:, :, None].repeat(months, axis=2)
    weights, transition = np.kron(weight, other_weight), np.kron(moves, other_moves)
    return Nodes(weights.astype(f32), shifts, scales, falls, covariances, transition.astype(f32))


@cache
def _hermite(correlation: float, persistence: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes, weights and, by Mehler's formula, the AR(1)'s moves between them."""
    count = 8 + int(18 / np.log(2 / correlation - 1)) if correlation else 1
    nodes, basis = linalg.eigh_tridiagonal(np.zeros(count), np.sqrt(np.arange(1.0, count)))
    kept = np.abs(nodes) < 7.5
    nodes, basis, root = nodes[kept], basis[:, kept], basis[0, kept]
    moves = np.einsum("ni,n,nj->ij", basis, persistence ** np.arange(count), basis)
    return nodes, root**2, moves * np.outer(root, 1 / root)


def clusters(
    weight: np.ndarray,
    shifts: dict[int, np.ndarray],
    falls: dict[int, np.ndarray],
    typical: np.ndarray,
) -> tuple[Nodes, list[np.ndarray]]:
    """A node for each group of scenarios in which a typical loan survives alike, and the groups.

    The paths are (month, scenario), by event. `typical` is that loan's hazard by event and month.
    Each node is set so that this loan's chance and mean fall are exactly those of its scenarios.
    """
    months, still = typical.shape[1], np.zeros((typical.shape[1], len(weight)), f32)
    paths = [shifts.get(event, still) for event in range(len(typical))]
    spreads = np.sqrt([1 + path**2 @ weight for path in paths])
    levels = (special.ndtri(typical.clip(1e-6, 0.5)) * spreads).astype(f32)
    hazards = special.ndtr(levels[..., None] + paths)
    in_turn = 1 - hazards.transpose(1, 0, 2).reshape(-1, len(weight))
    left = np.cumprod([still[0] + 1, *in_turn[:-1]], axis=0).reshape(months, -1, len(weight))
    checkpoints = np.unique(np.ceil(months * np.linspace(0, 1, _CHECKPOINTS + 1)[1:] ** 1.5)) - 1
    survival = np.exp(-hazards.cumsum(axis=1)[:, checkpoints.astype(int)])
    groups = _divide(np.vstack(survival).astype(float), weight)
    order, sizes = np.concatenate(groups), [len(rows) for rows in groups]
    starts = np.cumsum([0, *sizes[:-1]])

    def means(shares: np.ndarray, *values: np.ndarray) -> list[np.ndarray]:
        total = np.add.reduceat(shares, starts, axis=1)
        return [np.add.reduceat(each * shares, starts, axis=1) / total for each in values]

    found = np.zeros((4, *typical.shape, len(groups)), f32)
    for event, own in enumerate(zip(paths, hazards, left.swapaxes(0, 1), strict=True)):
        path, hazard, remaining = (each.take(order, axis=1) for each in own)
        shares = weight[order] * remaining + 1e-100
        centre, square, chance = means(shares, path, path**2, hazard)
        chance = chance.clip(1e-30, _SURE)
        spread, x = np.sqrt(1 + square - centre**2), special.ndtri(chance)
        found[:2, event] = x * spread - levels[event, :, None], 1 / spread
        if event in falls:
            fall = falls[event].take(order, axis=1)
            usual, with_path, with_hazard = means(shares, fall, path * fall, hazard * fall)
            link = with_path - centre * usual
            tilt = link * np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi) / spread
            found[2:, event] = (with_hazard - tilt) / chance, link
    weights = np.add.reduceat(weight[order], starts).astype(f32)
    return Nodes._make([weights, *found, np.zeros((0, 0), f32)]), groups


def _divide(features: np.ndarray, weight: np.ndarray) -> list[np.ndarray]:
    """Cut the most varied group of scenarios in two along its longest axis, again and again."""

    def measured(rows: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        gaps = features[:, rows]
        gaps = gaps - np.average(gaps, axis=1, weights=weight[rows], keepdims=True)
        sizes, axes = np.linalg.eigh((gaps * weight[rows]) @ gaps.T)
        side = axes[:, -1] @ gaps > 0
        return sizes[-1] * (0 < side.sum() < len(rows)), rows[side], rows[~side]

    groups = [measured(np.arange(len(weight)))]
    while len(groups) < _CLUSTERS and max(group[0] for group in groups) > 0:
        _, *halves = groups.pop(int(np.argmax([group[0] for group in groups])))
        groups += map(measured, halves)
    return [np.concatenate(halves) for _, *halves in groups]


class Averages(NamedTuple):
    """By (event, month, cohort), but for the last."""

    levels: np.ndarray
    hazards: np.ndarray  # among the loans that are left
    falls: np.ndarray  # the mean of the severity's path, given the event
    masses: np.ndarray  # (cohort, node): how the loans left at the end fall among the nodes


def average(
    nodes: Nodes, hazards: np.ndarray, spreads: np.ndarray, moving: np.ndarray, solve: bool
) -> Averages:
    """Average over the nodes. `hazards` is (event, month, cohort).

    A level is Φ⁻¹(hazard) × the event's `spreads` by month, or with `solve` the one whose mean
    hazard, among the loans that are left, is `hazards`. Only the `moving` events are touched.
    """
    # With like lives side by side, whole blocks have nothing to do in the later months.
    order = np.argsort((hazards[0] > 0).sum(axis=0), kind="stable")
    means = hazards.take(order, axis=2)
    levels, falls = np.full(means.shape, -np.inf, f32), np.zeros(means.shape, f32)
    masses = np.zeros((2, len(nodes.weight), _BLOCK), f32)
    work = np.zeros((7 + len(means), _BLOCK), f32)
    found = Averages(levels, means, falls, np.zeros((len(order), len(nodes.weight)), f32))
    _average(nodes, spreads.astype(f32), moving, solve, found, masses, work)
    back = np.argsort(order)
    return Averages._make([*(each.take(back, axis=2) for each in found[:3]), found.masses[back]])


@helper
def _month(
    nodes: Nodes, event: int, month: int, size: int, last: bool, mass: np.ndarray, work: np.ndarray
) -> None:
    """Sum the chance at each node, its slope and its fall. The `last` time, the loans leave."""
    level, chance, slope, fall, plain, left = work[0], work[1], work[2], work[3], work[4], work[5]
    for i in range(size):
        chance[i] = slope[i] = fall[i] = plain[i] = left[i] = 0
    leaving = f32(last)
    for node in range(len(nodes.weight)):
        shift, scale = nodes.shift[event, month, node], nodes.scale[event, month, node]
        mean, link = nodes.fall[event, month, node], nodes.covariance[event, month, node]
        weight, here = nodes.weight[node], mass[node]
        for i in range(size):
            x = (level[i] + shift) * scale
            tail, density = normal_tail(x)
            hazard, steep = tail if x < f32(0) else f32(1) - tail, here[i] * density * scale
            chance[i] += here[i] * hazard
            slope[i] += steep
            fall[i] += here[i] * hazard * mean + steep * link  # Stein's lemma
            plain[i] += weight * hazard
            here[i] *= f32(1) - leaving * hazard
            left[i] += here[i]
    for node in range(len(nodes.weight) if last else 0):
        for i in range(size):
            mass[node, i] /= left[i] + f32(1e-30)


@helper
def _probit(chance: np.float32) -> np.float32:
    chance = chance if chance > f32(1e-30) else f32(1e-30)
    return inverse_normal(chance if chance < f32(_SURE) else f32(_SURE))


@kernel
def _average(
    nodes: Nodes,
    spreads: np.ndarray,
    moving: np.ndarray,
    solve: bool,
    out: Averages,
    masses: np.ndarray,
    work: np.ndarray,
) -> None:
    level, chance, slope, fall, plain, target = work[0], work[1], work[2], work[3], work[4], work[6]
    mass, moved, levels, hazards, falls = masses[0], masses[1], out.levels, out.hazards, out.falls
    for first in range(0, hazards.shape[2], _BLOCK):
        size = min(_BLOCK, hazards.shape[2] - first)
        for i in range(size):
            for node in range(len(mass)):
                mass[node, i] = nodes.weight[node]
            for event in range(len(hazards)):
                work[7 + event, i] = 0
        for month in range(hazards.shape[1]):
            for event in range(len(hazards)):
                own, offset, spread = hazards[event, month, first:], work[7 + event], f32(0)
                for i in range(size if moving[event] else 0):
                    spread = spreads[event, month] if own[i] > 0 else spread
                if not spread:
                    continue
                for i in range(size):
                    target[i] = _probit(f32(own[i]))
                    # Last month's correction is a good first guess at this month's.
                    level[i] = target[i] * spread + offset[i] if own[i] > 0 else f32(-np.inf)
                for attempt in range(int(not solve), 2):
                    _month(nodes, event, month, size, attempt == 1, mass, work)
                    for i in range(size if solve else 0):
                        found = _probit(chance[i])
                        step = (target[i] - found) * normal_tail(found)[1] / slope[i]
                        level[i] += step if abs(step) < f32(2) else f32(0)
                for i in range(size):
                    if own[i] > 0 and chance[i] > 0:
                        falls[event, month, first + i] = fall[i] / chance[i]
                    if own[i] >= _SURE:
                        levels[event, month, first + i] = 50
                    elif own[i] > 0 and chance[i] > 0:
                        levels[event, month, first + i] = level[i]
                        offset[i] = level[i] - target[i] * spread if solve else f32(0)
                        # As a ratio, so that the quadrature's own error cancels.
                        own[i] = own[i] if solve else min(own[i] * chance[i] / plain[i], 1.0)
            for node in range(len(nodes.transition)):
                for i in range(size):
                    moved[node, i] = 0
                for source in range(len(mass)):
                    share = nodes.transition[node, source]
                    for i in range(size):
                        moved[node, i] += share * mass[source, i]
            if nodes.transition.size:
                mass, moved = moved, mass
        for i in range(size):
            for node in range(len(mass)):
                out.masses[first + i, node] = mass[node, i]
