"""The output folder: files named by their hash, records that point to them, published months.

Nothing is changed in place. A file is finished under a temporary name and then renamed, so a kill
or a full disk leaves the earlier state whole. The layout is in docs/storage.md.
"""

import datetime as dt
import json
import re
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from lossbook._files import (
    file_digest,
    move_into_place,
    replace_folder,
    to_json,
    value_digest,
    write_atomically,
)
from lossbook.errors import StoreError
from lossbook.store.records import FORMAT, PIECES_FORMAT, Approval, Manifest, Pieces, Record

__all__: list[str] = []

MANIFEST, APPROVAL = "manifest.json", "approval.json"


def month_key(month: dt.date) -> str:
    return f"{month:%Y-%m}"


class Store:
    """An output folder. Files that it lacks are looked for in `parent`."""

    def __init__(self, root: Path, *, create: bool = False, parent: "Store | None" = None) -> None:
        self.root = root.absolute()
        self.parent = parent
        self.inner = self.root / "store"
        self.cache: Path = parent.cache if parent else self.inner / "cache"
        self.warehouse = self.root / "warehouse.duckdb"
        marker = self.inner / "format.json"
        if marker.exists():
            _refuse_newer(_read_json(marker), marker)
        elif create:
            write_atomically(marker, to_json({"format": FORMAT}))
        else:
            raise StoreError(
                f"{root} holds no lossbook results: {marker} is missing. "
                "Give --out the folder that `lossbook run` or `lossbook demo` wrote."
            )

    @contextmanager
    def lock(self, name: str, waiting: Callable[[], None] = lambda: None) -> Iterator[None]:
        """One holder at a time. A thread may take it again, and a killed holder lets go."""
        (self.inner / "locks").mkdir(exist_ok=True)
        lock = FileLock(self.lock_path(name), is_singleton=True)
        try:
            lock.acquire(blocking=False)
        except Timeout:
            waiting()
            lock.acquire()
        try:
            if lock.lock_counter == 1:
                shutil.rmtree(self.inner / "tmp" / name, ignore_errors=True)
            yield
        finally:
            lock.release()

    def lock_path(self, name: str) -> Path:
        return self.inner / "locks" / f"{name}.lock"

    @contextmanager
    def scratch(self, lock: str) -> Iterator[Path]:
        """A temporary folder. If its user is killed, the lock's next holder clears it."""
        folder = self.inner / "tmp" / lock
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder, ignore_cleanup_errors=True) as made:
            yield Path(made)

    def object(self, name: str) -> Path:
        path = self.inner / "objects" / name[:2] / name
        if self.parent and not path.exists() and self.parent.object(name).exists():
            return self.parent.object(name)
        return path

    def add_object(self, finished: Path, suffix: str) -> str:
        """Take over a finished file, and return its name in the store."""
        name = file_digest(finished) + suffix
        move_into_place(finished, self.inner / "objects" / name[:2] / name)
        return name

    def damage(self, name: str) -> str | None:
        if not self.object(name).exists() and self.pieces(name):
            return self.pieces_damage(name)
        return file_damage(self.object(name), name[:64])

    def pieces(self, name: str) -> Pieces | None:
        """How a table is made up, if it shares its rows. A damaged list counts as none."""
        try:
            return Pieces.model_validate(read_sealed(self.pieces_path(name)))
        except StoreError:
            return self.parent.pieces(name) if self.parent else None

    def pieces_damage(self, name: str) -> str | None:
        pieces = self.pieces(name)
        return next(filter(None, map(self.damage, pieces.objects if pieces else ())), None)

    def save_pieces(self, name: str, pieces: Pieces) -> None:
        write_atomically(self.inner / "format.json", to_json({"format": PIECES_FORMAT}))
        write_atomically(self.pieces_path(name), sealed(pieces.model_dump(mode="json")))

    def forget_pieces(self, name: str) -> None:
        self.pieces_path(name).unlink(missing_ok=True)

    def kept_as_pieces(self) -> list[str]:
        return sorted(f"{path.stem}.parquet" for path in self.inner.glob("pieces/*.json"))

    def files_of(self, name: str) -> list[str]:
        """The stored files that hold a table for good."""
        return pieces.objects if (pieces := self.pieces(name)) else [name]

    def pieces_path(self, name: str) -> Path:
        return self.inner / "pieces" / f"{name[:64]}.json"

    def record(self, month: str, key: str) -> Record | None:
        """A stage's latest run. A damaged record counts as none, so the stage runs again."""
        path = self.inner / "work" / month / f"{key}.json"
        try:
            return Record.model_validate(read_sealed(path))
        except StoreError:
            return None

    def save_record(self, month: str, record: Record) -> None:
        path = self.inner / "work" / month / f"{record.key}.json"
        write_atomically(path, sealed(record.model_dump(mode="json")))

    def started_months(self) -> list[str]:
        return sorted(path.name for path in self.inner.glob("work/????-??"))

    def versions(self, month: str) -> list[int]:
        names = (path.name for path in (self.root / "versions" / month).glob("v*"))
        return sorted(int(name[1:]) for name in names if re.fullmatch(r"v\d+", name))

    def published(self) -> dict[str, int]:
        """The latest version of each published month, oldest month first."""
        months = sorted(path.name for path in self.root.glob("versions/????-??"))
        return {month: versions[-1] for month in months if (versions := self.versions(month))}

    def version_folder(self, month: str, version: int) -> Path:
        return self.root / "versions" / month / f"v{version}"

    def report_folder(self, month: str) -> Path:
        return self.root / "reports" / month

    def manifest(self, month: str, version: int) -> Manifest:
        return Manifest.model_validate(read_sealed(self.version_folder(month, version) / MANIFEST))

    def version_hash(self, month: str, version: int) -> str:
        """That of the manifest, which holds the hash of everything else."""
        return file_digest(self.version_folder(month, version) / MANIFEST)

    def approval(self, month: str, version: int) -> Approval | None:
        path = self.version_folder(month, version) / APPROVAL
        if not path.exists() and not self._shown_as_approved(month, version):
            return None
        return Approval.model_validate(read_sealed(path))

    def add_approval(self, approval: Approval) -> None:
        with self.scratch(approval.month) as scratch:
            (scratch / APPROVAL).write_bytes(sealed(approval.model_dump(mode="json")))
            folder = self.version_folder(approval.month, approval.version)
            move_into_place(scratch / APPROVAL, folder / APPROVAL)

    def _shown_as_approved(self, month: str, version: int) -> bool:
        """So that losing one file does not unlock a month."""
        with suppress(StoreError):
            return _read_json(self.report_folder(month) / APPROVAL).get("version") == version
        return False

    def add_version(self, manifest: Manifest) -> None:
        """Publish a version. The rename of its folder is the moment at which it exists."""
        with self.scratch(manifest.month) as scratch:
            draft = scratch / "version"
            draft.mkdir()
            for name, stored in manifest.files.items():
                shutil.copyfile(self.object(stored), draft / name)
            (draft / MANIFEST).write_bytes(sealed(manifest.model_dump(mode="json")))
            move_into_place(draft, self.version_folder(manifest.month, manifest.version))

    def show_version(self, manifest: Manifest) -> None:
        """Make reports/YYYY-MM a copy of this version, keeping any file a user has put there."""
        shown = self.report_folder(manifest.month)
        approval = self.approval(manifest.month, manifest.version)
        ours = {MANIFEST, APPROVAL, *manifest.files}
        with suppress(StoreError):  # There may be no earlier copy, or a damaged one.
            ours |= set(_read_json(shown / MANIFEST).get("files", ()))
        with self.scratch(manifest.month) as scratch:
            draft = scratch / "report"
            if shown.exists():
                shutil.copytree(shown, draft, ignore=lambda at, _: ours if at == str(shown) else ())
            draft.mkdir(exist_ok=True)
            for name, stored in (approval or manifest).files.items():
                shutil.copyfile(self.object(stored), draft / name)
            version = self.version_folder(manifest.month, manifest.version)
            for name in (MANIFEST, APPROVAL) if approval else (MANIFEST,):
                shutil.copyfile(version / name, draft / name)
            replace_folder(draft, shown)


