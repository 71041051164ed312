"""The stage and its stress cases, on a small demo book."""

import numpy as np
import pandas as pd
import pytest
from support import compute

from lossbook.demo import generate_book, write_book
from lossbook.errors import ConfigError
from lossbook.report._page import render_page
from lossbook.report.sections import simulation, stress

CASES = {
    "same": {},
    "diesel": {"bands": [{"where": {"fuel_type": "Diesel"}, "lgvt_multiplier": 2}]},
    "weak": {
        "default_multiplier": 1.5,
        "bands": [
            {
                "where": {"credit_score": {"max": 600}, "term_months": [48, 60]},
                "default_multiplier": 0,
            }
        ],
    },
    "values": {"vehicle_value_fall": 0.2, "description": "<b>Used cars</b> fall"},
    "severe": {"lgd_multiplier": 1.25, "correlation": 0.2},
    "2008": {"preset": "recession"},
    "slow": {"cpr": 0.5, "vt_multiplier": 0},
}

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("simulation")
    write_book(generate_book(loans=3000), folder / "tape")

    def results(stress=None, **settings):
        config = {
            "assumptions": {"lgd": 0.5, "lgvt": 0.25},
            "simulation": {"scenarios": 1000, **settings},
            "stress": stress or {},
            "emv": {
                "scenarios": folder / "tape" / "scenarios.csv",
                "macro_terms": [{"series": "unemployment", "lag": 3}],
            },
        }
        return compute(folder / "tape", "simulation_summary", config, out=folder / "out")

    return results


@pytest.fixture(scope="module")
def results(run):
    return run(CASES)


def by_loan(results, case="base"):
    return results.frame("simulation_loans", case=case).set_index("loan_id")


def test_summary_agrees_with_the_tables(results):
    summary, pool = results.summary, results.frame("pool")
    assert (summary["loans"], summary["balance"]) == (len(pool), round(pool["balance"].sum(), 2))
    total = summary["total"]["expected_loss"]
    years = pd.DataFrame(summary["by_year"])
    assert years.filter(like="_loss").sum(axis=None) == pytest.approx(total)
    splits = results.frame("simulation_segments").groupby("by")[["total_loss", "shortfall"]].sum()
    assert len(splits) == 3
    assert splits["total_loss"].to_numpy() == pytest.approx(total)
    assert splits["shortfall"].to_numpy() == pytest.approx(summary["total"]["shortfalls"]["0.99"])
    estimates = results.frame("lgd_best_estimates")["expected_loss"]
    assert summary["in_default"]["expected_loss"] == pytest.approx(estimates.sum(), rel=0.03)
    checks = [check.passed for check in results.checks if check.name == "mean_meets_expectation"]
    assert checks == [True] * (len(CASES) + 1)
    bands = results.frame("simulation_bands").set_index(["measure", "month", "level"])["quantile"]
    losses = results.frame("simulation_scenarios")["vt_loss"]
    assert bands["vt_loss", 60, 0.95] == np.quantile(losses, 0.95, method="inverted_cdf")


def test_each_stress_moves_what_it_names(results):
    base = by_loan(results)
    loans = results.frame("loans").set_index("loan_id").loc[base.index]
    assert results.stored("simulation_risk", "same") == results.stored("simulation_risk")

    diesel = by_loan(results, "diesel")
    doubled = base["vt_loss"] * np.where(loans["fuel_type"] == "diesel", 2, 1)
    assert diesel["vt_loss"].to_numpy() == pytest.approx(doubled)
    assert diesel["credit_loss"].equals(base["credit_loss"])

    weak = by_loan(results, "weak")["defaults"]
    picked = (loans["credit_score"] <= 600) & (loans["term_months"] >= 48)
    assert picked.any()
    assert not weak[picked].any()
    assert 1.4 < weak[~picked].sum() / base["defaults"][~picked].sum() < 1.5

    values = by_loan(results, "values").sum()
    assert values["vt_loss"] / values["vt_exposure"] == pytest.approx(0.4)
    assert 0.5 < values["credit_loss"] / values["default_exposure"] <= 0.6 + 1e-6

    assert by_loan(results, "severe")["credit_loss"].to_numpy() == pytest.approx(
        base["credit_loss"] * 1.25
    )
    spread = [
        results.frame("simulation_scenarios", case=c)["credit_loss"].std()
        for c in ("base", "severe")
    ]
    assert spread[1] > 1.25 * 1.5 * spread[0]

    slow = by_loan(results, "slow").sum()
    assert slow["vts"] == 0
    assert slow["default_exposure"] < 0.9 * base["default_exposure"].sum()


