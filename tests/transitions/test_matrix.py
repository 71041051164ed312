import numpy as np
import pandas as pd
import pytest
from statsmodels.stats.proportion import proportion_confint

from lossbook.errors import InputError
from lossbook.transitions import _matrix as matrix
from lossbook.transitions import instance_of_default, matrix_power
from lossbook.transitions._loss import carry
from lossbook.transitions._vintage import estimate_pd, minimum_vintage, vintage_curves
from lossbook.transitions.subgroups import cluster

STATES = ["settled", "part_prepaid", *range(9)]
# Saxena and Mohan (2018), Exhibit 2, in per cent.
EXHIBIT_2 = (
    pd.DataFrame(
        dict(zip(STATES, row, strict=False))
        for row in [
            [1.2, 5.0, 91.5, 2.3],
            [0, 1.6, 12.6, 66.8, 18.9],
            [0, 3.2, 3.1, 5.1, 49.8, 38.8],
            [0, 1.8, 2.7, 0.7, 3.1, 31.8, 60.0],
            [0, 2.4, 0.3, 0.2, 0.3, 1.6, 20.0, 75.2],
            [0, 0.5, 1.1, 0.1, 0.1, 0.1, 0.8, 12.3, 84.9],
            [0, 0.3, 0.4, 0, 0, 0, 0.1, 0.4, 7.2, 91.5],
            [0, 0, 0.3, 0, 0, 0.1, 0, 0.1, 0.3, 7.6, 91.7],
            [0, 0, 0.5, 0, 0, 0, 0, 0, 0, 0.1, 99.3],
        ]
    ).fillna(0)
    / 100
)


def counts(*moves):
    """Each move is (from, to, loans, each one's opening balance, each one's closing balance)."""
    rows = [(a, b, n, n * start, n * end, n * start**2) for a, b, n, start, end in moves]
    names = ["moves", "opening_balance", "closing_balance", "balance_squares"]
    frame = pd.DataFrame(rows, columns=["from_state", "to_state", *names])
    return frame.assign(subgroup="all", period="all", month=pd.Timestamp("2024-01-01"))


def test_exhibit_2_gives_bucket_6():
    assert instance_of_default(EXHIBIT_2) == 6
    chances = matrix.payment_chances(EXHIBIT_2)
    assert list(chances[[5, 6, 8]]) == pytest.approx([0.151, 0.085, 0.007])
    assert instance_of_default(EXHIBIT_2, threshold=0.2) == 5
    assert instance_of_default(EXHIBIT_2, threshold=0.001) is None


def test_a_write_off_is_not_a_payment():
    rows = {"1": {"0": 0.5, "2+": 0.5}, "2+": {"1": 0.05, "2+": 0.35, "written_off": 0.6}}
    assert instance_of_default(pd.DataFrame(rows).T) == 2


def test_a_matrix_in_per_cent_is_refused():
    with pytest.raises(InputError, match="sums to 100"):
        instance_of_default(EXHIBIT_2 * 100)


def test_intervals_agree_with_statsmodels():
    cells = matrix.matrices(
        counts(("0", "0", 90, 10, 9), ("0", "1", 10, 10, 10), ("1", "settled", 3, 10, 0))
    )
    totals = cells.groupby("from_state")["moves"].transform("sum")
    lower, upper = proportion_confint(cells["moves"], totals, method="wilson")
    for prefix in ("", "balance_"):  # The balances are equal.
        assert cells[f"{prefix}lower"].to_numpy() == pytest.approx(lower.to_numpy(), abs=1e-12)
        assert cells[f"{prefix}upper"].to_numpy() == pytest.approx(upper.to_numpy(), abs=1e-12)


def test_one_large_balance_widens_the_interval_by_balance():
    cell = matrix.matrices(counts(("0", "0", 99, 1, 1), ("0", "1", 1, 99, 99))).iloc[1]
    assert (cell["probability"], cell["balance_probability"]) == (0.01, 0.5)
    assert cell["balance_upper"] - cell["balance_lower"] > 0.6


