"""The backtest stages, on generated books and on a real one."""

import numpy as np
import pandas as pd
import pytest
from forward_book import month
from pcp_book import write_pcp_book
from support import compute

from lossbook.demo import Parameters, generate_book, write_book

QUICK = {"simulation": {"scenarios": 2000}}


def by_model(results, table="backtest_tests"):
    return results.frame(table).set_index("model")


def test_realised_events_are_those_of_the_loans_then_performing(demo_results):
    results, then = demo_results, pd.Timestamp(demo_results.month) - pd.DateOffset(years=1)
    panel = results.frame("loan_months", ["loan_id", "month", "state", "balance"])
    pool = (
        panel.query("state == 'performing' and balance > 0").set_index("month").loc[then, "loan_id"]
    )
    events = results.frame("events")
    events = events[(events["month"] > then) & events["loan_id"].isin(pool)]
    first = events.sort_values("month").drop_duplicates("loan_id").replace("redefault", "default")
    misses = results.frame("backtest_misses").set_index("event")
    for event, rows in first[first["event"].isin(["default", "vt", "handed_back"])].groupby(
        "event"
    ):
        row = misses.loc[event]
        assert (row.realised_events, row.realised_exposure) == pytest.approx(
            (len(rows), rows["exposure"].sum())
        )
        parts = row.expected_loss + row.frequency + row.exposure + row.severity
        assert parts == pytest.approx(row.realised_loss)
    assert set(misses.index) == {"default", "vt", "handed_back"}
    assert set(results.frame("backtest_paths")["loans"]) == {len(pool)}


def test_every_model_is_tested_and_a_light_without_data_is_no_passed_check(demo_results):
    lights = by_model(demo_results, "backtest_lights")["light"]
    assert set(lights.index[lights == "not run"]) == {"published", "drift"}
    checks = {c.name: c for c in demo_results.checks if c.table == "backtest_lights"}
    for model, light in lights.items():
        check = checks[f"{model}_not_red"]
        assert check.passed is {"red": False, "amber": True, "green": True}.get(light)
        assert not check.blocking
    table = by_model(demo_results, "backtest_lights").drop(["ranking", "stability"])
    judged = table[table["light"].isin(["red", "amber", "green"])]
    assert (judged["miss_low"] < judged["miss_high"]).all()
    assert (judged.query("light == 'green'")["miss"].abs() <= 0.25).all()


@pytest.mark.long
def test_doubled_vts_and_a_rise_in_lgd_turn_red_through_the_whole_pipeline(tmp_path):
    # A risky book, so that a small one has enough defaults to see ten points of LGD.
    broken = Parameters(
        change_from="2025-01", vt_multiplier=2, lgd_shift=0.1, default_intercept=-2.5
    )
    book = generate_book(12_000, seed=1, flat_economy=True, parameters=broken)
    results = compute(write_book(book, tmp_path), "backtest_tests", QUICK)
    tests = by_model(results)
    assert tests.loc[["vts", "vt_loss", "lgd"], "light"].tolist() == ["red"] * 3
    assert tests.loc[["defaults", "lgvt"], "light"].tolist() == ["green"] * 2


@pytest.mark.long
def test_ally_out_of_time_is_the_forecast_that_was_published(shared_data, tmp_path, nothing_reused):
    tape = shared_data / "ally-2017"
    first = compute(tape, "report", QUICK | {"backtest": {"months": 0}}, "2018-12", tmp_path)
    assert set(first.summary["backtest"]["lights"].values()) == {"not run"}
    published = first.summary["by_year"][0]
    results = compute(tape, "report", QUICK, "2019-12", tmp_path)
    tests, stored = by_model(results), results.frame("backtest_published").set_index("measure")
    for table in (tests, stored):
        assert table.loc["defaults", "realised"] == 43
        for name in ("defaults", "credit_loss"):
            assert table.loc[name, "predicted"] == pytest.approx(published[name], rel=1e-4)
    assert stored.loc["defaults", "high"] == pytest.approx(tests.loc["defaults", "high"], rel=0.05)
    assert by_model(results, "backtest_lights").loc["defaults", "miss"] == pytest.approx(
        43 / published["defaults"] - 1, rel=1e-3
    )
    assert tests.loc[["vts", "transitions"], "light"].tolist() == ["not run"] * 2
    assert tests.loc["provision", "predicted"] == pytest.approx(first.summary["ecl"]["total"])
    assert "published" in tests.loc["provision", "finding"]
    assert results.summary["backtest"]["lights"]["stability"] == "green"
    assert "ageing" in set(results.frame("backtest_stability")["light"])

    drift = results.frame("backtest_drift").set_index("parameter")["previous"].dropna()
    recalibrated = results.frame("backtest_parameters").set_index("parameter")["value"]
    pd.testing.assert_series_equal(drift, recalibrated, check_names=False)
    page = (tmp_path / "reports" / "2019-12" / "index.html").read_text("utf-8")
    first_screen = page[: page.index("</section>")]
    for words in ("since Dec 2018", "no voluntary terminations", "no arrears"):
        assert words in first_screen


@pytest.mark.long
def test_hand_backs_have_lights_and_lgvt_is_tested_as_the_engine_used_it(tmp_path):
    tape = write_pcp_book(tmp_path, 4000, np.full(60, 100.0))
    results = compute(tape, "backtest_lights", QUICK)
    tests, rows = by_model(results), pd.read_parquet(tape / "performance.parquet")
    returned = rows[(rows["status"] == "handed_back") & (rows["month"] > month(47))]
    cash = pd.read_parquet(tape / "cashflows.parquet").pivot(index="loan_id", columns="kind")
    lost = returned["balance"] - returned["loan_id"].map(cash["amount"].eval("sale - cost"))
    assert tests.loc["hand_backs", "realised"] == len(returned)
    assert tests.loc["hand_back_loss", "realised"] == pytest.approx(lost.sum())
    lights = by_model(results, "backtest_lights")["light"]
    assert set(lights[["hand_backs", "hand_back_loss", "lgvt"]]) <= {"green", "amber"}
    ranks = results.frame("backtest_statistics").query(
        "model == 'lgvt' and statistic == 'spearman'"
    )
    assert ranks["value"].item() > 0.3
