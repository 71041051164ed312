"""Text as people save it: compressed, with a byte-order mark, in UTF-16 or in cp1252."""

import codecs
import gzip
import re
import zlib
from collections.abc import Iterator
from pathlib import Path

from lossbook.errors import InputError
from lossbook.tape import _limits

_BLOCK = 1 << 19
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_STRAY_BYTES = re.compile("[\udc80-\udcff]+")
_XML_CODE_PAGE = re.compile(rb"""(?i)<\?xml[^>]*encoding=["'](?!utf|us-ascii)([\w-]+)""")
_NOT_ASCII = re.compile(r"[^\x00-\x7f]+")


class NoTable(InputError):
    """A file is empty, or is something other than data."""


def blocks(path: Path, name: str) -> Iterator[bytes]:
    """The file's bytes, unpacked if it is gzip."""
    try:
        with path.open("rb") as file:
            packed = file.read(2) == b"\x1f\x8b"
            file.seek(0)
            stream = gzip.GzipFile(fileobj=file) if packed else file
            while block := stream.read(_BLOCK):
                yield block
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{name} is damaged or cut short ({error}). Export it again.") from None
    except OSError as error:
        raise InputError(f"{name} cannot be read: {error.strerror}.") from None


class Text:
    """A file's text in pieces. Once it is read through, `notes` says what was assumed."""

    def __init__(self, path: Path, name: str, encoding: str | None = None) -> None:
        self.path, self.name, self.encoding = path, name, encoding
        self.notes: list[str] = []
        self.plain = True  # the bytes on disk are this text in UTF-8

    def __iter__(self) -> Iterator[str]:
        decoder, size = None, 0
        try:
            for block in blocks(self.path, self.name):
                decoder = decoder or self._decoder(block)
                size += len(block)
                yield self._mend(decoder.decode(block))
            if decoder:
                yield self._mend(decoder.decode(b"", final=True))
        except (UnicodeError, LookupError) as error:
            raise InputError(f"{self.name} cannot be decoded: {error}. Save it as UTF-8.") from None
        self.plain = self.plain and size == self.path.stat().st_size

    def _decoder(self, start: bytes) -> codecs.IncrementalDecoder:
        encoding = next((name for mark, name in _MARKS if start.startswith(mark)), self.encoding)
        head = start[:200]
        if encoding is None and (declared := _XML_CODE_PAGE.match(head)):
            encoding = declared[1].decode()
        if encoding is None and head.count(0) > len(head) / 3:
            encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
        self.plain = encoding is None
        lenient = encoding in (None, "utf-8-sig")
        return codecs.getincrementaldecoder(encoding or "utf-8")(
            "surrogateescape" if lenient else "strict"
        )

    def _mend(self, text: str) -> str:
        if "\0" in text:
            raise NoTable(f"{self.name} is not text: it holds NUL bytes. Export it again.")
        return (
            _NOT_ASCII.sub(self._cp1252, text)
            if not text.isascii() and _STRAY_BYTES.search(text)
            else text
        )

    def _cp1252(self, found: re.Match[str]) -> str:
        if not _STRAY_BYTES.search(found[0]):
            return found[0]
        text = found[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace")
        # Western words have an accent here and there. A run of them is another alphabet.
        if "\ufffd" in text or len(text) > 3:
            raise InputError(
                f"{self.name} is in neither UTF-8 nor cp1252. Save it as UTF-8 or, for a tape,"
                ' name its encoding under [tape]: encoding = "cp1251", say.'
            )
        self.plain = False
        self.notes = ["Text that is not UTF-8 was read as cp1252 (Western European)."]
        return text


def read_text(path: Path | str) -> str:
    """The whole of a small text file, with `\\n` for every line end."""
    text = ""
    for piece in Text(Path(path), str(path)):
        text += piece
        if len(text) > _limits.TEXT_FILE_BYTES:
            raise InputError(f"{path} is over the limit of {_limits.TEXT_FILE_BYTES:,} characters.")
    return re.sub(r"\r\n?", "\n", text)
