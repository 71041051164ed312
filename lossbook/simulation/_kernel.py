"""The sampler, which pays for events and not for loans.

A tile is a block of loans of like risk against a run of like scenarios. The sampler jumps between
its cells by geometric gaps at the tile's highest chance of an event. Each cell it lands on draws
its latent variable below that bound, and one search of the loan's thresholds both thins it to the
loan's own chance and finds the month. Each step is a loop of its own, so that it vectorises.
"""

import math
from typing import NamedTuple

import numpy as np

from lossbook.simulation._simd import (
    GOLDEN,
    LANES,
    count_below,
    f32,
    helper,
    inverse_normal,
    kernel,
    log,
    mix,
    u64,
    uniform,
)

# The random streams follow these, so changing one changes the result of every seed.
BLOCK = 128
TILE = 128
SWEEP = 2  # blocks that visit a tile together, while its sums are in cache
_BATCH = 64
_ROOM = BLOCK * TILE + 2 * _BATCH
_NONE = np.uint16(0xFFFF)


class Event(NamedTuple):
    """Default or VT, for a chunk of loans. A latent variable is `shift + spread × ε`."""

    thresholds: np.ndarray  # (cohort, month): it happens in the first month not below the latent
    shift: np.ndarray  # (scenario,)
    spread: np.ndarray  # (scenario,)
    independent: bool  # no factor: thresholds are probabilities and the latent is uniform
    latent: np.ndarray  # (loan, scenario) from a loan-by-loan matrix, or empty
    outcomes: np.ndarray  # (loan, month, [clean exposure, dirty exposure, severity, unsettled])
    dirty_share: np.float32
    severity_shift: np.ndarray  # (scenario,)
    severity_noise: np.float32


class Scratch(NamedTuple):
    """A thread's working arrays, for one event in one tile."""

    words: np.ndarray
    halves: np.ndarray  # the same memory as `words`
    cells: np.ndarray
    months: np.ndarray
    levels: np.ndarray


def scratch() -> Scratch:
    words = np.zeros(_ROOM, np.uint64)
    cells, months = np.zeros(_ROOM, np.uint32), np.zeros(_ROOM, np.uint16)
    return Scratch(words, words.view(np.uint32), cells, months, np.zeros(_ROOM, f32))


def calendar() -> np.ndarray:
    """Each cell's month of default, empty between tiles."""
    return np.full(BLOCK * TILE, _NONE)


@helper
def _batches(count: int) -> int:
    return (count + _BATCH - 1) // _BATCH * _BATCH


