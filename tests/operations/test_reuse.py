"""The out-of-time test takes a published month's calibration, as far as that still stands."""

import datetime as dt

import pytest
from small_book import change_a_balance, edit
from support import compute

from lossbook.assets import pipeline
from lossbook.config import load_config
from lossbook.store import Store
from lossbook.store.hindsight import Hindsight
from lossbook.store.run import Run
from lossbook.store.space import drop_earlier_hindsight

OCTOBER, NOVEMBER = dt.date(2025, 10, 1), dt.date(2025, 11, 1)
TABLES = ("curves", "workouts", "forecast_effects")

pytestmark = pytest.mark.long


def cash_flow_comes_late(book):
    with (book.tape / "cashflows.csv").open("r+") as flows:
        early = next(row for row in flows.read().splitlines() if ",2025-09-" in row)
        flows.write(early.replace(".", "1.", 1) + "\n")


CHANGES = {
    "nothing": (lambda book: None, set()),
    "a later row": (lambda book: change_a_balance(book.tape / "performance/2025-11.csv"), set()),
    "a restated row": (
        lambda book: change_a_balance(book.tape / "performance/2025-07.csv"),
        set(TABLES),
    ),
    "a late cash flow": (cash_flow_comes_late, set(TABLES)),
    "a setting": (
        lambda book: edit(book.config, "[stress", "[forecast]\ninfer_arrears = false\n[stress"),
        {"forecast_effects"},
    ),
}


def october_from_november(book, out, folder):
    compute(book.tape, "loan_months", book.config, "2025-11", out)
    run = Run(pipeline(), Store(out), NOVEMBER, load_config(book.config))
    hindsight = Hindsight(run, pipeline().maker("backtest_tests"), OCTOBER, folder)
    return {table: hindsight.stored(table) for table in TABLES}


@pytest.mark.parametrize("change", CHANGES)
def test_it_gives_the_bytes_of_a_run_from_nothing(book, change, tmp_path):
    make, computed = CHANGES[change]
    make(book)
    reused = october_from_november(book, book.out, tmp_path / "reused")
    fresh = october_from_november(book, tmp_path / "empty", tmp_path / "fresh")
    assert {t: s.sha256 for t, s in reused.items()} == {t: s.sha256 for t, s in fresh.items()}
    assert {t for t in TABLES if any(tmp_path.glob(f"reused/**/{reused[t].file}"))} == computed


def test_hindsight_does_not_count_later_rows(book, tmp_path):
    store, config = Store(book.out), load_config(book.config)
    then, now = (Run(pipeline(), store, month, config) for month in (OCTOBER, NOVEMBER))
    hindsight = Hindsight(now, pipeline().maker("backtest_tests"), OCTOBER, tmp_path / "then")
    rows = [results.rows("loan_months") for results in (then.results(), hindsight, now.results())]
    assert rows[0] == rows[1] < rows[2]


def test_only_the_hindsight_of_earlier_months_that_are_not_running_is_dropped(tmp_path):
    store = Store(tmp_path, create=True)
    for month in ("2025-09", "2025-10", "2025-11", "2025-12"):
        (store.cache / "hindsight" / month).mkdir(parents=True)
    with store.lock("2025-10"):
        drop_earlier_hindsight(store, "2025-11")
    kept = sorted(path.name for path in store.cache.glob("hindsight/*"))
    assert kept == ["2025-10", "2025-11", "2025-12"]
