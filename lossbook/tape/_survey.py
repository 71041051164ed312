"""For `init`: the files of a tape with no config, and the table that each kind of file holds."""

import os
import re
from collections import defaultdict
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from pathlib import Path

from lossbook.errors import InputError
from lossbook.tape import _guesses
from lossbook.tape._files import RawFile, TapeFiles
from lossbook.tape._formats import Format, public_format
from lossbook.tape._grid import is_data
from lossbook.tape._matching import Match, match
from lossbook.tape._sample import Values, rows_for_each, sample
from lossbook.tape._schema import LOANS, MONTH, OUTCOMES, PERFORMANCE, TABLES, Field, fold
from lossbook.tape._settings import TableSettings, TapeSettings
from lossbook.tape._sheets import Sheet
from lossbook.tape._sql import Connection

# The fields that a file may hold in each of its roles.
ROLES = {
    "flat": (*PERFORMANCE, *LOANS[1:]),
    "performance": PERFORMANCE,
    "list": (replace(LOANS[0], required=False), *LOANS[1:], *OUTCOMES),
    "loans": LOANS,
    "cashflows": TABLES["cashflows"],
}
TABLE_OF = {"flat": "performance", "list": "loans"}


@dataclass(eq=False)
class Source:
    """Files with one header."""

    files: list[RawFile] = field(default_factory=list)
    sheets: list[Sheet] = field(default_factory=list)
    role: str | None = None
    columns: list[Values] = field(default_factory=list)
    found: dict[Field, Match] = field(default_factory=dict)
    month_from: str | None = None  # where the month stands, if in no column

    @property
    def headless(self) -> bool:
        return self.sheets[0].layout.names[0] == "column_1"

    @property
    def format(self) -> Format | None:
        return public_format(self.sheets[:1])

    @property
    def table(self) -> str | None:
        return TABLE_OF.get(self.role or "", self.role)

    def patterns(self, everything: list[str]) -> list[str]:
        """Patterns where they fit no other file, so that next month's file is read too."""
        paths = sorted({file.path for file in self.files})
        start = os.path.commonprefix(paths).rstrip("0123456789-")  # noqa: RUF071
        common = [f"{start}*{Path(paths[0]).suffix}"] if len(paths) > 1 and start else paths
        dated = sorted({re.sub(r"\d[-\d_]*\d", "*", path) for path in paths})
        for patterns in (dated, common) if len(dated) == 1 else (common, dated):
            met = [path for path in everything if any(fnmatchcase(path, p) for p in patterns)]
            if sorted(set(met)) == paths:
                return patterns
        return paths


def survey(db: Connection, tape: Path, cache: Path) -> tuple[list[Source], list[str]]:
    """Every source, with a role if one was found for it, and the files that cannot be read."""
    files = TapeFiles(tape, TapeSettings(), cache)
    sources, broken = _grouped(files)
    for source in sources:
        if source.format or source.files[0].table == "macro":
            source.role = source.files[0].table
    readings = [
        (_fit(db, reading), source, reading)
        for source in sources
        if not source.role
        for reading in _readings(db, files, source)
    ]
    readings.sort(key=lambda each: -each[0])
    for fit, source, reading in readings:
        # A second file of one kind is no reason to take it for another.
        best = max(other for other, same, _ in readings if same is source)
        if 0 < fit == best and source in sources and all(s.role != reading.role for s in sources):
            sources[sources.index(source)] = reading
    _settle_shape(sources)
    return _joined(sources), broken


def _grouped(files: TapeFiles) -> tuple[list[Source], list[str]]:
    bare = TapeFiles(files.tape, TapeSettings(performance=TableSettings(header=False)), files.cache)
    groups: dict[tuple[object, ...], Source] = defaultdict(Source)
    broken, found = [], files.find(strict=False)
    for file in found:
        try:
            file = files.described(file)
            sheet = files.sheet(file)
            # A column for each month has dates for headers, but still names its first.
            names = sheet.layout.names
            if is_data(names) and re.search(r"\d", names[0]):
                sheet = bare.sheet(file._replace(table=None))
        except InputError:
            broken += [] if file.table else [file.name]
            continue
        if len(found) == 1 and files.fit(names, str(file.table)) < 1:
            file = file._replace(table=None)  # a lone file is only assumed to be monthly
        group = groups[(file.table,) if file.table else (None, *map(fold, sheet.layout.names))]
        group.files.append(file)
        group.sheets.append(sheet)
    return list(groups.values()), broken


def _readings(db: Connection, files: TapeFiles, source: Source) -> list[Source]:
    """The source in each role that it could have."""
    columns = sample(db, source.sheets)
    readings = [
        replace(source, role=role, columns=columns, found=match(columns, ROLES[role]))
        for role in ("performance", "loans", "cashflows")
    ]
    month = readings[0].found.get(MONTH)
    if not source.headless and (month is None or month.score < _guesses.VAGUE - 0.05):
        as_monthly = (files.sheets(file._replace(table="performance")) for file in source.files)
        sheets = [sheet for each in as_monthly for sheet in each]
        if sheets[0] != source.sheets[0]:
            columns = sample(db, sheets)
            where = "headers" if len(sheets) > len(source.sheets) else "names"
            found = match(columns, PERFORMANCE)
            readings[0] = Source(source.files, sheets, "performance", columns, found, where)
    return readings


def _fit(db: Connection, source: Source) -> float:
    """How well the columns and the rows suit the role: about 1 at best, and 0 if not at all."""
    table, found = str(source.role), source.found
    # A list's loans need no IDs, so its other columns alone must show what it is.
    required = [each for each in TABLES[table][table == "loans" :] if each.required]
    named = source.files[0].table == table
    scores = [found[each].score for each in required if each in found]
    if len(scores) < len(required) and sum(scores) < len(required) / 2 and not named:
        return 0
    fit = sum(scores) / len(required) + named + 0.1 * _guesses.suggests(source.files[0].name, table)
    ids, month = found.get(LOANS[0]), found.get(MONTH)
    if table == "loans" and ids and ids.score < _guesses.WILD and fit > _guesses.VAGUE:
        ids = None
    repeated = bool(ids and rows_for_each(db, source.sheets, ids.at) > 1.5)
    if table == "loans":
        return fit * (0.3 if repeated else 1)
    if table == "cashflows":  # which cannot be told by values alone
        return fit * (fit > 0.5)
    if ids and month and not named and rows_for_each(db, source.sheets, ids.at, month.at) > 1.1:
        return fit / 4
    return fit + 0.1 * repeated if repeated or named else fit / 2 * (fit > 0.6)


def _settle_shape(sources: list[Source]) -> None:
    """With only one of the two tables, its rows must hold what the other would."""
    tables = {source.table: source for source in sources if source.role}
    if ("loans" in tables) != ("performance" in tables):
        source = tables.get("loans") or tables["performance"]
        source.role = "list" if source.role == "loans" else "flat"
        source.found = match(source.columns, ROLES[source.role])


def _joined(sources: list[Source]) -> list[Source]:
    """Files that gained or lost other columns over the years belong with the rest."""
    for source in [each for each in sources if each.found and not each.headless]:
        needed = {fold(one.values.header) for each, one in source.found.items() if each.required}
        needed -= {"month"} if source.month_from else set()
        for other in [each for each in sources if not each.role]:
            if len(needed) > 1 and needed <= {*map(fold, other.sheets[0].layout.names)}:
                source.files += other.files
                sources.remove(other)
    return sources
