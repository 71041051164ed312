import numpy as np
import pandas as pd
import pytest
from scipy import stats

from lossbook.collateral import CollateralModel
from lossbook.collateral._returns import NO_CASES
from lossbook.collateral.index import price_risk, scenario_falls
from lossbook.emv._scenarios import Scenario
from lossbook.errors import ConfigError, InputError, Skipped
from lossbook.lgd._recent import price_effect

LOANS = pd.DataFrame(
    {"loan_id": list("ABC"), "balloon": [7000, 10_000, 13_000], "fuel_type": ["ev", "ev", "petrol"]}
).assign(origination_date=pd.Timestamp("2024-01-15"), term_months=36, asset_value=20_000)
LOANS["product"] = ["PCP", "Personal Contract Purchase", "used_pcp"]
TODAY = LOANS.assign(age_months=12, balance=15_000)
HALVING = pd.DataFrame({"age_months": [36], "value_share": [0.5]})


def fitted(loans=LOANS, settings=(), **given):
    given = {"as_of": "2025-01", "depreciation": HALVING} | given
    return CollateralModel(**dict(settings)).fit(loans, **given)


@pytest.mark.parametrize(("dispersion", "fall"), [(0.1, 0), (0.2, 0.25), (0.4, -0.1)])
def test_with_no_history_the_loss_is_the_value_of_a_put(dispersion, fall):
    model = fitted(settings={"dispersion": dispersion})
    found, value = model.hand_backs(TODAY, fall), 10_000 * (1 - fall)
    strike = LOANS["balloon"].to_numpy()
    d1 = np.log(value / strike) / dispersion + dispersion / 2
    put = strike * stats.norm.cdf(dispersion - d1) - value * stats.norm.cdf(-d1)
    np.testing.assert_allclose(found["loss"], put)
    np.testing.assert_allclose(found["share"], stats.norm.cdf(dispersion - d1))
    assert any("option rule" in note for note in model.notes)


def test_prepayments_still_to_come_lower_the_puts_strike():
    rng, count, whole = np.random.default_rng(0), 20_000, 10_000.0
    cuts = rng.exponential(0.1, count) * (rng.random(count) < 0.4)
    past = LOANS.iloc[[1] * count].assign(loan_id=np.arange(count).astype(str))
    cases = NO_CASES.reindex(range(count)).assign(
        loan_id=past["loan_id"].array, event="kept", month=pd.Timestamp("2024-12"), closed=False
    )
    cases = cases.assign(months_left=0, balloon=whole * np.exp(-cuts), balloon_year_before=whole)
    model = fitted(pd.concat([LOANS, past]), {"dispersion": 0.2}, cases=cases)
    values = whole * rng.lognormal(-0.02, 0.2, (100, count))
    owed = LOANS["balloon"].to_numpy()[:, None, None] * np.exp(-cuts)
    found = model.hand_backs(TODAY)
    np.testing.assert_allclose(found["share"], (values < owed).mean(axis=(1, 2)), rtol=0.02)
    np.testing.assert_allclose(found["loss"], (owed - values).clip(0).mean(axis=(1, 2)), rtol=0.02)
    # With one instalment to go, there is no time left to prepay.
    last, unpaid = TODAY.assign(age_months=35), fitted(settings={"dispersion": 0.2})
    pd.testing.assert_frame_equal(model.hand_backs(last), unpaid.hand_backs(last))


def test_value_follows_the_table_the_index_and_the_latest_valuation():
    months = pd.to_datetime(["2023-12", "2024-06", "2024-12", "2025-06"])
    macro = pd.DataFrame({"month": months, "house_price_index": [100, 110, 88, 1]})
    table = pd.DataFrame(
        {"age_months": 12, "fuel_type": ["EV", "petrol"], "value_share": [0.7, 0.9]}
    )
    valuations = pd.DataFrame({"loan_id": "B", "month": months[1::2], "value": [11_000, 1]})
    model = fitted(macro=macro, depreciation=table, valuations=valuations)
    found = model.predict(list("ABC"), 12)[[0, 12]].to_numpy()
    today = [20_000 * 0.7 * 0.88, 11_000 * 0.7 ** (7 / 12) * 0.8, 20_000 * 0.9 * 0.88]
    np.testing.assert_allclose(found, np.column_stack([today, np.multiply(today, [0.7, 0.7, 0.9])]))
    assert "<svg" in model.plot().html() and "petrol" in repr(model)
    assert any("depreciation alone" in note for note in fitted().notes)


