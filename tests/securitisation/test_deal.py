import shutil

import numpy as np
import pandas as pd
import pytest
from support import compute

from lossbook.config import load_config, parse_config
from lossbook.demo import Parameters, generate_book, write_book
from lossbook.errors import ConfigError, InputError
from lossbook.forecast._settings import ForecastSettings
from lossbook.securitisation import _given as given
from lossbook.securitisation import vasicek_quantile
from lossbook.securitisation._settings import SecuritisationSettings
from lossbook.simulation._frames import Table
from lossbook.simulation._settings import SimulationSettings

TRANCHES = [
    {"name": "A", "attachment": 0.03, "detachment": 1},
    {"name": "B", "attachment": 0.01, "detachment": 0.03},
    {"name": "C", "attachment": 0, "detachment": 0.01, "sold": False},
]

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def deal(demo_tape, demo_out, tmp_path_factory):
    """Runs on a copy of the demo's store, so that only the deal is worked out again."""
    out = shutil.copytree(demo_out, tmp_path_factory.mktemp("deal") / "out", symlinks=True)
    demo = load_config(demo_tape / "lossbook.toml")

    def run(tables=(), sections=(), **settings):
        own = SecuritisationSettings(tranches=TRANCHES, scenarios=20_000, **settings)
        config = demo.model_copy(update={"securitisation": own, **dict(sections)})
        return compute(demo_tape, ["securitisation_losses", *tables], config, out=out)

    return run


def figures(results, name):
    return results.frame("securitisation_losses").set_index(["model", "loss"])[name]


def test_planted_correlations_come_back_through_the_pipeline(tmp_path):
    sigma, between = 0.2, 0.5
    planted = Parameters(
        default_intercept=-2.7,
        default_unemployment_effect=0,
        default_score_effect=0,
        default_ltv_effect=0,
        factor_volatility=sigma,
        factor_correlation=between,
    )
    write_book(generate_book(12_000, seed=1, parameters=planted), tmp_path)
    results = compute(tmp_path, "subgroup_parameters")
    for _, row in results.frame("subgroup_parameters").iloc[1:].iterrows():
        assert row["correlation_source"] == "own"
        assert (
            row["monthly_correlation_lower"]
            < sigma**2 / (1 + sigma**2)
            < row["monthly_correlation_upper"]
        )
        assert row["monthly_correlation_upper"] < 3 * row["monthly_correlation_lower"]
        assert row["persistence"] < 0.4
    pair = results.frame("subgroup_correlations").iloc[1]
    assert 0 < pair["lower"] < between < pair["upper"] < 1


def test_tranches_add_up_to_the_pool_in_every_model(deal):
    # The subgroup model knows nothing of a loan's own risk, so its match is the curves.
    results = deal(sections={"forecast": ForecastSettings(model="curves")})
    tranches = results.frame("securitisation_tranches")
    width = tranches["detachment"] - tranches["attachment"]
    for name in ("expected_loss", "tail_loss", "expected_shortfall"):
        added = (tranches[name] * width).groupby([tranches["model"], tranches["loss"]]).sum()
        assert added.to_dict() == pytest.approx(figures(results, name).to_dict())
    mean = figures(results, "expected_loss")
    for model in ("subgroup", "loan_level"):
        assert mean[model, "total"] > mean[model, "credit"]
    assert mean["subgroup"].to_dict() == pytest.approx(mean["loan_level"].to_dict(), rel=0.1)
    bridge = results.frame("securitisation_bridge").set_index("model")["tail_multiple"]
    assert bridge["subgroup_at_engine_correlation"] == pytest.approx(bridge["loan_level"], rel=0.1)
    assert results.frame("securitisation_subgroups")["total_tail_share"].sum() == pytest.approx(1)
    assert all(check.passed for check in results.checks if check.table.startswith("securit"))


