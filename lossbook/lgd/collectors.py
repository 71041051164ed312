"""Two-stage models of the debt left at write-off, for each collector."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from lossbook.core.model import Findings
from lossbook.core.regression import Floats
from lossbook.errors import Skipped
from lossbook.lgd._settings import LgdSettings
from lossbook.lgd._two_stage import EDGE, TwoStage
from lossbook.lgd.drivers import as_categories
from lossbook.lgd.league import Mask, contenders, is_testable, league_frame, score

CUTOFFS = np.arange(51) / 50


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


def model_collectors(
    debts: pd.DataFrame, defaults: pd.DataFrame, drivers: Sequence[str], settings: LgdSettings
) -> Findings:
    """Takes the frames of `lgd_debts` and `lgd_defaults`."""
    needed = list(dict.fromkeys(["loan_id", "default_number", "holdout", *drivers]))
    debts = debts.merge(as_categories(defaults[needed], drivers))
    debts["exposure"] = debts["debt"]
    too_few = (
        f"needs {settings.min_defaults} debts written off at least {settings.collection_months} "
        "months ago ([lgd] min_defaults and collection_months)."
    )
    found = Findings()
    thin = [
        collector
        for collector, held in debts.groupby("collector")
        if not _add_collector(found, held, str(collector), drivers, settings)
    ]
    if not found.tables:
        raise Skipped(f"A collector's model {too_few}")
    for collector in thin:
        found.note("fallback", f"There is no collections model for {collector}: it {too_few}")
    return found


def _add_collector(
    found: Findings,
    debts: pd.DataFrame,
    collector: str,
    drivers: Sequence[str],
    settings: LgdSettings,
) -> bool:
    """False with too few debts. Paying means in full in-house, and anything at a third party."""
    debts = debts.assign(lgd=1 - debts["collected"] / debts["exposure"])
    is_old = debts["months"] >= settings.collection_months
    old, test = debts[is_old], debts.loc[is_old, "holdout"].to_numpy()
    if len(old) < settings.min_defaults or not is_testable(test):
        return False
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
    league = league.drop(columns="sample").assign(chosen=league["model"] == best)
    for name, table in (
        ("lgd_collections", league.assign(json=league["chosen"].map({True: final.to_json()}))),
        ("lgd_cutoffs", cutoff_curve(chance(tested, held), paid, collected)),
        ("lgd_ranked_debts", ranked.assign(rank=np.arange(len(ranked)) + 1)),
    ):
        parts = [found.tables.get(name), table.assign(collector=collector)]
        found.tables[name] = pd.concat(parts, ignore_index=True)
    for note in final.notes:
        found.note("fallback", f"Collections model, {collector}: {note}")
    return True
