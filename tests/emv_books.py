"""Grouped counts drawn from an EMV model whose components are known."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy.special import ndtr

START = np.datetime64("2015-01")


def cycle(rng, months, sigma, persistence=0.0):
    """An autoregression, scaled so that the months drawn have mean 0 and exactly this σ."""
    path = np.zeros(months + 50)
    for t in range(1, len(path)):
        path[t] = persistence * path[t - 1] + rng.normal()
    path = path[50:] - path[50:].mean()
    return sigma * path / path.std(ddof=1)


def planted(rng, exogenous, loans=2000, mu=-2.5, ages=24, bands=4, vintage_sd=0.0, rate=ndtr):
    """`loans` at risk in every month, age and application band."""
    months = len(exogenous)
    month, age, band = np.indices((months, ages, bands)).reshape(3, -1)
    maturity = 0.15 * np.sin(np.arange(ages) / 6)
    application = np.linspace(0.3, -0.3, bands) if bands > 1 else np.zeros(1)
    vintage = rng.normal(0, 1, months + ages - 1) * vintage_sd
    maturity -= maturity.mean()
    eta = (
        mu + exogenous[month] + maturity[age] + application[band] + vintage[month - age + ages - 1]
    )
    cells = pd.DataFrame(
        {
            "month": (START + month).astype("datetime64[s]"),
            "vintage": (START + month - age - 1).astype("datetime64[s]"),
            "age": age + 1,
            "application_band": band,
            "at_risk": loans,
            "events": rng.binomial(loans, rate(eta)),
        }
    )
    return SimpleNamespace(cells=cells, maturity=maturity, application=application, vintage=vintage)
