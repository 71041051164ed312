"""Any table in any file, kept as Parquet under the hash of the file's content."""

import hashlib
import json
import os
import shutil
import tempfile
import time
from dataclasses import asdict, dataclass
from pathlib import Path

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq

from lossbook._duck import connect, identifier, parquet_scan
from lossbook._files import file_digest, value_digest
from lossbook.errors import InputError
from lossbook.tape import _limits
from lossbook.tape._delimited import store_delimited
from lossbook.tape._ex102 import store_ex102
from lossbook.tape._grid import Layout, Options
from lossbook.tape._sql import Connection
from lossbook.tape._text import Text, blocks
from lossbook.tape._workbook import sheet_names, store_sheet

_FORMAT = 1  # raise this when a file would be stored differently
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


def _form(path: Path, name: str) -> str:
    start = next(blocks(path, name), b"")
    if path.suffix.lower() in (".zip", ".7z", ".bz2", ".xz", ".zst"):
        raise InputError(f"{name} is an archive, and only gzip is read. Unpack it.")
    if start.startswith(b"PAR1"):
        return "parquet"
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return "workbook"
    if start[8:12] == b"DUCK":
        return "database"
    if b"<" in start[:40] and next(iter(Text(path, name))).lstrip().startswith("<"):
        return "xml"
    return "text"


def parts(path: Path, name: str) -> list[str | None]:
    """The sheets of a workbook or the tables of a database; `[None]` for any other file."""
    form = _form(path, name)
    if form == "workbook":
        return list(sheet_names(path, name))
    if form == "database":
        with _database(path, name) as db:
            return list(_tables(db))
    return [None]


def open_sheet(
    path: Path, name: str, part: str | None, sha256: str, options: Options, cache: Path
) -> Sheet:
    """The stored copy, which is made now unless the cache has it."""
    name = name if part is None else f"{name}[{part}]"
    key = hashlib.sha256(json.dumps([_FORMAT, sha256, part, asdict(options)]).encode()).hexdigest()
    _unchanged(path, name, sha256)
    if cached := _cached(cache / f"{key}.json"):
        return Sheet(name, *cached)
    cache.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=cache) as folder:
        draft, entry = Path(folder, "rows.parquet"), Path(folder, "entry.json")
        try:
            layout = _store(path, name, part, options, draft)
        finally:
            _unchanged(path, name, sha256)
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
    form = _form(path, name)
    if form == "text":
        return store_delimited(path, name, options, target)
    if form == "xml":
        return store_ex102(path, name, target)
    if form == "workbook":
        return store_sheet(path, part or "", name, options, target)
    if form == "database":
        with _database(path, name) as db:
            db.execute(
                f"COPY (FROM {_tables(db)[part or '']}) TO ? (FORMAT parquet)", [str(target)]
            )
    else:
        shutil.copyfile(path, target)
    return _describe(target, name)


def _describe(parquet: Path, name: str) -> Layout:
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


def _database(path: Path, name: str) -> Connection:
    try:
        if path.with_name(path.name + ".wal").exists():
            raise InputError(f"{name} has unsaved changes. Close the program that writes to it.")
        return duckdb.connect(path, read_only=True, config={"autoinstall_known_extensions": False})
    except duckdb.Error as error:
        raise InputError(f"{name} cannot be opened: {error}") from None


def _tables(db: Connection) -> dict[str, str]:
    """Base tables only: a view may read other files, which the file's hash would not cover."""
    found = db.execute("SELECT schema_name, table_name FROM duckdb_tables() ORDER BY ALL")
    return {
        table
        if schema == "main"
        else f"{schema}.{table}": f"{identifier(schema)}.{identifier(table)}"
        for schema, table in found.fetchall()
    }