def test_powers_absorb_exits_and_do_not_invent_an_empty_row():
    monthly = pd.DataFrame({"0": {"0": 0.5, "part_prepaid": 0.3, "settled": 0.1, "1": 0.1}}).T
    after = matrix_power(monthly, 3).loc["0"]
    assert after["settled"] == pytest.approx(0.1 * (1 + 0.8 + 0.64))
    assert after["unknown"] == pytest.approx(0.1 * (1 + 0.8))
    assert after.sum() == pytest.approx(1)


def test_roll_rates():
    moves = [("1", "2", 3, 20, 20), ("1", "1", 4, 5, 5), ("1", "part_prepaid", 2, 5, 1)]
    rates = matrix.roll_rates(counts(*moves, ("1", "written_off", 1, 10, 10))).iloc[0]
    assert list(rates[["roll_rate", "improve_rate", "balance_roll_rate"]]) == [0.4, 0.2, 0.7]


def test_carried_balances_match_a_closed_form():
    cells = matrix.matrices(
        counts(
            ("0", "0", 98, 100, 99),
            ("0", "1+", 2, 100, 100),
            ("1+", "1+", 5, 100, 100),
            ("1+", "settled", 2, 100, 0),
            ("1+", "written_off", 3, 100, 100),
        )
    )
    schedule = np.linspace(1, 0, 13)
    found = carry(cells, schedule).set_index("state")
    assert found.loc["1+", "written_off"] == pytest.approx(0.6)
    into_arrears = (0.02 * 0.98 ** np.arange(13) * schedule).sum()
    assert found.loc["0", "written_off"] == pytest.approx(0.6 * into_arrears)
    assert found["unresolved"].max() < 1e-12


def test_balance_that_never_leaves_is_unresolved_not_lost():
    cells = matrix.matrices(
        counts(("1", "2", 1, 9, 9), ("1", "3+", 1, 9, 9), ("3+", "3+", 1, 9, 9))
    )
    found = carry(cells, np.array([1.0, 0.0]))
    assert list(found["unresolved"]) == pytest.approx([1, 1])
    assert not found["written_off"].any()


def test_the_vintage_curve_keeps_closed_loans_in_its_denominator():
    stock = pd.DataFrame(
        {
            "subgroup": "all",
            "month": pd.date_range("2024-01-01", periods=5, freq="MS"),
            "age": range(5),
            "live": [100, 100, 90, 4, 2],
            "delinquent": [0, 5, 10, 4, 2],
            "closed": [0, 0, 10, 86, 2],
        }
    )
    curve = vintage_curves(stock, as_of=54 * 12 + 4).query("vintage == 'all'")
    assert list(curve["share"]) == [0, 0.05, 0.1, 0.04, 0.02]
    assert minimum_vintage(curve) == (2, True)
    assert minimum_vintage(curve.head(3)) == (2, False)
    assert minimum_vintage(curve.head(1)) == (None, False)


def test_the_three_estimators():
    events = np.repeat([90, 10, 40, 20, 30], 3)
    found = estimate_pd(np.arange(15), events, np.full(15, 1000), half_life=3)
    assert found["mean"] == pytest.approx(0.038)
    assert found["weighted"] == pytest.approx((90 + 20 + 160 + 160 + 480) / 31_000)
    assert found["max_quarter"] == pytest.approx(0.04)


def test_clusters_part_cells_by_level_and_by_cycle():
    cycle = np.array([1, 1, 2, 3, 2, 1, 1, 1])
    shapes = np.array([0.002 * cycle, 0.0025 * cycle[::-1], 0.01 * cycle])
    planted = np.array([2, 0, 1, 1, 0, 2, 0, 1, 2])
    at_risk = np.full((9, 8), 30_000)
    defaults = np.random.default_rng(0).binomial(at_risk, shapes[planted])
    assert list(cluster(defaults, at_risk, 3)) == list(planted + 1)
    assert len(set(cluster(defaults, at_risk, 20))) == 9
