import gc
import os
from pathlib import Path

import pytest
from filelock import FileLock
from support import compute

from lossbook.store import Store
from lossbook.store.results import Results

SHARED_DATA = Path(__file__).parents[2] / "shared" / "data"
DEMO_LOANS = 6000

gc.set_threshold(100_000)  # As the command line does, for the same reason.


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A test that needs the whole demo is long, however little it then does."""
    for item in items:
        if "demo_out" in item.fixturenames:
            item.add_marker(pytest.mark.long)


@pytest.fixture(scope="session", autouse=True)
def no_wait_for_the_disk():
    """Only a power cut could tell. Commands that run in a process of their own still wait."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", lambda descriptor: None)
        yield


@pytest.fixture
def nothing_reused(monkeypatch):
    """Hindsight computes its tables, so that they can be set against the published ones."""
    monkeypatch.setattr("lossbook.store.hindsight.reuse_published", lambda *_: None)


@pytest.fixture(scope="session")
def shared_data():
    """The folder of outside test data, which is not part of the project."""
    if not SHARED_DATA.is_dir():
        pytest.skip("needs the test data in ../shared/data")
    return SHARED_DATA


@pytest.fixture(scope="session")
def once(tmp_path_factory, worker_id):
    """`once(name, build)` gives a folder that `build(folder)` has filled, once for all workers."""
    root = tmp_path_factory.getbasetemp()
    root = root if worker_id == "master" else root.parent

    def folder_for(name, build):
        folder, done = root / name, root / f"{name}.done"
        with FileLock(root / f"{name}.lock"):
            if not done.exists():
                build(folder)
                done.touch()
        return folder

    return folder_for


@pytest.fixture(scope="session")
def demo_tape(once):
    """A small demo book, with its lossbook.toml. Do not change it."""
    from lossbook.demo import generate_book, write_book

    return once("demo-tape", lambda folder: write_book(generate_book(loans=DEMO_LOANS), folder))


@pytest.fixture(scope="session")
def demo_out(once, demo_tape):
    """The output folder of a whole run on `demo_tape`. Do not change it."""
    config = demo_tape / "lossbook.toml"
    return once("demo-out", lambda folder: compute(demo_tape, "report", config, out=folder))


@pytest.fixture(scope="session")
def demo_results(demo_out):
    store = Store(demo_out)
    return Results.published(store, store.manifest(*store.published().popitem()))
