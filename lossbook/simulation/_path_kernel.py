"""The sampler for an economy that changes from month to month.

A loan's chance of an event in a month is Φ(its level + the scenario's shift). As a Poisson rate,
that lies just below an exponential, which is the product of a weight for the loan and one for the
scenario. So the sampler draws the month's number of candidates, picks each one's loan and scenario
by those weights, and keeps it with the ratio of the rate to the bound. Months and events are taken
in turn, and a loan's first event ends it.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from lossbook.simulation._kernel import CHUNK, YEAR
from lossbook.simulation._simd import (
    GOLDEN,
    exp,
    f32,
    fill,
    helper,
    inverse_normal,
    kernel,
    log,
    mix,
    normal_tail,
    prefetch,
    u64,
    uniform,
)

# The random streams follow these, so changing one changes the result of every seed.
TILE = 1024
_BATCH = 512
_ALIAS_BITS = 11  # enough to number the loans of a chunk, or the scenarios of a tile
# The rate at x is at most exp(slope × x + intercept), for each of these slopes.
_STEP = 0.5
SLOPES = _STEP * np.arange(1, 11)
_X = np.linspace(-10, 10, 4001)[:, None]
INTERCEPTS = ((np.log(-special.log_ndtr(-_X)) - SLOPES * _X).max(axis=0) + 1e-4).round(4)
_LEVEL, _UNSETTLED, _CLEAN, _DIRTY, _SEVERITY, _GIVE = range(6)


class Event(NamedTuple):
    """One kind of event, for a chunk of loans. Every path is of shape (month, scenario)."""

    level: np.ndarray  # (month, cohort): the probit, or the Poisson rate if there is no shift
    shift: np.ndarray  # a path, or empty
    bounds: np.ndarray  # (month, slope): the mean over scenarios of the bound at a level of 0
    alias: np.ndarray  # (slope, month, scenario), filled as it is needed and kept between chunks
    mass: np.ndarray  # (slope, month, tile): the scenarios' total weight, or 0 until then
    owed: np.ndarray  # (loan, instalments paid): the balance after prepayment, in units
    lags: tuple[np.float32, np.float32]  # clean, dirty
    dirty_share: np.float32
    severity: np.ndarray  # (loan, 1 or month)
    fall: np.ndarray  # a path, or one row of zeros. It is added to the severity
    centre: np.ndarray  # (month, cohort): the fall at which the severity is the loan's own
    of_recovery: np.float32  # 1 if the fall is a share of what is recovered, and 0 if of exposure
    noise: np.float32
    scale: np.ndarray  # (scenario,): from exposure × severity to units of loss


class Sums(NamedTuple):
    """Integer sums, in which the order of addition cannot matter."""

    paths: np.ndarray  # (event, month, scenario, [loss, exposure and count])
    totals: np.ndarray  # (event, [first year, later], scenario): loss
    count_bits: int


class Scratch(NamedTuple):
    """A thread's working arrays."""

    gone: np.ndarray  # a bit for each scenario and loan that has had its event
    members: np.ndarray  # the loans at risk this month
    terms: np.ndarray  # (member, _LEVEL and so on)
    alias: np.ndarray
    weights: np.ndarray
    stacks: np.ndarray
    words: np.ndarray
    halves: np.ndarray  # the same memory as `words`
    indices: np.ndarray
    floats: np.ndarray
    amounts: np.ndarray


