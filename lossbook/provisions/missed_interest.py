"""Interest that goes unpaid on the way to a default, and that the balance does not show.

LGD is a share of the balance at default. A provision discounts that loss to today, as if the loan
earned interest until then. Where the lender has neither had that interest nor added it to the
balance, it is lost as well, unless the loan cures.
"""

import numpy as np
import pandas as pd

from lossbook.forecast._states import Floats


def interest_terms(profile: pd.DataFrame, cure_rate: float, most: int | None) -> dict[str, float]:
    """The `months_missed` before a default, and the share of their interest that is lost.

    `profile` is the table `forecast_exposure`. A balance can stand still for more than `most`
    months without a default only if the interest is being paid.
    """
    defaults = profile[(profile["event"] == "default") & ~profile["behind"]]
    row = defaults.loc[defaults["months_ahead"].idxmax()]
    missed = float(np.clip(row["months_unpaid"], 0, most))
    unbooked = np.clip(1 - row["months_added"] / missed, 0, 1) if missed else 0.0
    return {"months_missed": missed, "interest_lost": unbooked * (1 - cure_rate)}


def missed_interest(loans: pd.DataFrame, rates: Floats, months: int) -> Floats:
    """As a share of exposure, by loan and month of default. It counts from today, as the
    provision is against today's balance. Loans without `interest_terms` miss none."""
    terms = loans.reindex(columns=["months_missed", "interest_lost"], fill_value=0.0)
    missed, lost = terms.to_numpy(float).T[..., None]
    return lost * rates[:, None] * np.minimum(np.arange(1, months + 1), missed)
