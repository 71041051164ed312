"""Each model as it was calibrated earlier, against what followed. Any may raise `Skipped`."""

import numpy as np
import pandas as pd

from lossbook.errors import Skipped
from lossbook.securitisation import _correlation, _parameters, _seasoning
from lossbook.transitions._matrix import WHOLE_BOOK, bucket_of, buckets, ordered, with_whole_book
from lossbook.validation._binary import Discrimination
from lossbook.validation._continuous import CommonError, common_error
from lossbook.validation._draws import correlated_total
from lossbook.validation._inputs import Floats
from lossbook.validation._lights import THIN, Verdict
from lossbook.validation._stability import homogeneity, stability_index
from lossbook.validation.pool import lgvt_of
from lossbook.validation.scorecard import Scorecard

_MONTHS_FOR_A_CYCLE = 12
# The assumed standard deviation of what moves all debtors' payments together, as a share of them.
_COLLECTIONS_SWING = 0.1


def _weighted_lgd(defaults: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    """The model is fitted to lose the right amount of money, so it is judged on that."""
    weight = defaults["exposure"] / defaults["exposure"].mean()
    return defaults["predicted_lgd"] * weight, defaults["completed_lgd"] * weight


def lgd_common_error(past: pd.DataFrame) -> CommonError:
    predicted, realised = _weighted_lgd(past)
    return common_error(realised - predicted, past["default_month"].dt.year)


def lgd(card: Scorecard, defaults: pd.DataFrame, past: pd.DataFrame, given: bool = False) -> None:
    """New defaults' `predicted_lgd`, from a model that was `given`, or fitted to the `past`."""
    card.amounts("lgd", defaults["predicted_lgd"], defaults["completed_lgd"])
    history = np.inf if given else len(past)
    common = lgd_common_error(past if len(past) > 1 else defaults)
    card.mean("lgd", "LGD, weighted by exposure", *_weighted_lgd(defaults), history, common)


def cure(card: Scorecard, defaults: pd.DataFrame, past: pd.DataFrame) -> None:
    """The same for their `predicted_cure`."""
    predicted, realised = defaults["predicted_cure"], defaults["cure_probability"]
    if len(defaults) and not (predicted.any() or realised.any()):
        raise Skipped("No default on the tape has cured.")
    card.probabilities("cure", predicted, realised)
    misses = past["cure_probability"] - past["predicted_cure"]
    common = common_error(misses, past["default_month"].dt.year)
    card.mean("cure", "Cure rate", predicted, realised, len(past), common)


def lgvt(card: Scorecard, cases: pd.DataFrame, past: pd.DataFrame, table: pd.DataFrame) -> None:
    """New closed VTs' `predicted_lgvt`. `table` is the earlier `lgvt`, made from the `past` VTs."""
    predicted, realised = cases["predicted_lgvt"], cases["realised_lgvt"]
    card.amounts("lgvt", predicted, realised)
    history = table["cases"].iloc[0] if "cases" in table else np.inf
    past = past if len(past) > 1 else cases
    misses = past["realised_lgvt"] - lgvt_of(table, past["fuel_type"])
    common = common_error(misses, past["month"].dt.year)
    card.mean("lgvt", "Mean LGVT", predicted, realised, history, common)


def collections(card: Scorecard, debts: pd.DataFrame, history: float) -> None:
    """What each open debt was `expected` to pay, and what it `paid`."""
    card.amounts("collections", debts["expected"], debts["paid"])
    # Scaled so that the means are the totals.
    expected, paid = debts["expected"] * len(debts), debts["paid"] * len(debts)
    common = CommonError(_COLLECTIONS_SWING * debts["expected"].sum())
    card.mean("collections", "Payments on open debts", expected, paid, history, common, "amount")


def transitions(
    card: Scorecard, past: pd.DataFrame, since: pd.DataFrame, correlation: float
) -> None:
    """Each bucket's rolls to a worse one, allowing for its past swings.

    `correlation` stands in for those swings where the history is under a year long.
    """
    past, since = (counts[counts["subgroup"] == WHOLE_BOOK] for counts in (past, since))
    rolls = {}
    for state in ordered(set(past["from_state"]) & set(since["from_state"])):
        rows = [each[each["from_state"] == state] for each in (past, since)]
        moves = pd.concat([each.groupby("to_state")["moves"].sum() for each in rows], axis=1)
        counts = moves.fillna(0).to_numpy(float).T
        name, cases, test = f"From {state} overdue", int(counts[1].sum()), homogeneity(counts)
        name = name if bucket_of(state) is not None else f"From {state}"
        card.statistic("transitions", "chi_squared", cases, test.statistic, test.p_value, name)
        card.statistic(
            "transitions", "stability_index", cases, stability_index(counts), subject=name
        )
        before, after = (_worse_by_month(each, state) for each in rows)
        rate = before["worse"].sum() / before["moves"].sum()
        card.rate("transitions", cases, after["worse"].sum(), rate * cases, name)
        if min(rate, 1 - rate) * cases >= card.settings.min_events:
            rolls[f"Rolls {name[0].lower()}{name[1:]}"] = before, after, rate
    if not rolls:
        card.test("transitions", "Rolls into deeper arrears", "events", Verdict(THIN))
    for name, (before, after, rate) in rolls.items():
        worse, moves = before[["worse", "moves"]].to_numpy(float).T
        series = before.index.to_numpy(), worse, moves
        rho, phi, months = correlation, 1.0, 0
        if len(before) >= _MONTHS_FOR_A_CYCLE:
            phi, months = _correlation.persistence(*series), len(before)
            rho = _correlation.within(*series, phi)[0]
        expected = rate * after["moves"]
        draws = correlated_total(expected, after["moves"], rho, phi, worse.sum(), months)
        card.count("transitions", name, expected.sum(), after["worse"].sum(), draws, len(rolls))


def _worse_by_month(rows: pd.DataFrame, state: str) -> pd.DataFrame:
    start = bucket_of(state)
    deeper = buckets(rows["to_state"]) > (np.inf if start is None else start)
    worse = deeper | rows["to_state"].isin({"written_off", "default"} - {state})
    counts = pd.DataFrame({"worse": rows["moves"] * worse, "moves": rows["moves"]})
    return counts.groupby(rows["month"].dt.year * 12 + rows["month"].dt.month).sum()


def subgroups(
    card: Scorecard, counts: pd.DataFrame, parameters: pd.DataFrame, seasoning: pd.DataFrame
) -> None:
    """Defaults among the loans known then, under each subgroup's own Vasicek law."""
    parameters = parameters.set_index("subgroup")
    counts = counts[counts["subgroup"].isin(parameters.index)]
    if counts.empty:
        raise Skipped("No loan of the earlier subgroups has been at risk since.")
    counts = _seasoning.standardised(counts, seasoning)
    groups = with_whole_book(counts, ["month"]).groupby("subgroup", sort=False)
    for name, rows in groups:
        own = parameters.loc[name]
        expected = _seasoning.monthly(own["annual_default_rate"]) * rows["default_at_risk"]
        rho, phi, months = own["lifetime_correlation"], 1.0, 0
        if np.isnan(rho):
            rho, phi, months = own["monthly_correlation"], own["persistence"], int(own["months"])
        history = max(own["defaults"], _parameters.CREDIBLE_DEFAULTS * (name != WHOLE_BOOK))
        draws = correlated_total(expected, rows["at_risk"], rho, phi, history, months)
        total, realised = expected.sum(), rows["default"].sum()
        subject = "Defaults in the whole book" if name == WHOLE_BOOK else f"Defaults in {name}"
        card.count("subgroups", subject, total, realised, draws, len(groups), name != WHOLE_BOOK)
        card.rate("subgroups", int(rows["at_risk"].sum()), realised, total, subject)


def emv(
    card: Scorecard,
    loans: pd.DataFrame,
    cum_pd: Floats,
    correlation: float,
    history: float,
) -> Discrimination:
    """The model gives the default's own curve, so each loan counts until it leaves another way.

    `loans` has each loan's outcome, its `months_left`, and its `path`: a row of `cum_pd`.
    """
    defaulted, seen = loans["event"].isin(["default"]).to_numpy(), loans["months"].to_numpy()
    path, life = loans["path"], np.minimum(loans["months_left"].to_numpy(), cum_pd.shape[1] - 1)
    predicted = cum_pd[path, np.where(defaulted, np.maximum(life, seen), seen)]
    draws = correlated_total([predicted.sum()], [len(loans)], correlation, 0.0, history)
    card.count("emv", "Defaults", predicted.sum(), defaulted.sum(), draws)
    return card.probabilities("emv", predicted, defaulted, cum_pd[path, life])
