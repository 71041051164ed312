"""Loans sorted into chunks of like risk. The split depends on the pool alone, not on threads."""

from dataclasses import dataclass

import numpy as np

from lossbook.core.blocks import blocks
from lossbook.simulation._kernel import CHUNK
from lossbook.simulation._pool import Pool

_LOANS_AT_ONCE = 1 << 17


@dataclass(frozen=True)
class Chunk:
    """Loans that share a factor and a segment."""

    number: int
    rows: np.ndarray
    factor: int
    segment: int
    events: float  # roughly how many a scenario has


def rough_hazards(pool: Pool) -> np.ndarray:
    """(event, loan): the sum of the monthly default and VT rates to the horizon."""
    ages, found = pool._rates.shape[2], np.empty((2, len(pool)), pool._rates.dtype)
    for rows in blocks(len(pool), _LOANS_AT_ONCE):  # Each may have a curve of its own.
        curve, age = pool._curve[rows], pool._start[rows]
        total = pool._rates[:2, curve.min() : curve.max() + 1].cumsum(axis=2).reshape(2, -1)
        start, end = (
            (curve - curve.min()) * ages + np.minimum(age + months, ages - 1)
            for months in (0, np.minimum(pool._life[rows], pool.horizon))
        )
        found[:, rows] = total.take(end, axis=1) - total.take(start, axis=1)
    return found


def split(pool: Pool, hazards: np.ndarray) -> list[Chunk]:
    """Sort by bands of default risk, and by VT risk within each, up and down in turn."""
    # A positive float's leading bits rise with its logarithm, and are alike on every processor.
    bits = (hazards + 1e-9).astype(np.float32).view(np.int32).astype(np.int64)
    band, vt = bits[0] >> 21, bits[1] >> 12
    risk = (band << 19) | np.where(band & 1, vt, (1 << 19) - 1 - vt)
    order = np.sort((risk << 32) | np.arange(len(pool))) & 0xFFFFFFFF
    group = pool._factor * len(pool._segments) + pool._segment
    groups = [order]
    if group.any():
        order = order[np.argsort(group[order], kind="stable")]
        groups = np.split(order, np.flatnonzero(np.diff(group[order])) + 1)
    parts = [rows[at : at + CHUNK] for rows in groups for at in range(0, len(rows), CHUNK)]
    events = np.minimum(hazards[0] + hazards[1], 1)
    return [
        Chunk(number, rows, pool._factor[rows[0]], pool._segment[rows[0]], events[rows].sum())
        for number, rows in enumerate(parts)
    ]


def seasoned_curves(pool: Pool, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each loan's cohort, and cumulative chances of shape (event, cohort, month from 0).

    A cohort is the loans with one curve, age and months at risk. Its curves are flat after those.
    """
    curve, age = pool._curve[rows], pool._start[rows]
    months = np.minimum(pool._life[rows], pool.horizon)
    key = (curve << 32) | (age << 16) | months
    _, first, cohort = np.unique(key, return_index=True, return_inverse=True)
    ahead, ages = np.arange(pool.horizon + 1), pool._rates.shape[2]
    at = curve[first, None] * ages + np.minimum(age[first, None] + ahead, ages - 1)
    rates = pool._rates.reshape(3, -1).take(at, axis=1).astype(float, copy=False)
    rates *= (ahead > 0) & (ahead <= months[first, None])
    if pool._additive:
        return cohort, np.minimum(rates.cumsum(axis=2), 1)
    return cohort, 1 - (1 - rates).cumprod(axis=2)
