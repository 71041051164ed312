import io

import numpy as np
import pandas as pd
import pytest
from emv_books import cycle

from lossbook.core.months import month_number
from lossbook.emv._cycle import Exogenous, fit_cycle
from lossbook.emv._links import CLOGLOG, PROBIT
from lossbook.emv._macro import Term, expected_sign, fit_macro, monthly, select_terms
from lossbook.emv._paths import horizon_sigma
from lossbook.emv._portfolios import factor_correlations
from lossbook.emv._scenarios import read_scenarios, reverting_outlook, scenario_outlook
from lossbook.emv._sensitivities import filled, sensitivities
from lossbook.emv._settings import EmvSettings
from lossbook.errors import InputError, Skipped

NOW = int(month_number("2025-12-01"))
MONTHS = np.arange(NOW - 95, NOW + 1)
AHEAD = np.arange(NOW + 1, NOW + 61)
LAGS = (0, 3, 6)


def seen(rng, effect, noise=0.02):
    months = np.arange(NOW + 1 - len(effect), NOW + 1)
    return Exogenous(
        months, effect + rng.normal(0, noise, len(effect)), noise**2 * np.eye(len(effect))
    )


def economy(rng):
    series = {name: 5 + cycle(rng, 130, 1, 0.95) for name in ("unemployment", "gdp")}
    return pd.DataFrame(series, index=np.arange(NOW - 129, NOW + 1))


def driven(seed=1, coefficient=0.1):
    rng = np.random.default_rng(seed)
    macro = economy(rng)
    explained = coefficient * macro["unemployment"].loc[MONTHS - 3].to_numpy()
    return seen(rng, explained - explained.mean() + cycle(rng, 96, 0.04)), macro, explained


def test_finds_the_planted_series_lag_coefficient_and_r_squared():
    exogenous, macro, explained = driven()
    terms = select_terms(exogenous, macro, LAGS, {}, 0.02, 3)
    assert terms == [Term("unemployment", "level", 3)]
    model = fit_macro(exogenous, macro, terms)
    row = model.table({}).iloc[0]
    assert row["coefficient"] == pytest.approx(0.1, abs=3 * row["standard_error"])
    assert model.residual.sigma == pytest.approx(0.04, rel=0.15)
    assert model.r_squared == pytest.approx(1 / (1 + 0.04**2 / explained.var()), abs=0.05)


def test_diagnostics_agree_with_statsmodels():
    import statsmodels.api as sm
    from statsmodels.stats.outliers_influence import variance_inflation_factor
    from statsmodels.stats.stattools import durbin_watson

    exogenous, macro, _ = driven()
    model = fit_macro(
        exogenous, macro, [Term("unemployment", "level", 3), Term("gdp", "change", 0)]
    )
    design = sm.add_constant(model.design)
    left = model.residual.sigma**2 * model.residual.autocorrelation(exogenous.lags)
    oracle = sm.GLS(exogenous.effect, design, exogenous.noise + left).fit()
    table = model.table({})
    np.testing.assert_allclose(table["coefficient"], oracle.params[1:])
    np.testing.assert_allclose(table["standard_error"], oracle.bse[1:] / np.sqrt(oracle.scale))
    np.testing.assert_allclose(table["vif"], variance_inflation_factor(design, 1))
    assert model.durbin_watson == pytest.approx(durbin_watson(oracle.resid), rel=1e-3)


def test_a_wrong_sign_is_never_selected_and_is_flagged_when_imposed():
    exogenous, macro, _ = driven(coefficient=-0.1)
    macro = macro[["unemployment"]]
    with pytest.raises(Skipped, match="expected sign"):
        select_terms(exogenous, macro, LAGS, {}, 0.02, 3)
    terms = select_terms(exogenous, macro, LAGS, {"unemployment": "-"}, 0.02, 3)
    assert not fit_macro(exogenous, macro, terms).table({})["sign_as_expected"].any()
    names = ("unemployment", "employment", "used_car_price_index", "bank_rate", "rain")
    assert [expected_sign(name, {}) for name in names] == [1, -1, -1, 1, 0]


