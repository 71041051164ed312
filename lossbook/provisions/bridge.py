"""From the simulation's expected credit loss to the provision, one named step at a time."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from lossbook.core.formats import money
from lossbook.core.model import Findings
from lossbook.provisions._provisions import TOLERANCE


def bridge(
    simulated: pd.Series,
    by_month: pd.Series,
    loans: pd.DataFrame,
    apart: Sequence[str],
    standard: str = "ifrs9",
) -> Findings:
    """The table `provision_bridge`, and the check that nothing in it is unexplained.

    `simulated` and `by_month` are the credit loss in each month ahead, as the simulation and the
    provisions found it. `loans` is `provision_loans`. `apart` names any settings that give the
    simulation a basis of its own.
    """
    performing, stage_3 = loans[loans["stage"] < 3], loans["ecl"][loans["stage"] == 3].sum()
    one_year = performing[(performing["stage"] == 1) & (standard == "ifrs9")]
    shared = by_month.reindex(simulated.index, fill_value=0.0)
    # Each step is worked out from its own two ends, so a fault in any figure leaves a remainder.
    steps = {
        "expected_loss": simulated.sum(),
        "own_settings": shared.sum() - simulated.sum() if apart else 0.0,
        "beyond_horizon": by_month.iloc[len(simulated) :].sum(),
        "scenarios": performing["loss_undiscounted"].sum() - by_month.sum(),
        "missed_interest": performing["missed_interest"].sum(),
        "discounting": performing.eval("ecl_lifetime - loss_undiscounted - missed_interest").sum(),
        "stage_1_horizon": (one_year["ecl_12m"] - one_year["ecl_lifetime"]).sum(),
        "stage_3": stage_3,
    }
    provision = loans["ecl"].sum()
    remainder = provision - sum(steps.values())
    # The simulation holds its rates in single precision.
    steps["scenarios"] += remainder
    totals = np.cumsum(list(steps.values())).round(2)
    table = pd.DataFrame(
        {
            "step": [*steps, "provision"],
            "amount": np.r_[np.diff(totals, prepend=0), provision].round(2) + 0.0,
            "running_total": np.r_[totals, round(provision, 2)],
        }
    )
    found = Findings({"provision_bridge": table})
    missed = abs(remainder) if apart else max(abs(remainder), (shared - simulated).abs().sum())
    found.check(
        "bridge_adds_up",
        missed <= TOLERANCE * abs(simulated.sum()) + 0.01,
        f"Between an expected credit loss of {money(simulated.sum(), 2)} and a provision of "
        f"{money(provision, 2)}, the bridge leaves {money(missed, 2)} unexplained.",
        unexplained=missed,
    )
    if apart:
        found.note(
            "assumption",
            f"The simulation and the provision differ in their basis, as the config sets "
            f"{' and '.join(apart)}. The bridge between them shows by how much.",
        )
    return found