def test_the_whole_pools_enhancement_is_the_engines_quantile(deal):
    for_life = {"simulation": SimulationSettings(horizon=72)}
    summary = deal(["simulation_risk"], for_life).summary
    for loss in ("credit", "total"):
        needed = summary["securitisation"]["loan_level"][loss]["enhancement"]
        amounts = [row["enhancement"] * summary["balance"] for row in needed]
        assert amounts == pytest.approx(list(summary[loss]["quantiles"].values()))


def test_the_vectors_roll_forward_and_recover_what_is_not_lost(deal):
    results = deal(["provision_months"])
    flows = results.frame("securitisation_vectors")
    out = flows[["scheduled_principal", "prepayments", "defaults", "vts", "hand_backs"]]
    assert (
        flows["opening_balance"] - out.sum(axis=1) - flows["closing_balance"]
    ).abs().max() < 0.01
    assert out.min().min() > -0.01
    recovered = flows["defaults"] - flows["credit_loss"]
    assert flows["default_recoveries"].sum() == pytest.approx(recovered.sum())
    assert flows["credit_loss"].sum() == pytest.approx(
        results.frame("provision_months")["credit_loss"].sum()
    )
    assert flows["vt_recoveries"].sum() == pytest.approx((flows["vts"] - flows["vt_loss"]).sum())
    assert flows["default_recoveries"][0] < 0.2 * flows["defaults"][0]
    lagged = deal(recovery_lag=4).frame("securitisation_vectors")
    assert list(lagged["default_recoveries"][:5]) == pytest.approx([0] * 4 + [recovered[0]])
    rates = results.frame("workouts")["discount_rate"]
    yearly = 12 * ((1 + lagged["recovery_interest"][4] / recovered[0]) ** (1 / 4) - 1)
    assert rates.quantile(0.25) < yearly < rates.quantile(0.75)
    ends = ["scheduled_principal", "prepayments", "default_recoveries", "vt_recoveries"]
    cash = flows[[*ends, "hand_back_recoveries"]].sum().sum()
    loss = flows[["credit_loss", "vt_loss", "hand_back_loss"]].sum().sum()
    assert cash + loss == pytest.approx(flows["opening_balance"][0], rel=1e-5)


def test_a_filter_and_a_list_choose_the_same_pool_and_recalibrate_nothing(deal, tmp_path):
    whole = deal()
    loans = whole.frame("pool").merge(whole.frame("loans", ["loan_id", "portfolio"]))
    picked = loans.query("portfolio == 'broker' and arrears == 0")
    filtered = deal(pool_filter="portfolio = 'broker' AND arrears = 0")
    assert filtered.summary["securitisation"]["balance"] == pytest.approx(picked["balance"].sum())
    assert filtered.summary["securitisation"]["herfindahl"] == 1
    assert filtered.stored("subgroup_parameters") == whole.stored("subgroup_parameters")
    (tmp_path / "ids.csv").write_text("\n".join(["loan_id", *picked["loan_id"], "no-such-loan"]))
    listed = deal(pool_ids=tmp_path / "ids.csv")
    assert listed.summary["securitisation"] == filtered.summary["securitisation"]
    assert any(
        note.text.startswith("1 of") and "not on the tape" in note.text for note in listed.notes
    )
    with pytest.raises(ConfigError, match="admit none"):
        deal(pool_filter="balance < 0")


def test_a_book_as_its_own_peer_gives_its_own_results_and_a_notch_raises_them(deal, demo_out):
    own, peer = deal(), str(next((demo_out / "reports").glob("20*")))
    mean = figures(own, "expected_loss")
    assert figures(deal(peer=peer), "tail_loss").to_dict() == pytest.approx(
        figures(own, "tail_loss").to_dict(), rel=0.01
    )
    worse = figures(deal(peer=peer, notches=2), "expected_loss") / mean
    assert worse["subgroup", "credit"] == pytest.approx(1.25**2, rel=0.04)
    assert worse["loan_level", "credit"] == 1


