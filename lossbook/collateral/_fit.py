"""Depreciation and the hand-back rule, from one likelihood of sale prices and choices.

Cars that are handed back are those worth least, so their prices alone would overstate depreciation.
As in Heckman's model, the choice and the price share each car's own deviation from the forecast.
Every parameter has a normal prior, so a tape with few sales gets about the usual values.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg
from scipy.special import expit, log_ndtr, ndtr

from lossbook.collateral._option import Option
from lossbook.core.regression import Floats, Newton, maximise

# Each is (prior mean, prior standard deviation). A discount is on the log of the price.
_PRIORS = {
    "default_discount": (-0.2, 0.3),
    "default_scatter": (np.log(0.3), 0.7),
    "vt_discount": (-0.05, 0.15),
    "vt_scatter": (np.log(0.15), 0.7),
    "vt_selection": (0.0, 0.3),
    "hand_back_discount": (0.0, 0.05),
    "hand_back_scatter": (np.log(0.15), 0.7),
    "spread_ratio": (0.15, 0.5),
    "knowledge": (1.2, 0.7),
    "centre": (0.0, 0.15),
    "floor": (-5.0, 1.5),
    "ceiling": (3.5, 1.5),
}
# A surplus goes back to the borrower, so a price near what was owed may have been higher.
_CAPPED = 0.95
_OUTLIER, _STEP, _MOST_CASES = 0.002, 1e-5, 20_000
_VT_PRIORS = {"level": 0.5, "gap": 0.3, "index": 0.2, "segment": 0.1}


class Fit(NamedTuple):
    effects: Floats
    option: Option
    vt_scatter: float
    hand_back_scatter: float


def _option(p: dict[str, float]) -> tuple[Option, float, float]:
    """The rule, the scatter of prices, and the correlation of price with choice."""
    scatter, rho = np.exp(p["hand_back_scatter"]), 0.99 * np.tanh(p["knowledge"])
    spread, floor = scatter * np.exp(p["spread_ratio"]), expit(p["floor"])
    ceiling = floor + (1 - floor) * expit(p["ceiling"])
    return Option(p["centre"], spread, rho * scatter * spread, floor, ceiling), scatter, rho


def _density(z: Floats, log_scatter: float) -> Floats:
    """A normal law with a few far-off prices mixed in, so that a wreck cannot move the fit."""
    return np.log(np.exp(-z * z / 2 - log_scatter) + _OUTLIER)


def _default(price: Floats, gap: Floats, p: dict[str, float]) -> Floats:
    cap = gap + np.log(_CAPPED)
    z = (np.minimum(price, cap) - p["default_discount"]) / np.exp(p["default_scatter"])
    return np.where(price > cap, log_ndtr(-z), _density(z, p["default_scatter"]))


def _vt(price: Floats, gap: Floats, p: dict[str, float]) -> Floats:
    z = (price - p["vt_discount"] - p["vt_selection"] * gap) / np.exp(p["vt_scatter"])
    return _density(z, p["vt_scatter"])


def _kept(price: Floats, gap: Floats, p: dict[str, float]) -> Floats:
    return np.log1p(-_option(p)[0].share(gap))


def _handed_back(price: Floats, gap: Floats, p: dict[str, float]) -> Floats:
    option, scatter, rho = _option(p)
    z = (price - p["hand_back_discount"] + scatter**2 / 2) / scatter
    given_price = ndtr(((gap - option.centre) / option.spread - rho * z) / np.sqrt(1 - rho**2))
    chosen = option.floor + (option.ceiling - option.floor) * given_price
    sold = np.log(chosen) + _density(z, p["hand_back_scatter"])
    return np.where(np.isnan(price), np.log(option.share(gap)), sold)


_LIKELIHOODS: dict[str, tuple[Callable[[Floats, Floats, dict[str, float]], Floats], slice]] = {
    "default": (_default, slice(0, 2)),
    "vt": (_vt, slice(2, 5)),
    "kept": (_kept, slice(6, None)),
    "handed_back": (_handed_back, slice(5, None)),
}


def fit_values(cases: pd.DataFrame, design: Floats) -> Fit:
    """The log of each case's value is moved by `design` times standard normal effects.

    `cases` has the `event`, and the logs of the `price` fetched and of the amount owed (`gap`),
    each ÷ the value before that move. A car that was `kept` has no price.
    """
    names, width = list(_PRIORS), design.shape[1]
    mean, spread = np.array(list(_PRIORS.values())).T
    # Hand-backs and the cars that were kept are thinned together, which keeps their shares.
    kind = cases["event"].replace("kept", "handed_back")
    every = kind.map(-(-kind.value_counts() // _MOST_CASES)).astype(int)
    used = (cases.groupby(kind).cumcount() % every == 0).to_numpy()
    groups: list[tuple[Any, ...]] = [
        (*_LIKELIHOODS[event], design[rows], *cases[["price", "gap"]].to_numpy(float)[rows].T)
        for event in _LIKELIHOODS
        if (rows := used & (cases["event"] == event).to_numpy()).any()
    ]

    def parameters(u: Floats) -> dict[str, float]:
        return dict(zip(names, mean + spread * u[width:], strict=True))

    def newton(u: Floats) -> Newton:
        p, value, gradient, information = parameters(u), float(-u @ u / 2), -u, np.eye(len(u))
        for likelihood, own, x, price, gap in groups:
            move = x @ u[:width]
            price, gap = price - move, gap - move
            here, scores = likelihood(price, gap, p), np.zeros((len(x), len(u)))
            scores[:, :width] = x * (likelihood(price - _STEP, gap - _STEP, p) - here)[:, None]
            for place, name in list(enumerate(names))[own]:
                nudged = p | {name: p[name] + _STEP * spread[place]}
                scores[:, width + place] = likelihood(price, gap, nudged) - here
            scores /= _STEP
            value, gradient = value + here.sum(), gradient + scores.sum(axis=0)
            information += scores.T @ scores
        step = linalg.solve(information, gradient, assume_a="pos")
        return Newton(step, bool(step @ gradient < 0.02), information, value)

    failure = "The fit of collateral values did not converge. Check asset_value and the sales."
    u, _ = maximise(newton, np.zeros(width + len(names)), 1.0, failure)
    option, scatter, _ = _option(p := parameters(u))
    option = option._replace(recovery=np.exp(p["hand_back_discount"]))
    return Fit(u[:width], option, np.exp(p["vt_scatter"]), scatter)


def fit_vt_proceeds(
    recovered: Floats, exposure: Floats, gap: Floats, index: Floats, segments: Floats
) -> Floats:
    """The log of mean net proceeds ÷ value: a level, slopes on `gap` and `index`, and `segments`.

    Whoever ends an agreement despite a small gap has a worse car than most, which the slope on the
    gap takes up. The fit is a quasi-Poisson one, so fitted proceeds add up to the actual ones.
    """
    spreads = np.repeat(list(_VT_PRIORS.values()), [1, 1, 1, segments.shape[1]])
    x = np.column_stack([np.ones(len(gap)), gap, index, segments]) * spreads
    share, weight = recovered / exposure, exposure / exposure.mean()
    scatter = (weight @ (share - np.average(share, weights=weight)) ** 2 + 0.1) / (len(gap) + 3)

    def newton(u: Floats) -> Newton:
        eta = x @ u - gap
        fitted = np.exp(eta)
        gradient = (weight * (share - fitted)) @ x / scatter - u
        information = (x.T * weight * fitted) @ x / scatter + np.eye(len(u))
        step = linalg.solve(information, gradient, assume_a="pos")
        value = weight @ (share * eta - fitted) / scatter - u @ u / 2
        return Newton(step, bool(step @ gradient < 1e-6), information, value)

    return maximise(newton, np.zeros(len(spreads)))[0] * spreads
