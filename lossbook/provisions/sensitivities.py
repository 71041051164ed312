"""How far the provision moves when one of its judgements is changed."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from lossbook.provisions._settings import ProvisionSettings
from lossbook.provisions._staging import pd_has_risen

_SHIFT = 0.1


def sensitivities(
    loans: pd.DataFrame, scenarios: pd.DataFrame, settings: ProvisionSettings
) -> pd.DataFrame:
    """The table `provision_sensitivities`, from `provision_loans` and `provision_scenarios`."""
    total = loans["ecl"].sum()
    rows = [*_of_loans(loans, settings), *_of_weights(scenarios)]
    table = pd.DataFrame(rows, columns=["factor", "case", "change"]).round({"change": 2})
    return table.assign(
        ecl=(total + table["change"]).round(2), share=table["change"] / (total or np.nan)
    )


def _of_loans(loans: pd.DataFrame, settings: ProvisionSettings) -> Iterator[tuple[str, str, float]]:
    performing = loans[loans["stage"] < 3]
    now, then = (performing[f"pd_lifetime_{name}"] for name in ("blended", "origination"))
    held = ~performing["reason"].isin(["performing", "pd_rise"])
    # A loan whose PD has risen may be on probation too, and would then stay in stage 2.
    held |= performing["months_since_trigger"] <= settings.probation_months
    held |= performing["months_since_forborne"] <= settings.forborne_probation

    def change(lifetime: pd.Series | np.ndarray | bool, scale: float = 1.0) -> float:
        lifetime = lifetime | (settings.standard == "cecl")
        ecl = np.where(lifetime, performing["ecl_lifetime"], performing["ecl_12m"])
        return scale * ecl.sum() - performing["ecl"].sum()

    ways = {"higher": 1 + _SHIFT, "lower": 1 - _SHIFT}
    for way, scale in ways.items():
        restaged = held | pd_has_risen(scale * now, then, settings)
        yield "pd", f"Every PD {_SHIFT:.0%} {way}, with loans staged again", change(restaged, scale)
    for way, scale in ways.items():
        yield "lgd", f"Every LGD {_SHIFT:.0%} {way}", (scale - 1) * loans["ecl"].sum()
    if settings.standard == "cecl":
        return
    for rise in (0.5, 2.0):
        ratio = 1 + rise * (settings.stage_2_ratio - 1)
        risen = pd_has_risen(now, then, settings.model_copy(update={"stage_2_ratio": ratio}))
        yield "staging", f"Stage 2 at {ratio:g} times the PD at origination", change(held | risen)
    yield "staging", "Every performing loan in stage 1", change(False)
    yield "staging", "Every performing loan in stage 2", change(True)


def _of_weights(scenarios: pd.DataFrame) -> Iterator[tuple[str, str, float]]:
    ranked = scenarios.sort_values("ecl", kind="stable")
    counted = ranked[ranked["weight"] > 0].to_dict("records")
    if len(counted) > 1:
        for source, target in ((counted[0], counted[-1]), (counted[-1], counted[0])):
            moved = min(_SHIFT, source["weight"])
            case = f"{moved:.0%} of the weight from {source['scenario']} to {target['scenario']}"
            yield "weights", case, moved * (target["ecl"] - source["ecl"])
