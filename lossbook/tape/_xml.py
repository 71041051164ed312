"""XML of loans, streamed into rows."""

from collections.abc import Iterator
from pathlib import Path
from xml.parsers import expat

from lossbook.errors import InputError
from lossbook.tape import _limits
from lossbook.tape._grid import Layout, Row, store_rows
from lossbook.tape._text import Text


class Records:
    """A subclass fills `cells` as elements end, and calls `finish` after each record.

    A file may be one line, so a row's line is its number among the records.
    """

    fields: list[str]

    def __init__(self, name: str) -> None:
        self.name = name
        self.depth = self.count = 0
        self.text: list[str] = []
        self.cells = [""] * len(self.fields)
        self.rows: list[Row] = []

    def store(self, path: Path, target: Path) -> Layout:
        store_rows(self._read(path), len(self.fields), target)
        return Layout(list(self.fields))

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        raise NotImplementedError

    def end(self, tag: str) -> None:
        raise NotImplementedError

    def finish(self) -> None:
        self.count += 1
        self.rows.append((self.count, self.cells))
        self.cells = [""] * len(self.fields)

    def too_deep(self) -> InputError:
        return InputError(f"{self.name} nests elements over {_limits.XML_DEPTH} deep.")

    def _doctype(self, *_: object) -> None:
        # Entities can only be declared in a DOCTYPE, so this disables them all.
        raise InputError(f"{self.name} has a DOCTYPE, which loan files never have. Remove it.")

    def _read(self, path: Path) -> Iterator[Row]:
        parser = expat.ParserCreate(namespace_separator=" ")
        parser.buffer_text = True
        parser.StartDoctypeDeclHandler = self._doctype
        parser.StartElementHandler = self.start
        parser.EndElementHandler = self.end
        parser.CharacterDataHandler = self.text.append
        unfinished = 0
        try:
            for at, piece in enumerate(Text(path, self.name)):
                parser.Parse(piece if at else piece.lstrip(), False)
                unfinished = 0 if self.rows else unfinished + len(piece)
                if unfinished > 2 * _limits.LINE_BYTES:
                    raise InputError(
                        f"{self.name}: record {self.count + 1:,} is over the limit of"
                        f" {_limits.LINE_BYTES:,} characters."
                    )
                yield from self.rows
                self.rows.clear()
            parser.Parse("", True)
        except expat.ExpatError as error:
            raise InputError(
                f"{self.name} is not well-formed XML after record {self.count:,}: {error}."
                " Download it again."
            ) from None
        yield from self.rows
