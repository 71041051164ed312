"""Workout LGD on small tapes whose answers can be worked out by hand."""

import numpy as np
import pandas as pd
import pytest
from support import compute

from lossbook.errors import ConfigError

UNDISCOUNTED = {"discount_rate": 0.0}
# Rows are (balance, status, instalments overdue, payment), from the month of default.
DEFAULT = (1000, "default", 3, 0)
WRITE_OFF = (0, "written_off", 4, 0)
CURE = [DEFAULT, (700, "active", 0, 330), (600, "active", 0, 110), (500, "active", 0, 110)]
PAYING = [(500, "active", 0, 0)]
PAYS_TWICE = [DEFAULT, (900, "default", 3, 100), (800, "default", 3, 100), WRITE_OFF]

# Each case: its rows, its cash flows as (months after default, amount, kind), and its LGDs.
CASES = {
    "sale": ([DEFAULT, WRITE_OFF], [(1, 600, "sale"), (1, 50, "cost")], [0.45]),
    "money after write-off": ([DEFAULT, WRITE_OFF], [(9, 300, "payment")], [0.7]),
    "reversal": ([DEFAULT, WRITE_OFF], [(2, 300, "payment"), (3, -100, "payment")], [0.8]),
    "costs only": ([DEFAULT, WRITE_OFF], [(1, 100, "cost")], [1.1]),
    "debt sale": ([DEFAULT, WRITE_OFF], [(5, 80, "debt_sale"), (6, 10, "cost")], [0.93]),
    "in both tables": (PAYS_TWICE, [(1, 100, "payment"), (2, 100, "payment")], [0.8]),
    "a month apart": (PAYS_TWICE, [(2, 100, "payment"), (3, 100, "payment")], [0.8]),
    "in performance only": (PAYS_TWICE, [(3, 500, "sale"), (8, 50, "payment")], [0.25]),
    "falling balance": (
        [DEFAULT, (900, "default", 3, None), (0, "written_off", 4, None)],
        [],
        [0.9],
    ),
    "sale posted": ([DEFAULT, (400, "default", 4, 600), WRITE_OFF], [(1, 600, "sale")], [0.4]),
    "sold first, gross": ([(0, "written_off", 2, 0)], [(-1, 600, "sale")], [0.4]),
    "sold first, net": (
        [(400, "active", 2, None), (0, "written_off", 2, 0)],
        [(0, 600, "sale")],
        [0.4],
    ),
    "written off net": ([(400, "written_off", 2, 0)], [(0, 600, "sale")], [0.4]),
    "settles": ([DEFAULT, DEFAULT, (0, "settled", 0, None)], [(0, 20, "cost")], [0.02]),
    "settles in cash": ([DEFAULT, (0, "settled", 0, 1000)], [(1, 1000, "payment")], [0]),
    "cures": (CURE + PAYING * 10, [(0, 30, "cost"), (1, 330, "payment")], [0.03]),
    "cures, then VT": ([*CURE, *PAYING, (0, "vt", 0, 0)], [(6, 400, "sale"), (6, 9, "cost")], [0]),
    "re-defaults": (
        [*CURE, *PAYING, (500, "default", 3, 0), WRITE_OFF],
        [(6, 200, "sale")],
        [0.25],
    ),
    "defaults twice": (
        [*CURE, *PAYING * 10, (500, "default", 3, 0), WRITE_OFF],
        [(0, 10, "cost"), (15, 200, "sale")],
        [0.01, 0.6],
    ),
    "refinanced": ([DEFAULT, WRITE_OFF], [], [1]),
    "still in default": ([DEFAULT] * 21, [], [1]),
}


