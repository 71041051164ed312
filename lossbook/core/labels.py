"""Labels that stand for groups of loans, and never for one loan."""

import pandas as pd

OTHER = "(other)"
MANY_VALUES, SMALLEST_GROUP = 12, 5


def pool_rare(labels: pd.Series) -> pd.Series:
    """In a column of many values, those that only a handful of rows have become `OTHER`.

    Such a value can name a borrower, and is too thin to estimate anything from.
    """
    counts = labels.value_counts()
    counts = counts[counts > 0]
    rare = counts.index[counts < SMALLEST_GROUP]
    if len(counts) <= MANY_VALUES or rare.empty:
        return labels
    return labels.astype("string").mask(labels.isin(rare), OTHER)
