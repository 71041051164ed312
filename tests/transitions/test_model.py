"""The public model, on plain frames."""

import numpy as np
import pandas as pd
import pytest

from lossbook.errors import ConfigError, InputError
from lossbook.transitions import TransitionModel

STATES = ["0", "1", "2", "3", "settled"]
MATRIX = np.array(
    [
        [90, 8, 0, 0, 2],
        [40, 20, 38, 0, 2],
        [10, 10, 20, 60, 0],
        [30, 0, 0, 70, 0],
        [0, 0, 0, 0, 100],
    ]
)


def moves(matrix=MATRIX, **columns):
    cells = pd.DataFrame(matrix[:4], STATES[:4], STATES).stack()
    rows = cells.rename_axis(["from_state", "to_state"]).reset_index(name="moves")
    return rows.assign(month="2025-01", **columns)


def test_predictions_meet_simulated_loans_that_may_cure_after_default():
    rng, start = np.random.default_rng(0), np.repeat([0, 1, 2], 40_000)
    state, defaulted = start, np.zeros(len(start), bool)
    for _ in range(12):
        state = (rng.integers(100, size=(len(state), 1)) >= MATRIX.cumsum(axis=1)[state]).sum(
            axis=1
        )
        defaulted |= state == 3
    found = TransitionModel().fit(moves()).predict(pd.DataFrame({"arrears": [0, 1, 2, 5, None]}))
    assert found[:3].to_numpy() == pytest.approx(defaulted.reshape(3, -1).mean(axis=1), abs=0.008)
    assert found[3] == 1
    assert np.isnan(found[4])


def test_a_subgroup_takes_the_books_row_where_it_has_none():
    risky = pd.DataFrame({"from_state": "1", "to_state": ["2"], "moves": 100, "month": "2025-01"})
    model = TransitionModel().fit(pd.concat([moves(subgroup="a"), risky.assign(subgroup="b")]))
    loans = pd.DataFrame({"subgroup": ["b", "a", "new"], "arrears": 1}, index=[7, 3, 5])
    expected = {7: 0.6, 3: 0.38 * 0.6, 5: 0.69 * 0.6}
    assert model.predict(loans, 2).to_dict() == pytest.approx(expected)
    again = TransitionModel().fit(model.tables["transition_counts"])
    pd.testing.assert_frame_equal(
        again.tables["transition_counts"], model.tables["transition_counts"]
    )
    stored = TransitionModel.from_tables(
        {"transition_matrices": model.tables["transition_matrices"]}
    )
    assert stored.predict(loans, 2).to_dict() == pytest.approx(expected)


def test_one_move_does_not_set_a_subgroups_row():
    lone = moves().head(1).assign(subgroup="van", from_state="2", to_state="3", moves=1)
    model = TransitionModel().fit(pd.concat([moves(subgroup="car"), lone]))
    car, van = model.predict(pd.DataFrame({"subgroup": ["car", "van"], "arrears": 2}), 1)
    assert car < van < car + 0.05


def test_a_state_that_no_loan_has_left_gives_no_figure():
    model = TransitionModel().fit(moves().query("from_state != '2'"))
    loans = pd.DataFrame({"arrears": [0, 1, 2]})
    assert model.predict(loans, 2).isna().tolist() == [False, True, True]


def test_single_moves_are_counted_within_the_window():
    single = moves().loc[lambda rows: rows.index.repeat(rows["moves"])].drop(columns="moves")
    later = single.assign(month="2025-02", to_state="settled")
    model = TransitionModel().fit(pd.concat([single, later]), window=["2025-01"])
    assert model.summary()[STATES].to_numpy() == pytest.approx(MATRIX[:4] / 100)
    assert "<svg" in model.plot().svg
    assert "from_state" in repr(model)


def test_bad_input_is_refused():
    with pytest.raises(InputError, match="'late' is not a state"):
        TransitionModel().fit(moves().replace({"to_state": {"1": "late"}}))
    with pytest.raises(InputError, match="empty or negative"):
        TransitionModel().fit(moves(subgroup=None))
    with pytest.raises(InputError, match="arrears"):
        TransitionModel().fit(moves()).predict(pd.DataFrame({"overdue": [0]}))
    with pytest.raises(ConfigError, match="subgroup column"):
        TransitionModel(subgroups=["region"])
