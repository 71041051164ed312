"""Compares the models out of sample and picks the champion."""

import datetime as dt
import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lossbook.core.model import Findings
from lossbook.core.regression import Floats
from lossbook.errors import InputError
from lossbook.lgd._binning import column, finite, weights
from lossbook.lgd._cure_loss import CureSegments, CureTrees
from lossbook.lgd._model import LgdModel, MeanLgd
from lossbook.lgd._settings import LgdSettings
from lossbook.lgd._two_stage import SECOND_STAGES, TwoStage

Mask = NDArray[np.bool_]

SAMPLES = ("holdout", "out_of_time")
CHALLENGER = "payment_spells"
PREFERRED = "cure_segments"
PREFERENCE = 0.02
Z_95, Z_99 = 1.645, 2.326
# A bias within this much of the mean's, in LGD, is no worse than it.
LIKE_BIAS = 0.01
MIN_TEST = 10
LEAGUE_COLUMNS = {
    "model": "string",
    "sample": "string",
    "defaults": int,
    **dict.fromkeys(("mse", "mad", "r_squared", "spearman", "bias", "z_score"), float),
}


def contenders(
    drivers: Sequence[str], settings: LgdSettings, collector: str | None = None
) -> dict[str, LgdModel]:
    """One of each model, to be fitted on the same rows."""
    options: dict[str, Any] = settings.model_dump(include={"alpha", "max_depth", "min_leaf"})
    two_stage = TwoStage(drivers, collector=collector, size_bands=settings.size_bands, **options)
    return {
        "mean": MeanLgd(),
        "cure_trees": CureTrees(drivers, **options),
        "cure_segments": CureSegments(drivers, **options),
        **{f"two_stage_{second}": two_stage._variant(second) for second in SECOND_STAGES},
    }


def holdout_by_loan(loans: pd.Series, share: float, seed: int) -> Mask:
    """A loan is on one side with all its defaults, and on the same side every month."""
    digests = b"".join(
        hashlib.blake2b(f"{seed}:{loan}".encode(), digest_size=4).digest()
        for loan in loans.tolist()
    )
    return np.frombuffer(digests, "<u4") < share * 2**32


def latest(months: pd.Series, share: float) -> Mask:
    """The most recent whole months that hold at most `share` of the rows."""
    return (months.rank(method="min") > (1 - share) * len(months)).to_numpy()


def with_samples(
    defaults: pd.DataFrame, as_of: dt.date | str | None, settings: LgdSettings
) -> pd.DataFrame:
    """Marks the defaults that are old enough to model (with no `as_of`, all) and the `SAMPLES`."""
    month, mature = column(defaults, "default_month"), np.ones(len(defaults), bool)
    if month.dtype.kind != "M" or month.isna().any():
        raise InputError("Column 'default_month' must hold a date in every row.")
    if as_of is not None:
        cutoff = pd.Timestamp(as_of) - pd.DateOffset(months=settings.maturity_months)
        mature = (month <= cutoff).to_numpy()
    recent = mature.copy()
    recent[mature] = latest(month[mature], settings.test_share)
    holdout = holdout_by_loan(column(defaults, "loan_id"), settings.test_share, settings.seed)
    return defaults.assign(mature=mature, holdout=holdout, out_of_time=recent)


def is_testable(test: Mask) -> bool:
    return bool(min(test.sum(), (~test).sum()) >= MIN_TEST)


def score(lgd: Floats, predicted: Floats, mean: Floats, weight: Floats) -> dict[str, float]:
    """Weighted errors of one model, against those of the training sample's mean."""
    w, error = weight / weight.sum(), predicted - lgd
    gain = (mean - lgd) ** 2 - error**2
    spread, baseline = np.linalg.norm(w * (gain - w @ gain)), w @ (mean - lgd) ** 2
    ranks = [pd.Series(values).rank().to_numpy() for values in (lgd, predicted)]
    varied = min(np.ptp(lgd), np.ptp(predicted)) > 1e-12
    return {
        "defaults": len(lgd),
        "mse": w @ error**2,
        "mad": w @ np.abs(error),
        "r_squared": w @ gain / baseline if baseline > 0 else np.nan,
        "spearman": np.corrcoef(ranks)[0, 1] if varied else np.nan,
        "bias": w @ error,
        "z_score": w @ gain / spread if spread > 1e-12 else np.nan,
    }


def league_frame(rows: list[dict[str, Any]]) -> pd.DataFrame:
    return pd.DataFrame(rows, columns=list(LEAGUE_COLUMNS)).astype(LEAGUE_COLUMNS)


