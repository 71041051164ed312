from functools import partial

import numpy as np
import pandas as pd
import pytest
from support import compute

from lossbook.errors import ConfigError

FIRST = pd.Period("2023-01", "M")


def write_tape(folder, histories, shuffle=0):
    """A history has a word a month: `arrears:status:balance`, or `-` for no row."""
    rows = []
    for loan, history in histories.items():
        for age, word in enumerate(history.split()):
            if word != "-":
                arrears, status, balance = [*word.split(":"), "", ""][:3]
                balance = balance or (
                    0 if status in ("settled", "written_off") else 1200 - 10 * age
                )
                rows.append((loan, str(FIRST + age), balance, status or "active", arrears))
    columns = ["loan_id", "month", "balance", "status", "instalments_overdue"]
    folder.mkdir(exist_ok=True)
    performance = pd.DataFrame(rows, columns=columns).sample(frac=1, random_state=shuffle)
    performance.to_csv(folder / "performance.csv", index=False)
    loans = pd.DataFrame({"loan_id": list(histories), "origination_date": "2023-01-15"})
    loans = loans.assign(term_months=120, amount_financed=1200, apr=0.0)
    loans.assign(region=loans["loan_id"].str[0]).to_csv(folder / "loans.csv", index=False)
    return folder


HISTORIES = {
    "a-rolls": "0 1 2 3 4:default 5:written_off",
    "a-gap": "0 1 - 3 0 0",
    "a-removed": "0 0 0:removed",
    "b-vanishes": "0 1",
    "b-prepays": "0 0::900 0::890 0:settled 0:settled",
    "b-unknown": "0 : 0 0:vt",
    "b-insolvent": "0 0:default 0:default 0:written_off",
}
MOVES = {
    ("0", "0"): 3,
    ("0", "1"): 3,
    ("0", "part_prepaid"): 1,
    ("0", "settled"): 1,
    ("0", "vt"): 1,
    ("0", "default"): 1,
    ("1", "2"): 1,
    ("2", "3+"): 1,
    ("3+", "3+"): 1,
    ("3+", "0"): 1,
    ("3+", "written_off"): 1,
    ("default", "default"): 1,
    ("default", "written_off"): 1,
}
BY_REGION = {"transitions": {"top_bucket": 3, "subgroups": ["region"]}}


@pytest.fixture(scope="module")
def by_hand(tmp_path_factory):
    folder = tmp_path_factory.mktemp("by-hand")
    return partial(compute, write_tape(folder / "tape", HISTORIES), out=folder / "out")


def test_moves_are_counted_as_by_hand_in_any_order(by_hand, tmp_path):
    one = by_hand("transition_stock", BY_REGION)
    other = compute(write_tape(tmp_path, HISTORIES, 1), "transition_matrices", BY_REGION)
    cells = one.frame("transition_matrices")
    pd.testing.assert_frame_equal(cells, other.frame("transition_matrices"))
    book = cells.query("subgroup == 'all' and period == 'all' and moves > 0")
    assert book.set_index(["from_state", "to_state"])["moves"].to_dict() == MOVES
    sums = cells.groupby(["subgroup", "period", "from_state"])[
        ["probability", "balance_probability"]
    ]
    assert sums.sum().to_numpy() == pytest.approx(1)
    # Region b has a loan that reached bucket 1 and vanished: that row is undefined, not zero.
    assert set(cells.query("subgroup == 'b'")["from_state"]) == {"0", "default"}
    assert one.summary["transitions"] == {"default_bucket": None}
    assert any("no instance of default" in note.text for note in one.notes)


def test_the_window_limits_the_pooled_matrix_but_not_the_history(by_hand):
    config = {"curves": {"end": "2023-02"}, "transitions": {"period": "quarter"}}
    results = by_hand("transition_matrices", config)
    moves = results.frame("transition_matrices").groupby("period")["moves"].sum()
    assert moves.to_dict() == {"2023Q1": 9, "2023Q2": 8, "all": 6}