def write_tape(folder, cases=CASES, cashflows=True):
    start, rows, flows = pd.Period("2020-01", "M"), [], []
    for loan, (months, cash, _) in cases.items():
        lead_in = [(1000, "active", overdue, 0) for overdue in (0, 1, 2)]
        rows += [(loan, str(start + i), *row) for i, row in enumerate(lead_in + months)]
        flows += [(loan, f"{start + 3 + i}-15", amount, kind) for i, amount, kind in cash]
    rows += [("new loan", str(start + i), 1000 - 10 * i, "active", 0, 20) for i in range(4, 24)]
    names = ["loan_id", "month", "balance", "status", "instalments_overdue", "payment"]
    pd.DataFrame(rows, columns=names).to_csv(folder / "performance.csv", index=False)
    if cashflows:
        table = pd.DataFrame(flows, columns=["loan_id", "date", "amount", "kind"])
        table.to_csv(folder / "cashflows.csv", index=False)
    pd.DataFrame(
        {
            "loan_id": [*cases, "new loan"],
            "borrower_id": [*cases, "refinanced"],
            "origination_date": ["2020-01-01"] * len(cases) + ["2020-05-01"],
            "term_months": 60,
            "amount_financed": 1000,
            "apr": 0.12,
        }
    ).to_csv(folder / "loans.csv", index=False)
    return folder


@pytest.fixture(scope="module")
def tape(tmp_path_factory):
    return write_tape(tmp_path_factory.mktemp("workouts"))


def run(tape, table, config):
    """One output folder for each tape, so that it is read and checked once."""
    return compute(tape, table, config, out=tape.with_name(f"{tape.name}-out"))


@pytest.fixture(scope="module")
def results(tape):
    return run(tape, "lgd_parameters", {"workout": UNDISCOUNTED})


def workouts(tape, **settings):
    return run(tape, "workouts", {"workout": settings}).frame("workouts").set_index("loan_id")


@pytest.mark.parametrize("case", CASES)
def test_realised_lgd(results, case):
    table = results.frame("workouts")
    assert table.loc[table["loan_id"] == case, "realised_lgd"].tolist() == pytest.approx(
        CASES[case][2]
    )


def test_there_is_a_workout_for_each_default_and_the_mean_is_of_money(results):
    table, keys = results.frame("workouts"), ["loan_id", "default_number"]
    pd.testing.assert_frame_equal(table[keys], results.frame("defaults", keys))
    mean = np.average(table["completed_lgd"], weights=table["exposure"])
    assert results.summary["lgd"]["mean_realised"] == pytest.approx(mean)
    assert results.summary["lgd"]["cure_rate"] == pytest.approx(3 / len(table))
    assert {check.name: check.passed for check in results.checks}["cash_has_an_event"]


def test_cash_is_discounted_at_the_apr_and_overhead_is_allocated(tape):
    table = workouts(tape, indirect_cost=10, indirect_cost_rate=0.02)["realised_lgd"]
    assert table["money after write-off"] == pytest.approx(1.03 - 0.3 / 1.01**9)
    assert table["settles"] == pytest.approx(1.05 - 1 / 1.01**2)
    assert table["cures"] == pytest.approx(0.06)


def test_settings_change_what_counts(tape):
    table = workouts(tape, **UNDISCOUNTED, max_months=6, performance_payments="add")
    assert table.loc["money after write-off", ["realised_lgd", "closed"]].tolist() == [1, True]
    assert table.loc["in both tables", "realised_lgd"] == pytest.approx(0.6)
    table = workouts(tape, **UNDISCOUNTED, performance_payments="ignore", refinancings="repaid")
    assert table.loc["falling balance", "realised_lgd"] == 1
    assert table.loc["refinanced", "completed_lgd"] == 0


def test_a_refinancing_is_flagged(results):
    assert results.frame("workouts").query("suspected_refinancing")["loan_id"].tolist() == [
        "refinanced"
    ]
    assert not {check.name: check.passed for check in results.checks}["no_hidden_refinancing"]


def test_only_loans_on_the_book_have_a_best_estimate(results):
    assert results.frame("lgd_best_estimates")["loan_id"].tolist() == ["still in default"]


def test_without_cash_flows_the_run_asks_for_an_lgd(tmp_path):
    from lossbook.assets.lgd_pool import missing_severity, pool_lgd

    tape = write_tape(tmp_path, cashflows=False)
    pool = pd.DataFrame({"loan_id": ["new loan"]})
    results = run(tape, "lgd_models", {})
    assert results.frame("workouts")["completed_lgd"].isna().all()
    assert "cashflows" in results.summary["lgd"]["skipped"]
    assert "set lgd under [assumptions]" in missing_severity(results, pool)
    results = run(tape, "lgd_models", {"assumptions": {"lgd": 0.4}})
    assert pool_lgd(results, pool, 12) == pytest.approx(np.full((1, 12), 0.4))
    assert pool_lgd(results, pool, 1, 0.5)[0, 0] == pytest.approx(0.7)
    assert results.frame("lgd_best_estimates")["expected_loss"].tolist() == [400]


