"""Whether loans default less in their first months on the tape, as a selected pool's do."""

from dataclasses import dataclass

import pandas as pd
from scipy.special import bdtr

EARLY_MONTHS = 6
LEVEL = 0.05


@dataclass(frozen=True)
class EntryEffect:
    observed: int
    expected: float
    p_value: float


def entry_effect(counts: pd.DataFrame) -> EntryEffect | None:
    """Early defaults against those expected at the same ages, or None with nothing to compare.

    `counts` has `age`, `early`, `at_risk` and `defaults`. Ages are pooled by year, since a pool
    that joins all at once has few early and later months at exactly the same age.
    """
    cells = counts.groupby([counts["age"] // 12, "early"])[["at_risk", "defaults"]].sum()
    cells = cells.unstack("early").dropna()
    if cells.empty or cells["at_risk"].shape[1] < 2 or not cells["defaults"].to_numpy().any():
        return None
    defaults = cells["defaults"].sum(axis=1)
    expected = float((defaults * cells["at_risk"][True] / cells["at_risk"].sum(axis=1)).sum())
    observed, total = int(cells["defaults"][True].sum()), int(defaults.sum())
    # One binomial for all ages has a wider spread than their sum, so this errs towards silence.
    return EntryEffect(observed, expected, float(bdtr(observed, total, expected / total)))
