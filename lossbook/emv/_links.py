"""The three links between a rate and the model's additive scale."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from lossbook.errors import InputError

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]

NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(15)
WEIGHTS = _WEIGHTS / _WEIGHTS.sum()


@dataclass(frozen=True)
class Link:
    """`rate` is the inverse link, `scale` the link and `slope` the derivative of `rate`."""

    name: str
    rate: Callable[..., Floats]
    scale: Callable[..., Floats]
    slope: Callable[..., Floats]

    def mean_rate(self, eta: ArrayLike, sd: ArrayLike) -> Floats:
        """The rate averaged over a normal shock of standard deviation `sd`."""
        eta, sd = np.asarray(eta, float), np.asarray(sd, float)
        if self.name == "probit":
            return special.ndtr(eta / np.sqrt(1 + sd**2))
        return self.rate(eta[..., None] + sd[..., None] * NODES) @ WEIGHTS


def _exp(eta: Floats) -> Floats:
    return np.exp(np.minimum(eta, 30))


PROBIT = Link(
    "probit", special.ndtr, special.ndtri, lambda eta: np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi)
)
LOGIT = Link(
    "logit", special.expit, special.logit, lambda eta: special.expit(eta) * special.expit(-eta)
)
CLOGLOG = Link(
    "cloglog",
    lambda eta: -np.expm1(-_exp(eta)),
    lambda rate: np.log(-np.log1p(-rate)),
    lambda eta: np.exp(eta - _exp(eta)),
)
LINKS = {link.name: link for link in (PROBIT, LOGIT, CLOGLOG)}


def link_named(name: str) -> Link:
    if name not in LINKS:
        raise InputError(f"{name!r} is not a link: use {', '.join(LINKS)}.")
    return LINKS[name]