def test_too_few_defaults_fall_back_to_the_mean_and_say_why(tape):
    results = run(tape, "lgd_models", {"lgd": {"champion": "cure_trees"}})
    assert results.summary["lgd"]["champion"] == "mean"
    assert any("min_defaults" in note.text for note in results.notes)


def test_an_unknown_driver_is_named(tape):
    with pytest.raises(ConfigError, match="'colour'"):
        run(tape, "lgd_defaults", {"lgd": {"extra_drivers": ["colour"]}})


def test_ally_loses_what_its_cash_flows_say(shared_data):
    tape = shared_data / "ally-2017"
    config = {"workout": UNDISCOUNTED | {"performance_payments": "ignore"}}
    table = compute(tape, "workouts", config).frame("workouts")
    flows = pd.read_csv(tape / "cashflows.csv")
    net = flows["amount"].where(flows["kind"] != "cost", -flows["amount"]).sum()
    assert table["exposure"].sum() == pytest.approx(1_685_374.76)
    assert table["realised_lgd"] @ table["exposure"] == pytest.approx(1_685_374.76 - net)


def best_estimates(folder, cases):
    results = compute(write_tape(folder, cases), "workouts")
    return results.frame("lgd_best_estimates").set_index("loan_id")["expected_loss"]


def test_a_loan_in_default_is_provided_for_as_of_today(tmp_path):
    """Every car sells for 700, 21 months after the default: next month, for the open ones."""
    cases = {
        f"sold {n}": ([DEFAULT] * 21 + [WRITE_OFF], [(21, 700, "sale")], []) for n in range(25)
    }
    tape = write_tape(tmp_path, cases)
    for name, date in (
        ("performance", "month"),
        ("cashflows", "date"),
        ("loans", "origination_date"),
    ):
        rows = pd.read_csv(tape / f"{name}.csv")
        later = rows[rows["loan_id"] == "sold 0"].assign(loan_id="open")
        later[date] = pd.to_datetime(later[date]) + pd.DateOffset(months=1)
        rows[date] = pd.to_datetime(rows[date])
        pd.concat([rows, later]).to_csv(tape / f"{name}.csv", index=False)
    loans = compute(tape, "workouts", as_of="2022-01").frame("lgd_best_estimates")
    assert loans["expected_loss"].tolist() == pytest.approx([1000 - 700 / 1.01])


def test_a_sale_lowers_the_provision_alike_whether_or_not_it_is_posted(tmp_path):
    sale, net = [(18, 600, "sale")], (400, "default", 3, None)
    cases = {
        "posted": ([DEFAULT] * 18 + [net] * 3, sale, []),
        "not posted": ([DEFAULT] * 21, sale, []),
    }
    assert best_estimates(tmp_path, cases).tolist() == pytest.approx([400, 400])


def test_one_workout_cannot_set_another_loans_provision():
    """Two hundred lose 40% within four months. One pays in its eighth month, and then cures."""
    from lossbook.lgd import _completion as chain

    state = np.full((12, 201), chain.IN_DEFAULT, np.int8)
    state[4:, :-1], state[8, -1], state[9:, -1] = chain.CLOSED, chain.PAYING, chain.CLOSED
    recovered, odd = np.zeros(state.shape), np.arange(201) == 200
    recovered[4, :-1], recovered[9, -1] = 0.6, 1
    ones, observed = np.ones(201), np.where(odd, 9, 4)
    paths = chain.Paths(
        ones, recovered, 0 * recovered, state, observed, odd, 0 * observed, ones > 0
    )
    recovery = chain.outlook(paths).recovery[:, 0]
    assert recovery[0, chain.IN_DEFAULT] == pytest.approx(0.6, abs=0.001)
    assert 0.6 < recovery[8, chain.PAYING] < 0.64