def test_unrelated_slow_series_are_seldom_selected():
    rng, selected = np.random.default_rng(2), 0
    for _ in range(30):
        try:
            select_terms(seen(rng, cycle(rng, 96, 0.1, 0.9)), economy(rng), LAGS, {}, 0.02, 3)
            selected += 1
        except Skipped:
            pass
    assert selected <= 5


def under_prior(exogenous, macro):
    return sensitivities(exogenous, macro, None, EmvSettings(macro_lags=LAGS), scale=3.0)


def test_a_clear_history_outweighs_the_prior_on_a_sensitivity():
    exogenous, macro, _ = driven()
    model, table = under_prior(exogenous, macro[["unemployment"]])
    assert model.coefficients.sum() == pytest.approx(0.1, rel=0.15)
    assert table.loc[0, ["transform", "lag"]].tolist() == ["level", 3]
    assert table["prior_weight"][0] < 0.1


@pytest.mark.parametrize("coefficient", [-0.1, 0.0, None])
def test_a_downside_is_worse_whatever_the_history_shows(coefficient):
    exogenous, macro, _ = driven(coefficient=coefficient or 0.0)
    base, down = both = scenarios(
        HEAD + "a,1,2026-01,5\na,1,2027-12,5\nb,0,2026-01,5\nb,0,2027-12,9\n"
    )
    macro = filled(macro[:0] if coefficient is None else macro, both, range(NOW - 129, NOW + 1))
    model, table = under_prior(exogenous, macro)
    low, high = (scenario_outlook(model, s.joined(macro), AHEAD, 12).mean for s in (base, down))
    assert (high - low)[7:24].min() > 0
    if coefficient is None:  # The series has no history at all.
        assert table["prior_weight"][0] == pytest.approx(1)
        assert table["effect"][0] > table["prior_effect"][0] == 2


def test_a_sensitivity_does_not_jump_as_the_evidence_grows():
    planted = np.linspace(0, 0.03, 7)
    found = [
        under_prior(*driven(coefficient=each)[:2])[0].coefficients[:6].sum() for each in planted
    ]
    assert 0 < np.diff(found).min() < np.diff(found).max() < 1.3 * planted[1]


def test_quarterly_series_are_interpolated_and_stale_ones_are_not_carried_far():
    macro = pd.DataFrame({"month": pd.to_datetime(["2025-03", "2025-06"]), "gdp": [1.0, 4.0]})
    filled = monthly(macro.assign(source="ONS"), NOW)
    np.testing.assert_array_equal(filled["gdp"], [1, 2, 3, 4, 4, 4, 4, np.nan, np.nan, np.nan])


def scenarios(text, as_of=NOW):
    return read_scenarios(
        pd.read_csv(io.StringIO(text), dtype=str).rename(lambda row: row + 2), as_of, "s.csv"
    )


HEAD = "scenario,weight,month,unemployment\n"


def test_a_scenario_acts_at_its_lag_and_then_fades():
    exogenous, macro, _ = driven()
    model = fit_macro(exogenous, macro, [Term("unemployment", "level", 3)])
    rows = "a,1,2026-01,5\na,1,2026-12,5\nb,0,2026-01,7\nb,0,2026-12,7\n"
    low, high = (
        scenario_outlook(model, s.joined(macro), AHEAD, 12) for s in scenarios(HEAD + rows)
    )
    gap = (high.mean - low.mean) / model.coefficients[0]
    np.testing.assert_allclose(gap[[0, 2, 3, 14, 26, 38]], [0, 0, 2, 2, 1, 0.5], atol=1e-9)
    assert np.sqrt(low.variance[12]) == pytest.approx(model.residual.sigma, rel=0.02)
    assert np.sqrt(low.variance[-1]) == pytest.approx(exogenous.sigma(), rel=0.1)