def test_a_path_moves_each_month_and_loans_in_default(results):
    base, path = (results.frame("simulation_by_month", case=case) for case in ("base", "2008"))
    # The path multiplies rates, and leaves fewer loans for them to act on.
    rise = path["defaults"] / base["defaults"] / (path["loans"] / base["loans"]).shift(fill_value=1)
    assert rise[[0, 11, 21]].tolist() == pytest.approx([1.02, 1.46, 2.0], rel=0.04)
    lgvt = path["vt_loss"] / path["vt_exposure"]
    assert lgvt[[5, 11, 23]].tolist() == pytest.approx(0.25 + 0.75 * np.array([0.075, 0.15, 0]))
    base, values, severe = (
        results.frame("simulation_summary", case=case)["in_default_expected_loss"].item()
        for case in ("base", "values", "severe")
    )
    assert values > 1.02 * base
    assert severe == pytest.approx(1.25 * base)


def test_the_reverse_stress_is_a_case_that_reaches_its_loss(run, results):
    path = results.frame("simulation_reverse_stress")
    assert path["amount"][0] == pytest.approx(2 * results.summary["total"]["expected_loss"])
    knots = dict(zip(path["months_ahead"], path["default_multiplier"], strict=True))
    found = run({"reverse": {"default_path": knots}}).frame("simulation_losses", case="reverse")
    assert found["expected_loss"].iloc[-1] == pytest.approx(path["amount"][0], rel=0.002)


def test_a_key_of_the_copula_chooses_it(run, results):
    assert results.frame("simulation_summary")["correlation"].isna().all()
    assert run(correlation=0.05).frame("simulation_summary")["correlation"].item() == 0.05
    with pytest.raises(ConfigError, match="no effect"):
        run(correlation=0.1, correlation_from="history")


def test_a_short_horizon_still_gives_the_year_ahead(run, results):
    short, full = (each.summary["year_ahead"]["defaults"] for each in (run(horizon=6), results))
    assert short["expected"] == pytest.approx(full["expected"])


def test_sections(results):
    page = render_page("Test", [simulation.build(results), stress.build(results)])[
        "index.html"
    ].decode()
    assert f"{results.summary['total']['expected_loss']:,.0f}" in page
    assert "LGVT ×2 where fuel_type is Diesel" in page
    assert "&lt;b&gt;Used cars" in page


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ({"fuel_type": "deisel"}, "no loan has. Choose from: diesel"),
        ({"fuel": "diesel"}, "cannot be grouped by 'fuel'"),
        ({"fuel_type": {"min": 1}}, "holds no numbers"),
    ],
)
def test_a_misspelt_band_is_an_error(run, where, message):
    with pytest.raises(ConfigError, match=message):
        run({"case": {"bands": [{"where": where, "vt_multiplier": 2}]}})


def test_curves_and_correlation_from_emv(run, results):
    found = run(curves_from="emv", correlation_from="emv")
    own, base = by_loan(found), by_loan(results)
    assert not own["defaults"].equals(base["defaults"])
    # Two models of one history should roughly agree.
    assert own["defaults"].sum() == pytest.approx(base["defaults"].sum(), rel=0.4)
    kept = any("keeps the configured correlation" in note.text for note in found.notes)
    assert (found.frame("simulation_summary")["correlation"].item() == 0.05) == kept


def test_a_macro_scenario_moves_defaults_and_vehicle_values(run):
    cases = {
        "calm": {"macro_scenario": "base"},
        "severe": {"macro_scenario": "severe"},
        "own_fall": {"macro_scenario": "severe", "vehicle_value_fall": 0.4},
    }
    found = run(cases)
    calm, severe, own = (by_loan(found, case).sum() for case in cases)
    assert severe["defaults"] > 1.1 * calm["defaults"]
    lgvts = [each["vt_loss"] / each["vt_exposure"] for each in (calm, severe, own)]
    # The scenario's prices fall along a path, and the case's own at once.
    falls = found.frame("collateral_prices").query("scenario == 'severe'")["price_fall"][:60]
    exposure = found.frame("simulation_by_month", case="severe")["vt_exposure"]
    assert falls.max() == pytest.approx(0.2, abs=0.001) and falls.iloc[0] < 0.02
    assert lgvts == pytest.approx([0.25, 0.25 + 0.75 * np.average(falls, weights=exposure), 0.55])


def test_factors_and_schedules_from_files(run, results, tmp_path):
    loan = results.frame("pool").query("term_months - age_months > 24").iloc[0]
    (tmp_path / "m.csv").write_text(",broker,dealer\nbroker,1,-1\ndealer,-1,1\n")
    rows = f"{loan.loan_id},2025-12,999\n{loan.loan_id},2026-01,0\nclosed,2026-01,0\n"
    (tmp_path / "s.csv").write_text(f"loan_id,month,balance\n{rows}")
    found = run(
        factor_by="portfolio", factor_matrix=tmp_path / "m.csv", schedules=tmp_path / "s.csv"
    )
    own, base = by_loan(found), by_loan(results)
    mine = own.loc[loan.loan_id]
    assert mine["default_exposure"] == pytest.approx(mine["defaults"] * loan.balance)
    assert mine["defaults"] < base.loc[loan.loan_id, "defaults"] / 5
    assert own.drop(loan.loan_id).equals(base.drop(loan.loan_id))
    tails = [each.summary["credit"]["quantiles"]["0.99"] for each in (found, run(correlation=0.05))]
    assert tails[0] < 0.9 * tails[1]
