"""The systematic draws: stratified along the direction that drives loss, denser in its tail."""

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
    risk: np.ndarray,
    dependence: Dependence,
    count: int,
    rng: np.random.Generator,
    *,
    stratify: bool,
    tail: bool,
) -> Scenarios:
    """Draw the variables whose correlation is `root @ root.T`; `risk` is the loss each drives."""
    stratum, offset = np.arange(count), rng.random(count)
    plain, weight = stratum, np.full(count, 1 / count)
    if stratify and tail:
        worst = int(np.ceil(count * TAIL_SHARE))
        extra = (np.arange(TAIL_EXTRA) + rng.random((worst, TAIL_EXTRA))) / TAIL_EXTRA
        stratum = np.concatenate([stratum, np.arange(worst).repeat(TAIL_EXTRA)])
        offset = np.concatenate([offset, extra.ravel()])
        order = np.argsort(stratum + offset, kind="stable")
        stratum, offset, plain = stratum[order], offset[order], np.flatnonzero(order < count)
        weight = np.where(stratum < worst, 1 / (TAIL_EXTRA + 1), 1) / count
    uniform = (stratum + offset) / count if stratify else offset
    leading = special.ndtri(uniform.clip(1e-300, 1 - 1e-16))

    by_loan = dependence.loan_matrix is not None
    with threadpool_limits(1) if len(root) > 1 else np.errstate():
        direction = root.T @ risk
        if not np.linalg.norm(direction) > 1e-9 * np.abs(risk).sum():
            direction = root[0]
        direction = direction / np.linalg.norm(direction)
        default = np.empty((len(root), len(leading)), np.float32)
        for start in range(0, len(leading), 4096):
            part = leading[start : start + 4096]
            normal = rng.standard_normal((len(root), len(part)))
            normal += np.outer(direction, part - direction @ normal)
            default[:, start : start + 4096] = root @ normal
        if by_loan:
            vt = rng.standard_normal((1, len(leading)))
        else:
            link = dependence.vt_default_correlation
            vt = link * default + np.sqrt(1 - link**2) * (root @ rng.standard_normal(default.shape))

    scale = np.ones(len(leading))
    if freedom := dependence.degrees_of_freedom:
        uniform = rng.random(len(leading))
        if stratify:  # a Latin hypercube with the leading factor
            uniform[plain] = (rng.permutation(count) + uniform[plain]) / count
        scale = np.sqrt(freedom / special.chdtri(freedom, uniform.clip(1e-16, 1 - 1e-16)))
    return Scenarios(weight, rng.permutation(plain), default, vt, scale)