def test_q_doubles_when_defaults_stay_twice_as_long_and_the_default_rate_does_not(tmp_path):
    def measured(stay):
        histories = {f"good{i}": "0 " * 20 for i in range(200)}
        for i in range(10):
            bad = " ".join(str(3 + month) for month in range(stay))
            histories[f"bad{i}"] = "0 " * (i + 1) + f"1 2 {bad} 9:written_off"
        config = {"transitions": {"minimum_vintage": 0}}
        results = compute(
            write_tape(tmp_path / str(stay), histories), "subgroup_parameters", config
        )
        return (
            results.frame("transition_defaults")
            .join(results.frame("subgroup_parameters")["annual_default_rate"])
            .iloc[0]
        )

    quick, slow = measured(2), measured(4)
    assert (quick["months_in_stock"], slow["months_in_stock"]) == (2, 4)
    assert quick["pd_mean"] == pytest.approx(20 / (4000 + 75 + 20))
    assert slow["pd_mean"] == pytest.approx(40 / (4000 + 75 + 40))
    assert slow["annual_default_rate"] == quick["annual_default_rate"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"subgroups": ["colour"]}, "colour, which is not a column"),
        ({"subgroups": ["region"], "edges": {"region": [1]}}, "not numeric"),
        ({"clusters": 2}, "clusters needs subgroups"),
    ],
)
def test_bad_subgroups_are_explained(by_hand, settings, message):
    with pytest.raises(ConfigError, match=message):
        by_hand("loan_subgroups", {"transitions": settings})


def test_regions_with_like_default_rates_share_a_cluster(tmp_path):
    histories = {
        f"{region}{i}": "0 1 2 3" if i < defaults else "0 0 0 0"
        for region, defaults in {"a": 30, "b": 2, "c": 25, "d": 4}.items()
        for i in range(100)
    }
    config = {"transitions": {"subgroups": ["region", "apr"], "clusters": 2}}
    results = compute(write_tape(tmp_path, histories), "subgroup_cells", config)
    assert results.frame("subgroup_cells").groupby("subgroup")["cell"].agg(list).to_dict() == {
        "cluster 1": ["b | apr 0", "d | apr 0"],
        "cluster 2": ["a | apr 0", "c | apr 0"],
    }
    loans = results.frame("loan_subgroups")
    assert (loans["loan_id"].str[0].isin(["a", "c"]) == (loans["subgroup"] == "cluster 2")).all()


def test_the_demo_book(demo_results):
    assert demo_results.summary["transitions"]["default_bucket"] >= 3
    losses = demo_results.frame("transition_losses").query("subgroup == 'all'").set_index("state")
    assert losses["written_off"][["0", "1", "2", "3"]].is_monotonic_increasing
    # An independent route to the same figure: the engine's curves, exposures and LGDs.
    engine = demo_results.summary["credit"]["expected_loss"]
    assert losses["expected_loss"][["0", "1", "2"]].sum() == pytest.approx(engine, rel=0.3)


def test_card_statuses_match_a_cross_tabulation(shared_data, tmp_path):
    cards = pd.read_csv(shared_data / "arrears" / "card-status.csv.gz", dtype={"STATUS": str})
    following = cards.assign(MONTHS_BALANCE=cards["MONTHS_BALANCE"] - 1)
    pairs = cards.merge(following, on=["ID", "MONTHS_BALANCE"])
    crossed = pd.crosstab(pairs["STATUS_x"], pairs["STATUS_y"])
    assert (crossed.loc["0"].sum(), crossed.loc["0", "1"]) == (372_573, 7_057)

    # Accounts come back from C (paid off) and X (no loan), so these are months with no row.
    owing = cards[cards["STATUS"].str.isdigit()]
    months = np.datetime64("2020-01") + owing["MONTHS_BALANCE"].to_numpy()
    pd.DataFrame(
        {
            "loan_id": owing["ID"].astype(str),
            "month": months.astype("datetime64[s]"),
            "balance": 100.0,
            "instalments_overdue": owing["STATUS"].astype(int),
        }
    ).to_parquet(tmp_path / "performance.parquet", index=False)
    loans = pd.DataFrame({"loan_id": owing["ID"].unique(), "origination_date": "2014-12-01"})
    loans = loans.assign(term_months=120, amount_financed=100, apr=0.0)
    loans.to_csv(tmp_path / "loans.csv", index=False)
    config = {"events": {"vanished": "censored"}}
    cells = compute(tmp_path, "transition_matrices", config).frame("transition_matrices")
    found = cells.query("period == 'all'").pivot(
        index="from_state", columns="to_state", values="moves"
    )
    buckets = list("012345")
    assert found.to_numpy().tolist() == crossed.loc[buckets, buckets].to_numpy().tolist()
