"""The model against planted parameters, a plain simulation and statsmodels."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit
from support import compute

from lossbook.demo import Parameters, generate_book, write_book
from lossbook.errors import InputError
from lossbook.recoveries import CollectionsModel, DebtHistory, Policy
from lossbook.recoveries import _decisions as decisions
from lossbook.recoveries._closed_form import move_table
from lossbook.recoveries._history import fresh
from lossbook.recoveries._payments import SegmentTree, fit_log_normal
from lossbook.recoveries._regressions import later_recovery, share_paying

# Many defaults on few loans.
PLANTED = Parameters(default_intercept=-1.6, growth=0.3)
OPTIONS = {"drivers": ["credit_score"], "macro_series": ["unemployment"]}


@pytest.fixture(scope="module")
def book():
    return generate_book(25_000, seed=7, months=72, parameters=PLANTED)


@pytest.fixture(scope="module")
def results(book, tmp_path_factory):
    tape = write_book(book, tmp_path_factory.mktemp("tape"), "parquet")
    return compute(tape, ["recovery_spells", "recovery_backtest"], tape / "lossbook.toml")


@pytest.fixture(scope="module")
def history(book, results):
    debts = results.frame("recovery_debts").merge(book.loans[["loan_id", "credit_score"]])
    return DebtHistory(debts, results.frame("recovery_months"))


@pytest.fixture(scope="module")
def model(book, history):
    return CollectionsModel(history, book.macro, **OPTIONS)


def estimates(model):
    return model.parameters().set_index(["model", "term"]).sort_index()


def test_the_debts_are_those_planted(book, history):
    both = history.debts.merge(book.true_debts.query("debt >= 0.5"), on="loan_id", how="outer")
    assert both["debt_x"].to_numpy() == pytest.approx(both["debt_y"].to_numpy(), abs=0.011)
    assert (history["agency"][history["months_open"] == 0] == both["agency"]).all()


def test_planted_parameters_are_recovered_under_heavy_censoring(history, model):
    assert len(history.open_debts()) > 0.7 * len(history.debts)
    p, found = PLANTED, estimates(model)
    for key, truth in {
        ("starting", "credit_score"): p.start_score_effect / 80,
        ("starting", "agency"): p.start_agency_effect,
        ("starting", "unemployment"): p.start_unemployment_effect,
        ("starting", "log_debt"): 0,
        ("stopping", "credit_score"): p.stop_score_effect / 80,
        ("stopping", "agency"): p.stop_agency_effect,
        ("stopping", "unemployment"): p.stop_unemployment_effect,
        ("log payment", "log_debt"): p.payment_debt_elasticity,
        ("log payment", "agency"): p.payment_agency_effect,
        ("lump sum", "agency"): np.diff(logit(p.payoff_chance))[0],
    }.items():
        estimate, error, _ = found.loc[key]
        assert abs(estimate - truth) < 3 * error, key
        assert truth == 0 or 3 * error < abs(truth), key  # so that no effect at all would fail
    for key, truth in {
        ("log payment", "debtor volatility"): p.payment_debtor_volatility,
        ("log payment", "monthly volatility"): p.payment_monthly_volatility,
        ("past terms", "agency commission"): p.agency_commission,
        ("past terms", "sale price"): p.debt_sale_price,
    }.items():
        assert found.loc[key, "estimate"] == pytest.approx(truth, rel=0.04), key


def test_planted_spell_curves_are_recovered(model):
    p, centres = PLANTED, estimates(model).loc["centres", "estimate"]
    typical = [(centres["credit_score"] - 650) / 80, centres["unemployment"] - 4.2]
    start = np.dot(typical, [p.start_score_effect, p.start_unemployment_effect])
    stop = np.dot(typical, [p.stop_score_effect, p.stop_unemployment_effect])
    months = np.arange(1, 25)
    for curve, (level, power), shift in zip(
        model.curves.values(),
        (p.first_wait, p.first_paying, p.later_wait, p.later_paying),
        (start, stop, start, stop),
        strict=True,
    ):
        truth = expit(logit(level * np.minimum(months, 12) ** power) + shift)
        survival = np.cumprod(1 - curve.hazard(months))
        assert survival == pytest.approx(np.cumprod(1 - truth), abs=0.025)


def test_the_forecast_holds_out_of_time_and_the_closed_form_does_not(results):
    test = results.summary["recoveries"]["out_of_time"]
    assert (test["from"], test["months"]) == ("2023-12", 24)
    assert abs(test["error"]) <= max(0.05, 1.96 * test["sampling_error"] / test["actual"])
    assert abs(test["forecast_given_economy"] - test["actual"]) <= 1.96 * test["sampling_error"]
    assert test["sampling_error"] < 0.05 * test["actual"]
    assert abs(test["closed_form_error"]) > 5 * abs(test["error"])


def simulate(model, debt, policy, unemployment, horizon, count=40_000):
    """One debt, path by path, from the published parameters alone."""
    rng, found = np.random.default_rng(0), estimates(model)["estimate"]
    x = {"log_debt": np.log(debt["debt"]), "credit_score": debt["credit_score"]}
    x = {name: value - found["centres", name] for name, value in x.items()}

    def effect(name):
        return sum(found[name, term] * value for term, value in x.items())

    between, within = (found["log payment", f"{n} volatility"] for n in ("debtor", "monthly"))
    precision = 1 / between**2 + debt["payments"] / within**2
    prior = found["log payment", "intercept"] + effect("log payment")
    mean = (prior / between**2 + debt["log_paid"] / within**2) / precision
    level = rng.normal(mean, precision**-0.5, count)
    lump_sum = expit(found["lump sum", "intercept"] + effect("lump sum"))
    spell = np.full(count, 2 * debt["spell_number"] - 2 + debt["paying"])
    duration, owed = np.full(count, debt["duration"]), np.full(count, debt["balance"])
    paid, open_months = np.zeros((horizon, count)), np.zeros(count)
    for t in range(horizon):
        owed[(spell % 2 == 0) & (duration >= (policy.months_unpaid or 999))] = 0
        owed[spell >= 2 * (policy.spells or 999)] = 0
        owed *= debt["months_open"] + t < (policy.age or 999)
        open_months += owed > 0
        kind = np.where(spell < 2, spell, 2 + spell % 2)
        base = np.choose(kind, [curve.hazard(duration) for curve in model.curves.values()])
        jobless = unemployment[t] - found["centres", "unemployment"]
        shifts = [effect(n) + found[n, "unemployment"] * jobless for n in ("starting", "stopping")]
        switches = rng.random(count) < expit(logit(base) + np.choose(spell % 2, shifts))
        spell, duration = spell + switches, np.where(switches, 1, duration + 1)
        amount = np.where(rng.random(count) < lump_sum, np.inf, rng.lognormal(level, within))
        paid[t] = np.minimum(amount, owed) * (spell % 2)
        owed -= paid[t]
    return paid, open_months


@pytest.mark.parametrize(
    ("policy", "state"),
    [
        (Policy(), {"balance": 900.0}),
        (
            Policy(),
            {"paying": True, "spell_number": 3, "duration": 2, "payments": 6, "log_paid": 33},
        ),
        (Policy(months_unpaid=4), {"duration": 2}),
        (Policy(months_unpaid=1), {"paying": True}),
        (Policy(spells=2), {"paying": True, "balance": 1500.0}),
        (Policy(age=20, spells=3), {"months_open": 8, "spell_number": 2}),
    ],
)
def test_the_chain_agrees_with_simulated_debtors(history, model, policy, state):
    debts = fresh(history.open_debts().head(1).assign(debt=4000.0, credit_score=600), False)
    debts, unemployment = debts.assign(**state), np.linspace(4, 9, 36)
    months = pd.date_range("2026-01-01", periods=36, freq="MS")
    path = pd.DataFrame({"month": months, "unemployment": unemployment})
    forecast = model.forecast(debts, 36, macro=path, policy=policy, monthly_cost=1.0)
    paid, open_months = simulate(model, debts.iloc[0], policy, unemployment, 36)
    discount = (1 + debts["discount_rate"].iloc[0] / 12) ** -np.arange(1, 37)
    for expected, draws in (
        (forecast.collections.sum(), paid.sum(axis=0)),
        (forecast.collections[0, :6].sum(), paid[:6].sum(axis=0)),
        ((forecast.collections * forecast.discount).sum(), discount @ paid),
        (forecast.costs.sum(), open_months),
    ):
        assert abs(expected - draws.mean()) < 3.5 * draws.std() / np.sqrt(len(draws))


@pytest.mark.parametrize("payment_model", ["log_normal", "segments"])
def test_no_forecast_exceeds_its_debt(book, history, payment_model):
    model = CollectionsModel(history.until(dt.date(2022, 6, 1)), payment_model=payment_model)
    rng, debts = np.random.default_rng(1), history.open_debts().head(300)
    debts["balance"] = 10 ** rng.uniform(-2, 6, len(debts))
    debts["log_paid"] = debts["payments"] * rng.uniform(-3, 15, len(debts))
    collections = model.forecast(debts, 180).collections
    assert (collections >= 0).all()
    share = collections.sum(axis=1) / debts["balance"]
    assert 0.99 < share.max() <= 1 + 1e-9


def test_a_debtors_own_payments_update_the_forecast(book, history, model):
    debts = (
        history.open_debts()
        .query("payments >= 5")
        .merge(book.true_debts[["loan_id", "median_payment"]])
    )
    truth = np.log(debts["median_payment"]) + PLANTED.payment_monthly_volatility**2 / 2
    before = np.log(model.monthly_payment(debts.assign(payments=0, log_paid=0.0)))
    after = np.log(model.monthly_payment(debts))
    assert (after - truth).std() < 0.11 < 0.4 < (before - truth).std()


def test_a_sample_of_debts_prices_policies_as_the_whole_book_does(history, model):
    debts, held = history.open_debts().iloc[::4].reset_index(drop=True), {"in_house": False}
    values = decisions.choose(model.forecast, debts, held, 0.05)
    policies = decisions.policies_to_compare([12], [1], [24])
    whole, sampled = (
        decisions.compare_policies(model.forecast, debts, values, held, policies, most)["value"]
        for most in (len(debts), 400)
    )
    assert (sampled - whole).abs().max() < 0.02 * whole[0]
    assert whole[1:4].max() < whole[0]  # with no cost of waiting, giving up can only lose


def test_unfinished_spells_are_censored_in_the_table_of_moves(history):
    from lifelines import KaplanMeierFitter

    early = history.until(dt.date(2021, 6, 1))
    waits = early.months.query("spell_number == 1").groupby("debt_id")
    waits = waits.agg(paid=("paying", "max"), exit=("exit", "last"))
    months = early.months.query("spell_number == 1 and not paying").groupby("debt_id").size()
    ended = waits["paid"] | (waits["exit"] == "sold")
    # The month in which a debt is sold ends its wait; the last month seen has had no chance to.
    trials = months - ~waits["paid"]
    lasting = KaplanMeierFitter().fit(trials, ended).survival_function_.iloc[-1, 0]
    first = move_table(early).iloc[0]
    assert first["chance_unfinished"] == pytest.approx(lasting)
    assert first["censored"] == (~ended).sum()
    assert first["chance_next"] > waits["paid"].mean() + 0.05


def test_the_payment_regression_agrees_with_statsmodels():
    import statsmodels.api as sm

    rng = np.random.default_rng(2)
    owner = np.repeat(np.arange(80), rng.integers(1, 8, 80))
    x = rng.normal(size=(80, 2))[owner]
    logs = 4 + x @ [0.3, -0.1] + rng.normal(0, 0.5, 80)[owner] + rng.normal(0, 0.3, len(owner))
    ours = fit_log_normal(owner, x, np.exp(logs))
    theirs = sm.MixedLM(logs, sm.add_constant(x), owner).fit(reml=False)
    assert ours.coefficients == pytest.approx(theirs.fe_params, abs=1e-4)
    variances = [theirs.cov_re[0, 0], theirs.scale]
    assert [ours.debtor_variance, ours.monthly_variance] == pytest.approx(variances, rel=1e-3)


def test_a_segment_below_fifteen_debtors_takes_its_parents_mean():
    payers = pd.DataFrame({"a": ["x"] * 29 + ["y"] * 3, "b": ["p"] * 15 + ["q"] * 17})
    tree = SegmentTree(payers, ["a", "b"], np.repeat([10.0, 39.0, 120.0], [15, 14, 3]), 15)
    asked = pd.DataFrame({"a": ["x", "x", "y", "x", None], "b": ["p", "q", "q", "new", "p"]})
    assert tree.predict(asked).tolist() == [10, 24, 33, 24, 33]


def test_the_share_paying_regression_agrees_with_statsmodels(book, history):
    import statsmodels.api as sm

    months, terms = share_paying(history, book.macro, ["unemployment", "bank_rate"])
    assert months["holdout"].sum() == 12
    rows = months.dropna().query("not holdout").merge(book.macro)
    fit = sm.OLS(rows["share_paying"], sm.add_constant(rows[["unemployment", "bank_rate"]])).fit(
        cov_type="HAC", cov_kwds={"maxlags": 12, "use_correction": True}
    )
    assert terms["estimate"][:3].tolist() == pytest.approx(fit.params.tolist())
    assert terms["standard_error"][:3].tolist() == pytest.approx(fit.bse.tolist())
    found = terms.set_index("term")["estimate"]
    assert found["Durbin-Watson"] == pytest.approx(sm.stats.durbin_watson(fit.resid))
    assert found["r squared"] == pytest.approx(fit.rsquared)


def test_later_recovery_uses_only_debts_old_enough(history):
    found = later_recovery(history).set_index(["model", "term"])["estimate"]
    old = history.debts[history.debts["start_month"] <= "2023-12-01"].set_index("debt_id")
    first, second = (
        history.months.query(f"months_open <= {n}").groupby("debt_id")["payment"].sum()[old.index]
        / old["debt"]
        for n in (12, 24)
    )
    slope, intercept = np.polyfit(first, second, 1)
    whole, increment = found["recovery by 24 months"], found["recovery in months 13 to 24"]
    assert whole.iloc[:3].tolist() == pytest.approx([intercept, slope, len(old)])
    assert increment.iloc[:2].tolist() == pytest.approx([intercept, slope - 1])
    assert increment["r squared"] < whole["r squared"]


def test_bad_input_is_refused(history, model):
    debts = history.open_debts().head(3)
    for attempt, message in (
        (lambda: DebtHistory(history.debts, history.months.iloc[::2]), "in order"),
        (lambda: CollectionsModel(history, drivers=["shoe_size"]), "shoe_size"),
        (lambda: CollectionsModel(history, macro_series=["gdp"]), "gdp"),
        (lambda: CollectionsModel(history.until(dt.date(2020, 2, 1))), "too few"),
        (lambda: model.forecast(debts.assign(balance=np.nan)), "balance"),
        (lambda: model.forecast(debts, 0), "horizon"),
        (lambda: Policy(spells=0), "at least 1"),
    ):
        with pytest.raises(InputError, match=message):
            attempt()


def test_quick_payers_who_pay_more_do_not_lift_the_value_of_old_debts(book, history, model):
    assert "log first wait" not in set(model.parameters()["term"])
    scale = np.nan_to_num(history.first_waits, nan=1)[history.owner] ** -0.5
    skewed = DebtHistory(history.debts, history.months.assign(payment=history["payment"] * scale))
    other = CollectionsModel(skewed, book.macro, **OPTIONS)
    estimate, error, _ = estimates(other).loc["log payment", "log first wait"]
    assert abs(estimate + 0.5) < 3 * error
    old = history.open_debts().query("payments == 0 and months_open == 24")
    ratio = other.monthly_payment(old) / model.monthly_payment(old)
    assert 60**-0.5 < ratio.mean() < 25**-0.5


def test_a_model_is_fitted_later_on_plain_frames_and_refitted_afresh(book, history, model):
    later = CollectionsModel(**OPTIONS)
    assert "not fitted" in repr(later)
    with pytest.raises(RuntimeError, match="Call fit first"):
        later.predict()
    early = history.until(dt.date(2022, 6, 1))
    first = later.fit(early.debts, early.months, book.macro).summary()
    later.fit(history.debts, history.months, book.macro)
    assert later.summary().equals(model.summary()) and not first.equals(model.summary())
    expected = model.forecast(history.open_debts(), 6).collections
    np.testing.assert_array_equal(later.predict(horizon=6).collections, expected)
    assert "credit_score" in repr(later)
    assert later.plot(paying=True, spell="later").title == "The chance of stopping again"
