"""What the pipeline prepares for the EMV model: score bands, portfolios and scenarios."""

import datetime as dt
from collections.abc import Iterable

import numpy as np
import pandas as pd

from lossbook.core.months import month_number
from lossbook.emv._levels import MISSING
from lossbook.emv._links import Floats
from lossbook.emv._scenarios import Scenario as Scenario
from lossbook.emv._scenarios import read_scenarios
from lossbook.emv._scoring import DefaultPaths as DefaultPaths
from lossbook.emv._survival import FOLLOW_UP as FOLLOW_UP
from lossbook.errors import ConfigError, InputError

NO_PORTFOLIO = "(none)"
SAMPLED_ROWS = 400_000
# Bands are narrow in the tails, where risk changes fastest. The SQL expects seven edges each.
SHARES = {
    "application": (0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95),
    "behaviour": (0.02, 0.08, 0.25, 0.5, 0.75, 0.92, 0.98),
}


def spacing(loan_months: int) -> int:
    """The months between observations of a loan: every month in a small book, yearly in a large."""
    return int(np.clip(np.ceil(loan_months / SAMPLED_ROWS), 1, 12))


def _score_bands(kind: str, scores: Floats, loans: Floats) -> pd.DataFrame:
    """A row for each band of the distinct, rising `scores`, held by so many `loans`."""
    below = (np.cumsum(loans) - loans / 2) / max(loans.sum(), 1)
    band = np.unique(np.searchsorted(SHARES[kind], below), return_inverse=True)[1]
    rows = pd.DataFrame({"band": band, "value": scores, "loans": loans, "sum": scores * loans})
    table = rows.groupby("band", as_index=False).agg(
        lowest_score=("value", "min"),
        highest_score=("value", "max"),
        mean_score=("sum", "sum"),
        loans=("loans", "sum"),
    )
    table["mean_score"] /= table["loans"]
    table.insert(0, "score", pd.Series(kind, table.index, dtype="string"))
    return table.astype({"loans": np.int64})


def edges(bands: pd.DataFrame, kind: str) -> list[float]:
    """The scores at which a new band starts, padded with infinity."""
    starts = bands.loc[bands["score"] == kind, "lowest_score"].tolist()[1:]
    return starts + [np.inf] * (len(SHARES[kind]) - len(starts))


def band_scores(
    score: pd.Series, portfolio: pd.Series, behaviour: pd.DataFrame
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The bands of both scores, and each loan's application band and portfolio.

    `behaviour` has each distinct behaviour score, rising, and the loans that hold it.
    """
    if score.notna().any() and not pd.api.types.is_numeric_dtype(score):
        raise ConfigError(f"[emv] application_score is {score.name!r}, which is not numeric.")
    scores = score.astype("Float64").to_numpy(float, na_value=np.nan)
    values, counts = np.unique(scores[np.isfinite(scores)], return_counts=True)
    application = _score_bands("application", values, counts.astype(float))
    later = _score_bands("behaviour", *behaviour.to_numpy(float).T)
    bands = pd.concat([application, later], ignore_index=True)
    band = np.searchsorted(edges(bands, "application"), scores, side="right")
    unnamed = NO_PORTFOLIO if portfolio.notna().any() else "all"
    loans = {
        "application_band": np.where(np.isfinite(scores), band, MISSING).astype(np.int32),
        "portfolio": portfolio.astype("string").fillna(unnamed),
    }
    return bands, pd.DataFrame(loans)


def scenarios_in_force(
    cells: pd.DataFrame, as_of: dt.date, source: str, macro_columns: Iterable[str]
) -> list[Scenario]:
    """Those of a file's cells. Raises `Skipped` if it holds no forecast for the month."""
    scenarios = read_scenarios(cells, int(month_number(as_of)), source)
    known = [name for name in macro_columns if name != "month"]
    if known and (unknown := [name for name in scenarios[0].series if name not in known]):
        raise InputError(
            f"{source} has the series {', '.join(unknown)}, which the tape's macro table does "
            f"not. It has {', '.join(known)}."
        )
    return scenarios
