import numpy as np
import pandas as pd
import pytest
from emv_books import cycle, planted
from scipy import stats

from lossbook.emv import asset_correlation, fit_emv, rank_models
from lossbook.emv._links import LINKS
from lossbook.emv._rates import monthly_rates
from lossbook.errors import InputError


def effects(fit, component):
    return fit.components.query("component == @component")


def ungrouped(cells):
    rows = cells.loc[cells.index.repeat(cells["at_risk"])]
    return rows.assign(event=(rows.groupby(level=0).cumcount() < rows["events"]).astype(int))


@pytest.mark.parametrize(("sigma", "rho"), [(0.08707, 0.007524), (0.10852, 0.011640)])
def test_published_correlations(sigma, rho):
    assert asset_correlation(sigma) == pytest.approx(rho, abs=5e-7)
    assert asset_correlation(2 * sigma, r_squared=0.75) == pytest.approx(rho, abs=5e-7)


@pytest.mark.parametrize("link", LINKS)
def test_agrees_with_statsmodels_on_ungrouped_rows(link):
    import statsmodels.api as sm
    from sklearn.metrics import roc_auc_score

    rng = np.random.default_rng(1)
    cells = planted(rng, cycle(rng, 8, 0.2), loans=60, mu=-1.2, ages=5, bands=3).cells
    rows = ungrouped(cells)
    columns = {"exogenous": "month", "maturity": "age", "application": "application_band"}
    dummies = [pd.get_dummies(rows[c], drop_first=True, dtype=float) for c in columns.values()]
    design = np.column_stack([np.ones(len(rows)), *dummies])
    links = sm.families.links
    family = {"probit": links.Probit, "logit": links.Logit, "cloglog": links.CLogLog}[link]
    oracle = sm.GLM(rows["event"].to_numpy(), design, sm.families.Binomial(family())).fit(tol=1e-12)

    fit = fit_emv(cells, "ema", link=link)
    assert fit.aic == pytest.approx(oracle.aic, abs=1e-6)
    assert fit.gini == pytest.approx(2 * roc_auc_score(rows["event"], oracle.mu.round(12)) - 1)
    start = 1
    for component, block in zip(columns, dummies, strict=True):
        own, size = effects(fit, component), block.shape[1]
        # From statsmodels' differences with the first level to deviations from the mean.
        centre = (np.eye(size + 1) - 1 / (size + 1))[:, 1:]
        part = slice(start, start + size)
        errors = np.sqrt(np.diag(centre @ oracle.cov_params()[part, part] @ centre.T))
        np.testing.assert_allclose(own["effect"], centre @ oracle.params[part], atol=1e-6)
        np.testing.assert_allclose(own["standard_error"], errors, rtol=1e-5)
        start += size


@pytest.mark.parametrize("link", LINKS)
def test_recovers_planted_components(link):
    rng = np.random.default_rng(2)
    exogenous = cycle(rng, 72, 0.1, 0.9)
    book = planted(rng, exogenous, rate=LINKS[link].rate)
    fit = fit_emv(book.cells, "ema", link=link)
    truth = {"exogenous": exogenous, "maturity": book.maturity, "application": book.application}
    misses = []
    for component, values in truth.items():
        own = effects(fit, component)
        misses.extend((own["effect"] - values) / own["standard_error"])
        assert fit.sigmas[component] == pytest.approx(values.std(), rel=0.04)
        assert own["standardised"].std(ddof=0) == pytest.approx(1)
    assert np.std(misses) == pytest.approx(1, abs=0.2)
    assert fit.mu == pytest.approx(-2.5, abs=0.005)
    assert fit.sigma_e == pytest.approx(0.1, rel=0.04)
    if link == "probit":
        assert fit.asset_correlation == pytest.approx(0.01 / 1.01, rel=0.08)


def test_the_links_agree_on_the_correlation():
    rng = np.random.default_rng(3)
    cells = planted(rng, cycle(rng, 48, 0.1)).cells
    probit, *others = (fit_emv(cells, "ema", link=link).asset_correlation for link in LINKS)
    assert others == pytest.approx([probit, probit], rel=0.1)


@pytest.mark.parametrize("sigma", [0.0, 0.15])
def test_a_thin_book_is_not_mistaken_for_a_volatile_one(sigma):
    """About three events a month, as in a small securitised pool."""
    rng = np.random.default_rng(4)
    fits = [
        fit_emv(planted(rng, cycle(rng, 44, sigma), 40, ages=6, bands=2).cells, "ema")
        for _ in range(40)
    ]
    assert np.mean([fit.sigmas["exogenous"] for fit in fits]) > sigma + 0.05
    assert np.mean([fit.sigma_e**2 for fit in fits]) == pytest.approx(sigma**2, abs=0.005)
    assert sum(low <= sigma <= high for low, high in (f.sigma_e_interval for f in fits)) >= 35


