"""Each model as it was calibrated earlier, against what followed. Any may raise `Skipped`."""

import math

import numpy as np
import pandas as pd

from lossbook.assets._backtest_pool import all_vt_cases, as_step, lgvt_of, months_between
from lossbook.assets._runtime import Results, Step
from lossbook.assets.emv import pool_default_paths
from lossbook.assets.lgd_pool import score_defaults
from lossbook.core.ids import rows_of
from lossbook.transitions._matrix import WHOLE_BOOK, bucket_of, ordered
from lossbook.validation._binary import Discrimination
from lossbook.validation._draws import correlated_total
from lossbook.validation._findings import Findings
from lossbook.validation._lights import THIN, Verdict, judge_draws, judge_mean
from lossbook.validation._stability import homogeneity, stability_index

_MONTHS_FOR_A_CYCLE = 12


def _followed(step: Step, defaults: pd.DataFrame) -> pd.DataFrame:
    """Chosen by date and not by outcome, since quick workouts are not typical."""
    wait = pd.DateOffset(months=step.config.backtest.workout_months)
    return defaults[defaults["default_month"] <= pd.Timestamp(step.month) - wait]


def lgd(step: Step, earlier: Results, found: Findings) -> None:
    if (given := step.config.assumptions.lgd) is None:
        defaults, history = (
            score_defaults(earlier, step),
            float(earlier.stored("lgd_defaults").rows),
        )
    else:
        defaults, history = step.frame("lgd_defaults").assign(predicted_lgd=given), math.inf
        defaults = defaults[defaults["default_month"] > pd.Timestamp(earlier.month)]
    defaults = _followed(step, defaults)
    predicted, realised = defaults["predicted_lgd"], defaults["completed_lgd"]
    found.amounts("lgd", predicted, realised)
    # The model is fitted to lose the right amount of money, so it is judged on that.
    weight = defaults["exposure"] / defaults["exposure"].mean()
    verdict = judge_mean(predicted * weight, realised * weight, history, step.config.backtest)
    found.test("lgd", "LGD, weighted by exposure", "share", verdict)


def cure(step: Step, earlier: Results, found: Findings) -> None:
    defaults = _followed(step, score_defaults(earlier, step))
    predicted, realised = defaults["predicted_cure"], defaults["cure_probability"]
    if len(defaults) and not (predicted.any() or realised.any()):
        step.skip("No default on the tape has cured.")
    found.probabilities("cure", predicted, realised)
    history = earlier.stored("lgd_defaults").rows
    verdict = judge_mean(predicted, realised, history, step.config.backtest)
    found.test("cure", "Cure rate", "share", verdict)


def lgvt(step: Step, earlier: Results, found: Findings) -> None:
    cases, table = all_vt_cases(step), earlier.frame("lgvt")
    cases = cases[cases["closed"] & (cases["month"] > pd.Timestamp(earlier.month))]
    predicted, realised = lgvt_of(earlier, cases["fuel_type"]), cases["realised_lgvt"]
    found.amounts("lgvt", predicted, realised)
    history = table["cases"].iloc[0] if "cases" in table else math.inf
    verdict = judge_mean(predicted, realised, history, step.config.backtest)
    found.test("lgvt", "Mean LGVT", "share", verdict)


def collections(step: Step, earlier: Results, found: Findings) -> None:
    forecasts = earlier.frame("recovery_debt_forecasts")
    debts = step.sql("backtest_collections", forecasts=forecasts)
    found.amounts("collections", debts["expected"], debts["paid"])
    # Scaled so that the means are the totals.
    expected, paid = debts["expected"] * len(debts), debts["paid"] * len(debts)
    verdict = judge_mean(
        expected, paid, earlier.stored("recovery_debts").rows, step.config.backtest
    )
    found.test("collections", "Payments on open debts", "amount", verdict)


