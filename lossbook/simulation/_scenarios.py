"""The systematic draws: stratified along the direction that drives loss, denser in its tail."""

from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np
from scipy import special
from threadpoolctl import threadpool_limits

from lossbook.simulation._dependence import Dependence

# Each of the worst strata gets extra scenarios that share its weight.
TAIL_SHARE = 0.0025
TAIL_EXTRA = 24


@dataclass(frozen=True)
class Scenarios:
    """Draws in stratum order, worst first. A low factor means many events."""

    weight: np.ndarray
    plain: np.ndarray  # one scenario of each stratum, shuffled: an equally weighted sample
    default: np.ndarray  # (factor or loan, scenario)
    vt: np.ndarray  # (factor, scenario)
    scale: np.ndarray  # the Student-t's common multiplier, or 1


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
    stratum, offset = np.arange(count), rng.random(count)
    plain, weight = stratum, np.full(count, 1 / count)
    if direction is None:
        direction, stratify = np.eye(1, len(root) + 1)[0], False
    if stratify:
        worst = int(np.ceil(count * TAIL_SHARE))
        extra = (np.arange(TAIL_EXTRA) + rng.random((worst, TAIL_EXTRA))) / TAIL_EXTRA
        stratum = np.concatenate([stratum, np.arange(worst).repeat(TAIL_EXTRA)])
        offset = np.concatenate([offset, extra.ravel()])
        order = np.argsort(stratum + offset, kind="stable")
        stratum, offset, plain = stratum[order], offset[order], np.flatnonzero(order < count)
        weight = np.where(stratum < worst, 1 / (TAIL_EXTRA + 1), 1) / count
    uniform = (stratum + offset) / count if stratify else offset
    leading = special.ndtri(uniform.clip(1e-300, 1 - 1e-16))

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