@helper
def _fill(key: np.uint64, count: int, words: np.ndarray) -> None:
    """`count` random halves, a multiple of _BATCH."""
    for i in range(count // 2):
        words[i] = mix(key + u64(i) * GOLDEN)


@helper
def _candidates(key: np.uint64, chance: float, size: int, work: Scratch) -> int:
    """Pick each of `size` cells with this chance."""
    cells, halves = work.cells, work.halves
    if chance >= 1:
        for i in range(size):
            cells[i] = i
        return size
    # The first gap is in double precision: when events are very rare it is the only one.
    stride = 1 / math.log1p(-chance)
    gap = math.log((np.int64(mix(key) >> u64(11)) + 0.5) * 2.0**-53) * stride
    if not gap < size:
        return 0
    cell, count, scale = int(gap), 0, f32(stride)
    while cell < size:
        key = mix(key + GOLDEN)
        batch = _batches(min(int((size - cell) * chance) + 8, size - cell))
        _fill(key, batch, work.words)
        for i in range(batch):
            jump = log(uniform(halves[i])) * scale
            halves[i] = np.int32(jump if jump < f32(BLOCK * TILE) else f32(BLOCK * TILE)) + 1
        for i in range(batch):
            cells[u64(count + i)] = cell
            cell += halves[i]
        count += batch
    while cells[u64(count - 1)] >= size:
        count -= 1
    return count


@kernel
def _find(
    key: np.uint64,
    event: Event,
    cohort: np.ndarray,
    first: int,
    loans: int,
    start: int,
    reach: float,
    width: int,
    work: Scratch,
) -> int:
    """List the tile's cells in which this event would happen if it were alone, and the months."""
    cells, levels, halves, months = work.cells, work.levels, work.halves, work.months
    shift, spread, thresholds = event.shift, event.spread, event.thresholds
    if event.latent.size:
        chance = 1.0
    elif event.independent:
        chance = reach
    else:
        bound = -np.inf
        for s in range(u64(start), u64(start + TILE)):
            bound = max(bound, (reach - shift[s]) / spread[s])
        chance = 0.5 * math.erfc(-bound * math.sqrt(0.5))
    if chance < 1e-25:
        return 0
    count = _candidates(key, chance, loans * TILE, work)
    batch, top = _batches(count), f32(chance)
    _fill(mix(key ^ u64(1)), batch, work.words)
    if event.latent.size:
        for i in range(count):
            levels[i] = event.latent[first + i // TILE, start + i % TILE]
    elif event.independent:
        for i in range(batch):
            levels[i] = uniform(halves[i]) * top
    else:
        for i in range(batch):
            levels[i] = inverse_normal(uniform(halves[i]) * top)
        for i in range(count):
            s = u64(start) + u64(cells[i]) % u64(TILE)
            levels[i] = shift[s] + spread[s] * levels[i]
    kept, row_length = u64(0), u64(thresholds.shape[1])
    for i in range(count):
        cell, level = cells[i], levels[i]
        row = u64(cohort[u64(first) + u64(cell) // u64(TILE)]) * row_length
        month = u64(0)
        for part in range(0, width, 4 * LANES):
            at = row + u64(part)
            month += count_below(thresholds, at, level)
            month += count_below(thresholds, at + u64(LANES), level)
            month += count_below(thresholds, at + u64(2 * LANES), level)
            month += count_below(thresholds, at + u64(3 * LANES), level)
        cells[kept], months[kept] = cell, month
        kept += u64(month < u64(width))
    return np.int64(kept)


@helper
def _compete(
    defaults: Scratch, found: int, vts: Scratch, vts_found: int, when: np.ndarray
) -> tuple[int, int]:
    """Keep the earlier event of each cell, and the default on a tie."""
    for i in range(found):
        when[defaults.cells[i]] = defaults.months[i]
    vts_kept = u64(0)
    for i in range(vts_found):
        cell, month = vts.cells[i], vts.months[i]
        default = when[cell]
        when[cell] = _NONE if month < default else default
        vts.cells[vts_kept], vts.months[vts_kept] = cell, month
        vts_kept += u64(month < default)
    kept = u64(0)
    for i in range(found):
        cell = defaults.cells[i]
        month = when[cell]
        when[cell] = _NONE
        defaults.cells[kept], defaults.months[kept] = cell, month
        kept += u64(month != _NONE)
    return np.int64(kept), np.int64(vts_kept)


@kernel
def _record(
    key: np.uint64,
    event: Event,
    first: int,
    start: int,
    count: int,
    work: Scratch,
    order: np.ndarray,
    loss_scale: np.float32,
    count_bits: int,
    paths: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Add each event to its scenario and month, unless the loan had settled."""
    halves, noise, outcomes = work.halves, work.levels, event.outcomes
    batch = _batches(count)
    if event.severity_noise > 0:
        _fill(mix(key ^ u64(2)), batch, work.words)
        for i in range(batch):
            noise[i] = event.severity_noise * inverse_normal(uniform(halves[i]))
    else:
        for i in range(batch):
            noise[i] = 0
    _fill(mix(key ^ u64(3)), batch, work.words)
    for i in range(count):
        cell, month = u64(work.cells[i]), u64(work.months[i])
        loan, place = u64(first) + cell // u64(TILE), u64(start) + cell % u64(TILE)
        # One draw decides both: below `unsettled` it is still uniform.
        draw, unsettled = uniform(halves[i]), outcomes[loan, month, 3]
        happens = -np.int64(draw < unsettled)
        exposure = outcomes[loan, month, u64(draw < unsettled * event.dirty_share)]
        severity = outcomes[loan, month, 2] + event.severity_shift[place] + noise[i]
        loss = np.int64(exposure * severity * loss_scale) & happens
        scenario = order[place]
        paths[scenario, month, 0] += loss
        paths[scenario, month, 1] += ((np.int64(exposure + f32(0.5)) << count_bits) + 1) & happens
        totals[scenario] += loss


@kernel
def sample(
    seed: np.uint64,
    events: tuple[Event, Event],
    cohort: np.ndarray,
    reach: np.ndarray,
    order: np.ndarray,
    loss_scale: np.float32,
    count_bits: int,
    works: tuple[Scratch, Scratch],
    when: np.ndarray,
    paths: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Add a chunk's events to the integer sums, whose order of addition cannot matter.

    `reach` is (event, block): the highest threshold. `order` gives the scenario at each place.
    `paths` is (event, scenario, month, [loss, exposure and count]), `totals` (event, scenario).
    """
    blocks, width = reach.shape[1], events[0].thresholds.shape[1]
    for sweep in range(0, blocks, SWEEP):
        for start in range(0, len(order), TILE):
            for block in range(sweep, min(sweep + SWEEP, blocks)):
                first = block * BLOCK
                loans = min(BLOCK, len(cohort) - first)
                key = mix(seed + u64(block * len(order) + start) * GOLDEN)
                keys = (key, mix(key ^ GOLDEN))
                defaults = _find(
                    keys[0],
                    events[0],
                    cohort,
                    first,
                    loans,
                    start,
                    reach[0, block],
                    width,
                    works[0],
                )
                vts = _find(
                    keys[1],
                    events[1],
                    cohort,
                    first,
                    loans,
                    start,
                    reach[1, block],
                    width,
                    works[1],
                )
                counts = _compete(works[0], defaults, works[1], vts, when) if vts else (defaults, 0)
                for e in range(2):
                    _record(
                        keys[e],
                        events[e],
                        first,
                        start,
                        counts[e],
                        works[e],
                        order,
                        loss_scale,
                        count_bits,
                        paths[e],
                        totals[e],
                    )
