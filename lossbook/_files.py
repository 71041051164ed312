"""Hashing, and writes that a crash cannot leave half done."""

import ctypes
import hashlib
import json
import os
import sys
import time
import uuid
from pathlib import Path
from typing import Any

_AT_FDCWD = -100
_EXCHANGE = 2  # RENAME_EXCHANGE on Linux, RENAME_SWAP on macOS
_digests: dict[tuple[object, ...], str] = {}


def file_state(path: Path) -> tuple[str, int, int, int, int]:
    """It changes whenever the file does. Its last item is when that was, in nanoseconds."""
    stat = path.stat()
    return str(path), stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns


def file_digest(path: Path) -> str:
    """The file's SHA-256, remembered for as long as the file is untouched."""
    key = file_state(path)
    if key in _digests:
        return _digests[key]
    # A file written just now could be written again within one tick of the file clock.
    settled = time.time_ns() - key[-1] > 2e9
    with path.open("rb") as file:
        found = hashlib.file_digest(file, "sha256").hexdigest()
    if settled:
        _digests[key] = found
    return found


def value_digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def to_json(value: Any) -> bytes:
    return (json.dumps(value, indent=2, ensure_ascii=False, allow_nan=False) + "\n").encode()


def flush(path: Path) -> None:
    """Force a file, or a folder's list of names, to disk."""
    if path.is_dir() and os.name == "nt":
        return
    descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def move_into_place(finished: Path, target: Path) -> None:
    """Rename a finished file or folder to its lasting name."""
    target.parent.mkdir(parents=True, exist_ok=True)
    for path in (*finished.rglob("*"), finished) if finished.is_dir() else (finished,):
        flush(path)
    finished.replace(target)
    flush(target.parent)


def write_atomically(target: Path, content: bytes) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        draft.write_bytes(content)
        move_into_place(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def replace_folder(finished: Path, target: Path) -> None:
    """Put a folder in another's place, so that no reader sees files from both.

    What stood at `target` ends up in the parent of `finished`, which the caller clears away.
    """
    if target.exists():
        for path in finished.iterdir():
            flush(path)
        if _exchange(finished, target):
            flush(target.parent)
            return
        # Without an atomic exchange the folder is absent for a moment, but never mixed.
        target.rename(finished.with_name(f"{finished.name}.old"))
    move_into_place(finished, target)


def _exchange(one: Path, other: Path) -> bool:
    if os.name == "nt":
        return False
    system = ctypes.CDLL(None)
    first, second = os.fsencode(one), os.fsencode(other)
    if sys.platform == "darwin":
        return bool(system.renamex_np(first, second, _EXCHANGE) == 0)
    if hasattr(system, "renameat2"):
        return bool(system.renameat2(_AT_FDCWD, first, _AT_FDCWD, second, _EXCHANGE) == 0)
    return False
