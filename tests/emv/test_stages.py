"""The EMV model, provisions and capital through the pipeline, on a generated book."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr
from support import compute

from lossbook.assets.emv import pool_default_paths
from lossbook.demo import Parameters, generate_book, write_book
from lossbook.errors import ConfigError, InputError, Skipped
from lossbook.provisions import irb_risk_weight
from lossbook.report._page import render_page
from lossbook.report.sections import emv, movement, provisions

SCENARIOS = """as_of,scenario,weight,month,unemployment,vehicle_value_fall
2024-12,base,1,2025-01,4.4,0
2024-12,base,1,2028-12,4.4,0
2025-12,base,0.6,2026-01,4.5,0
2025-12,base,0.6,2029-12,4.5,0
2025-12,down,0.4,2026-01,7,0.1
2025-12,down,0.4,2029-12,7,0.1
"""
# Defaults are made common, so that a small book measures them well.
PLANTED = Parameters(default_intercept=-2.6)

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    folder = tmp_path_factory.mktemp("emv")
    book = generate_book(12_000, seed=5, parameters=PLANTED)
    tape = write_book(book, folder / "tape", "parquet")
    (folder / "scenarios.csv").write_text(SCENARIOS)
    settings = {"scenarios": folder / "scenarios.csv", "other_targets": ["roll", "write_off", "vt"]}

    def run(tables, as_of="2025-12", **sections):
        config = sections | {"emv": settings | sections.get("emv", {})}
        return compute(tape, tables, config, as_of, folder / "out")

    earlier = run("provision_loans", "2024-12")
    results = run(["capital_irb", "emv_ranking"])
    return SimpleNamespace(book=book, folder=folder, run=run, results=results, earlier=earlier)


def test_recovers_the_planted_cycle_correlation_and_macro_effect(world):
    results = world.results
    factors = world.book.true_factors
    planted = (factors["macro_effect"] + factors["shock"]).groupby(factors["month"]).mean()
    summary = results.summary["emv"]
    assert summary["sigma_e"] == pytest.approx(planted.std(), rel=0.15)
    assert summary["asset_correlation"] == pytest.approx(
        planted.var() / (1 + planted.var()), rel=0.3
    )
    assert summary["sigma_e_low"] < planted.std() < summary["sigma_e_high"]

    components = results.frame("emv_components").query("target == 'default' and not degenerate")
    found = components.query("component == 'exogenous'")
    miss = found["effect"].to_numpy() - planted[pd.to_datetime(found["label"])].to_numpy()
    miss = (miss - np.average(miss, weights=found["at_risk"])) / found["standard_error"]
    assert miss.std() == pytest.approx(1, abs=0.25)

    scores = results.frame("emv_bands").query("score == 'application'").set_index("band")
    found = components.query("component == 'application' and level >= 0")
    x, weight = scores["mean_score"][found["level"]] / 80, 1 / found["standard_error"]
    slope = np.polyfit(x, found["effect"], 1, w=weight)[0]
    assert slope == pytest.approx(PLANTED.default_score_effect, abs=0.03)

    term = results.frame("emv_macro_model").iloc[0]
    assert (term["series"], term["transform"]) == ("unemployment", "level")
    assert term["coefficient"] == pytest.approx(0.07, abs=2.5 * term["standard_error"])


def test_cells_count_what_the_panel_holds(world):
    panel, cells = (
        world.results.frame("loan_months"),
        world.results.frame("emv_cells").sum(numeric_only=True),
    )
    at_risk, in_default = panel[panel["at_risk"]], panel[panel["opening_state"] == "default"]
    assert cells["default_at_risk"] == len(at_risk)
    implied = world.results.frame("implied_defaults").query("counted")
    key = ["loan_id", "month"]
    defaulted = (at_risk["event"] == "default") | pd.MultiIndex.from_frame(at_risk[key]).isin(
        pd.MultiIndex.from_frame(implied[key])
    )
    assert cells["default_events"] == defaulted.sum()
    assert cells["vt_events"] == (at_risk["event"] == "vt").sum()
    assert cells["roll_events"] == (at_risk["arrears"] > at_risk["opening_arrears"]).sum()
    assert cells["write_off_events"] == (in_default["status"] == "written_off").sum() > 0
    assert len(world.results.frame("emv_parameters")) == 4
    assert len(world.results.frame("emv_ranking").dropna(subset="aic")) == 31

    # The band is that of the score before the month, not of the one that knows its outcome.
    starts = world.results.frame("emv_bands").query("score == 'behaviour'")["lowest_score"][1:]
    opening = at_risk.loc[defaulted, "opening_behaviour_score"].dropna()
    by_band = world.results.frame("emv_cells").groupby("behaviour_band")["default_events"].sum()
    expected = np.bincount(np.searchsorted(starts, opening, side="right"), minlength=8)
    assert by_band.loc[0:].tolist() == expected.tolist()


def test_last_years_pds_came_true_in_each_stage(world):
    loans = world.earlier.frame("provision_loans").query("stage < 3")
    events = world.results.frame("events").query(
        "event in ('default', 'redefault') and month >= '2025-01-01'"
    )
    totals = loans.assign(actual=loans["loan_id"].isin(events["loan_id"]))
    totals = totals.groupby("stage")[["pd_12m", "actual"]].sum()
    assert len(totals) == 2
    assert (abs(totals["actual"] - totals["pd_12m"]) < 3 * np.sqrt(totals["pd_12m"])).all()


def test_the_provision_covers_the_book_and_follows_the_stages(world):
    results = world.results
    loans, pool = results.frame("provision_loans"), results.frame("pool").set_index("loan_id")
    assert len(loans) == len(pool) + len(results.frame("lgd_best_estimates"))
    assert (
        loans["ecl"] == loans["ecl_12m"].where(loans["stage"] == 1, loans["ecl_lifetime"])
    ).all()
    late = loans["loan_id"].isin(pool.index[pool["arrears"] > 0])
    assert late.any()
    assert (loans.loc[late, "stage"] == 2).all()
    total = results.summary["ecl"]["total"]
    assert total == pytest.approx(results.frame("provision_stages")["ecl"].sum(), abs=0.001)
    scenarios = results.frame("provision_scenarios").set_index("scenario")
    assert scenarios["weight"] @ scenarios["ecl"] == pytest.approx(total, abs=1)
    assert scenarios.loc["down", "ecl"] > total > scenarios.loc["base", "ecl"]
    stage_3 = loans.query("stage == 3")[["ecl", "ecl_neutral"]].sum()
    assert stage_3["ecl"] > stage_3["ecl_neutral"]
    assert stage_3["ecl"] == pytest.approx(results.summary["in_default"]["expected_loss"], abs=1)
    cutoffs = results.frame("emv_cutoffs").groupby("scenario")["cutoff"].mean()
    assert cutoffs["down"] > cutoffs["base"]


def test_capital_follows_from_the_stored_loans(world):
    from scipy.special import ndtri

    results = world.results
    loans, capital = results.frame("provision_loans").query("stage < 3"), results.summary["capital"]
    methods = results.frame("capital_economic").set_index(["method", "basis"])
    pds, rho = loans["pd_12m_ttc"], methods["correlation"]["vasicek", "ttc"]
    tail = ndtr((ndtri(pds) + np.sqrt(rho) * ndtri(0.999)) / np.sqrt(1 - rho))
    assert methods["capital"]["vasicek", "ttc"] == pytest.approx(
        (loans["balance"] * loans["lgd_12m"]) @ (tail - pds)
    )
    prudence = results.frame("lgd_parameters", ["margin", "downturn_factor"]).prod(axis=1)[0]
    lgd = (loans["lgd_12m"] * prudence).clip(lower=0.15)
    rwa = loans["balance"] @ irb_risk_weight(pds.clip(lower=0.0005), lgd)
    assert results.frame("capital_irb")["rwa"][0] == pytest.approx(rwa)

    year = results.summary["year_ahead"]["credit_loss"]
    assert capital["economic"] == pytest.approx(year["quantiles"]["0.999"] - year["expected"])
    risk = results.frame("simulation_risk").set_index(["measure", "month", "level"])["quantile"]
    assert year["quantiles"]["0.999"] == risk["credit_loss", 12, 0.999]
    assert capital["aggregated"] == pytest.approx(capital["economic"])
    assert capital["all_losses"] > capital["economic"]
    assert {"subgroup", "basel", "log_log_normal"} < set(methods.index.get_level_values(0))
    assert methods["reason"].notna().all()


def test_the_simulation_on_these_curves_expects_the_provisions_lifetime_loss(world):
    results = world.results
    pool = results.frame("pool")
    weighted, down = (pool_default_paths(results, pool, 60, name) for name in (None, "down"))
    assert (down.cum_pd[:, -1] > weighted.cum_pd[:, -1]).all()
    assert down.correlation < weighted.correlation
    assert (down.vehicle_value_fall, weighted.vehicle_value_fall) == pytest.approx((0.1, 0.04))
    with pytest.raises(ConfigError, match="The file has base, down"):
        pool_default_paths(results, pool, 60, "dwon")

    simulation = {"curves_from": "emv", "correlation_from": "emv", "scenarios": 200}
    simulated = world.run("simulation_loans", "2024-12", simulation=simulation)
    provided = world.run("provision_loans", "2024-12", provisions={"pd_source": "emv"})
    own = provided.frame("provision_loans").query("stage < 3")["loss_undiscounted"]
    engine = simulated.frame("simulation_loans")["credit_loss"]
    np.testing.assert_allclose(own, engine, rtol=1e-4, atol=1e-4)


def test_the_movement_joins_two_months_and_both_sections_render(world, monkeypatch):
    from lossbook.audit._causes import Side
    from lossbook.store import Store
    from lossbook.store.history import History
    from lossbook.store.run import Run

    assert "No earlier month" in world.run("provision_movement").skipped("provision_movement")

    class Published(dict):
        versions = {"2024-12": 1}

    earlier = Published({world.earlier.month: world.earlier})
    side = Side(world.earlier, world.earlier.config, {}, History(world.earlier.store, {}))
    monkeypatch.setattr(Run, "history", lambda run: earlier)
    monkeypatch.setattr(Store, "manifest", lambda *arguments: None)
    monkeypatch.setattr(Side, "published", lambda *arguments: side)
    results = world.run("provision_movement")
    table = results.frame("provision_movement").set_index("cause")
    assert table.loc["opening", "ecl"] == world.earlier.summary["ecl"]["total"]
    assert table.loc["closing", "ecl"] == results.summary["ecl"]["total"]
    assert (table.loc[["repaid", "terminated", "written_off"], "ecl"] < 0).all()
    sections = [section.build(results) for section in (provisions, movement, emv)]
    page = render_page("Test", sections)["index.html"]
    text = page.decode() if isinstance(page, bytes) else page
    for title in ("provision since Dec 2024", "Vintage: when it was written"):
        assert title in text


def test_without_the_model_provisions_use_the_curves_and_say_so(world):
    results = world.run("capital_irb", emv={"min_events": 10**6}, provisions={"pd_source": "emv"})
    assert "needs 1000000 defaults" in results.summary["emv"]["skipped"]
    assert results.summary["ecl"]["pd_source"] == "curves"
    reasons = {"performing", "past_due", "probation", "default"}
    assert set(results.frame("provision_stages")["reason"]) == reasons
    notes = " ".join(note.text for note in results.notes)
    assert "PDs from the default curves" in notes
    assert results.summary["cycle"]["prior_weight"] == pytest.approx(1)
    assert results.summary["capital"]["economic"] > results.summary["ecl"]["stage_1"]["ecl"] / 2
    with pytest.raises(Skipped, match="needs 1000000 defaults"):
        pool_default_paths(results, results.frame("pool"), 60)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"macro_terms": [{"series": "gdp"}]}, "macro table lacks"),
        ({"macro_terms": [{"series": "bank_rate"}]}, "the scenarios lack"),
        ({"components": "emv", "no_trend": "refuse"}, "not identified"),
        ({"application_score": "region"}, "not numeric"),
    ],
)
def test_a_bad_setting_names_its_cause(world, settings, message):
    with pytest.raises(ConfigError, match=message):
        world.run("emv_forecast", emv=settings | {"other_targets": []})


def test_scenarios_saved_by_a_european_spreadsheet_give_the_same_forecast(world):
    saved = SCENARIOS.replace(",", ";").replace(".", ",").replace("unemployment", " Unemployment")
    (path := world.folder / "saved.csv").write_text(f"Scenarios\n\n{saved}", encoding="utf-16")
    clean, found = (
        world.run("emv_forecast", emv={"scenarios": each}).frame("emv_forecast")
        for each in (world.folder / "scenarios.csv", path)
    )
    assert clean["scenario"].nunique() > 1 and found.equals(clean)


def test_a_misspelt_scenario_series_is_refused(world):
    (path := world.folder / "typo.csv").write_text(SCENARIOS.replace("unemployment", "unemp"))
    with pytest.raises(InputError, match="unemp, which the tape's macro table does not"):
        world.run("emv_forecast", emv={"scenarios": path})


def test_a_real_pool_of_130_defaults_admits_that_it_cannot_see_a_cycle(shared_data):
    results = compute(shared_data / "ally-2017", "capital_irb")
    row = results.frame("emv_parameters").iloc[0]
    assert row["events"] == 130
    assert row["sigma_e_low"] == 0 < row["sigma_e"] < row["sigma_e_raw"] < row["sigma_e_high"]
    assert results.summary["ecl"]["total"] > 0
    notes = " ".join(note.text for note in results.notes)
    assert "cannot be told from sampling noise" in notes
    assert "backstop cannot be applied" in notes
