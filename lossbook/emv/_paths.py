"""Monthly default rates ahead, computed once for each group of loans that share them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from lossbook.emv._levels import NAMES, level_of
from lossbook.emv._links import PROBIT, Floats, Ints, Link, link_named
from lossbook.emv._scenarios import Outlook


@dataclass(frozen=True)
class Coefficients:
    """The forecast model: for each component, its levels' first values and effects."""

    link: Link
    mu: float
    effects: dict[str, tuple[Ints, Floats]]

    @classmethod
    def from_table(cls, components: pd.DataFrame, link: str, mu: float) -> "Coefficients":
        effects = {}
        for letter, name in NAMES.items():
            if len(rows := components[components["component"] == name].sort_values("level")):
                effects[letter] = rows["level"].to_numpy(np.int64), rows["effect"].to_numpy(float)
        return cls(link_named(link), mu, effects)

    def effect(self, letter: str, values: Ints) -> Floats:
        if letter not in self.effects:
            return np.zeros(np.shape(values))
        first, effect = self.effects[letter]
        return effect[level_of(first, values, letter in "ab")]

    def at_origination(self, vintage: Ints, band: Ints) -> Floats:
        return self.mu + self.effect("v", vintage) + self.effect("a", band)


@dataclass(frozen=True)
class Paths:
    """`index` gives each loan's row of `neutral` and `behaviour`, which are paths by months ahead.

    `neutral` is the predictor in an average economy from what was known at origination, and
    `behaviour` what the loan's arrears and behaviour score add to it.
    """

    link: Link
    index: Ints
    age: Ints
    neutral: Floats
    behaviour: Floats

    def hazard(self, outlook: Outlook, behaviour_weight: Floats | float = 1.0) -> Floats:
        eta = self.neutral + behaviour_weight * self.behaviour + outlook.mean
        return self.link.mean_rate(eta, np.sqrt(outlook.variance))

    def blend(self, half_life: float) -> Floats:
        """The behaviour score's weight in staging: none at origination, and rising with age."""
        return 1 - 0.5 ** (self.age[:, None] / half_life)


def horizon_sigma(
    hazard: Floats, ending: Floats, covariance: Floats, link: Link, to: Link = PROBIT
) -> float:
    """The σ of one shock to cumulative PD that is as volatile as monthly shocks to the hazards.

    `hazard` is paths by months, `ending` the loans of each path whose horizon ends in each month,
    and `covariance` that of the monthly shocks on the scale of `link`. The result is on the scale
    of `to`, and exact to first order.
    """
    hazard = np.clip(hazard, 1e-12, 1 - 1e-12)
    survival = np.cumprod(1 - hazard, axis=1)
    exposed = np.cumsum((ending * survival)[:, ::-1], axis=1)[:, ::-1]
    gradient = np.sum(exposed * link.slope(link.scale(hazard)) / (1 - hazard), axis=0)
    response = np.sum(ending * to.slope(to.scale(np.clip(1 - survival, 1e-12, 1 - 1e-12))))
    return float(np.sqrt(gradient @ covariance @ gradient) / response)
