"""Comparisons that nothing downstream depends on: the challenger, and the collectors' models."""

import numpy as np
import pandas as pd

from lossbook.assets._runtime import Step, stage
from lossbook.assets.lgd_models import modelling_frame

CHALLENGER = "payment_spells"


@stage(
    group="lgd",
    reads=("lgd_scores", "lgd_models", "lgd_defaults", "recovery_lgd_predictions"),
    tables={"lgd_league": "Every LGD model and the challenger, ranked on each test sample."},
)
def lgd_league(step: Step) -> None:
    league = step.frame("lgd_scores")
    if reason := step.skipped("recovery_lgd_predictions"):
        step.note("fallback", f"The LGD league has no collections challenger. {reason}")
    else:
        league = pd.concat([league, _challenger(step, sorted(set(league["sample"])))])
    champion = step.frame("lgd_models", ["model", "champion"]).query("champion")["model"].iloc[0]
    league = league.sort_values(["sample", "mse", "model"])
    rank = league.groupby("sample").cumcount() + 1
    step.write("lgd_league", league.assign(rank=rank, champion=league["model"] == champion))


def _challenger(step: Step, samples: list[str]) -> pd.DataFrame:
    from lossbook.lgd._league import league_frame, score

    key, rows = ["loan_id", "default_number"], []
    defaults = step.frame("lgd_defaults", [*key, "exposure", "completed_lgd", "mature", *samples])
    mature, predictions = defaults[defaults["mature"]], step.frame("recovery_lgd_predictions")
    for sample in samples:
        train, test = mature[~mature[sample]], mature[mature[sample]]
        test = test.merge(predictions[predictions["sample"] == sample], on=key, how="left")
        if test["predicted_lgd"].isna().any():
            step.note("fallback", f"The collections challenger does not cover the {sample} sample.")
            continue
        mean = np.full(len(test), np.average(train["completed_lgd"], weights=train["exposure"]))
        lgd, predicted, exposure = test[["completed_lgd", "predicted_lgd", "exposure"]].to_numpy().T
        rows.append(
            {"model": CHALLENGER, "sample": sample, **score(lgd, predicted, mean, exposure)}
        )
    return league_frame(rows)


@stage(
    group="lgd",
    reads=("workouts", "defaults", "cashflows", "lgd_defaults", "lgd_drivers"),
    settings=("lgd",),
    tables={
        "lgd_collections": "Each collector's two-stage models of written-off debt, on a holdout, "
        "with the chosen one as JSON.",
        "lgd_cutoffs": "The confusion matrix and share of cash at each cut-off, by collector.",
        "lgd_ranked_debts": "Recently written-off debts, ranked by expected recovery.",
    },
)
def lgd_collections(step: Step) -> None:
    from lossbook.lgd._collections import model_collections

    settings, (defaults, drivers) = step.config.lgd, modelling_frame(step)
    debts = step.sql("lgd_debts", as_of=step.month, months=settings.collection_months)
    debts = debts.merge(
        defaults[list(dict.fromkeys(["loan_id", "default_number", "holdout", *drivers]))]
    )
    debts["exposure"] = debts["debt"]
    too_few = (
        f"needs {settings.min_defaults} debts written off at least {settings.collection_months} "
        "months ago ([lgd] min_defaults and collection_months)."
    )
    tables: dict[str, list[pd.DataFrame]] = {}
    thin = []
    for collector, held in debts.groupby("collector"):
        found = model_collections(held, str(collector), drivers, settings)
        if found is None:
            thin.append(collector)
            continue
        stored = found.league["chosen"].map({True: found.model.to_json()})
        for table, frame in (
            ("lgd_collections", found.league.assign(json=stored)),
            ("lgd_cutoffs", found.cutoffs),
            ("lgd_ranked_debts", found.ranked),
        ):
            tables.setdefault(table, []).append(frame.assign(collector=collector))
        for note in found.model.notes:
            step.note("fallback", f"Collections model, {collector}: {note}")
    if not tables:
        step.skip(f"A collector's model {too_few}")
    for collector in thin:
        step.note("fallback", f"There is no collections model for {collector}: it {too_few}")
    for table, frames in tables.items():
        step.write(table, pd.concat(frames, ignore_index=True))
