"""What takes the space in an output folder, and the removal of what nothing needs."""

import re
import shutil
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock, Timeout

from lossbook.errors import StoreError
from lossbook.store import MANIFEST, Store, read_sealed


@dataclass
class Space:
    """Bytes. A file that several versions share counts once, for the first that has it."""

    needed: dict[str, int]
    removable: dict[str, int]
    by_month: dict[str, int]
    by_table: dict[str, int]


def measure(store: Store) -> Space:
    sizes = {path.name: _size(path) for path in store.inner.glob("objects/*/*")}
    unused = sum(sizes.pop(path.name, 0) for path in _unused(store))
    by_month: Counter[str] = Counter()
    by_table: Counter[str] = Counter()
    for month in store.published():
        for version in store.versions(month):
            for record in store.manifest(month, version).records.values():
                for table, stored in record.tables.items():
                    size = sum(sizes.pop(name, 0) for name in store.files_of(stored.file))
                    by_month[month] += size
                    by_table[table] += size
    removable = {
        "caches": _size(store.cache),
        "left by interrupted runs": _size(store.inner / "tmp"),
        "files that nothing refers to": unused,
    }
    needed = {
        "published tables": by_month.total(),
        "reports and manifests": _size(store.root / "versions") + _size(store.root / "reports"),
        "Dagster's run history": _size(store.root / "dagster"),
    }
    ours = _size(store.inner) + _size(store.warehouse) - sum(removable.values())
    needed["other tables, copies and records"] = ours - by_month.total()
    return Space(needed, removable, dict(by_month), dict(by_table.most_common()))


def clean(store: Store) -> None:
    """Remove the caches, and every stored file that no version, approval or record names."""
    started = time.time()
    with _alone(store):
        named = _named(store)
        for path in store.inner.glob("pieces/*.json"):  # First, so that none outlasts its files.
            if path.stem not in named and path.stat().st_ctime < started:
                path.unlink()
        for path in _unused(store):
            if path.stat().st_ctime < started:  # A new month may have begun since.
                path.unlink()
        for folder in (store.cache, store.inner / "tmp"):
            if folder.exists():
                shutil.rmtree(folder)


def drop_earlier_hindsight(store: Store, month: str) -> None:
    """An earlier month's backtest is seldom run again, and its cache would stay for good."""
    for folder in store.cache.glob("hindsight/????-??"):
        if folder.name < month:
            with suppress(Timeout), FileLock(store.lock_path(folder.name), blocking=False):
                shutil.rmtree(folder, ignore_errors=True)


def _unused(store: Store) -> list[Path]:
    named = _named(store)
    for path in store.inner.glob("pieces/*.json"):
        if path.stem in named:
            named |= _hashes_in(path)
    return [path for path in store.inner.glob("objects/*/*") if path.name[:64] not in named]


def _named(store: Store) -> set[str]:
    """Every hash in a version or a record, whatever its role."""
    published = store.published()
    for month in {*published, *(path.name for path in store.root.glob("reports/????-??"))}:
        for version in range(1, published.get(month, 1) + 1):
            # What a lost or altered manifest needs cannot be told.
            read_sealed(store.version_folder(month, version) / MANIFEST)
    files = (
        *store.root.glob("versions/*/v*/*.json"),
        *store.root.glob("reports/*/*.json"),
        *store.inner.glob("work/*/*.json"),
    )
    return set().union(*map(_hashes_in, files))


def _hashes_in(path: Path) -> set[str]:
    return set(re.findall(r'(?<=")[0-9a-f]{64}', path.read_text("utf-8", errors="replace")))


@contextmanager
def _alone(store: Store) -> Iterator[None]:
    with ExitStack() as held:
        for path in sorted(store.inner.glob("locks/*.lock")):
            try:
                held.enter_context(FileLock(path, blocking=False))
            except Timeout:
                raise StoreError(
                    f"Another lossbook command is working in {store.root}. Nothing was removed. "
                    "Try again when it has finished."
                ) from None
        yield


def _size(path: Path) -> int:
    total = 0
    for each in (path, *path.rglob("*")):
        try:
            total += each.stat().st_size if each.is_file() else 0
        except FileNotFoundError:  # A run has just moved it.
            continue
    return total
