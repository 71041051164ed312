"""A PCP book through the pipeline, just after a fall in prices as deep as any that it has seen."""

import shutil
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from forward_book import month
from pcp_book import kept, write_pcp_book
from support import compute
from tapes import write_histories

from lossbook import read_tape
from lossbook.collateral import CollateralModel
from lossbook.forecast import ForecastModel
from lossbook.report._page import render_page
from lossbook.report.sections import residual_value

AS_OF, MONTHS = 59, np.arange(75)
PRICES = 100 * np.exp(
    -0.12 * np.exp(-0.5 * ((MONTHS - 38) / 4) ** 2) - 0.12 * np.clip((MONTHS - 56) / 3, 0, 1)
)
CONFIG = {"simulation": {"scenarios": 1000}, "stress": {"slump": {"vehicle_value_fall": 0.2}}}

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def book(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pcp")
    tape = write_pcp_book(folder / "tape", 20_000, PRICES)
    tables = ["provision_bridge", "residual_value_falls"]
    results = compute(tape, tables, CONFIG, month(AS_OF), folder / "out")
    rows = pd.read_parquet(tape / "performance.parquet").set_index("loan_id")
    rows = rows.loc[results.frame("pool")["loan_id"]]
    rows = rows[rows["month"].between(month(AS_OF + 1), month(AS_OF + 12))]
    cash = pd.read_parquet(tape / "cashflows.parquet").pivot(index="loan_id", columns="kind")
    rows["loss"] = rows["balance"] - cash["amount"].eval("sale - cost").reindex(rows.index)
    return SimpleNamespace(
        results=results, seen=rows.groupby("status")["loss"].agg(["size", "sum"])
    )


@pytest.mark.parametrize(("status", "name"), [("handed_back", "hand_back"), ("vt", "vt")])
def test_next_years_returns_and_their_losses_are_foreseen(book, status, name):
    year, (count, loss) = book.results.summary["by_year"][0], book.seen.loc[status]
    # The model's own error, and two standard errors of chance in so small a book.
    chance = 2 / np.sqrt(count)
    assert year[f"{name}s"] == pytest.approx(count, rel=0.1 + chance)
    assert year[f"{name}_loss"] / year[f"{name}s"] == pytest.approx(loss / count, rel=chance)


def test_the_model_predicts_from_equity_outside_the_pipeline(tmp_path):
    tape = read_tape(write_pcp_book(tmp_path / "tape", 3000, PRICES))
    collateral = CollateralModel().fit(
        tape.loans, tape.collateral_cases, tape.macro, as_of=tape.month
    )
    model = ForecastModel().fit(tape.loans, tape.loan_months, collateral=collateral)
    vts = model.predict(event="vt").sum(axis=1)
    assert vts.sum() == pytest.approx(model.summary()["vts"].sum())
    some = vts.nlargest(5).index[::-1]
    np.testing.assert_allclose(model.predict(some, event="vt").sum(axis=1), vts[some], rtol=1e-6)


def test_depreciation_is_not_that_of_the_cars_that_came_back(book):
    shares = book.results.frame("collateral_depreciation").set_index(["segment", "age_months"])
    for segment in ("petrol", "electric"):
        found = shares.loc[segment, "value_share"][[24, 36]]
        np.testing.assert_allclose(found, kept(found.index, segment == "electric"), rtol=0.035)
    sold = book.results.frame("collateral_cases").query("event == 'handed_back' and closed")
    sold = sold.merge(book.results.frame("loans"), on="loan_id").query("term_months == 24")
    naive = sold["sale"] / sold["asset_value"] / kept(24, sold["fuel_type"] == "electric")
    assert naive.mean() < 0.93


def test_the_engine_the_provision_and_the_section_agree_on_hand_backs(book):
    results, summary = book.results, book.results.summary
    loss = summary["hand_back"]["expected_loss"]
    assert summary["residual_value"]["hand_back_loss"] == pytest.approx(loss, rel=1e-4)
    parts = sum(summary[name]["expected_loss"] for name in ("credit", "vt", "hand_back"))
    assert summary["total"]["expected_loss"] == pytest.approx(parts)
    loans = results.frame("residual_value_loans").merge(results.frame("pool"))
    discount = (1 + loans["apr"] / 12) ** (loans["age_months"] - loans["term_months"]).clip(
        upper=-1
    )
    assert summary["ecl"]["hand_back"] == pytest.approx(
        loans["hand_back_loss"] @ discount, rel=1e-4
    )
    page = render_page("Test", [residual_value.build(results)])["index.html"].decode()
    assert f"{summary['residual_value']['hand_back_loss']:,.0f}" in page


def test_a_fall_in_prices_brings_more_cars_back_and_prices_give_the_losses_a_tail(book):
    results = book.results
    falls = results.frame("residual_value_falls").set_index("price_fall")
    rising = falls.filter(like="_loss").assign(cars=falls["hand_backs"] + falls["vts"])
    assert (rising.diff().dropna() > 0).all(axis=None)
    slump = results.frame("simulation_by_month", case="slump").sum()
    for name in falls:
        assert slump[name] == pytest.approx(falls.loc[0.2, name], rel=0.05)
    for name in ("vt", "hand_back"):
        figures = results.summary[name]
        assert figures["quantiles"]["0.99"] > 1.5 * figures["expected_loss"]


def test_with_no_asset_values_the_index_moves_nothing(tmp_path):
    tape = write_pcp_book(tmp_path / "with", 1500, PRICES[:20])
    loans = pd.read_parquet(tape / "loans.parquet").drop(columns=["asset_value", "deposit"])
    loans.assign(product="PCP").to_parquet(tape / "loans.parquet")
    other = shutil.copytree(tape, tmp_path / "without")
    pd.read_csv(tape / "macro.csv").assign(used_car_price_index=range(100, 60, -2)).to_csv(
        other / "macro.csv", index=False
    )
    config = {"simulation": {"scenarios": 100}, "assumptions": {"lgd": 0.4, "lgvt": 0.2}}
    first, second = (compute(each, "simulation_losses", config) for each in (tape, other))
    assert "no collateral values" in first.skipped("collateral_parameters")
    assert first.summary["hand_back"]["expected_loss"] == 0
    for name in ("credit", "vt"):
        assert first.summary[name]["expected_loss"] == second.summary[name]["expected_loss"]


@pytest.mark.parametrize(("balance", "exposure"), [(0, 4000), (4100, 4100)])
def test_a_hand_back_whose_row_shows_no_balance_owes_its_balloon(tmp_path, balance, exposure):
    tape = write_histories(
        tmp_path, {"a": "0" * 8 + "S", "b": "0" * 7}, term_months=8, balloon=4000
    )
    rows = pd.read_csv(tape / "performance.csv")
    rows.loc[rows["status"] == "settled", ["balance", "status"]] = balance, "handed_back"
    rows.to_csv(tape / "performance.csv", index=False)
    events = compute(tape, "events").frame("events")
    assert events[["event", "exposure"]].to_numpy().tolist() == [["handed_back", exposure]]
