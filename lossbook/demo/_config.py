"""The settings and macro scenarios that go with the demo book."""

import numpy as np
import pandas as pd

from lossbook.demo._parameters import UNEMPLOYMENT_BASE

CONFIG_FILES = ("lossbook.toml", "scenarios.csv")
_CONFIG = """\
# Settings for the synthetic demo book. Every key has a default, so this file is optional.

[tape]
ignore = ["scenarios.csv"]

[report]
synthetic = true
currency = "£"

[emv]
scenarios = "scenarios.csv"

[recoveries]
monthly_cost = 4.0  # overhead for each open debt, which the cash flows do not show

[stress.severe_recession]
description = "Unemployment rises by four points and used cars lose a fifth of their value."
macro_scenario = "severe"

[stress.like_2008]
description = "Default rates double within two years, and take six more to come back."
preset = "recession"

[stress.used_car_slump]
description = "Used cars lose a quarter of their value at once, so more of them come back."
vehicle_value_fall = 0.25

[[securitisation.tranches]]
name = "First loss"
attachment = 0.0
detachment = 0.025
sold = false

[[securitisation.tranches]]
name = "Mezzanine"
attachment = 0.025
detachment = 0.06

[[securitisation.tranches]]
name = "Senior"
attachment = 0.06
detachment = 1.0
"""
# The weight, then the peak changes in unemployment and bank rate and the fall in car prices.
_SCENARIOS = {
    "base": (0.5, 0.0, 0.0, 0.0),
    "upside": (0.2, -0.6, 0.25, -0.03),
    "downside": (0.3, 1.8, -0.5, 0.1),
    "severe": (0.0, 4.0, -1.0, 0.2),
}
_AHEAD = np.arange(3, 49, 3)


def _scenarios(macro: pd.DataFrame) -> pd.DataFrame:
    """A set for each December of the tape, each made from that month's values alone."""
    hump = (_AHEAD / 15 * np.exp(1 - _AHEAD / 15)) ** 2
    settling = 1 - 0.5 ** (_AHEAD / 18)
    sets = []
    for then in macro[macro["month"].dt.month == 12].to_dict("records"):
        month = then["month"].to_period("M")
        drift = (UNEMPLOYMENT_BASE - then["unemployment"]) * settling
        for name, (weight, jobless, rate, fall) in _SCENARIOS.items():
            columns = {
                "as_of": str(month),
                "scenario": name,
                "weight": weight,
                "vehicle_value_fall": fall,
                "month": [str(month + int(ahead)) for ahead in _AHEAD],
                "unemployment": then["unemployment"] + drift + jobless * hump,
                "bank_rate": np.maximum(then["bank_rate"] + rate * hump, 0),
                "used_car_price_index": then["used_car_price_index"] * (1 - fall * hump),
            }
            sets.append(pd.DataFrame(columns).round(2))
    return pd.concat(sets)


def config_files(macro: pd.DataFrame) -> dict[str, str]:
    """The text of each file, by name."""
    scenarios = _scenarios(macro).to_csv(index=False, lineterminator="\n")
    return dict(zip(CONFIG_FILES, (_CONFIG, scenarios), strict=True))