def test_bands_hold_the_actual_rate_about_as_often_as_stated():
    rng = np.random.default_rng(5)
    fit = fit_emv(planted(rng, cycle(rng, 200, 0.1), 300, ages=6).cells, "ema")
    rates = monthly_rates(fit._smoothed, None)
    assert 0.91 <= rates["actual"].between(rates["ttc_low"], rates["ttc_high"]).mean() <= 0.985
    assert rates["ttc"].mean() == pytest.approx(rates["actual"].mean(), rel=0.02)


def test_months_and_ages_with_no_events_are_flagged_and_move_nothing_else():
    rng = np.random.default_rng(6)
    book = planted(rng, cycle(rng, 36, 0.1), 500)
    cells = book.cells
    cells.loc[(cells["age"] <= 2) | (cells["month"] == cells["month"].min()), "events"] = 0
    fit = fit_emv(cells, "ema")
    assert np.isfinite(fit.components.select_dtypes("number")).all(axis=None)
    assert fit.components.query("degenerate")["label"].tolist() == ["2015-01", "1", "2"]
    np.testing.assert_allclose(effects(fit, "application")["effect"], book.application, atol=0.03)
    assert fit.sigmas["maturity"] == pytest.approx(book.maturity[2:].std(), rel=0.15)


def test_thin_levels_merge_and_a_missing_score_is_a_level():
    rng = np.random.default_rng(7)
    cells = planted(rng, cycle(rng, 24, 0.1), 10).cells
    cells["application_band"] = cells["application_band"].where(cells["application_band"] > 0)
    fit = fit_emv(cells, "ema", min_level_events=25)
    assert effects(fit, "application")["label"].tolist() == ["missing", "1", "2", "3"]
    ages = effects(fit, "maturity")
    assert 1 < len(ages) < 24
    assert ages["events"].sum() == cells["events"].sum()


def test_the_trend_constraint_is_stated_and_changes_no_fitted_rate():
    rng = np.random.default_rng(8)
    book = planted(rng, cycle(rng, 36, 0.1), 5000, bands=1, vintage_sd=0.1)
    fits = {name: fit_emv(book.cells, "emv", no_trend=name) for name in ("vintage", "exogenous")}
    assert fits["vintage"].log_likelihood == pytest.approx(fits["exogenous"].log_likelihood)
    for name, fit in fits.items():
        own = effects(fit, name)
        slope = np.polyfit(own["level"], own["effect"], 1, w=np.sqrt(own["at_risk"]))[0]
        assert abs(slope) < 1e-10
        assert name in fit.constraint
    own = effects(fits["vintage"], "vintage")
    miss = own["effect"].to_numpy() - book.vintage
    line = np.polyfit(own["level"], miss, 1, w=np.sqrt(own["at_risk"]))
    assert np.max(np.abs(miss - np.polyval(line, own["level"])) / own["standard_error"]) < 3.5
    with pytest.raises(InputError, match="not identified together"):
        fit_emv(book.cells, "emv", no_trend="refuse")


def test_one_vintage_is_refused():
    rng = np.random.default_rng(9)
    cells = planted(rng, cycle(rng, 24, 0.1)).cells
    cells = cells[cells["vintage"] == "2014-12-01"]
    with pytest.raises(InputError, match="not identified"):
        fit_emv(cells, "em")
    assert "not identified" in rank_models(cells, "em").iloc[-1]["note"]


def test_aic_picks_the_planted_components():
    rng = np.random.default_rng(10)
    cells = planted(rng, cycle(rng, 36, 0.1)).cells
    ranking = rank_models(cells, "emva").set_index("components")
    assert len(ranking) == 15
    assert ranking.index[0] == "ema"
    assert ranking.loc["ema", "aic"] == pytest.approx(fit_emv(cells, "ema").aic, abs=0.01)
    assert ranking.loc["ema", "gini"] > ranking.loc["emv", "gini"] + 0.1


@pytest.mark.parametrize("link", LINKS.values(), ids=LINKS)
def test_the_mean_rate_is_the_integral_over_the_shock(link):
    exact = stats.norm.expect(lambda z: link.rate(-2.2 + 0.4 * z), lb=-9, ub=9)
    assert link.mean_rate(-2.2, 0.4) == pytest.approx(exact, rel=1e-7)


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        ({"events": 0}, {}, "some rows with an event"),
        ({"events": 10**6}, {}, "from 0 to at_risk"),
        ({"events": np.nan}, {}, "from 0 to at_risk"),
        ({"age": 1.5}, {}, "whole numbers"),
        ({"month": 3}, {}, "must be dates"),
        ({}, {"components": "emb"}, "no column behaviour_band"),
        ({}, {"components": "ex"}, "at most once"),
        ({}, {"link": "cauchit"}, "not a link"),
    ],
)
def test_bad_input_names_its_cause(change, arguments, message):
    cells = planted(np.random.default_rng(0), np.zeros(3), ages=3).cells.assign(**change)
    with pytest.raises(InputError, match=message):
        fit_emv(cells, **arguments)
