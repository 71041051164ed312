import numpy as np
import pandas as pd
import pytest

from lossbook.provisions.movement import (
    Shift,
    charge,
    disclosure,
    entries,
    movement,
    pence,
    unexplained,
)

COLUMNS = ["loan_id", "stage", "balance", "lgd", "ecl_neutral", "ecl", "vt_loss"]


def test_each_change_goes_to_its_cause():
    before = [
        ("stays", 1, 1000, 0.4, 10, 12, 4),
        ("worsens", 1, 1000, 0.4, 20, 20, 1),
        ("repaid", 2, 500, 0.4, 30, 30, 2),
        ("lost", 3, 800, 0.5, 400, 400, 0),
        ("sold", 1, 100, 0.4, 1, 1, 0),
    ]
    now = [
        ("new", 1, 2000, 0.4, 25, 27, 8),
        ("worsens", 2, 1000, 0.4, 90, 95, 3),
        ("stays", 1, 900, 0.5, 13, 18, 5),
    ]
    exits = pd.Series({"repaid": "settled", "lost": "written_off"})
    book = tuple(pd.DataFrame(rows, columns=COLUMNS) for rows in (before, now))
    held = pd.DataFrame([("stays", 1, 900, 0.5, 12, 99, 5)], columns=COLUMNS)
    rows = entries(*book, book, exits, held)
    table = movement(rows)
    assert table.set_index("cause").div(100).T.to_dict("list") == {
        "opening": [33, 30, 400, 463, 7],
        **{cause: [0] * 5 for cause in ("software", "restated_data", "settings")},
        "new_loans": [27, 0, 0, 27, 8],
        "repaid": [0, -30, 0, -30, -2],
        "terminated": [0, 0, 0, 0, 0],
        "written_off": [0, 0, -400, -400, 0],
        "removed": [-1, 0, 0, -1, 0],
        "transfers": [-20, 20, 0, 0, 0],
        "stage_change": [0, 75, 0, 75, 2],
        "balance": [-1, 0, 0, -1, -0.4],
        "lgd": [2.25, 0, 0, 2.25, 0],
        "pd": [0.75, 0, 0, 0.75, 1.4],
        "recalibration": [1, 0, 0, 1, 0],
        "economy": [3, 0, 0, 3, 0],
        "closing": [45, 95, 0, 140, 16],
    }

    overlays = [pd.DataFrame({"stage": [1], "overlays": [amount]}) for amount in (10.0, 4.0)]
    disclosed = disclosure(rows, pd.DataFrame({"stage": [3], "written_off": [450.0]}), overlays)
    lines = disclosed.set_index(["measure", "line"]).div(100).T.to_dict("list")
    assert lines["gross_balance", "to_stage_2"] == [-1000, 1000, 0, 0]
    assert lines["gross_balance", "remeasured"] == [-100, 0, -350, -450]
    assert lines["allowance", "written_off"] == [0, 0, -450, -450]
    assert lines["allowance", "overlays"] == [-6, 0, 0, -6]
    assert lines["allowance", "closing"] == [49, 95, 0, 144]
    # From 473 to 144, with 450 written off and 21 recovered, on a mean balance of 3,650.
    period = charge(disclosed, 21.0, months=3)
    assert (period["charge"], period["cost_of_risk"]) == (100, pytest.approx(400 / 3650))


@pytest.mark.parametrize(("opening", "closing"), [(900, 900), (0, 50), (50, 0), (0, 0)])
def test_adds_up_to_the_penny(opening, closing):
    rng = np.random.default_rng(opening + closing)

    def book(loans):
        amounts = rng.lognormal(4, 2, (loans, 5)).round(2) * (rng.random((loans, 5)) > 0.1)
        frame = pd.DataFrame(amounts, columns=COLUMNS[2:])
        return frame.assign(
            loan_id=rng.permutation(1000)[:loans].astype(str), stage=rng.integers(1, 4, loans)
        )

    first, before, now, last = map(book, (opening, opening, closing, closing))
    shifts = [Shift("software", first, before), Shift("settings", now, last)]
    rows = entries(first, last, (before, now), pd.Series(dtype=str), book(closing), shifts)
    table = movement(rows)
    assert unexplained(table) == 0 and table["ecl"].iloc[-1] == pence(last["ecl"]).sum()
    groups = tuple(loans.assign(overlays=loans["lgd"]) for loans in (first, last))
    disclosed = disclosure(rows, first.assign(written_off=first["balance"])[:9], groups)
    assert [unexplained(lines) for _, lines in disclosed.groupby("measure")] == [0, 0]
    if opening:
        assert unexplained(movement(entries(first, last, (before, now), pd.Series(dtype=str)))) > 0
