"""The counts that the EMV model is fitted to."""

from typing import Any

import numpy as np
import pandas as pd

from lossbook.assets._runtime import Step, stage
from lossbook.emv._bands import band_of, edges, score_bands
from lossbook.emv._settings import EmvSettings
from lossbook.errors import ConfigError

DIMENSIONS = ["month", "age", "vintage", "application_band", "behaviour_band"]
MIN_MONTHS = 12
NO_PORTFOLIO = "(none)"
SAMPLED_ROWS = 400_000


def spacing(step: Step) -> int:
    """The months between observations of a loan: every month in a small book, yearly in a large."""
    return int(np.clip(np.ceil(step.stored("loan_months").rows / SAMPLED_ROWS), 1, 12))


def cells_of(cells: pd.DataFrame, target: str) -> pd.DataFrame:
    names = {f"{target}_at_risk": "at_risk", f"{target}_events": "events"}
    return cells.loc[cells[f"{target}_at_risk"] > 0, [*DIMENSIONS, *names]].rename(columns=names)


def too_thin(cells: pd.DataFrame, what: str, settings: EmvSettings) -> str | None:
    events, months = int(cells["events"].sum()), cells["month"].nunique()
    if settings.min_events <= events <= cells["at_risk"].sum() - settings.min_events and (
        months >= MIN_MONTHS
    ):
        return None
    return (
        f"The EMV model needs {settings.min_events} {what} and {MIN_MONTHS} months of history. "
        f"The calibration window has {events:,} in {months} months."
    )


def available(cells: pd.DataFrame, components: str) -> str:
    """`components`, less the scores that the tape does not have."""
    scores = {"a": "application_band", "b": "behaviour_band"}
    return "".join(c for c in components if c not in scores or cells[scores[c]].max() > 0)


def fit_options(settings: EmvSettings) -> dict[str, Any]:
    return settings.model_dump(include={"link", "no_trend", "min_level_events"})


def _loan_column(step: Step, key: str) -> pd.Series:
    column = getattr(step.config.emv, key)
    if column not in step.columns("loans"):
        raise ConfigError(f"[emv] {key} is {column!r}, but the loans table has no such column.")
    return step.frame("loans", [column])[column]


@stage(
    group="emv",
    reads=("loans", "loan_months", "pool", "calibration_months"),
    settings=("emv", "curves"),
    tables={
        "emv_bands": "The bands of the application and behaviour scores.",
        "emv_loans": "Each loan's application band and portfolio. Band -1 is no score.",
        "emv_pool": "Each performing loan's age, score bands and arrears, as the model sees them.",
        "emv_cells": "Loans at risk and events, by month, age, vintage, score bands and portfolio.",
    },
)
def emv_cells(step: Step) -> None:
    """Bands the scores and groups the panel into cells."""
    given = _loan_column(step, "application_score")
    if given.notna().any() and not pd.api.types.is_numeric_dtype(given):
        raise ConfigError(f"[emv] application_score is {given.name!r}, which is not numeric.")
    scores = given.astype("Float64").to_numpy(float, na_value=np.nan)
    values, counts = np.unique(scores[np.isfinite(scores)], return_counts=True)
    behaviour = step.sql("emv_behaviour_scores", as_of=step.month, spacing=spacing(step))
    bands = pd.concat(
        [
            score_bands("application", values, counts.astype(float)),
            score_bands("behaviour", *behaviour.to_numpy(float).T),
        ],
        ignore_index=True,
    )
    step.write("emv_bands", bands)

    portfolio = _loan_column(step, "portfolio").astype("string")
    loans = step.frame("loans", ["loan_id"]).assign(
        application_band=band_of(scores, edges(bands, "application")).astype(np.int32),
        portfolio=portfolio.fillna(NO_PORTFOLIO if portfolio.notna().any() else "all"),
    )
    step.write("emv_loans", loans)
    step.write_sql("emv_pool", edges=edges(bands, "behaviour"))
    step.write_sql(
        "emv_cells",
        edges=edges(bands, "behaviour"),
        skip_months=step.config.curves.skip_months_after_entry,
    )
