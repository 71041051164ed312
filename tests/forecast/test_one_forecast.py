"""Every figure of a run reads the same forecast."""

from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from forward_book import write_forward_book
from support import compute
from tapes import write_histories

from lossbook.errors import ConfigError
from lossbook.pipelines.cli import main
from lossbook.provisions.bridge import bridge

GIVEN = {"lgd": 0.5, "lgvt": 0.2}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("one")
    tape = write_forward_book(folder / "tape", 2500, 30)

    def results(tables, assumptions=GIVEN, simulation=(), **sections):
        simulation = {"scenarios": 100, **dict(simulation)}
        config = {"assumptions": assumptions, "simulation": simulation, **sections}
        return compute(tape, tables, config, out=folder / "out")

    return results


def chances(results):
    """Each loan's lifetime chance of default, as the three tables have it."""
    months = results.frame("forecast_months").query("months_ahead <= 60")
    found = {
        "forecast": months.groupby("loan_id")["p_default"].sum(),
        "engine": results.frame("simulation_loans").set_index("loan_id")["defaults"],
        "provision": results.frame("provision_loans").set_index("loan_id")["pd_lifetime"],
    }
    return pd.concat(found, axis=1, join="inner")


def test_the_demo_has_one_chance_for_each_loan_under_its_scenarios(demo_results):
    found, loans = chances(demo_results), demo_results.frame("pool").set_index("loan_id")
    assert len(found) == len(loans) and len(demo_results.frame("provision_scenarios")) > 1
    np.testing.assert_allclose(found["forecast"], found["engine"], rtol=1e-4)
    found = found[loans["term_months"] - loans["age_months"] < 48]
    np.testing.assert_allclose(found["provision"], found["engine"], rtol=1e-5)

    steps, summary = demo_results.frame("provision_bridge").set_index("step"), demo_results.summary
    amounts = steps["amount"]
    assert amounts["expected_loss"] == pytest.approx(summary["credit"]["expected_loss"], abs=0.01)
    assert amounts.drop("provision").sum() == pytest.approx(summary["ecl"]["total"], abs=0.001)
    assert amounts["stage_3"] == summary["ecl"]["stage_3"]["ecl"]
    assert amounts["own_settings"] == 0
    assert abs(amounts["scenarios"]) < 0.05 * amounts["expected_loss"]
    assert amounts["discounting"] < 0 and amounts["stage_1_horizon"] < 0


def test_the_bridge_fails_if_the_two_sides_part(demo_results):
    simulated, own = (
        demo_results.frame(table)["credit_loss"]
        for table in ("simulation_by_month", "provision_months")
    )
    loans = demo_results.frame("provision_loans")

    def passes(simulated, loans, apart=()):
        return bridge(simulated, own, loans, apart).checks["bridge_adds_up"].passed

    assert passes(simulated, loans)
    assert not passes(simulated * 1.001, loans)
    assert not passes(simulated[::-1].set_axis(simulated.index), loans)
    assert passes(simulated * 1.1, loans, ["a setting"])
    assert not passes(simulated, loans.assign(ecl=loans["ecl"] * 1.001), ["a setting"])


@pytest.mark.parametrize("model", ["curves", "emv", "transitions", "subgroups"])
def test_a_challenger_can_stand_behind_every_figure(run, model):
    results = run(["provision_bridge", "forecast_months"], forecast={"model": model})
    assert results.summary["forecast"]["model"] == results.summary["ecl"]["pd_source"] == model
    found = chances(results)
    for other in ("forecast", "provision"):
        np.testing.assert_allclose(found[other], found["engine"], rtol=1e-4, atol=1e-9)
    # Five models of one history should roughly agree with its rate.
    past = results.frame("forecast_history").tail(12).sum(numeric_only=True)
    ahead = results.frame("forecast_by_month").head(12).sum(numeric_only=True)
    rates = [each["defaults"] / each["at_risk"] for each in (ahead, past)]
    assert rates[0] == pytest.approx(rates[1], rel=0.35)


def test_the_released_settings_choose_a_model_for_one_figure(run):
    paper = run("simulation_loans", forecast={"model": "curves"}).frame("simulation_loans")
    results = run(
        "provision_bridge", simulation={"curves_from": "bands"}, provisions={"pd_source": "emv"}
    )
    assert results.frame("simulation_loans").equals(paper)
    assert results.summary["ecl"]["pd_source"] == "emv"
    assert results.frame("provision_bridge").set_index("step").loc["own_settings", "amount"] != 0


def test_with_no_lgd_the_events_are_published_and_the_losses_are_not(run):
    results = run("report", assumptions={})
    credit, events = results.summary["credit"], results.frame("forecast_by_month")["defaults"]
    assert credit["expected_loss"] is None and "need an LGD" in credit["skipped"]
    assert credit["expected_events"] == pytest.approx(events.sum())
    assert "need an LGD" in results.summary["ecl"]["skipped"]
    assert results.frame("simulation_loans")["credit_loss"].isna().all()
    assert set(results.frame("backtest_paths")["measure"]) == {"defaults", "vts"}
    with pytest.raises(ConfigError, match="gives no LGVT"):
        run("simulation_losses", assumptions={"lgd": 0.5})


def test_check_says_beforehand_that_losses_need_an_lgd(tmp_path, capsys):
    flows = [("a", "2020-08-10", 900, "sale")]
    tape = write_histories(tmp_path, {"a": "00123DDW", "b": "0" * 8}, flows)

    def check(*options):
        with suppress(SystemExit):
            main(["check", str(tape), *options])
        return capsys.readouterr().out

    early, whole = check("--as-of", "2020-07"), check()
    assert "Losses need an LGD" in early and "all of them come after 2020-07" in early
    assert "passes" in whole and "LGD" not in whole