def transitions(step: Step, earlier: Results, found: Findings) -> None:
    """The light is set by each bucket's roll to a worse one, allowing for its past swings."""
    from lossbook.securitisation import _correlation

    settings, window = step.config.backtest, earlier.frame("calibration_months")["month"]
    past, since = earlier.frame("transition_counts"), step.frame("transition_counts")
    past = past[(past["subgroup"] == WHOLE_BOOK) & past["month"].isin(window)]
    since = since[
        (since["subgroup"] == WHOLE_BOOK) & (since["month"] > pd.Timestamp(earlier.month))
    ]
    rolls = {}
    for state in ordered(set(past["from_state"]) & set(since["from_state"])):
        rows = [each[each["from_state"] == state] for each in (past, since)]
        moves = pd.concat([each.groupby("to_state")["moves"].sum() for each in rows], axis=1)
        counts = moves.fillna(0).to_numpy(float).T
        name, cases, test = f"From {state} overdue", int(counts[1].sum()), homogeneity(counts)
        name = name if bucket_of(state) is not None else f"From {state}"
        found.statistic("transitions", "chi_squared", cases, test.statistic, test.p_value, name)
        found.statistic(
            "transitions", "stability_index", cases, stability_index(counts), subject=name
        )
        before, after = (_worse_by_month(each, state) for each in rows)
        rate = before["worse"].sum() / before["moves"].sum()
        found.rate("transitions", cases, after["worse"].sum(), rate * cases, name)
        if min(rate, 1 - rate) * cases >= settings.min_events:
            rolls[f"Rolls {name[0].lower()}{name[1:]}"] = before, after, rate
    if not rolls:
        found.test("transitions", "Rolls into deeper arrears", "events", Verdict(THIN))
    for name, (before, after, rate) in rolls.items():
        worse, moves = before[["worse", "moves"]].to_numpy(float).T
        series = before.index.to_numpy(), worse, moves
        rho, phi, months = step.config.simulation.correlation, 1.0, 0
        if len(before) >= _MONTHS_FOR_A_CYCLE:
            phi, months = _correlation.persistence(*series), len(before)
            rho = _correlation.within(*series, phi)[0]
        expected = rate * after["moves"]
        draws = correlated_total(expected, after["moves"], rho, phi, worse.sum(), months)
        total, realised = expected.sum(), after["worse"].sum()
        verdict = judge_draws(total, realised, draws, total, settings, len(rolls))
        found.test("transitions", name, "events", verdict)


def _worse_by_month(rows: pd.DataFrame, state: str) -> pd.DataFrame:
    start = bucket_of(state)
    deeper = rows["to_state"].map(bucket_of).astype(float) > (np.inf if start is None else start)
    worse = deeper | rows["to_state"].isin({"written_off", "default"} - {state})
    counts = pd.DataFrame({"worse": rows["moves"] * worse, "moves": rows["moves"]})
    return counts.groupby(rows["month"].dt.year * 12 + rows["month"].dt.month).sum()


def subgroups(step: Step, earlier: Results, found: Findings) -> None:
    """Defaults among the loans known then, under each subgroup's own Vasicek law."""
    from lossbook.securitisation import _parameters, _seasoning
    from lossbook.transitions._matrix import with_whole_book

    parameters = earlier.frame("subgroup_parameters").set_index("subgroup")
    months = step.frame("book_months", ["month"])
    counts = step.sql(
        "subgroup_events",
        loan_subgroups=earlier.frame("loan_subgroups"),
        calibration_months=months[months["month"] > pd.Timestamp(earlier.month)],
        skip_months=step.config.curves.skip_months_after_entry,
    )
    counts = counts[counts["subgroup"].isin(parameters.index)]
    if counts.empty:
        step.skip("No loan of the earlier subgroups has been at risk since.")
    counts = _seasoning.standardised(counts, earlier.frame("subgroup_seasoning"))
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
        verdict = judge_draws(total, realised, draws, total, step.config.backtest, len(groups))
        found.test("subgroups", subject, "events", verdict)
        found.rate("subgroups", int(rows["at_risk"].sum()), realised, total, subject)


def emv(step: Step, earlier: Results, found: Findings, outcomes: pd.DataFrame) -> Discrimination:
    """The model gives the default's own curve, so each loan counts until it leaves another way."""
    horizon, pool = months_between(earlier.month, step.month), earlier.frame("emv_pool")
    paths = pool_default_paths(as_step(step, earlier), pool, horizon)
    outcomes = rows_of(outcomes, pool["loan_id"])
    defaulted, seen = outcomes["event"].isin(["default"]).to_numpy(), outcomes["months"].to_numpy()
    life = np.minimum(pool["months_left"].to_numpy(), horizon)
    predicted = paths.cum_pd[paths.path, np.where(defaulted, np.maximum(life, seen), seen)]
    ranking = found.probabilities("emv", predicted, defaulted, paths.cum_pd[paths.path, life])
    rho = step.config.simulation.correlation if paths.correlation is None else paths.correlation
    history, total = earlier.frame("emv_parameters")["events"].iloc[0], predicted.sum()
    draws = correlated_total([total], [len(pool)], rho, 0.0, history)
    verdict = judge_draws(total, defaulted.sum(), draws, total, step.config.backtest)
    found.test("emv", "Defaults", "events", verdict)
    return ranking
