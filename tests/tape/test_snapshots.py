"""Tapes that show their loans only every few months."""

import itertools

import numpy as np
import pandas as pd
import pytest
from support import compute
from tape.forms import rows_of
from tapes import write_histories

from lossbook.tape import snapshots

SETTLED, WRITTEN_OFF = snapshots._SETTLED, snapshots._WRITTEN_OFF
PLANTED = {
    0: {0: 0.95, 1: 0.03, SETTLED: 0.02},
    1: {0: 0.4, 1: 0.1, 2: 0.5},
    2: {0: 0.2, 2: 0.1, 3: 0.7},
    3: {3: 0.6, WRITTEN_OFF: 0.4},
}


def planted_paths(loans, months):
    chain, rng = np.eye(snapshots._STATES), np.random.default_rng(3)
    for start, moves in PLANTED.items():
        chain[start] = [moves.get(end, 0) for end in range(len(chain))]
    paths = np.zeros((loans, months + 1), int)
    for month in range(months):
        draws = rng.random((loans, 1))
        paths[:, month + 1] = (chain[paths[:, month]].cumsum(axis=1) > draws).argmax(axis=1)
    return paths


def steps_between(paths, cut_offs):
    steps = pd.concat(
        pd.DataFrame({"start": paths[:, a], "end": paths[:, b], "months": b - a, "end_month": b})
        .rename_axis("loan")
        .reset_index()
        for a, b in itertools.pairwise(cut_offs)
    ).query("start <= 3")
    numbers = range(len(steps))
    return steps.assign(step=numbers, seed=numbers, to_maturity=99, to_cash=0, has_balloon=False)


@pytest.mark.parametrize("cut_offs", [range(0, 25, 3), (0, 2, 3, 7, 9, 12, 16, 17, 21, 24)])
def test_rebuilt_months_move_as_the_planted_ones_did(cut_offs):
    paths = planted_paths(8000, 24)
    steps = steps_between(paths, cut_offs)
    drawn = snapshots.draw_states(steps).merge(steps, on="step")
    month = drawn["end_month"] - drawn["months"] + drawn["ahead"]
    rebuilt = np.full_like(paths, SETTLED)
    rebuilt[:, list(cut_offs)] = paths[:, list(cut_offs)]
    rebuilt[drawn["loan"], month] = drawn["state"]
    for start, end, within in ((0, 1, 0.003), (0, SETTLED, 0.001), (1, 2, 0.05), (2, 3, 0.05)):
        rate = (rebuilt[:, 1:][rebuilt[:, :-1] == start] == end).mean()
        assert rate == pytest.approx(PLANTED[start][end], abs=within)


def test_a_later_snapshot_changes_no_earlier_month():
    steps = steps_between(planted_paths(500, 12), range(0, 13, 3))
    earlier = snapshots.draw_states(steps[steps["end_month"] <= 6])
    assert snapshots.draw_states(steps)[: len(earlier)].equals(earlier)


def test_a_loan_that_vanishes_over_its_maturity_ends_then():
    steps = steps_between(np.array([[0, 0, 0, -1]] * 2), (0, 3))
    drawn = snapshots.draw_states(steps.assign(to_maturity=2, to_cash=[0, 3], has_balloon=True))
    months = drawn.groupby("step")["state"].agg(list).tolist()
    assert months == [[0, SETTLED], [0, snapshots._HANDED_BACK]]


def test_a_quarterly_tape_has_its_defaults_at_risk(tmp_path):
    histories = {f"good{n}": "0  0  0  0" for n in range(4)}
    histories |= {"bad": "0  0  3  W", "slow": "0  1  4  7", "paid": "0  0  S", "gone": "0  0"}
    results = compute(write_histories(tmp_path, histories), "events")
    assert rows_of(results, "tape_shape", "shape") == ["snapshots"]
    events = rows_of(results, "events", "loan_id", "event", "age", "at_risk")
    assert [row for row in events if row[1] == "default"] == [
        ("bad", "default", 6, True),
        ("slow", "default", 5, True),
    ]
    settled = {loan: age for loan, event, age, _ in events if event == "settled"}
    assert settled.keys() == {"paid", "gone"} and set(settled.values()) <= {4, 5, 6}
    good = [row for row in rows_of(results, "performance") if row["loan_id"] == "good0"]
    assert [row["balance"] for row in good] == list(range(4800, 3800, -100))
    assert [row["month_rebuilt"] for row in good] == [age % 3 > 0 for age in range(10)]