def scratch(scenarios: int) -> Scratch:
    words = np.zeros(3 * _BATCH, u64)
    return Scratch(
        np.zeros(scenarios * CHUNK // 64, u64),
        np.zeros(CHUNK, np.uint32),
        np.zeros((CHUNK, 6), f32),
        np.zeros(CHUNK, np.uint32),
        np.zeros(CHUNK),
        np.zeros((2, CHUNK + 1), np.uint32),
        words,
        words.view(np.uint32),
        np.zeros((3, _BATCH + 16), np.uint32),
        np.zeros((2, _BATCH + 16), f32),
        np.zeros((2, _BATCH + 16), np.int64),
    )


@kernel
def _build_alias(weights: np.ndarray, count: int, stacks: np.ndarray, table: np.ndarray) -> float:
    """Walker's alias table, which picks by weight in one look-up. Gives the total weight."""
    total = 0.0
    for i in range(count):
        total += weights[i]
    scale, whole = count / (total + 1e-300), 2.0 ** (32 - _ALIAS_BITS)
    light, heavy, lights, heavies = stacks[0], stacks[1], u64(0), u64(0)
    for i in range(count):
        weights[i] *= scale
        table[i] = light[lights] = heavy[heavies] = i
        lights, heavies = lights + u64(weights[i] < 1), heavies + u64(weights[i] >= 1)
    while lights and heavies:
        small, large = light[lights - u64(1)], heavy[heavies - u64(1)]
        table[small] = (
            np.int64(min(weights[small] * whole + 0.5, whole - 1)) << _ALIAS_BITS
        ) | large
        weights[large] += weights[small] - 1
        spent = u64(weights[large] < 1)
        light[lights - u64(1)] = large
        lights, heavies = lights + spent - u64(1), heavies - spent
    return total


@helper
def _pick(table: np.ndarray, count: int, bits: np.uint32) -> np.uint64:
    scaled, mask = u64(bits) * u64(count), u64(2**_ALIAS_BITS - 1)
    own = scaled >> u64(32)
    entry = u64(table[own])
    return own if (scaled & u64(0xFFFFFFFF)) | mask < entry else entry & mask


@helper
def _poisson(key: np.uint64, mean: float) -> int:
    """By inversion, outwards from the mode."""
    draw = (np.int64(mix(key) >> u64(11)) + 0.5) * 2.0**-53
    low = high = int(mean)
    down = up = math.exp(low * math.log(mean + 1e-300) - mean - math.lgamma(low + 1.0))
    draw -= up
    while draw > 0 and up > 1e-20:
        if low:
            down *= low / mean
            low, draw = low - 1, draw - down
            if draw <= 0:
                return low
        up *= mean / (high + 1)
        high, draw = high + 1, draw - up
    return high


@helper
def _tightest(level: np.ndarray, bounds: np.ndarray, sums: np.ndarray) -> int:
    """The slope whose bound wastes the fewest candidates."""
    for slope in range(len(bounds)):
        sums[slope] = 0
    for cohort in range(len(level)):
        power = step = np.float64(exp(f32(_STEP) * level[cohort]))
        for slope in range(len(bounds) if step else 0):
            sums[slope] += power
            power *= step
    best = 0
    for slope in range(len(bounds)):
        best = slope if sums[slope] * bounds[slope] < sums[best] * bounds[best] else best
    return best


@helper
def _at_risk(
    event: Event, cohort: np.ndarray, unsettled: np.ndarray, month: int, slope: int, work: Scratch
) -> int:
    """List the loans that can have the event this month, with their weights and terms."""
    level, terms, owed, count = event.level[month], work.terms, event.owed, 0
    never = f32(-np.inf) if event.shift.size else f32(0)
    for loan in range(len(cohort)):
        work.members[count] = loan
        count += level[cohort[loan]] > never
    column = month if event.severity.shape[1] > 1 else 0
    for i in range(count):
        loan = work.members[i]
        own, severity = cohort[loan], event.severity[loan, column]
        terms[i, _LEVEL] = work.weights[i] = level[own]
        terms[i, _UNSETTLED] = unsettled[month, own]
        terms[i, _GIVE] = f32(1) - event.of_recovery * severity
        terms[i, _SEVERITY] = severity - terms[i, _GIVE] * event.centre[month, own]
        for kind in range(2):
            paid = max(f32(month) - event.lags[kind], f32(0))
            before, after = owed[loan, u64(paid)], owed[loan, u64(paid) + u64(1)]
            terms[i, _CLEAN + kind] = before + (paid - np.floor(paid)) * (after - before)
    for i in range(count if event.shift.size else 0):
        work.weights[i] = exp(f32(SLOPES[slope]) * f32(work.weights[i]) + f32(INTERCEPTS[slope]))
    return count


@helper
def _rate(x: np.float32) -> np.float32:
    """−log(1 − Φ(x))."""
    tail = normal_tail(x)[0]
    series = tail * (f32(1) + tail * (f32(1 / 2) + tail * (f32(1 / 3) + tail * f32(1 / 4))))
    rate = -log(f32(1) - tail if x < f32(0) else tail + f32(1e-30))
    return series if x < f32(-2) else rate


@kernel
def _happen(
    key: np.uint64,
    event: Event,
    kind: int,
    month: int,
    slope: int,
    members: int,
    loans: int,
    start: int,
    size: int,
    count: int,
    dense: bool,
    work: Scratch,
    sums: Sums,
) -> None:
    """Draw `count` candidates in the `size` scenarios from `start`. If `dense`, try every cell."""
    picks, places, cells = work.indices[0], work.indices[1], work.indices[2]
    levels, noise, terms, gone = work.floats[0], work.floats[1], work.terms, work.gone
    losses, amounts = work.amounts[0], work.amounts[1]
    moving, stride = event.shift.size > 0, u64((loans + 63) // 64 * 64)
    gone = gone[u64(start) * stride // u64(64) :]
    paths = sums.paths[kind, month, start:]
    totals = sums.totals[kind, int(month >= YEAR), start:]
    fall, scale = event.fall[min(month, len(event.fall) - 1), start:], event.scale[start:]
    for done in range(0, count, _BATCH):
        some = min(_BATCH, count - done)
        batch = (some + 15) // 16 * 16
        key = mix(key + GOLDEN)
        fill(key, batch * (3 + (moving or dense)), work.words)
        of_loan, of_place = work.halves, work.halves[batch:]
        of_lag, of_test = work.halves[2 * batch :], work.halves[3 * batch :]
        for line in range(0, 2 * size if not done and 8 * some > size else 0, 8):
            prefetch(paths, u64(line))
        if dense:
            for i in range(some):
                places[i], picks[i] = divmod(done + i, members)
        else:
            for i in range(some):
                picks[i] = _pick(work.alias, members, of_loan[i])
            if moving:
                table = event.alias[slope, month, start:]
                for i in range(some):
                    places[i] = _pick(table, size, of_place[i])
            else:
                for i in range(batch):
                    places[i] = (u64(of_place[i]) * u64(size)) >> u64(32)
        for i in range(some):
            cell = u64(places[i]) * stride + u64(work.members[picks[i]])
            prefetch(gone, cell >> u64(6))
            cells[i], levels[i] = cell, terms[picks[i], _LEVEL]
        # From here on, a positive level marks a candidate that is kept.
        if moving:
            shift = event.shift[month, start:]
            for i in range(some):
                levels[i] += shift[places[i]]
            steep, intercept = f32(SLOPES[slope]), f32(INTERCEPTS[slope])
            for i in range(batch):
                bound = f32(0) if dense else exp(steep * levels[i] + intercept)
                levels[i] = _rate(levels[i]) - uniform(of_test[i]) * bound
        for i in range(batch if dense else 0):
            levels[i] += log(uniform(of_test[i]))
        if event.noise:
            fill(mix(key ^ u64(1)), batch, work.words)
        for i in range(batch):
            noise[i] = 0
        for i in range(batch if event.noise else 0):
            noise[i] = event.noise * inverse_normal(uniform(of_loan[i]))
        for i in range(some):
            at, bit = cells[i] >> 6, u64(levels[i] > 0) << u64(cells[i] & 63)
            cells[i] = bit & ~gone[u64(at)] != u64(0)
            gone[u64(at)] |= bit
        for i in range(batch):
            levels[i] = uniform(of_lag[i])
        for i in range(some):
            # One draw decides settlement and the lag: below `unsettled` it is still uniform.
            own, place, draw = terms[picks[i]], places[i], levels[i]
            hit = np.int64(cells[i]) & np.int64(draw < own[_UNSETTLED])
            exposure = own[u64(_CLEAN) + u64(draw < own[_UNSETTLED] * event.dirty_share)]
            severity = own[_SEVERITY] + own[_GIVE] * fall[place] + noise[i]
            losses[i] = hit * np.int64(exposure * severity * scale[place])
            amounts[i] = hit * ((np.int64(exposure + f32(0.5)) << sums.count_bits) + 1)
        for i in range(some):
            place, loss, amount = places[i], losses[i], amounts[i]
            paths[place, 0] += loss
            paths[place, 1] += amount
            totals[place] += loss


@helper
def _scenario_mass(
    event: Event, slope: int, month: int, start: int, size: int, work: Scratch
) -> float:
    if not event.shift.size:
        return float(size)
    mass, shift = event.mass[slope, month], event.shift[month, start:]
    if not mass[start // TILE]:
        for i in range(size):
            work.weights[i] = exp(f32(SLOPES[slope]) * shift[i])
        table = event.alias[slope, month, start:]
        mass[start // TILE] = _build_alias(work.weights, size, work.stacks, table)
    return float(mass[start // TILE])


@kernel
def sample(
    seed: np.uint64,
    events: tuple[Event, ...],
    cohort: np.ndarray,
    unsettled: np.ndarray,
    work: Scratch,
    sums: Sums,
) -> None:
    """Add a chunk's events to the sums. An earlier event of the tuple wins a tie.

    `unsettled` is (month, cohort): the chance of no earlier settlement.
    """
    loans, scenarios = len(cohort), len(events[0].scale)
    for i in range(scenarios * ((loans + 63) // 64)):
        work.gone[i] = 0
    for month in range(len(unsettled)):
        for kind in range(len(events)):
            event, slope = events[kind], 0
            if event.shift.size:
                slope = _tightest(event.level[month], event.bounds[month], work.weights)
            members = _at_risk(event, cohort, unsettled, month, slope, work)
            total = _build_alias(work.weights, members, work.stacks, work.alias)
            for start in range(0, scenarios if members else 0, TILE):
                key = mix(seed + u64((month * len(events) + kind) * scenarios + start) * GOLDEN)
                size = min(TILE, scenarios - start)
                mean = total * _scenario_mass(event, slope, month, start, size, work)
                dense = not mean < members * size
                count = members * size if dense else _poisson(key, mean)
                _happen(
                    key,
                    event,
                    kind,
                    month,
                    slope,
                    members,
                    loans,
                    start,
                    size,
                    count,
                    dense,
                    work,
                    sums,
                )