def compare(
    frame: pd.DataFrame,
    drivers: Sequence[str],
    tests: dict[str, Mask],
    settings: LgdSettings,
    lgd: str,
    cured: str | None,
    weight: str | None,
) -> pd.DataFrame:
    """A row for each model on each test sample that is large enough."""
    y, w, rows = finite(frame, lgd), weights(frame, weight), []
    for sample, test in tests.items():
        if not is_testable(test):
            continue
        train, held = frame[~test], frame[test]
        predicted = {
            name: model.fit(train, lgd, cured=cured, weight=weight).predict(held)
            for name, model in contenders(drivers, settings).items()
        }
        rows += [
            {"model": name, "sample": sample, **score(y[test], values, predicted["mean"], w[test])}
            for name, values in predicted.items()
        ]
    return league_frame(rows)


def _qualifiers(league: pd.DataFrame) -> pd.Series:
    """Whether each model is better than the mean.

    Squared error is mostly the noise of single defaults, so on a small book a good model seldom
    leads significantly by it. Ranks show the same skill sooner.
    """
    mean_bias = league["sample"].map(league[league["model"] == "mean"].set_index("sample")["bias"])
    noise = np.maximum(Z_95 * np.sqrt(league["mse"] / league["defaults"]), LIKE_BIAS)
    models = league.assign(
        rank_z=league["spearman"].fillna(0) * np.sqrt(league["defaults"] - 1),
        unbiased=league["bias"].abs() <= mean_bias.abs() + noise,
        clear=(league["sample"] == "holdout") & (league["z_score"] > Z_95),
    ).groupby("model", sort=False)
    ranks = (models["rank_z"].min() > 0) & (models["rank_z"].sum() / models.size() ** 0.5 > Z_99)
    by_ranks = ranks & models["unbiased"].all() & (models["r_squared"].mean() > 0)
    return by_ranks | (models["clear"].any() & (models["r_squared"].min() > 0))


def choose(league: pd.DataFrame) -> tuple[str, str]:
    """The champion's name, and the reason in words."""
    errors = league.groupby("model", sort=False)["mse"].mean()[_qualifiers(league)]
    if errors.empty:
        return "mean", "No model ranks clearly better than the mean without more bias or error."
    if errors.get(PREFERRED, np.inf) <= errors.min() * (1 + PREFERENCE):
        return PREFERRED, (
            f"It beats the mean, its error is within {PREFERENCE:.0%} of the lowest, and it has "
            "no cliffs."
        )
    return str(errors.idxmin()), "It has the lowest error of the models that beat the mean."


def ranked_league(
    scores: pd.DataFrame, champion: str, defaults: pd.DataFrame, challenger: pd.DataFrame | None
) -> Findings:
    """Ranks `lgd_scores`, and the collections model's predictions for the same `lgd_defaults`."""
    found, rows, mature = Findings(), [], defaults[defaults["mature"]]
    for sample in sorted(set(scores["sample"])):
        if challenger is None:
            break
        train, test = mature[~mature[sample]], mature[mature[sample]]
        own = challenger[challenger["sample"] == sample]
        test = test.merge(own, on=["loan_id", "default_number"], how="left")
        if test["predicted_lgd"].isna().any():
            found.note(
                "fallback", f"The collections challenger does not cover the {sample} sample."
            )
            continue
        mean = np.full(len(test), np.average(train["completed_lgd"], weights=train["exposure"]))
        lgd, predicted, exposure = test[["completed_lgd", "predicted_lgd", "exposure"]].to_numpy().T
        rows.append(
            {"model": CHALLENGER, "sample": sample, **score(lgd, predicted, mean, exposure)}
        )
    league = pd.concat([scores, league_frame(rows)]).sort_values(["sample", "mse", "model"])
    rank = league.groupby("sample").cumcount() + 1
    found.tables["lgd_league"] = league.assign(rank=rank, champion=league["model"] == champion)
    return found


def league_table(
    frame: pd.DataFrame,
    drivers: Sequence[str],
    lgd: str = "lgd",
    *,
    cured: str | None = None,
    weight: str | None = None,
    loan: str | None = None,
    month: str | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """Every model's error on a 30% holdout, with the champion marked.

    `loan` names the column by which the holdout is drawn; without it each row is a loan. With
    `month`, the date of default, the latest 30% are a second, out-of-time sample.

    >>> frame = pd.DataFrame({"van": [False, True] * 200, "lgd": [0.2, 0.6] * 200})
    >>> league_table(frame, ["van"]).query("champion")["r_squared"].round(2).tolist()
    [1.0]
    """
    settings = LgdSettings()
    loans = column(frame, loan) if loan else pd.Series(range(len(frame)))
    tests = {"holdout": holdout_by_loan(loans, settings.test_share, seed)}
    if not is_testable(tests["holdout"]):
        raise InputError(f"{len(frame)} defaults are too few to compare models on a holdout.")
    if month:
        tests["out_of_time"] = latest(column(frame, month), settings.test_share)
        if not is_testable(tests["out_of_time"]):
            raise InputError(f"Column {month!r} has too few months for an out-of-time sample.")
    league = compare(frame, drivers, tests, settings, lgd, cured, weight)
    return league.assign(champion=league["model"] == choose(league)[0])
