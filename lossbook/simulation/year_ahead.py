"""The next twelve months of a simulation: the figures behind capital."""

from typing import Any

import numpy as np
import pandas as pd

from lossbook.simulation._kernel import YEAR
from lossbook.simulation._result import Simulation, losses_of
from lossbook.simulation._statistics import Distribution
from lossbook.simulation.tables import EVENTS

LEVELS = (0.05, 0.5, 0.95, 0.999)


def year_ahead(result: Simulation, level: float, with_losses: bool = True) -> pd.DataFrame:
    """Each count's and loss's exact mean and its quantiles, at LEVELS and at `level`."""
    losses, exact = losses_of(result.pool), result.expected.by_month.iloc[:YEAR].sum()
    exact["total_loss"] = exact[list(losses[:-1])].sum()
    rows = []
    for measure in (*(EVENTS[loss] for loss in losses[:-1]), *losses * with_losses):
        law = result._distribution(measure, YEAR)
        rows += [
            (measure, exact[measure], at, *law.quantile(at)) for at in sorted({*LEVELS, level})
        ]
    return pd.DataFrame(
        rows, columns=["measure", "expected", "level", "quantile", "quantile_error"]
    )


def summarise(table: pd.DataFrame) -> dict[str, dict[str, Any]]:
    """`year_ahead` in summary.json, by measure."""
    return {
        str(measure): {
            "expected": rows["expected"].iloc[0],
            "quantiles": dict(zip(map(str, rows["level"]), rows["quantile"], strict=True)),
        }
        for measure, rows in table.groupby("measure", sort=False)
    }


def by_portfolio(result: Simulation, portfolios: pd.Series, level: float) -> pd.DataFrame:
    """Each portfolio's capital for the year's credit loss: alone, and its part of the whole's.

    `portfolios` names the portfolio of each of the pool's segments. A part is the portfolio's
    excess loss in the scenarios about the quantile, scaled so that the parts add up.
    """
    pool, weight, rows = result.pool, result._draws.weight, []
    whole = result._distribution("credit_loss", YEAR)
    low, tail, high = (whole.quantile(1 - (1 - level) * k).value for k in (2, 1, 0.5))
    near = weight * (whole.values >= low) * (whole.values <= high)
    names = portfolios.loc[list(pool._segments)].to_numpy()
    for name in np.unique(names):
        codes = np.flatnonzero(names == name)
        units = np.sum([result._sums.segments[int(code)][:-1, 0, 0] for code in codes], axis=0)
        loss = units * result._units.loss
        balance = pool.balance[np.isin(pool._segment, codes)].sum().round(2)
        alone = Distribution(loss, weight, level).quantile(level).value
        rows.append((name, balance, (loss * weight).sum(), alone, (loss * near).sum() / near.sum()))
    table = pd.DataFrame(
        rows, columns=["portfolio", "balance", "expected_loss", "standalone", "contribution"]
    )

    def scaled(parts: pd.Series, total: float) -> pd.Series:
        return parts * (total / (parts.sum() or 1))

    exact = result.expected.by_month["credit_loss"][:YEAR].sum()
    mean = table["expected_loss"] = scaled(table["expected_loss"], exact)
    table["standalone"] -= mean
    table["contribution"] = scaled(table["contribution"], tail) - mean
    return table.assign(diversification=table["standalone"] - table["contribution"])
