"""Each model as it was calibrated earlier, against what followed. Any may raise `Skipped`."""

import numpy as np
import pandas as pd

from lossbook.errors import Skipped
from lossbook.securitisation import _correlation, _parameters, _seasoning
from lossbook.transitions._matrix import WHOLE_BOOK, bucket_of, buckets, ordered, with_whole_book
from lossbook.validation._binary import Discrimination
from lossbook.validation._draws import correlated_total
from lossbook.validation._inputs import Floats
from lossbook.validation._lights import THIN, Verdict
from lossbook.validation._stability import homogeneity, stability_index
from lossbook.validation.pool import lgvt_of
from lossbook.validation.scorecard import Scorecard

_MONTHS_FOR_A_CYCLE = 12


def lgd(card: Scorecard, defaults: pd.DataFrame, history: float) -> None:
    """New defaults' `predicted_lgd`, from a model fitted to `history` earlier ones."""
    predicted, realised = defaults["predicted_lgd"], defaults["completed_lgd"]
    card.amounts("lgd", predicted, realised)
    # The model is fitted to lose the right amount of money, so it is judged on that.
    weight = defaults["exposure"] / defaults["exposure"].mean()
    card.mean("lgd", "LGD, weighted by exposure", predicted * weight, realised * weight, history)


def cure(card: Scorecard, defaults: pd.DataFrame, history: float) -> None:
    """The same for their `predicted_cure`."""
    predicted, realised = defaults["predicted_cure"], defaults["cure_probability"]
    if len(defaults) and not (predicted.any() or realised.any()):
        raise Skipped("No default on the tape has cured.")
    card.probabilities("cure", predicted, realised)
    card.mean("cure", "Cure rate", predicted, realised, history)


def lgvt(card: Scorecard, cases: pd.DataFrame, table: pd.DataFrame) -> None:
    """The new VTs that have closed, against the earlier table `lgvt`."""
    predicted, realised = lgvt_of(table, cases["fuel_type"]), cases["realised_lgvt"]
    card.amounts("lgvt", predicted, realised)
    history = table["cases"].iloc[0] if "cases" in table else np.inf
    card.mean("lgvt", "Mean LGVT", predicted, realised, history)


def collections(card: Scorecard, debts: pd.DataFrame, history: float) -> None:
    """What each open debt was `expected` to pay, and what it `paid`."""
    card.amounts("collections", debts["expected"], debts["paid"])
    # Scaled so that the means are the totals.
    expected, paid = debts["expected"] * len(debts), debts["paid"] * len(debts)
    card.mean("collections", "Payments on open debts", expected, paid, history, "amount")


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
        card.count("subgroups", subject, total, realised, draws, len(groups))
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
