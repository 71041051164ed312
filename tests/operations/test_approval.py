import json
import os
import signal
import threading
from pathlib import Path

import pytest
from small_book import change_a_balance, edit, files_in

from lossbook import _files
from lossbook.assets import pipeline
from lossbook.audit._verify import verify_store
from lossbook.core.months import parse_month
from lossbook.errors import StoreError
from lossbook.pipelines._project import Project
from lossbook.store import Store
from lossbook.store.approval import Locked, approve, resting_on


def sign(book, month="2025-11", version=1):
    store = Store(book.out)
    return approve(store, store.manifest(month, version), "Ada <Chair>", "Minute 4")


def run_of(book, month="2025-11", restate=None):
    return Project.remembered(book.out).signed("Bo", restate).run(parse_month(month))


def page(book, month="2025-11"):
    return (book.out / "reports" / month / "committee.html").read_text("utf-8")


def test_an_approval_is_recorded_against_the_versions_hash_and_shown(book, cli):
    kept = files_in(book.out / "versions/2025-11/v1")
    assert "Not approved" in page(book)
    arguments = ("approve", "2025-11", "--out", book.out, "--reason", "Minute 4", "--by")
    assert cli(*arguments, " ")[0] == 1
    status, printed = cli(*arguments, "Ada <Chair>")
    assert status == 0 and "declared, not authenticated" in printed

    record = json.loads((book.out / "reports/2025-11/approval.json").read_text())
    assert record["version_hash"] == _files.file_digest(book.out / "reports/2025-11/manifest.json")
    assert "Approved by Ada &lt;Chair&gt; on" in page(book) and record["version_hash"] in page(book)
    assert files_in(book.out / "versions/2025-11/v1").items() > kept.items()
    assert verify_store(Store(book.out)).problems == []
    assert "already has its approval" in cli(*arguments, "Another")[1]

    (book.out / "versions/2025-11/v1/approval.json").unlink()
    assert "approval.json is missing" in verify_store(Store(book.out)).problems[0]
    with pytest.raises(StoreError, match=r"approval\.json is missing"):
        book.publish()


def test_a_version_whose_page_was_edited_cannot_be_approved(book):
    edit(book.out / "reports/2025-11/committee.html", "Provision", "Windfall")
    with pytest.raises(StoreError, match=r"committee\.html is altered"):
        sign(book)


def test_a_locked_month_refuses_any_change_however_it_is_asked_for(book):
    sign(book)
    before, tape = files_in(book.out / "reports/2025-11"), book.tape / "performance/2025-11.csv"
    stored = run_of(book).results().stored("curves").sha256
    Store(book.out).object(f"{stored}.parquet").unlink()
    book.publish()  # With nothing changed, it only mends the file.

    edit(book.config, "[simulation]", "[provisions]\nstage_2_ratio = 9\n[simulation]")
    with pytest.raises(Locked, match=r"settings provisions changed.*--restate"):
        run_of(book).materialise(pipeline().maker("provision_loans"))  # As a backfill does.
    change_a_balance(tape)
    with pytest.raises(Locked, match="the tape's files differ"):
        book.publish()
    assert files_in(book.out / "reports/2025-11") == before
    assert verify_store(Store(book.out)).problems == []


def test_two_restatements_at_once_make_one_unapproved_version(book):
    sign(book, "2025-10"), sign(book)
    runs = [run_of(book, "2025-10", "An error in the pack") for _ in range(2)]
    threads = [threading.Thread(target=run.make, args=(["report"],)) for run in runs]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    store = Store(book.out)
    assert store.versions("2025-10") == [1, 2] and store.manifest("2025-10", 2).run_by == "Bo"
    for text in (
        "Version 2, run by Bo. Not approved",
        "approved version 1",
        "An error in the pack",
    ):
        assert text in page(book, "2025-10")
    assert resting_on(store, "2025-10") == {"2025-11": True}
    with pytest.raises(StoreError, match="only the latest"):
        sign(book, "2025-10", 1)
    with pytest.raises(Locked, match="published month 2025-10 changed"):
        book.publish()
    assert verify_store(store).problems == []


def test_an_approval_that_waits_for_a_run_does_not_sign_what_that_run_published(book):
    store, waiting, errors = Store(book.out), threading.Event(), []

    def approver():
        try:
            approve(store, store.manifest("2025-11", 1), "Ada", "Minute 4", waiting.set)
        except StoreError as error:
            errors.append(str(error))

    with store.lock("2025-11"):
        (thread := threading.Thread(target=approver)).start()
        assert waiting.wait(60)
        store.add_version(store.manifest("2025-11", 1).model_copy(update={"version": 2}))
    thread.join()
    assert "Version 2 of 2025-11 has replaced version 1" in errors[0]
    assert [store.approval("2025-11", version) for version in (1, 2)] == [None, None]


@pytest.mark.skipif(os.name != "posix", reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize(("place", "locked"), [("approval.json", False), ("2025-11", True)])
def test_a_kill_leaves_a_month_locked_or_not_and_a_repeat_finishes(book, place, locked):
    def dying(move):
        def moved(source, target):
            if Path(target).name == place:
                os.kill(os.getpid(), signal.SIGKILL)
            return move(source, target)

        return moved

    before = files_in(book.out / "reports/2025-11")
    if (child := os.fork()) == 0:
        try:
            Path.replace, _files._exchange = dying(Path.replace), dying(_files._exchange)
            sign(book)
        finally:
            os._exit(0)
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGKILL
    assert files_in(book.out / "reports/2025-11") == before
    assert (Store(book.out).approval("2025-11", 1) is not None) == locked
    sign(book)
    assert "Approved by" in page(book) and verify_store(Store(book.out)).problems == []