def file_damage(path: Path, sha256: str) -> str | None:
    """`missing`, `altered`, or None for a sound file."""
    if not path.is_file():
        return "missing"
    return None if file_digest(path) == sha256 else "altered"


def sealed(content: dict[str, Any]) -> bytes:
    """JSON that carries the hash of its own content."""
    return json.dumps({**content, "sha256": value_digest(content)}).encode()


def read_sealed(path: Path) -> dict[str, Any]:
    content = _read_json(path)
    _refuse_newer(content, path)
    if content.pop("sha256", None) != value_digest(content):
        raise StoreError(f"{path} has been altered. Restore it from a backup.")
    return content


def _read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except FileNotFoundError:
        raise StoreError(f"{path} is missing. Restore it from a backup.") from None
    except ValueError:
        content = None
    if not isinstance(content, dict) or not isinstance(content.get("format"), int):
        raise StoreError(f"{path} has been altered and cannot be read. Restore it from a backup.")
    return content


def _refuse_newer(content: dict[str, Any], path: Path) -> None:
    if content["format"] > PIECES_FORMAT:
        raise StoreError(
            f"{path} has storage format {content['format']}, and this lossbook reads up to format "
            f"{PIECES_FORMAT}. Upgrade lossbook. Nothing was changed."
        )
