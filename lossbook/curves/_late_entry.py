"""Whether loans default less in their first months on the tape, as a selected pool's do."""

import pandas as pd
from scipy.special import bdtr

from lossbook.core.model import Findings

EARLY_MONTHS = 6
LEVEL = 0.05


def check_late_entry(counts: pd.DataFrame, skipped: int, found: Findings) -> None:
    """Checks early defaults against those expected at the same ages, if there are any to compare.

    `counts` has `age`, `early`, `at_risk` and `defaults`. Ages are pooled by year, since a pool
    that joins all at once has few early and later months at exactly the same age.
    """
    cells = counts.groupby([counts["age"] // 12, "early"])[["at_risk", "defaults"]].sum()
    cells = cells.unstack("early").dropna()
    if cells.empty or cells["at_risk"].shape[1] < 2 or not cells["defaults"].to_numpy().any():
        return
    defaults = cells["defaults"].sum(axis=1)
    expected = float((defaults * cells["at_risk"][True] / cells["at_risk"].sum(axis=1)).sum())
    observed, total = int(cells["defaults"][True].sum()), int(defaults.sum())
    # One binomial for all ages has a wider spread than their sum, so this errs towards silence.
    p_value = float(bdtr(observed, total, expected / total))
    message = (
        f"Loans that joined the tape seasoned had {observed:,} defaults in their first "
        f"{EARLY_MONTHS} counted months, against {expected:,.1f} expected at those ages."
    )
    found.check("no_late_entry_effect", p_value >= LEVEL, message, p_value=p_value)
    if p_value < LEVEL:
        found.note(
            "warning",
            f"{message} A pool that admits only loans that are up to date does this, and it makes "
            f"the forecast too low. [curves] skip_months_after_entry = {skipped + EARLY_MONTHS} "
            "leaves those months out.",
        )
