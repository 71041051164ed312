"""Where the PDs of provisions come from. Nothing downstream knows which model gave them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lossbook.emv import EmvModel
from lossbook.emv._links import Floats, Ints
from lossbook.emv._scoring import Scoring
from lossbook.simulation import Pool
from lossbook.simulation._chunks import seasoned_curves


@dataclass(frozen=True)
class Economy:
    """One scenario. `cum_pd` is paths by months from now, from 0; `fall` is in vehicle values."""

    name: str
    weight: float
    cum_pd: Floats
    fall: float = 0.0


@dataclass(frozen=True)
class Forecast:
    """The default's own curves. `path` gives each loan's row of every one.

    `neutral` is an average economy. Staging compares `blended` with `at_origination`.
    """

    source: str
    path: Ints
    scenarios: Sequence[Economy]
    neutral: Economy
    blended: Floats
    at_origination: Floats


def from_curves(pool: Pool) -> Forecast:
    cohort, (cum_pd, _, _) = seasoned_curves(pool, np.arange(len(pool)))
    base = Economy("base", 1, cum_pd)
    return Forecast("curves", cohort, [base], base, cum_pd, cum_pd)


def from_emv(emv: EmvModel, loans: pd.DataFrame, horizon: int, half_life: float) -> Forecast:
    model = Scoring(emv.tables, loans, horizon)
    paths, average = model.paths, model.outlook(None)
    scenarios, blended = [], np.zeros((len(paths.age), horizon + 1))
    for name, row in model.scenarios.iterrows():
        outlook = model.outlook(str(name))
        cum_pd = _cumulative(paths.hazard(outlook))
        scenarios.append(Economy(str(name), row["weight"], cum_pd, row["vehicle_value_fall"]))
        blended += row["weight"] * _cumulative(paths.hazard(outlook, paths.blend(half_life)))
    neutral = Economy("neutral", 1, _cumulative(paths.hazard(average)))
    at_origination = _cumulative(paths.hazard(average, 0))
    return Forecast("emv", paths.index, scenarios, neutral, blended, at_origination)


def _cumulative(hazard: np.ndarray) -> np.ndarray:
    return np.pad(1 - np.cumprod(1 - hazard, axis=1), ((0, 0), (1, 0)))
