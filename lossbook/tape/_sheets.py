"""Any table in any file, kept as Parquet under the hash of the file's content."""

import json
import os
import re
import shutil
import tempfile
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq

from lossbook._duck import connect, parquet_scan
from lossbook._files import file_digest, value_digest
from lossbook.errors import InputError
from lossbook.tape import _auth099, _limits
from lossbook.tape._database import copy_relation, duckdb_file, relations
from lossbook.tape._delimited import store_delimited
from lossbook.tape._ex102 import store_ex102
from lossbook.tape._grid import Layout, Options
from lossbook.tape._text import Text, blocks
from lossbook.tape._totals import without_totals
from lossbook.tape._workbook import sheet_names, store_sheet

_FORMAT = 2  # raise this when a file would be stored differently
UNREAD = (".zip", ".7z", ".rar", ".bz2", ".xz", ".zst", ".sas7bdat", ".feather", ".orc", ".avro")
_UNUSED_SECONDS = 100 * 86_400


@dataclass(frozen=True)
class Sheet:
    """A text file, a Parquet file, a worksheet or a database table."""

    name: str  # as messages and `source_file` give it
    stored: Path
    layout: Layout


def digest(path: Path) -> str:
    try:
        return file_digest(path)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None


def form_of(path: Path, name: str) -> str:
    start = next(blocks(path, name), b"")
    if name.lower().endswith(UNREAD):
        raise InputError(f"{name} cannot be read in this form. Unpack it, or save it as CSV.")
    if start.startswith(b"PAR1"):
        return "parquet"
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return "workbook"
    if start[8:12] == b"DUCK":
        return "database"
    if b"<" in start[:40] and (text := next(iter(Text(path, name))).lstrip()).startswith("<"):
        if _auth099.ROOT in text:
            return "auth.099"
        # A filing's other XML, Exhibit 103, has remarks on the fields and no loans.
        return "EX-102" if re.search(r"<(\w+:)?(assets|assetNumber)[\s>]", text) else "other XML"
    return "text"


def parts(path: Path, name: str) -> list[str | None]:
    """The sheets of a workbook or the tables of a database; `[None]` for any other file."""
    form = form_of(path, name)
    if form == "workbook":
        return list(sheet_names(path, name))
    if form == "database":
        with duckdb_file(path, name) as db:
            return list(relations(db))
    return [None]


def open_sheet(
    path: Path, name: str, part: str | None, sha256: str, options: Options, cache: Path
) -> Sheet:
    """The stored copy, which is made now unless the cache has it."""
    name = name if part is None else f"{name}[{part}]"
    _unchanged(path, name, sha256)

    def store(draft: Path) -> Layout:
        try:
            layout = _store(path, name, part, options, draft)
        finally:
            _unchanged(path, name, sha256)
        return without_totals(draft, layout, name, options.check_totals)

    return _kept(name, [sha256, part, asdict(options)], store, cache)


def derived(name: str, query: str, layout: Layout, cache: Path) -> Sheet:
    """A sheet made from stored ones. The query gives the layout's columns, `line` and `problem`."""

    def store(draft: Path) -> Layout:
        columns = "".join(f"c{at}, " for at in range(len(layout.names)))
        with connect(draft.parent / "spill") as db:
            rows = f"FROM ({query}) AS sheet({columns} line, problem)"
            db.execute(f"COPY ({rows}) TO ? (FORMAT parquet)", [str(draft)])
        return replace(layout, first_line=None)

    return _kept(name, [query, asdict(layout)], store, cache)


def keep_snapshot(rows: Path, layout: Layout, cache: Path) -> str:
    """Takes rows from a database into the cache, and gives the hash by which to find them."""
    sha256 = value_digest([digest(rows), layout.names])

    def store(draft: Path) -> Layout:
        rows.replace(draft)
        return layout

    _kept("", sha256, store, cache)
    return sha256


def open_snapshot(name: str, sha256: str, cache: Path) -> Sheet:
    def lost(_: Path) -> Layout:
        raise InputError(f"The snapshot of {name} is gone from the cache. Run again.")

    return _kept(name, sha256, lost, cache)


def _kept(name: str, recipe: object, store: Callable[[Path], Layout], cache: Path) -> Sheet:
    key = value_digest([_FORMAT, recipe])
    if cached := _cached(cache / f"{key}.json"):
        return Sheet(name, *cached)
    cache.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=cache) as folder:
        draft, entry = Path(folder, "rows.parquet"), Path(folder, "entry.json")
        layout = store(draft)
        # Named by its own hash, so that two runs at once cannot pair one's rows with the other's.
        stored = cache / f"{digest(draft)}.parquet"
        described = {"rows": stored.stem, "layout": asdict(layout)}
        entry.write_text(json.dumps([described, value_digest(described)]), encoding="utf-8")
        draft.replace(stored)
        entry.replace(cache / f"{key}.json")
    return Sheet(name, stored, layout)


def _cached(entry: Path) -> tuple[Path, Layout] | None:
    """None if the entry is absent, or has been altered."""
    try:
        described, seal = json.loads(entry.read_bytes())
        stored = entry.with_name(f"{described['rows']}.parquet")
        if seal != value_digest(described) or digest(stored) != stored.stem:
            return None
        for used in (entry, stored):
            if time.time() - used.stat().st_mtime > 86_400:
                os.utime(used)
    except (OSError, ValueError, TypeError, KeyError):
        return None
    return stored, Layout(**described["layout"])


def prune(cache: Path) -> None:
    """Removes copies that no run has used for months, such as those of restated files."""
    for entry in cache.glob("*"):
        try:
            if time.time() - entry.stat().st_mtime > _UNUSED_SECONDS:
                shutil.rmtree(entry) if entry.is_dir() else entry.unlink()
        except FileNotFoundError:  # another run got there first
            continue


def _unchanged(path: Path, name: str, sha256: str) -> None:
    if not path.exists() or digest(path) != sha256:
        raise InputError(
            f"{name} changed while it was being read. Wait until it is complete, then run again."
        )


def _store(path: Path, name: str, part: str | None, options: Options, target: Path) -> Layout:
    form = form_of(path, name)
    if form == "text":
        return store_delimited(path, name, options, target)
    if form == "auth.099":
        return _auth099.Auth099(name).store(path, target)
    if form in ("EX-102", "other XML"):
        return store_ex102(path, name, target)
    if form == "workbook":
        return store_sheet(path, part or "", name, options, target)
    if form == "database":
        copy_relation(path, name, part or "", target)
    else:
        shutil.copyfile(path, target)
    return describe(target, name)


def describe(parquet: Path, name: str) -> Layout:
    try:
        schema = pq.read_schema(parquet)
        if len(schema) > _limits.COLUMNS:
            raise InputError(f"{name} is over the limit of {_limits.COLUMNS:,} columns.")
        with connect() as db:
            types = db.sql(f"FROM {parquet_scan(parquet)}").types
    except (pa.ArrowException, duckdb.Error, OSError):
        raise InputError(f"{name} is not a whole Parquet file. Export it again.") from None
    zones = {each.name: each.type.tz for each in schema if getattr(each.type, "tz", None)}
    return Layout(schema.names, [str(each) for each in types], zones, first_line=1)
