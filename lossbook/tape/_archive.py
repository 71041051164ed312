"""Zip archives, measured before they are unpacked."""

import shutil
import tempfile
import zipfile
import zlib
from lzma import LZMAError
from pathlib import Path

from lossbook.errors import InputError
from lossbook.tape import _limits

_FAULTS = (zipfile.BadZipFile, zlib.error, LZMAError, EOFError, OSError, RuntimeError, ValueError)
_SMALL_BYTES = 50_000_000  # below this, any degree of compression is harmless


def unpack(path: Path, name: str, folder: Path) -> dict[str, Path]:
    """Each member by its name. Its copy in `folder` is numbered, so no name becomes a path."""
    try:
        with zipfile.ZipFile(path) as archive:
            members = [member for member in archive.infolist() if not member.is_dir()]
            _measure(members, path, name)
            copies: dict[str, Path] = {}
            for number, member in enumerate(members):
                steps = member.filename.replace("\\", "/").split("/")
                label = "/".join(step for step in steps if step not in ("", ".", ".."))
                if label in copies:
                    raise InputError(f"{name} holds two files called {label}. Keep only one.")
                copies[label] = folder / str(number)
                _copy(archive, member, copies[label])
    except InputError:
        raise
    except _FAULTS as error:
        raise InputError(
            f"{name} cannot be unpacked ({error}). Zip it again, with no password."
        ) from None
    return copies


def _measure(members: list[zipfile.ZipInfo], path: Path, name: str) -> None:
    """The stated sizes can be trusted, since no member is read past its own."""
    size = sum(member.file_size for member in members)
    most = min(_limits.SOURCE_BYTES, max(_SMALL_BYTES, _limits.ZIP_RATIO * path.stat().st_size))
    if size > most:
        raise InputError(
            f"{name} unpacks to {size:,} bytes, over the limit of {_limits.SOURCE_BYTES:,} or"
            f" {_limits.ZIP_RATIO} times its own size. If it is sound, unpack it yourself."
        )
    if len(members) > _limits.ZIP_FILES:
        raise InputError(f"{name} is over the limit of {_limits.ZIP_FILES:,} files. Unpack it.")


def _copy(archive: zipfile.ZipFile, member: zipfile.ZipInfo, target: Path) -> None:
    if target.exists() and _checksum(target) == member.CRC:
        return
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=target.parent) as folder:
        with archive.open(member) as source, Path(folder, "draft").open("wb") as draft:
            shutil.copyfileobj(source, draft, 1 << 20)
        Path(folder, "draft").replace(target)


def _checksum(path: Path) -> int:
    checksum = 0
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            checksum = zlib.crc32(block, checksum)
    return checksum
