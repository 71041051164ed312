import numpy as np
import pandas as pd
import pytest
from emv_books import cycle, planted
from scipy.special import ndtr

from lossbook.emv import EmvModel
from lossbook.errors import ConfigError, InputError, Skipped
from lossbook.provisions import CapitalModel, ProvisionModel

LOANS = pd.DataFrame(
    {"age_months": [2, 10, 30], "term_months": [24, 14, 30], "application_band": [0, 3, 1]},
    index=[7, 8, 9],
)


@pytest.fixture(scope="module")
def book():
    """Unemployment explains the whole cycle: each point adds 0.1 on the probit scale."""
    rng = np.random.default_rng(3)
    exogenous = cycle(rng, 60, 0.1, 0.8)
    book = planted(rng, exogenous, loans=20_000)
    macro = pd.DataFrame({"month": book.cells["month"].unique(), "jobless": 5 + 10 * exogenous})
    scenarios = pd.DataFrame(
        {"scenario": ["calm", "calm", "bad", "bad"], "month": ["2020-01", "2022-12"] * 2}
    ).assign(weight=[0.75, 0.75, 0.25, 0.25], jobless=[5, 5, 7, 7])
    scenarios["vehicle_value_fall"] = [0, 0, 0.2, 0.2]
    book.model = EmvModel(macro_terms=[{"series": "jobless"}]).fit(book.cells, macro, scenarios)
    return book


def test_predictions_are_the_planted_chances_month_by_month(book):
    chances = {}
    for name, shock in (("calm", 0), ("bad", 0.2)):
        chances[name] = found = book.model.predict(LOANS, 6, name)
        hazard = ndtr(-2.5 + shock + book.maturity[2:8] + book.application[0])
        np.testing.assert_allclose(
            found.loc[7], np.diff(1 - np.cumprod(1 - hazard), prepend=0), 0.02
        )
        assert (found > 0).sum(axis=1).to_dict() == {7: 6, 8: 4, 9: 1}
    weighted = 0.75 * chances["calm"] + 0.25 * chances["bad"]
    pd.testing.assert_frame_equal(book.model.predict(LOANS, 6), weighted)


def test_the_outlook_has_each_scenario_by_month_ahead(book):
    rows = book.model.outlook().query("months_ahead == 12")
    assert rows["scenario"].tolist() == ["calm", "bad"]
    assert rows["month"].astype(str).tolist() == ["2020-12-01"] * 2
    assert rows[["weight", "vehicle_value_fall"]].to_numpy().tolist() == [[0.75, 0], [0.25, 0.2]]
    np.testing.assert_allclose(rows["exogenous"], [0, 0.2], atol=0.01)


def test_provisions_and_capital_take_their_pds_from_the_model(book):
    curves = pd.DataFrame({"curve": "all", "month": range(40), "cum_pd": 0.0, "cum_vt": 0.0})
    loans = LOANS.assign(loan_id=list("abc"), curve="all", balance=1000, apr=0.1, lgd=0.5, lgvt=0)
    provisions = ProvisionModel().fit(loans, curves, emv=book.model)
    table = provisions.tables["provision_loans"]
    np.testing.assert_allclose(table["pd_12m"], book.model.predict(LOANS, 12).sum(axis=1))
    assert provisions.findings.checks["agrees_with_engine"].passed
    pd.testing.assert_frame_equal(provisions.predict(loans[:2]), table[:2])
    capital = CapitalModel().fit(table, book.model.shocks(LOANS))
    by_basis = capital.summary().query("method == 'vasicek'").set_index("basis")["capital"]
    assert by_basis["pit"] < by_basis["ttc_low"] < by_basis["ttc"] < by_basis["ttc_high"]
    assert capital.predict(table)["capital"].sum() == pytest.approx(by_basis["ttc"])
    for model in (book.model, provisions, capital):
        assert "<svg" in model.plot().html() and repr(model).startswith(type(model).__name__)


@pytest.mark.parametrize(
    ("loans", "message"),
    [
        (LOANS.drop(columns="application_band"), "no column application_band"),
        (LOANS.assign(age_months=[1, None, 2]), "age_months must be whole"),
        (LOANS.assign(application_band=700), "application_band must be whole numbers from -1 to 7"),
        (LOANS[:0], "no loans"),
        (LOANS.assign(term_months=600), "looks 480 months ahead"),
    ],
)
def test_loans_that_cannot_be_scored_are_refused(book, loans, message):
    with pytest.raises(InputError, match=message):
        book.model.predict(loans, 500)


def test_a_fit_that_cannot_be_made_says_why(book):
    with pytest.raises(Skipped, match="12 months of history"):
        EmvModel().fit(book.cells[book.cells["month"] < "2015-06"])
    with pytest.raises(ConfigError, match="reads no files"):
        EmvModel(scenarios="scenarios.csv")
    scenarios = pd.DataFrame({"scenario": ["a"], "weight": 1, "month": "2020-01", "gdp": 1})
    with pytest.raises(InputError, match="has the series gdp"):
        EmvModel().fit(book.cells, pd.DataFrame({"month": [], "jobless": []}), scenarios)
    with pytest.raises(RuntimeError, match="not fitted"):
        EmvModel().predict(LOANS)


def test_a_fall_in_vehicle_values_raises_a_given_lgd_and_never_lowers_it(book):
    curves = pd.DataFrame({"curve": "all", "month": range(40), "cum_pd": 0.0, "cum_vt": 0.0})
    loans = LOANS[:1].assign(loan_id="a", curve="all", balance=1e6, apr=0.1, lgvt=0)

    def ecl(lgd):
        model = ProvisionModel().fit(loans.assign(lgd=lgd), curves, emv=book.model)
        return model.tables["provision_scenarios"]["ecl"].to_numpy()

    np.testing.assert_allclose(ecl(0.5) / ecl(1), [0.5, 0.6], 1e-5)
    np.testing.assert_allclose(ecl(1.2) / ecl(1), [1.2, 1.2], 1e-5)
