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
    fill,
    helper,
    inverse_normal,
    kernel,
    log,
    mix,
    prefetch,
    u64,
    uniform,
)

# The random streams follow these, so changing one changes the result of every seed.
CHUNK = 2048
BLOCK = 256
TILE = 128
_BATCH = 64
# The 80 keeps rows from lying whole pages apart, where they would evict one another.
_ROOM = BLOCK * TILE + 2 * _BATCH + 80
YEAR = 12
_NONE = np.uint16(0xFFFF)


class Event(NamedTuple):
    """Default or VT, for a chunk of loans. A latent variable is `shift + spread × ε`."""

    thresholds: np.ndarray  # (cohort, month): it happens in the first month not below the latent
    shift: np.ndarray  # (scenario,)
    spread: np.ndarray  # (scenario,)
    independent: bool  # no factor: thresholds are probabilities and the latent is uniform
    latent: np.ndarray  # (loan, scenario) from a loan-by-loan matrix, or empty
    owed: np.ndarray  # (loan, instalments paid): the balance after prepayment, in units
    severity: np.ndarray  # (loan, 1 or month)
    lags: tuple[np.float32, np.float32]  # clean, dirty
    dirty_share: np.float32
    severity_shift: np.ndarray  # (scenario,)
    severity_noise: np.float32


class Loans(NamedTuple):
    """A chunk's tables, small enough to stay in cache."""

    cohort: np.ndarray
    unsettled: np.ndarray  # (cohort, month): the chance of no earlier settlement, or empty


class Sums(NamedTuple):
    """Integer sums, in which the order of addition cannot matter."""

    paths: np.ndarray  # flat (scenario, event, month, [loss, exposure and count])
    totals: np.ndarray  # flat (scenario, event, [first year, later]): loss
    order: np.ndarray  # the scenario at each place
    events: int
    months: int
    loss_scale: np.float32
    count_bits: int


class Scratch(NamedTuple):
    """A thread's working arrays, for one event in one tile."""

    words: np.ndarray
    halves: np.ndarray  # the same memory as `words`
    cells: np.ndarray
    months: np.ndarray
    levels: np.ndarray
    indices: np.ndarray
    floats: np.ndarray
    amounts: np.ndarray


def scratch() -> Scratch:
    words = np.zeros(_ROOM, u64)
    indices = np.zeros((5, _ROOM), np.uint32)
    floats, amounts = np.zeros((5, _ROOM), f32), np.zeros((2, _ROOM), np.int64)
    return Scratch(
        words, words.view(np.uint32), indices[3], indices[4], floats[4], indices, floats, amounts
    )


def calendar() -> np.ndarray:
    """Each cell's month of default, empty between tiles."""
    return np.full(BLOCK * TILE, _NONE)


