"""Write-offs, flags and control totals, on a tape small enough to work out by hand."""

import pandas as pd
import pytest
from support import compute
from tapes import write_histories

from lossbook.core.months import parse_month
from lossbook.errors import InputError, QualityError

HISTORIES = {
    "sold_then": "00123DW",
    "sold_before": "0123DDW",
    "long_ago": "0123W",
    "late_in_may": "0000100",
    "forborne": "0000000",
    "watched": "0000000",
}
CASH = [
    ("sold_then", "2020-07-10", 3000, "sale"),
    ("sold_then", "2020-07-10", 200, "cost"),
    ("sold_before", "2020-05-10", 1000, "sale"),
    ("long_ago", "2020-06-10", 50, "payment"),
    ("long_ago", "2020-07-10", 75, "payment"),
]


@pytest.fixture(scope="module")
def tape(tmp_path_factory):
    folder = write_histories(tmp_path_factory.mktemp("close") / "tape", HISTORIES, CASH)
    rows = pd.read_csv(folder / "performance.csv")
    rows["forborne"] = (rows["loan_id"] == "forborne") & (rows["month"] == "2020-04")
    rows["watch_list"] = (rows["loan_id"] == "watched") & (rows["month"] == "2020-07")
    rows.to_csv(folder / "performance.csv", index=False)
    return folder


@pytest.fixture(scope="module")
def panel(tape):
    return compute(tape, "loan_months", out=tape.parent / "out")


def test_a_write_off_is_net_of_the_sale_whenever_that_was(panel):
    table = panel.sql("provision_write_offs", since=parse_month("2020-06")).set_index("loan_id")
    assert table[["written_off", "recovered"]].T.to_dict("list") == {
        "long_ago": [0, 75],
        "sold_before": [4800 - 1000, 0],
        "sold_then": [4700 - 3000, 0],
    }


def test_the_tape_shows_each_loans_flags_and_its_last_trigger(panel):
    months = {"month": panel.month, "since": parse_month("2020-04")}
    signs = panel.sql("staging_signs", **months, backstop_days=30, days_an_instalment=30)
    found = signs.set_index("loan_id").fillna(0).T.to_dict("list")
    assert [found[loan] for loan in ("late_in_may", "forborne", "watched")] == [
        [False, False, 2, 0],
        [False, False, 0, 3],
        [False, True, 0, 0],
    ]


def test_the_ledger_check_passes_within_its_tolerance_and_names_a_break(tape, panel):
    def check(text, **settings):
        (path := tape.parent / "totals.csv").write_text(text)
        config = {"ledger": {"totals": str(path), **settings}}
        return compute(tape, "ledger_check", config, out=tape.parent / "out")

    heading = "month,balance,loans,advances,recoveries\n2020-01,28800,6,28800,0\n"
    results = check(heading + "2020-07,12600.90,3,,3075\n2020-08,1,1,1,1\n")
    assert results.frame("ledger_check")["difference"].tolist() == [0] * 4 + [-0.9, 0, 0]
    with pytest.raises(QualityError, match=r"line 3, 2020-07: the balance is 12,600.00 .* 12,700"):
        check(heading + "2020-07,12700,3,,\n")
    assert check(heading + "2020-07,12700,3,,\n", relative_tolerance=0.01).has("ledger_check")
    assert any("no control total for 2020-07" in note.text for note in check(heading).notes)
    with pytest.raises(InputError, match="no control total"):
        check("month,total\n2020-07,1\n")
