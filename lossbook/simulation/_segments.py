"""Contributions by several columns from one simulation, whose segments are their combinations."""

import pandas as pd

from lossbook.core.labels import pool_rare
from lossbook.simulation._result import Simulation
from lossbook.simulation.tables import CONTRIBUTION_LEVEL

MISSING = "missing"


def as_labels(values: pd.Series) -> pd.Series:
    """Values as text, with whole numbers free of a decimal point."""
    if pd.api.types.is_float_dtype(values) and (values.dropna() % 1 == 0).all():
        values = values.astype("Int64")
    return values.astype("string").fillna(MISSING)


def combine(columns: pd.DataFrame) -> tuple[pd.Series, pd.DataFrame]:
    """Each loan's segment, and each segment's value in every column."""
    labels = pd.DataFrame(
        {name: pool_rare(as_labels(columns[name])) for name in columns}, columns.index
    )
    if labels.columns.empty:
        labels["pool"] = "all"
    segment = labels.groupby(list(labels.columns)).ngroup().astype(str)
    return segment, labels.set_axis(segment)[~segment.duplicated().to_numpy()]


def contributions(result: Simulation, legend: pd.DataFrame) -> pd.DataFrame:
    """`by, segment`, then the contributions. The rows of each `by` add up to the pool's figures."""
    cells = result.contributions(CONTRIBUTION_LEVEL).set_index("segment")
    tables = {by: cells.groupby(legend[by].rename("segment")).sum() for by in legend}
    table = pd.concat(tables, names=["by", "segment"]).reset_index()
    table.insert(table.shape[1] - 1, "total_loss", table.filter(like="_loss").sum(axis=1))
    return table
