import numpy as np
import pandas as pd
import pytest

from lossbook.provisions.movement import movement, pence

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
    table = movement(*(pd.DataFrame(rows, columns=COLUMNS) for rows in (before, now)), exits)
    assert table.set_index("cause").div(100).T.to_dict("list") == {
        "opening": [33, 30, 400, 463, 7],
        "new_loans": [27, 0, 0, 27, 8],
        "repaid": [0, -30, 0, -30, -2],
        "terminated": [0, 0, 0, 0, 0],
        "written_off": [0, 0, -400, -400, 0],
        "removed": [-1, 0, 0, -1, 0],
        "transfers": [-20, 20, 0, 0, 0],
        "stage_change": [0, 75, 0, 75, 2],
        "balance": [-1, 0, 0, -1, -0.4],
        "lgd": [2.25, 0, 0, 2.25, 0],
        "pd": [1.75, 0, 0, 1.75, 1.4],
        "economy": [3, 0, 0, 3, 0],
        "closing": [45, 95, 0, 140, 16],
    }


@pytest.mark.parametrize(("opening", "closing"), [(900, 900), (0, 50), (50, 0), (0, 0)])
def test_adds_up_to_the_penny(opening, closing):
    rng = np.random.default_rng(opening + closing)

    def book(loans):
        amounts = rng.lognormal(4, 2, (loans, 5)).round(2) * (rng.random((loans, 5)) > 0.1)
        frame = pd.DataFrame(amounts, columns=COLUMNS[2:])
        return frame.assign(
            loan_id=rng.permutation(1000)[:loans].astype(str), stage=rng.integers(1, 4, loans)
        )

    before, now = book(opening), book(closing)
    table = movement(before, now, pd.Series(dtype=str)).set_index("cause")
    assert table.drop("closing").sum().tolist() == table.loc["closing"].tolist()
    assert table.loc["closing", "ecl"] == pence(now["ecl"]).sum()
