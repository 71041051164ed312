"""Two-stage models of the debt left at write-off, for each collector."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lossbook.lgd._league import Mask, contenders, is_testable, league_frame, score
from lossbook.lgd._model import Floats
from lossbook.lgd._settings import LgdSettings
from lossbook.lgd._two_stage import EDGE, TwoStage

CUTOFFS = np.arange(51) / 50


@dataclass(frozen=True)
class Collections:
    league: pd.DataFrame
    cutoffs: pd.DataFrame
    ranked: pd.DataFrame
    model: TwoStage


def cutoff_curve(chance: Floats, paid: Mask, collected: Floats) -> pd.DataFrame:
    """The confusion matrix of pursuing the debts whose chance is at least each cut-off."""
    pursued = chance >= CUTOFFS[:, None]
    curve = pd.DataFrame(
        {
            "cutoff": CUTOFFS,
            "pursued_paid": (pursued & paid).sum(axis=1),
            "pursued_unpaid": (pursued & ~paid).sum(axis=1),
            "left_paid": (~pursued & paid).sum(axis=1),
            "left_unpaid": (~pursued & ~paid).sum(axis=1),
            "share_pursued": pursued.mean(axis=1),
            "share_of_cash": pursued @ collected / (collected.sum() or np.nan),
        }
    )
    payers = curve["pursued_paid"] / (paid.sum() or np.nan)
    others = curve["pursued_unpaid"] / ((~paid).sum() or np.nan)
    best = curve.index == (payers - others).fillna(0).idxmax()
    return curve.assign(share_of_payers=payers, best=best)


def model_collections(
    debts: pd.DataFrame, collector: str, drivers: Sequence[str], settings: LgdSettings
) -> Collections | None:
    """None with too few debts.

    `debts` has `exposure` (the debt), `collected`, `months` since write-off, `sold`, `holdout`
    and the drivers. Paying means in full in-house, and anything at a third party.
    """
    debts = debts.assign(lgd=1 - debts["collected"] / debts["exposure"])
    is_old = debts["months"] >= settings.collection_months
    old, test = debts[is_old], debts.loc[is_old, "holdout"].to_numpy()
    if len(old) < settings.min_defaults or not is_testable(test):
        return None
    train, held = old[~test], old[test]
    models = {
        name: model.fit(train, weight="exposure")
        for name, model in contenders(drivers, settings, collector).items()
        if not name.startswith("cure")
    }
    lgd, size, collected = (held[name].to_numpy() for name in ("lgd", "exposure", "collected"))
    mean = models["mean"].predict(held)
    league = league_frame(
        [
            {"model": name, "sample": "holdout", **score(lgd, model.predict(held), mean, size)}
            for name, model in models.items()
        ]
    )
    errors = league.set_index("model")["mse"]
    best, rival = str(errors.idxmin()), str(errors.drop("mean").idxmin())
    tested, final = models[rival], contenders(drivers, settings, collector)[rival]
    if best == "mean":
        final = TwoStage([], collector=collector)
    assert isinstance(tested, TwoStage) and isinstance(final, TwoStage)
    final.fit(old, weight="exposure")
    if best == "mean":
        final.notes.append("No model beats the mean on the holdout, so debts rank by size.")

    def chance(model: TwoStage, frame: pd.DataFrame) -> Floats:
        spike = model.predict_spike(frame)
        return spike if collector == "in_house" else 1 - spike

    paid = lgd <= EDGE if collector == "in_house" else lgd < 1 - EDGE
    live = debts[~is_old & ~debts["sold"] & (debts["lgd"] > EDGE)]
    ranked = live[["loan_id", "months", "collected"]].assign(
        debt=live["exposure"],
        chance_of_paying=chance(final, live),
        expected_recovery=live["exposure"] * np.clip(1 - final.predict(live), 0, 1),
    )
    ranked = ranked.sort_values(["expected_recovery", "loan_id"], ascending=[False, True])
    return Collections(
        league.drop(columns="sample").assign(chosen=league["model"] == best),
        cutoff_curve(chance(tested, held), paid, collected),
        ranked.assign(rank=np.arange(len(ranked)) + 1),
        final,
    )
