"""Single loans whose outcome can be worked out by hand, and inputs that are refused."""

import numpy as np
import pandas as pd
import pytest
from simulation_pools import curve, loans, mixed

from lossbook.errors import InputError
from lossbook.simulation import Dependence, Exposure, build_pool, expect, simulate
from lossbook.simulation._expectation import event_exposures


def at(month):
    return (np.arange(1, 73) == month).astype(float)


def certain(pool, curves, lag=0, cpr=0.0, **options):
    """Credit and VT loss, which every scenario and the expectation must agree on."""
    terms = Exposure(
        cpr=cpr, default_clean_lag=lag, vt_clean_lag=lag, default_dirty_share=0, vt_dirty_share=0
    )
    result = simulate(build_pool(pool, curves, exposure=terms, **options), scenarios=200)
    exact = result.expected.by_month[["credit_loss", "vt_loss"]].sum()
    for measure, value in exact.items():
        assert result.outcomes(measure) == pytest.approx(value, rel=1e-6)
    return pytest.approx(tuple(exact))


def test_exposure_follows_the_lag_and_prepayment():
    assert certain(loans(), curve("a", at(7))) == (300, 0)
    assert certain(loans(), curve("a", at(7)), lag=2) == (400, 0)
    assert certain(loans(), curve("a", at(7)), lag=2.25) == (412.5, 0)
    assert certain(loans(), curve("a", at(7)), lag=9) == (600, 0)
    assert certain(loans(), curve("a", at(7)), cpr=0.19) == (270, 0)
    assert certain(loans(), curve("a", at(7)), cpr=1) == (0, 0)


def test_the_earlier_event_wins_and_ties_go_in_order():
    assert certain(loans(), curve("a", at(7), at(7), at(7))) == (300, 0)
    assert certain(loans(), curve("a", at(8), at(7), at(7))) == (0, 150)
    assert certain(loans(), curve("a", at(7), at(7), at(6))) == (0, 0)
    assert certain(loans(), curve("a", at(12))) == (50, 0)
    assert certain(loans(), curve("a", at(13))) == (0, 0)
    assert certain(loans(), curve("a", at(7)), horizon=6) == (0, 0)
    assert certain(loans(), curve("a", 0.0)) == (0, 0)


def test_interest_and_balloons():
    # 10,000 at 12% over 36 months pays 332.1431 a month, and owes 7,055.84 after a year.
    loan = loans(balance=10_000, apr=0.12, term_months=36, lgd=1)
    assert certain(loan, curve("a", at(13))) == (7055.844458, 0)
    assert certain(loans(balloon=600), curve("a", at(12))) == (325, 0)
    assert certain(loans(balloon=5000), curve("a", at(12))) == (600, 0)
    assert "balloon" in build_pool(loans(balloon=5000), curve("a", 0.0)).notes[0]


def test_own_schedule_replaces_the_term():
    owed = [1500, 1500, *[100] * 15, 0]
    schedule = pd.DataFrame({"loan_id": "L1", "month": range(1, 19), "balance": owed})
    assert certain(loans(2), curve("a", at(3)), schedules=schedule) == (500 + 750, 0)
    assert certain(loans(2), curve("a", at(18)), schedules=schedule) == (50, 0)
    assert certain(loans(2), curve("a", at(19)), schedules=schedule) == (0, 0)
    pool = build_pool(loans(2), curve("a", at(18)), schedules=schedule)
    assert expect(pool.select([1])).by_loan["defaults"].tolist() == [1]
    for rows, message in ((schedule[:-1], "bring it to 0"), (schedule.drop(4), "month 5")):
        with pytest.raises(InputError, match=message):
            build_pool(loans(2), curve("a", 0.0), schedules=rows)


def test_loans_past_maturity_are_at_risk_for_a_month_even_beyond_their_curve():
    pool = build_pool(loans(2, age_months=[12, 200]), curve("a", 0.1, months=12))
    assert expect(pool).by_loan["credit_loss"].tolist() == pytest.approx([60, 60])
    assert "past maturity" in pool.notes[0]


def test_a_curve_that_has_reached_one():
    assert certain(loans(age_months=6), curve("a", at(3))) == (600, 0)
    assert "reached 1" in build_pool(loans(age_months=6), curve("a", at(3))).notes[0]


def test_seasoning_and_multipliers():
    def chance(curves, additive=False, **columns):
        pool = build_pool(loans(age_months=4, **columns), curves, additive=additive)
        return expect(pool).by_loan["defaults"].item()

    curves = curve("a", 0.1)
    assert chance(curves) == pytest.approx(1 - 0.9**8)
    assert chance(curves, default_multiplier=2) == pytest.approx(1 - 0.8**8)
    assert chance(curves, default_multiplier=20) == 1
    assert chance(curves, additive=True) == pytest.approx(0.9**4 - 0.9**12)
    assert chance(curves.assign(cum_pd=curves["month"] / 5), additive=True) == 1
    opening = pd.concat([curves[:1].assign(month=0, cum_pd=0.05), curves])
    first = expect(build_pool(loans(), opening)).by_month["defaults"][0]
    assert first == pytest.approx(0.05 / 0.95)