def test_without_scenarios_the_cycle_reverts_at_its_own_pace():
    rng = np.random.default_rng(3)
    path = cycle(rng, 240, 0.1, 0.8)
    path[-3:] = 0.1, 0.15, 0.2
    exogenous = seen(rng, path, 0.005)
    outlook = reverting_outlook(fitted := fit_cycle(exogenous), exogenous, AHEAD)
    np.testing.assert_allclose(
        outlook.mean[[0, 2, 59]], 0.2 * 0.8 ** np.array([1, 3, 60]), atol=0.02
    )
    np.testing.assert_allclose(outlook.variance[[0, 59]] / fitted.sigma**2, [0.36, 1], atol=0.06)


def test_a_sparse_scenario_serves_the_months_between_its_rows():
    [scenario] = scenarios(HEAD + "a,1,2025-06,4\na,1,2026-06,16\n")
    assert scenario.series["unemployment"].tolist() == [11, 12, 13, 14, 15, 16]


def test_a_forecast_made_later_is_not_used():
    text = "as_of," + HEAD + "2025-06,a,1,2026-01,4\n2025-11,a,1,2026-01,5\n2026-01,a,1,2026-02,6\n"
    assert scenarios(text)[0].series["unemployment"].tolist() == [5]
    with pytest.raises(Skipped, match="made after"):
        scenarios(text, NOW - 12)
    for as_of in (NOW - 12, NOW + 1):
        with pytest.raises(Skipped, match="within 3 months"):
            scenarios(HEAD + "a,1,2026-01,5\n", as_of)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEAD + "a,0.5,2026-01,5\nb,0.4,2026-01,6\n", "add up to 0.9"),
        (HEAD + "a,1,2026-01,5\na,0.5,2026-02,6\n", "weight must be one number"),
        (HEAD + "a,1.5,2026-01,5\nb,-0.5,2026-01,6\n", "from 0 to 1"),
        (HEAD + "a,1,2026-01,5\na,1,2026-01,6\n", "2026-01 appears twice"),
        (HEAD + "a,1,2026-01,5%\n", "line 2, column unemployment"),
        (HEAD + "a,1,Jan 26,5\n", "line 2, column month"),
        (HEAD + "a,1,2026-01,5\nb,0,2026-01,\n", "unemployment has no values"),
        ("scenario,month,unemployment\na,2026-01,5\n", "no column weight"),
        (HEAD, "no macro series"),
    ],
)
def test_a_bad_scenario_file_names_its_fault(text, message):
    with pytest.raises(InputError, match=message):
        scenarios(text)


@pytest.mark.parametrize("persistence", [0.0, 0.9, 1.0])
@pytest.mark.parametrize("to", [PROBIT, CLOGLOG], ids=["probit", "cloglog"])
def test_the_horizon_sigma_matches_simulated_cumulative_default(persistence, to):
    lags = np.abs(np.arange(36)[:, None] - np.arange(36))
    covariance = 0.1**2 * persistence**lags
    shocks = np.random.default_rng(4).multivariate_normal(np.zeros(36), covariance, 20_000)
    eta = np.linspace(-3.0, -2.7, 36)
    simulated = to.scale(1 - np.prod(1 - PROBIT.rate(eta + shocks), axis=1)).std()
    hazard, ending = PROBIT.mean_rate(eta, 0.1)[None], np.eye(36)[-1:]
    assert horizon_sigma(hazard, ending, covariance, PROBIT, to) == pytest.approx(
        simulated, rel=0.04
    )


def test_portfolio_correlation_is_net_of_noise_and_valid():
    rng = np.random.default_rng(5)
    found = []
    for _ in range(10):
        common = cycle(rng, 480, 0.1 * 0.6**0.5)
        parts = [seen(rng, common + cycle(rng, 480, 0.1 * 0.4**0.5), 0.08) for _ in range(2)]
        matrix = factor_correlations([*parts, None])
        assert np.linalg.eigvalsh(matrix).min() > -1e-9
        found.append(matrix[0, 1])
    # Noise left in would give 0.37.
    assert np.mean(found) == pytest.approx(0.6, abs=0.1)
    assert (factor_correlations([None, None]) == 1).all()
