"""History that months and versions share, and `lossbook space`."""

import json
import threading
from types import SimpleNamespace

import duckdb
import pandas as pd
import pytest
from small_book import change_a_balance, copy_of, edit
from support import compute

import lossbook
from lossbook.audit._verify import verify_store
from lossbook.store import Store, pieces, publish, sealed

HISTORY = ["typed_performance", "performance", "loan_months"]

pytestmark = pytest.mark.long


@pytest.fixture(autouse=True)
def any_book_shares(two_months, monkeypatch):
    """After `two_months`, which other tests take as it is."""
    monkeypatch.setattr(pieces, "FEWEST_ROWS", 0)


def restate(tape):
    """An old balance, a row that is withdrawn, and a cash flow that comes late."""
    change_a_balance(tape / "performance" / "2025-07.csv")
    file = tape / "performance" / "2025-09.csv"
    rows = file.read_text().splitlines(keepends=True)
    file.write_text("".join(rows[:-1]))
    with (tape / "cashflows.csv").open("r+") as flows:
        flows.write(flows.read().splitlines(keepends=True)[-1].replace(".", "1.", 1))


@pytest.fixture
def shared(once, two_months, tmp_path):
    """A private copy of `book` with a restated 2025-12 published as pieces."""

    def build(folder):
        tape = copy_of(two_months, folder) / "tape"
        restate(tape)
        compute(tape, "report", tape / "lossbook.toml", "2025-12", folder)

    out = copy_of(once("shared-history", build), tmp_path / "out")
    tape, store = out / "tape", Store(out)

    def run(tables="report", out=out):
        return compute(tape, tables, tape / "lossbook.toml", "2025-12", out)

    return SimpleNamespace(
        out=out, tape=tape, store=store, run=run, pieces=store.manifest("2025-12", 1).pieces
    )


def test_pieces_give_the_rows_and_bytes_of_a_run_from_nothing(shared, tmp_path):
    fresh = shared.run(pieces.HISTORY_TABLES, tmp_path / "fresh")
    results = lossbook.open_results(shared.out)
    assert set(shared.pieces) == {fresh.stored(table).file for table in pieces.HISTORY_TABLES}
    for table in pieces.HISTORY_TABLES:
        assert not shared.store.object(fresh.stored(table).file).exists()
        pd.testing.assert_frame_equal(results.frame(table), fresh.frame(table))
    assert json.loads((shared.out / "store" / "format.json").read_text()) == {"format": 2}
    with duckdb.connect(shared.out / "warehouse.duckdb", read_only=True) as db:
        for table in HISTORY:
            name = fresh.stored(table).file
            assert shared.pieces[name].dropped
            shown = db.sql(f"FROM {table} ORDER BY loan_id, month").df()
            pd.testing.assert_frame_equal(shown, fresh.frame(table))
            new = duckdb.read_parquet(str(shared.store.object(shared.pieces[name].files[-1])))
            assert len(new.filter("month < '2025-12-01'")) < 10
    assert verify_store(shared.store).problems == []


def test_a_rerun_on_pieces_with_other_settings_is_as_from_nothing(shared, tmp_path):
    edit(shared.tape / "lossbook.toml", "[stress", "[events]\ndefault_instalments = 2\n[stress")
    first = lossbook.open_results(shared.out).frame("loan_months")
    again, fresh = (shared.run("forecast_months", out) for out in (shared.out, tmp_path / "fresh"))
    assert all(again.records[key] == record for key, record in fresh.records.items())

    change_a_balance(shared.tape / "performance" / "2025-08.csv")
    again, fresh = shared.run(), shared.run(HISTORY, tmp_path / "fresh")
    for table in HISTORY:
        assert len(shared.store.pieces(again.stored(table).file).files) == 3
        pd.testing.assert_frame_equal(again.frame(table), fresh.frame(table))
    old = lossbook.open_results(shared.out, "2025-12@1").frame("loan_months")
    pd.testing.assert_frame_equal(old, first)


def test_a_month_is_recomputed_from_its_pieces(shared, cli):
    status, printed = cli("verify", "--recompute", "--out", shared.out)
    assert status == 0, printed


def test_a_damaged_piece_is_found_and_a_rerun_mends_the_month(shared, cli):
    name = shared.store.manifest("2025-12", 1).records["panel"].tables["loan_months"].file
    kept = shared.pieces[name]
    shared.store.object(kept.files[-1]).write_bytes(b"")
    [problem] = verify_store(shared.store).problems
    assert "is altered: a piece of the table loan_months of 2025-12@1" in problem
    shared.run()
    assert shared.store.object(name).exists() and shared.store.versions("2025-12") == [1]
    assert verify_store(shared.store).problems == [
        f"{shared.store.object(kept.files[-1])} is altered."
    ]


def test_another_list_of_pieces_is_found(shared):
    name, kept = next(each for each in shared.pieces.items() if each[1].dropped)
    other = kept.model_copy(update={"dropped": None}).model_dump(mode="json")
    shared.store.pieces_path(name).write_bytes(sealed(other))
    [problem] = verify_store(shared.store).problems
    assert "is not as 2025-12 was published" in problem


def test_a_publication_that_stops_at_any_step_is_finished_by_a_rerun(book, monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    steps = [(Store, "save_pieces"), (Store, "add_version"), (publish, "refresh_warehouse")]
    for owner, step in (*steps, (publish, "drop_whole_files")):
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(owner, step, stop)
            book.publish("2025-12")
        assert verify_store(Store(book.out)).problems == []
        assert len(lossbook.open_results(book.out).frame("loan_months"))
    results = book.publish("2025-12")
    assert results.store.versions("2025-12") == [1]
    assert not any(results.store.object(results.stored(t).file).exists() for t in HISTORY)


def test_cleaning_frees_what_it_said_and_keeps_every_version(shared, cli, tmp_path):
    (tmp_path / "stray").write_bytes(b"x" * 1000)
    stray = shared.store.object(shared.store.add_object(tmp_path / "stray", ".parquet"))
    before = json.loads(cli("space", "--json", "--out", shared.out)[1])
    ours = [p for p in shared.out.rglob("*") if p.is_file() and shared.tape not in p.parents]
    assert sum((before["needed"] | before["removable"]).values()) == sum(
        path.stat().st_size for path in ours
    )
    after = json.loads(cli("space", "--clean", "--json", "--out", shared.out)[1])
    assert after["freed"] == sum(before["removable"].values()) > 1000
    assert after["needed"] == before["needed"] and not stray.exists()
    assert verify_store(shared.store).problems == []
    assert "loan_months" in cli("space", "--out", shared.out)[1]


def test_nothing_is_removed_during_a_run_or_while_a_manifest_is_lost(shared, cli):
    held, done = threading.Event(), threading.Event()

    def run():
        with shared.store.lock("2025-12"):
            held.set()
            done.wait()

    threading.Thread(target=run, daemon=True).start()
    held.wait()
    status, printed = cli("space", "--clean", "--out", shared.out)
    done.set()
    assert status == 1 and "Nothing was removed" in printed
    (shared.out / "versions/2025-10/v1/manifest.json").unlink()
    status, printed = cli("space", "--clean", "--out", shared.out)
    assert status == 1 and "manifest.json is missing" in printed and shared.store.cache.exists()