def test_a_placeholder_is_no_value():
    model = fitted(LOANS.assign(amount_financed=18_000, asset_value=[1, 20_000, 20_000]))
    assert model.predict(["A", "B"])[0].isna().tolist() == [True, False]
    assert any("1 of 3 loans have no usable" in note for note in model.notes)


def test_only_a_balloon_that_the_product_or_the_config_allows_is_handed_back():
    loans = LOANS.assign(product=["pcp", "HP", "pcp"], balloon=[9000, 9000, 0])
    for given, expected in ((None, [1, 0, 0]), (True, [1, 1, 0]), (False, [0, 0, 0])):
        shares = fitted(loans, {"hand_back": given}).hand_backs(
            TODAY.assign(balloon=loans["balloon"])
        )
        assert (shares["share"] > 0).tolist() == expected


@pytest.mark.parametrize(
    ("given", "error", "message"),
    [
        ({"loans": LOANS.drop(columns="asset_value")}, Skipped, "no collateral values"),
        ({"loans": LOANS.assign(amount_financed=18_000_000)}, InputError, "different units"),
        ({"depreciation": HALVING.assign(value_share=50)}, InputError, "value_share"),
        ({"depreciation": HALVING.assign(fuel_type="ev")}, InputError, "the segment petrol"),
        ({"depreciation": HALVING.assign(make="x")}, ConfigError, "differ by make"),
        ({"settings": {"price_index": "cars"}}, ConfigError, "no such positive series"),
        (
            {"valuations": pd.DataFrame({"loan_id": ["a"], "month": "2024-06", "value": 1})},
            InputError,
            "No loan_id",
        ),
    ],
)
def test_bad_input_is_named(given, error, message):
    with pytest.raises(error, match=message):
        fitted(**given)


def test_a_long_index_gives_its_own_risk_and_a_short_one_the_prior():
    steps = np.random.default_rng(0).multivariate_normal([0, 0], [[1, -0.8], [-0.8, 1]], 2400)
    prices, cycle = (pd.Series(each) for each in steps.cumsum(axis=0).T * 0.15 / np.sqrt(12))
    book = pd.DataFrame({"month": np.arange(2400).astype("datetime64[M]"), "at_risk": 1e12})
    found = price_risk(prices, book.assign(defaults=1e8 * np.exp(cycle)))
    assert found["price_volatility"] == pytest.approx(0.15, rel=0.1)
    assert found["price_correlation"] == pytest.approx(-0.8, abs=0.1)
    assert price_risk(prices[:30], None) == pytest.approx(
        {"price_volatility": 0.08, "price_correlation": -0.4, "price_years": 0}
    )


def test_a_scenario_gives_its_path_or_else_its_fall_at_once():
    path = Scenario("path", 0.5, 0.3, pd.DataFrame({"cars": [160.0]}, [102]))
    at_once = Scenario("at_once", 0.5, 0.3, pd.DataFrame({"jobs": [1.0]}, [102]))
    table = scenario_falls([path, at_once], pd.Series([np.log(200)], [100]), "cars", 100, 3)
    assert table["price_fall"].tolist() == pytest.approx([0.1, 0.2, 0.2, 0.3, 0.3, 0.3])


def test_an_unsold_car_recovers_less_once_prices_have_fallen_since_the_past_sales():
    defaults = pd.DataFrame({"default_month": pd.to_datetime(["1971-01", "1971-07"])})
    defaults = defaults.assign(age=[12, 18], to_as_of=[8, 2])
    prices = pd.Series(np.log([100] * 18 + [80] * 3))
    sold, sales, recovered = np.array([[3, np.inf], [600, 0], [800, 0]])
    found = price_effect(defaults, prices, sold, sales, recovered, recent=False)
    assert found == pytest.approx([0, -0.2 * 600 / 800])
