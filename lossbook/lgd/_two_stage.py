"""Moore's two-stage model: the chance of the spike, then a regression on the rest."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from lossbook.core.regression import FitFailure, Floats
from lossbook.errors import InputError
from lossbook.lgd._binning import Binning, column, finite, numbers
from lossbook.lgd._chaid import bin_groups, merge
from lossbook.lgd._equation import Equation
from lossbook.lgd._model import LgdModel, Sample
from lossbook.lgd._terms import Candidate, Steps, candidates
from lossbook.lgd._woe import evidence

SECOND_STAGES = ("linear", "beta", "log_normal", "box_cox", "woe")
COLLECTORS = ("in_house", "third_party")
# Within a point of either end counts as that end, and keeps the transforms finite.
EDGE = 0.01
GRID = 33

Transform = Callable[[Floats], Floats]


def _box_cox_power(y: Floats) -> float:
    from scipy import optimize  # Slow to import, and only a fit needs it.

    log_sum = np.log(y).sum()

    def deviance(power: float) -> float:
        return len(y) / 2 * np.log(special.boxcox(y, power).var()) - (power - 1) * log_sum

    bounded = {"bounds": (-2, 3), "method": "bounded", "options": {"xatol": 0.01}}
    return float(optimize.minimize_scalar(deviance, **bounded).x)


def _transforms(kind: str, recovery: Floats) -> tuple[Transform, Transform, dict[str, float]]:
    """A map from recovery rates to something more normal, its inverse, and its parameters."""
    if kind == "beta":
        mean = recovery.mean()
        size = mean * (1 - mean) / recovery.var() - 1
        a, b = float(mean * size), float((1 - mean) * size)
        return (
            lambda y: special.ndtri(np.clip(special.betainc(a, b, y), 1e-9, 1 - 1e-9)),
            lambda z: special.betaincinv(a, b, special.ndtr(z)),
            {"beta a": a, "beta b": b},
        )
    power = _box_cox_power(recovery) if kind == "box_cox" else 0.0
    ends = special.boxcox([EDGE, 1 - EDGE], power)
    return (
        lambda y: special.boxcox(y, power),
        lambda z: special.inv_boxcox(np.clip(z, *ends), power),
        {"power": power},
    )


def _smearing(inverse: Transform, z: Floats, fitted: Floats, w: Floats) -> dict[str, list[float]]:
    """The mean LGD at each value of the equation, over its residuals (Duan 1983).

    Transforming the prediction back would give the median instead.
    """
    levels = (np.arange(200) + 0.5) / 200
    residuals = np.quantile(z - fitted, levels, weights=w, method="inverted_cdf")
    grid = np.linspace(fitted.min() - z.std(), fitted.max() + z.std(), GRID)
    points = np.linspace(grid[0] + residuals[0], grid[-1] + residuals[-1], 500)
    recovery = np.interp(grid[:, None] + residuals, points, inverse(points)).mean(axis=1)
    return {"equation": grid.tolist(), "lgd": (1 - recovery).tolist()}


class TwoStage(LgdModel):
    """P(spike) × the spike's LGD + (1 − P(spike)) × a regression on the other debts.

    The spike is full recovery for the `in_house` collector and no recovery for `third_party`;
    with no collector, whichever is commoner. `second_stage` is `linear`, `beta`, `log_normal`,
    `box_cox` or `woe`. With `size_bands`, each band of the column `size` has a model of its own.
    """

    def __init__(
        self,
        drivers: Sequence[str],
        second_stage: str = "linear",
        *,
        collector: str | None = None,
        size: str = "exposure",
        size_bands: Sequence[float] = (),
        alpha: float = 0.05,
        max_depth: int = 3,
        min_leaf: int = 50,
    ) -> None:
        super().__init__(drivers, alpha=alpha, max_depth=max_depth, min_leaf=min_leaf)
        if second_stage not in SECOND_STAGES:
            raise InputError(f"second_stage is one of {SECOND_STAGES}, not {second_stage!r}.")
        if collector not in (None, *COLLECTORS):
            raise InputError(f"collector is one of {COLLECTORS}, not {collector!r}.")
        if len(size_bands) and size not in self.drivers:
            raise InputError(f"To divide debts by size, {size!r} must be among the drivers.")
        self._second, self._collector = second_stage, collector
        self._size, self._bands = size, sorted({float(edge) for edge in size_bands})
        # The five second stages of a league table share their first stage, through `_variant`.
        self._shared: dict[str, Any] | None = None

    def _variant(self, second_stage: str) -> "TwoStage":
        """This model with another second stage. Fit all variants on the same rows."""
        if self._shared is None:
            self._shared = {}
        variant = copy.copy(self)
        variant._second = second_stage
        return variant

    def _settings(self) -> dict[str, Any]:
        own = {"second_stage": self._second, "collector": self._collector, "size": self._size}
        return super()._settings() | own | {"size_bands": self._bands}

    def _used(self) -> list[str]:
        return sorted({*super()._used(), *[self._size] * bool(self._values["edges"])})

    def _in_spike(self, lgd: Floats, cured: Floats, collector: str) -> Any:
        return (lgd <= EDGE) | (cured > 0.5) if collector == "in_house" else lgd >= 1 - EDGE

    def _groups(self, frame: pd.DataFrame) -> list[tuple[str, Any]]:
        """Each size band's label and rows."""
        if not self._values["edges"]:
            return [("", slice(None))]
        bands = Binning(self._size, "continuous", self._values["edges"])
        if np.isnan(numbers(column(frame, self._size))).any():
            raise InputError(f"Debts are divided by {self._size!r}, which is missing in some rows.")
        codes = bands.codes(frame)
        return [(f", {self._size} {bands.describe([i])}", codes == i) for i in range(bands.size)]

    def _usable_edges(self, sample: Sample) -> list[float]:
        edges: list[float] = []
        for edge in self._bands:
            size = finite(sample.frame, self._size)
            below = ((size > max(edges, default=-np.inf)) & (size <= edge)).sum()
            if min(below, (size > edge).sum()) >= 2 * self._growth["min_leaf"]:
                edges.append(edge)
            else:
                self.notes.append(f"The size bands either side of {edge:,g} are too thin to part.")
        return edges

    def _fit(self, sample: Sample) -> None:
        spikes = {name: self._in_spike(sample.lgd, sample.cured, name) for name in COLLECTORS}
        collector = self._collector or max(spikes, key=lambda name: spikes[name].sum())
        self._values |= {"collector": collector, "edges": self._usable_edges(sample)}
        shared = {} if self._shared is None else self._shared
        for label, rows in self._groups(sample.frame):
            band, spike = sample.where(rows), spikes[collector][rows]
            name, rest = f"spike{label}", band.where(~spike)
            if name not in shared:
                before = len(self.notes)
                self._add_equation(name, band.frame, spike.astype(float), np.ones(len(band)), True)
                terms = candidates(rest.frame, self.drivers) if len(rest) else []
                shared[name] = (self._parts[name], self.notes[before:], terms)
                del self.notes[before:]
            self._parts[name], notes, terms = shared[name]
            self.notes += notes
            level = np.average(band.lgd[spike], weights=band.weight[spike]) if spike.any() else 0
            self._values[f"LGD of the {name}"] = float(level)
            self._fit_rest(f"rest{label}", rest if len(rest) else band, terms)

    def _fit_rest(self, name: str, rest: Sample, terms: list[Candidate]) -> None:
        y, recovery = rest.lgd, np.clip(1 - rest.lgd, EDGE, 1 - EDGE)
        # A linear equation can leave the range of anything seen.
        self._values[f"{name}: range"] = [float(y.min()), float(y.max())]
        try:
            if len(rest) < self._growth["min_leaf"]:
                raise FitFailure(f"only {len(rest)} debts lie outside the spike")
            if self._second in ("linear", "woe"):
                terms = self._woe_terms(rest) if self._second == "woe" else terms
                self._parts[name] = Equation.fit(terms, y, rest.weight, False, self._alpha)
                return
            if np.ptp(recovery) < 1e-9:
                raise FitFailure("every debt outside the spike lost the same")
            forward, inverse, parameters = _transforms(self._second, recovery)
            z = forward(recovery)
            equation = self._parts[name] = Equation.fit(terms, z, rest.weight, False, self._alpha)
        except FitFailure as failure:
            self.notes.append(f"A mean replaces the equation for the {name}, because {failure}.")
            self._parts[name] = Equation(False, float(np.average(y, weights=rest.weight)))
            return
        smearing = _smearing(inverse, z, equation.predict(rest.frame), rest.weight)
        self._values[f"{name}: smearing"] = smearing
        self._values |= {f"{name}: {key}": value for key, value in parameters.items()}

    def _woe_terms(self, rest: Sample) -> list[Candidate]:
        """Each driver as the WOE of losing more than the mean, bins with like odds merged."""
        above, terms = (rest.lgd > rest.lgd.mean()).astype(float), []
        for name in self.drivers:
            binning = Binning.fit(rest.frame[name])
            codes = binning.codes(rest.frame)
            start = bin_groups(codes, above, np.ones(len(rest)))
            groups = merge(start, binning, True, self._alpha, self._growth["min_leaf"])
            if len(groups) > 1:
                rows, events = np.array([(group.rows, group.wy) for group in groups]).T
                woe = np.zeros(binning.size + 1)
                for group, value in zip(groups, evidence(events, rows - events)[0], strict=True):
                    woe[list(group.bins)] = value
                terms.append(Candidate(Steps(binning, []), woe[codes][None], woe[:, None]))
        return terms

    def predict_spike(self, frame: pd.DataFrame) -> Floats:
        """The first stage: the chance of full recovery in-house, or of none at a third party."""
        self._require_fit()
        result = np.empty(len(frame))
        for label, rows in self._groups(frame):
            result[rows] = self._parts[f"spike{label}"].predict(frame[rows])
        return result

    def _predict(self, frame: pd.DataFrame) -> Floats:
        result = self.predict_spike(frame)
        for label, rows in self._groups(frame):
            rest = self._parts[f"rest{label}"].predict(frame[rows])
            if smearing := self._values.get(f"rest{label}: smearing"):
                rest = np.interp(rest, smearing["equation"], smearing["lgd"])
            else:
                rest = np.clip(rest, *self._values[f"rest{label}: range"])
            spike = result[rows]
            result[rows] = spike * self._values[f"LGD of the spike{label}"] + (1 - spike) * rest
        return result