def test_lgd_by_month_and_default_paths():
    lgd = np.arange(1, 61)[None] / 100
    assert certain(loans(), curve("a", at(7)), lgd=lgd) == (42, 0)
    paths = np.array([np.arange(61) >= 3, np.arange(61) >= 60], float)
    pool, curves = loans(2, age_months=2), curve("a", at(3), at(7))
    assert certain(pool, curves, default_paths=(paths, np.array([0, 1]))) == (480, 180)


def test_the_balance_rolls_forward():
    frame, curves = mixed(200)
    none = dict.fromkeys(
        ("default_clean_lag", "default_dirty_lag", "vt_clean_lag", "vt_dirty_lag"), 0
    )
    exact = expect(build_pool(frame, curves, horizon=72, exposure=Exposure(**none)))
    months, total = exact.by_month, frame["balance"].sum()
    assert months[
        ["principal_repaid", "default_exposure", "vt_exposure"]
    ].sum().sum() == pytest.approx(total)
    assert (months["principal_repaid"] >= months["prepayments"]).all()
    assert exact.by_loan["credit_loss"].sum() == pytest.approx(months["credit_loss"].sum())
    one = expect(build_pool(loans(), curve("a", 0.0, 0.0, 0.1), exposure=Exposure(cpr=0))).by_month
    assert one.loc[
        0, ["settlements", "prepayments", "principal_repaid", "loans"]
    ].tolist() == pytest.approx([0.1, 110, 210, 0.9])


def test_event_exposures_give_the_expected_exposure():
    pool = build_pool(loans(apr=0.1), curve("a", 0.05, 0.02), exposure=Exposure(vt_clean_lag=1.5))
    months, (default, vt) = expect(pool).by_month, event_exposures(pool)[:, 0]
    assert default * months["defaults"].to_numpy() == pytest.approx(months["default_exposure"])
    assert vt * months["vts"].to_numpy() == pytest.approx(months["vt_exposure"])


@pytest.mark.parametrize("balance", [0, 1e-3, 1e13])
def test_any_size_of_money(balance):
    assert certain(loans(50, balance=balance, lgd=1.5), curve("a", at(1))) == (75 * balance, 0)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"balance": [1, -5]}, "row 2, column balance: '-5' is too low"),
        ({"apr": ["0.1", "x"]}, "row 2, column apr: 'x' is not a number"),
        ({"lgd": [0.5, None]}, "column lgd: an empty value"),
        ({"term_months": 12.5}, "not whole"),
        ({"term_months": 80}, "ends at month 72, and this loan is at risk until month 80"),
        ({"curve": ["a", "b"]}, "'b' is not a curve"),
        ({"loan_id": "same"}, "is repeated"),
    ],
)
def test_bad_loans(columns, message):
    with pytest.raises(InputError, match=message):
        build_pool(loans(2, **columns), curve("a", 0.1), horizon=100)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c: c.assign(cum_pd=c["cum_pd"] * 100), "above 1"),
        (lambda c: c.assign(cum_vt=c["cum_pd"][::-1].to_numpy()), "never fall"),
        (lambda c: c.drop(9), "no row for month 10"),
        (lambda c: pd.concat([c, c[:1]]), "row 73, column month: '1' is repeated"),
        (lambda c: c.drop(columns="cum_vt"), "lacks cum_vt"),
        (lambda c: c[:0], "is not a curve"),
    ],
)
def test_bad_curves(change, message):
    with pytest.raises(InputError, match=message):
        build_pool(loans(), change(curve("a", 0.1)))


def matrix(values):
    return pd.DataFrame(values, list("xyz"), list("xyz"))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (matrix([[1, 1, 0], [1, 1, 1], [0, 1, 1]]), "smallest eigenvalue is -0.4142"),
        (matrix([[1, 0.2, 0], [0.3, 1, 0], [0, 0, 1]]), "not symmetric"),
        (matrix(np.eye(3) * 0.9), "diagonal"),
        (matrix([[1, 2, 0], [2, 1, 0], [0, 0, 1]]), "outside -1 to 1"),
        (matrix(np.eye(3)).drop("z"), "no row for factor 'z'"),
        (matrix(np.eye(3)).replace(0, None), "give a number"),
        (None, "Give factor_matrix"),
    ],
)
def test_bad_matrices(given, message):
    pool = build_pool(loans(3, factor=list("xyz")), curve("a", 0.1))
    with pytest.raises(InputError, match=message):
        simulate(pool, Dependence(factor_matrix=given))


def test_repair_gives_highams_published_matrix():
    pool = build_pool(loans(3, factor=list("xyz")), curve("a", 0.1))
    broken = Dependence(factor_matrix=matrix([[1, 1, 0], [1, 1, 1], [0, 1, 1]]), repair=True)
    result = simulate(pool, broken)
    assert "from 1.0000 to 0.7607" in result.notes[0]
    assert "0.5278" in result.notes[0]
    assert np.corrcoef(result._draws.default[:, result._draws.plain])[0] == pytest.approx(
        [1, 0.7607, 0.1573], abs=0.03
    )
    assert not simulate(pool, Dependence(factor_matrix=matrix(np.ones((3, 3))))).notes