@pytest.mark.parametrize("months", [["2025-01"], ["2024-12", "2025-01"]])
def test_a_pool_with_no_defaults_reproduces_vasicek_from_a_file(tmp_path, months):
    tape = tmp_path / "tape"
    tape.mkdir()
    loans = pd.DataFrame({"loan_id": range(50), "origination_date": "2024-01-10", "apr": 0.0})
    loans.assign(term_months=24, amount_financed=2400).to_csv(tape / "loans.csv", index=False)
    today = loans[["loan_id"]].merge(pd.DataFrame({"month": months, "balance": 1200}), how="cross")
    today.to_csv(tape / "performance.csv", index=False)
    (tmp_path / "peer.csv").write_text(
        "subgroup,annual_default_rate,lifetime_correlation\nall,0.08,0.05\n"
    )
    config = {
        "assumptions": {"lgd": 0.5, "clean_lag": 12, "dirty_lag": 12},
        "securitisation": {"parameters": tmp_path / "peer.csv", "finite_pool": False},
    }
    results = compute(tape, "securitisation_losses", config, out=tmp_path / "out")
    found = results.frame("securitisation_enhancement").query("loss == 'credit'")
    assert set(found["model"]) == {"subgroup"}
    wanted = 0.5 * vasicek_quantile(0.08, 0.05, [0.95, 0.99, 0.999])
    assert found["enhancement"].to_numpy() == pytest.approx(wanted, rel=0.002)
    del config["securitisation"]
    alone = compute(tape, "securitisation_losses", config, out=tmp_path / "out")
    assert "peer or parameters" in alone.skipped("securitisation_losses")


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (
            {"annual_default_rate": [8.0], "lifetime_correlation": [0.1]},
            "annual_default_rate.*too high",
        ),
        ({"annual_default_rate": [0.1], "monthly_correlation": [0.1]}, "has no correlation"),
        ({"pd": [0.1]}, "lacks annual_default_rate"),
    ],
)
def test_a_bad_parameter_file_is_explained(rows, message):
    with pytest.raises(InputError, match=message):
        given.parameters(Table(pd.DataFrame({"subgroup": ["all"], **rows}), "peer.csv"))


def test_correlations_from_a_file():
    def matrix(*rows):
        table = Table(pd.DataFrame(rows, columns=["subgroup", "other", "correlation"]), "pairs.csv")
        return given.matrix(table, list("abc"))

    found, named = matrix(("c", "a", 0.3), ("a", "z", 0.9))
    assert (found.tolist(), named.tolist()) == ([[1, 0.3], [0.3, 1]], [True, False, True])
    with pytest.raises(InputError, match="no correlation of b with c"):
        matrix(("a", "b", 0.3), ("a", "c", 0.3))
    with pytest.raises(InputError, match="cannot also be"):
        matrix(("a", "b", 0.3), ("b", "a", 0.4))
    with pytest.raises(InputError, match="cannot all hold"):
        matrix(("a", "b", 0.9), ("a", "c", 0.9), ("b", "c", -0.9))


def test_a_subgroup_that_the_file_lacks_takes_the_whole_books_row_or_is_refused():
    known = pd.DataFrame({"subgroup": ["a", "all"], "annual_default_rate": np.array([0.1, 0.2])})
    assert list(given.rows_for(["b", "a"], known, "peer.csv")["annual_default_rate"]) == [0.2, 0.1]
    with pytest.raises(ConfigError, match="no row for the pool's subgroup 'b'"):
        given.rows_for(["b"], known.head(1), "peer.csv")


def test_overlapping_tranches_are_refused():
    tranches = [*TRANCHES, {"name": "D", "attachment": 0.02, "detachment": 0.025}]
    with pytest.raises(ConfigError, match="B and D overlap"):
        parse_config({"securitisation": {"tranches": tranches}})