@helper
def _batches(count: int) -> int:
    return (count + _BATCH - 1) // _BATCH * _BATCH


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
        fill(key, batch, work.words)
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
    """List the tile's candidates, and the month of each if it were alone: `width` for never."""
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
    fill(mix(key ^ u64(1)), batch, work.words)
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
            place = u64(start) + u64(cells[i]) % u64(TILE)
            levels[i] = shift[place] + spread[place] * levels[i]
    for i in range(batch):
        months[i] = 0
    for part in range(0, width, LANES):
        for i in range(count):
            row = u64(cohort[u64(first) + u64(cells[i]) // u64(TILE)]) * u64(width)
            months[i] += count_below(thresholds, row + u64(part), levels[i])
    return count


@helper
def _compete(
    defaults: Scratch, found: int, vts: Scratch, vts_found: int, never: int, when: np.ndarray
) -> tuple[int, int]:
    """Keep the earlier event of each cell, if it has one, and the default on a tie."""
    for i in range(found):
        when[defaults.cells[i]] = defaults.months[i]
    vts_kept = u64(0)
    for i in range(vts_found):
        cell, month = vts.cells[i], vts.months[i]
        default = when[cell]
        when[cell] = _NONE if month < default else default
        vts.cells[vts_kept], vts.months[vts_kept] = cell, month
        vts_kept += u64(month < min(default, never))
    kept = u64(0)
    for i in range(found):
        cell = defaults.cells[i]
        month = when[cell]
        when[cell] = _NONE
        defaults.cells[kept], defaults.months[kept] = cell, month
        kept += u64(month < never)
    return int(np.int64(kept)), int(np.int64(vts_kept))


@kernel
def _record(
    key: np.uint64,
    kind: int,
    event: Event,
    loans: Loans,
    first: int,
    start: int,
    count: int,
    work: Scratch,
    sums: Sums,
) -> None:
    """Add each event to its scenario and month, unless the loan had settled."""
    halves, cells, months = work.halves, work.cells, work.months
    paid, slots, places = work.indices[0], work.indices[1], work.indices[2]
    unsettled, part, exposure, severity = (
        work.floats[0],
        work.floats[1],
        work.floats[2],
        work.floats[3],
    )
    losses, exposures = work.amounts[0], work.amounts[1]
    owed, order, paths, totals = event.owed, sums.order, sums.paths, sums.totals
    batch, row = _batches(count), u64(first)
    # The sums are too many for the cache, so ask for them now and add to them last.
    for i in range(count):
        slot = u64(order[u64(start) + u64(cells[i]) % u64(TILE)]) * u64(sums.events) + u64(kind)
        at = (slot * u64(sums.months) + u64(months[i])) * u64(2)
        prefetch(paths, at)
        slots[i], places[i] = slot * u64(2) + u64(months[i] >= YEAR), at
    if loans.unsettled.size:
        for i in range(count):
            unsettled[i] = loans.unsettled[
                loans.cohort[row + u64(cells[i]) // u64(TILE)], months[i]
            ]
    else:
        for i in range(batch):
            unsettled[i] = 1
    fill(mix(key ^ u64(3)), batch, work.words)
    clean_lag, dirty_lag = event.lags
    for i in range(batch):
        # One draw decides both: below `unsettled` it is still uniform.
        draw, chance = uniform(halves[i]), unsettled[i]
        lag = dirty_lag if draw < chance * event.dirty_share else clean_lag
        instalments = f32(np.int32(months[i])) - lag
        instalments = instalments if instalments > f32(0) else f32(0)
        paid[i] = np.int32(instalments)
        part[i] = instalments - f32(np.int32(instalments))
        unsettled[i] = f32(1) if draw < chance else f32(0)
    by_month = u64(event.severity.shape[1] > 1)
    for i in range(count):
        loan, k = row + u64(cells[i]) // u64(TILE), u64(paid[i])
        exposure[i] = owed[loan, k] + part[i] * (owed[loan, k + u64(1)] - owed[loan, k])
        severity[i] = event.severity[loan, months[i] * by_month]
    if event.severity_shift.size:
        fill(mix(key ^ u64(2)), batch, work.words)
        for i in range(batch):
            severity[i] += event.severity_noise * inverse_normal(uniform(halves[i]))
        for i in range(count):
            severity[i] += event.severity_shift[u64(start) + u64(cells[i]) % u64(TILE)]
    for i in range(batch):
        amount = exposure[i] * unsettled[i]
        losses[i] = np.int64(amount * severity[i] * sums.loss_scale)
        exposures[i] = (np.int64(np.rint(amount)) << sums.count_bits) + np.int64(unsettled[i])
    for i in range(count):
        at, slot, loss, amount = u64(places[i]), slots[i], losses[i], exposures[i]
        paths[at] += loss
        paths[at + u64(1)] += amount
        totals[slot] += loss


@kernel
def sample(
    seed: np.uint64,
    events: tuple[Event, Event],
    loans: Loans,
    reach: np.ndarray,
    works: tuple[Scratch, Scratch],
    when: np.ndarray,
    gone: np.ndarray,
    sums: Sums,
) -> None:
    """Add a chunk's events to the sums. `reach` is (event, block): the highest threshold.

    Unless `gone` is empty, each event sets the bit of its scenario and loan there.
    """
    blocks, width = reach.shape[1], events[0].thresholds.shape[1]
    cohort, places = loans.cohort, len(sums.order)
    for start in range(0, places, TILE):
        for block in range(blocks):
            first = block * BLOCK
            size = min(BLOCK, len(cohort) - first)
            key = mix(seed + u64(block * places + start) * GOLDEN)
            keys = (key, mix(key ^ GOLDEN))
            defaults = _find(
                keys[0], events[0], cohort, first, size, start, reach[0, block], width, works[0]
            )
            vts = _find(
                keys[1], events[1], cohort, first, size, start, reach[1, block], width, works[1]
            )
            counts = _compete(works[0], defaults, works[1], vts, width, when)
            for kind in range(2):
                for cell in works[kind].cells[: counts[kind] if gone.size else 0]:
                    loan, scenario = first + cell // TILE, sums.order[start + cell % TILE]
                    word = scenario * ((len(cohort) + 63) // 64) + loan // 64
                    gone[word] |= u64(1) << u64(loan % 64)
                _record(
                    keys[kind],
                    kind,
                    events[kind],
                    loans,
                    first,
                    start,
                    counts[kind],
                    works[kind],
                    sums,
                )
