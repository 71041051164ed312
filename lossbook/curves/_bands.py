"""Puts each loan in a band."""

from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from lossbook.core.labels import pool_rare
from lossbook.errors import ConfigError

DEFAULT_BANDS = ("term_months", "credit_score", "ltv", "fuel_type")
WHOLE_BOOK = "all"
MISSING = "(missing)"
MAX_BANDS = 20_000

_TERM_EDGES = (19, 31, 43, 55, 67, 79)
_FEW_VALUES = 6


def origination_ltv(loans: pd.DataFrame) -> pd.Series:
    """Financed ÷ (financed + deposit), or financed ÷ asset value on a tape with no deposits."""
    if loans["deposit"].notna().any():
        price = loans["amount_financed"] + loans["deposit"]
    else:
        price = loans["asset_value"]
    return loans["amount_financed"] / price.where(price > 0)


def band_loans(loans: pd.DataFrame, edges: Mapping[str, Sequence[float]]) -> pd.DataFrame:
    """An ordered categorical for each column of `loans`, and `curve`, the band's name."""
    bands = pd.DataFrame(
        {column: band_labels(loans[column], edges.get(column)) for column in loans},
        index=loans.index,
    )
    if bands.columns.empty:
        return bands.assign(curve=WHOLE_BOOK)
    distinct = bands.drop_duplicates()
    if len(distinct) > MAX_BANDS:
        raise ConfigError(
            f"Banding on {', '.join(bands)} gives {len(distinct):,} bands, and the limit is "
            f"{MAX_BANDS:,}. Name fewer or coarser columns in [curves] bands."
        )
    names = [curve_name(list(bands), row) for row in distinct.itertuples(index=False)]
    return bands.merge(distinct.assign(curve=names), how="left", on=list(bands))


def curve_name(columns: Sequence[str], labels: Sequence[object]) -> str:
    """The name of the band that these leading labels pick out."""
    parts = (f"{column} {label}" for column, label in zip(columns, labels, strict=False))
    return " | ".join(part.replace("|", "||") for part in parts) or WHOLE_BOOK


def band_labels(values: pd.Series, edges: Sequence[float] | None = None) -> pd.Categorical:
    numeric = pd.api.types.is_numeric_dtype(values) and not pd.api.types.is_bool_dtype(values)
    if edges is not None and not numeric:
        raise ConfigError(f"[curves] edges are given for {values.name}, which is not numeric.")
    if numeric and edges is None:
        edges = _default_edges(values)
    if edges is None:
        codes, distinct = pd.factorize(pool_rare(values), sort=True)
        labels = [_number(value) if numeric else str(value) for value in distinct]
    else:
        numbers = values.to_numpy(float, na_value=np.nan)
        codes = np.where(np.isnan(numbers), -1, np.searchsorted(edges, numbers, side="right"))
        text = [_number(edge) for edge in edges]
        between = [f"{low} to under {high}" for low, high in pairwise(text)]
        labels = [f"under {text[0]}", *between, f"{text[-1]} and over"]
    if MISSING not in labels:
        labels.append(MISSING)
    codes = np.where(codes < 0, labels.index(MISSING), codes)
    return pd.Categorical.from_codes(codes, labels, ordered=True)


def _default_edges(values: pd.Series) -> Sequence[float] | None:
    if values.nunique() <= _FEW_VALUES:
        return None
    if values.name == "term_months":
        return _TERM_EDGES
    # Rounded, so that the bands stay the same from month to month.
    return sorted({float(f"{edge:.2g}") for edge in values.dropna().quantile([1 / 3, 2 / 3])})


def _number(value: float) -> str:
    return np.format_float_positional(float(value), trim="-")
