"""An earlier provision, against what its loans have cost since. All is discounted to its month."""

import datetime as dt

import numpy as np
import pandas as pd

from lossbook.core.months import month_number
from lossbook.errors import Skipped
from lossbook.validation._inputs import Floats
from lossbook.validation._lights import judge_draws
from lossbook.validation.pool import NO_LOSS, Comparison
from lossbook.validation.scorecard import Scorecard

YEAR = 12


def performing_cost(loans: pd.DataFrame) -> Floats:
    """What each loan's provision would have been with hindsight.

    `loans` has the provision's `ecl`, `ecl_12m` and `ecl_lifetime`, the `apr`, the outcome as
    `pool.compare` takes it, and `ecl_today`, the lifetime loss now expected.
    """
    lifetime, passed = loans["ecl"] >= loans["ecl_lifetime"], loans["months"]
    covered = lifetime | (passed <= YEAR)
    discount = (1 + loans["apr"] / 12) ** -passed.astype(float)
    # A loan that left the tape shows no more, so the rest of its provision is taken to be right.
    unseen = loans["ecl"] - loans["ecl_12m"] * np.minimum(passed / YEAR, 1)
    return np.select(
        [loans["event"].isin(["default"]) & covered, loans["censored"], loans["event"].isna()],
        [loans["loss"] * discount, unseen, loans["ecl_today"].fillna(0) * discount * lifetime],
    )


def revisions(then: pd.DataFrame, now: pd.DataFrame, month: dt.date) -> Floats:
    """How the loss on each of the `workouts` open `then` has changed, valued at that month."""
    both = then.merge(now, "left", ["loan_id", "default_month"], suffixes=("", "_now"))
    change = both.eval("completed_lgd_now * exposure_now - completed_lgd * exposure").fillna(0)
    age = month_number(month) - month_number(both["default_month"])
    return (change * (1 + both["discount_rate"] / 12) ** age).to_numpy(float)


def judge_provision(
    card: Scorecard,
    subject: str,
    performing: pd.DataFrame,
    in_default: pd.DataFrame,
    losses: Comparison | None,
    severity_error: float,
) -> None:
    """See `performing_cost`. `in_default` has stage 3's `ecl`, `balance` and `revision`.

    The performing loans' provision varies in proportion to the simulated `losses`. Stage 3 varies
    by each workout's luck, and by an error in LGD that they share.
    """
    cost = performing_cost(performing)
    if losses is None or losses.loss_draws is None or np.isnan(cost).any():
        raise Skipped(NO_LOSS)
    held, revision = performing["ecl"].sum(), in_default["revision"].to_numpy(float)
    luck = np.sum((revision - revision.mean()) ** 2) if len(revision) else 0.0
    error = np.sqrt(luck + (severity_error * in_default["balance"].sum()) ** 2)
    scale = held / mean if (mean := losses.loss_draws.mean()) > 0 else 0.0
    draws = np.random.default_rng(0).normal(scale * losses.loss_draws, error)
    stage_3, events = in_default["ecl"].sum(), losses.miss["expected_events"] + len(in_default)
    needed = cost.sum() + stage_3 + revision.sum()
    verdict = judge_draws(held + stage_3, needed, draws + stage_3, events, card.settings)
    card.test("provision", subject, "amount", verdict)
