"""The systematic draws: stratified along the direction that drives loss, denser in its tail."""

from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np
from scipy import special
from threadpoolctl import threadpool_limits

from lossbook.simulation._dependence import Dependence

# The share of the strata that are worst, and the extra scenarios that share each one's weight.
_TAIL = ((0.0025, 24),)


@dataclass(frozen=True)
class Scenarios:
    """Draws in stratum order, worst first. A low factor means many events."""

    weight: np.ndarray
    plain: np.ndarray  # one scenario of each stratum, shuffled: an equally weighted sample
    default: np.ndarray  # (factor or loan, scenario)
    vt: np.ndarray  # (factor, scenario)
    scale: np.ndarray  # the Student-t's common multiplier, or 1


def draw_strata(
    count: int, rng: np.random.Generator, tail: tuple[tuple[float, int], ...]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each scenario's chance that another is worse, its weight, and one scenario of each stratum.

    With no `tail` there are no strata.
    """
    strata, offsets, shared = [np.arange(count)], [rng.random(count)], np.ones(count)
    if not tail:
        return offsets[0].clip(1e-300, 1 - 1e-16), shared / count, strata[0]
    first = 0
    for share, extra in tail:
        worst = np.arange(first, int(np.ceil(count * share)))
        strata.append(worst.repeat(extra))
        offsets.append(((np.arange(extra) + rng.random((len(worst), extra))) / extra).ravel())
        shared[worst], first = 1 / (extra + 1), first + len(worst)
    stratum, offset = np.concatenate(strata), np.concatenate(offsets)
    order = np.argsort(stratum + offset, kind="stable")
    worse = ((stratum + offset)[order] / count).clip(1e-300, 1 - 1e-16)
    return worse, shared[stratum[order]] / count, np.flatnonzero(order < count)


def draw_scenarios(
    root: np.ndarray,
    direction: np.ndarray | None,
    dependence: Dependence,
    count: int,
    rng: np.random.Generator,
    *,
    stratify: bool,
) -> Scenarios:
    """Draw the variables whose correlation is `root @ root.T`, and the Student-t's multiplier.

    Both come from independent normals, the multiplier from the last. `direction` is the unit
    vector among those normals along which they are stratified.
    """
    if direction is None:
        direction, stratify = np.eye(1, len(root) + 1)[0], False
    worse, weight, plain = draw_strata(count, rng, _TAIL if stratify else ())
    leading = special.ndtri(worse)

    size = len(leading)
    default, mixing = np.empty((len(root), size), np.float32), np.empty(size)
    # Threaded linear algebra rounds differently with the number of threads.
    with threadpool_limits(1) if len(root) > 1 else nullcontext():
        for start in range(0, size, 4096):
            part = slice(start, start + 4096)
            normal = rng.standard_normal((len(direction), len(leading[part])))
            along = (direction[:, None] * normal).sum(axis=0)
            normal += np.outer(direction, leading[part] - along)
            default[:, part], mixing[part] = root @ normal[:-1], normal[-1]
        if dependence.loan_matrix is not None:
            vt = rng.standard_normal((1, size))
        else:
            link, own = dependence.vt_default_correlation, root @ rng.standard_normal(default.shape)
            vt = link * default + np.sqrt(1 - link**2) * own
    scale = np.ones(size)
    if freedom := dependence.degrees_of_freedom:
        scale = np.sqrt(
            freedom / special.chdtri(freedom, special.ndtr(-mixing).clip(max=1 - 1e-16))
        )
    return Scenarios(weight, rng.permutation(plain), default, vt, scale)


def loss_direction(
    root: np.ndarray, pull: np.ndarray, chance: float, freedom: float | None
) -> np.ndarray | None:
    """The unit vector along which defaults fall fastest, or None if nothing moves them.

    `pull` is each variable's loading times its share of the risk; `chance` a typical lifetime PD.
    """
    # The t's divisor has a standard deviation near 1/√(2ν), and multiplies the threshold.
    mixing = -special.stdtrit(freedom, chance) / np.sqrt(2 * freedom) if freedom else 0.0
    direction = np.append((root * pull[:, None]).sum(axis=0), mixing)
    length = np.sqrt((direction**2).sum())
    return direction / length if length > 1e-9 else None
