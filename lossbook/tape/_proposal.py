"""A first config for a tape. Names suggest the mapping, and each guess is tried on the values."""

import json
import re
import tempfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from pathlib import Path

from lossbook._duck import connect
from lossbook.errors import InputError
from lossbook.tape import _guesses
from lossbook.tape._files import RawFile, TapeFiles, is_published_series
from lossbook.tape._formats import public_format
from lossbook.tape._grid import is_data
from lossbook.tape._mapping import Request
from lossbook.tape._parse import parse
from lossbook.tape._schema import LOANS, PERFORMANCE, TABLES, Field, snake
from lossbook.tape._settings import Column, TableSettings, TapeSettings
from lossbook.tape._sheets import Sheet, digest
from lossbook.tape._sql import Connection

UNSURE = "UNSURE:"
_MOST_CODES = 40
_OPENING = """\
# Settings for lossbook, proposed by `lossbook init`. Doubts are marked in capitals.
# Every setting is optional; docs/tape.md explains those below.

[tape]
# date_order = "dmy"    # or "mdy": how to read 01/02/2024, if the dates leave it open
# decimal = "."         # or ",": how to read 1,234, if the numbers leave it open
# no_value = ["-999"]   # your own markers of a missing value
"""
_CLOSING = """
[quality]
# tolerance = 0.001     # quarantine up to this share of bad rows, and go on

[assumptions]
# lgd = 0.6             # needed only if the tape has no cash flows to measure it from
"""


@dataclass
class _Source:
    """Files with one header."""

    files: list[RawFile]
    sheets: list[Sheet]

    @property
    def headers(self) -> list[str]:
        return self.sheets[0].layout.names


def propose(tape: Path) -> str:
    with tempfile.TemporaryDirectory() as folder, connect(Path(folder, "spill")) as db:
        sources, unused = _sources(tape, Path(folder))
        if not sources and not unused:
            raise InputError(f"{tape} holds no CSV, Parquet, Excel, XML or DuckDB file.")
        lines = [_OPENING.rstrip()]
        if unused:
            lines += [f"# {UNSURE} these files seem to be no part of the tape."]
            lines += [f"ignore = {_toml(sorted(unused))}"]
        if "performance" not in sources:
            lines += ["", f"# {UNSURE} no file seems to have a row for each loan and month."]
            lines += ["# [tape.performance]", '# files = ["history/*.csv"]']
        elif known := public_format(sources["performance"].sheets):
            lines += ["", f"# The files are {known.title}, which needs no mapping."]
            del sources["performance"]
        others = [file.path for source in sources.values() for file in source.files] + unused
        for table, source in sources.items():
            lines += ["", *_files(table, source, others)]
            if table != "macro":
                flat = table == "performance" and "loans" not in sources
                lines += _columns(db, table, source, flat)
    return "\n".join(lines) + "\n" + _CLOSING


def _toml(value: object) -> str:
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _comment(text: str) -> str:
    return "# " + "".join(c if c.isprintable() else " " for c in text)


def _sources(tape: Path, cache: Path) -> tuple[dict[str, _Source], list[str]]:
    files = TapeFiles(tape, TapeSettings(), cache)
    bare = TapeFiles(tape, TapeSettings(performance=TableSettings(header=False)), cache)
    groups: dict[tuple[object, ...], _Source] = defaultdict(lambda: _Source([], []))
    found = files.find(strict=False)
    for file in found:
        file = file._replace(sha256=digest(files.root / file.path))
        try:
            sheet = files.sheet(file)
        except InputError:
            if file.table:
                raise
            continue
        if is_data(sheet.layout.names):
            sheet = bare.sheet(file._replace(table=None))
        group = groups[(file.table,) if file.table else (None, *map(snake, sheet.layout.names))]
        group.files.append(file)
        group.sheets.append(sheet)
    chosen = {str(key[0]): group for key, group in groups.items() if key[0]}
    rest = [g for key, g in groups.items() if not key[0]]
    rest = [group for group in rest if not is_published_series(group.sheets[0].layout)]
    fits = [
        (_guesses.table_fit(group.files[0].name, group.headers, table), table, at)
        for at, group in enumerate(rest)
        for table in ("loans", "performance", "cashflows")
    ]
    # Monthly rows with the loan's terms fit both tables, and are the performance table.
    for fit, table, at in sorted(
        fits, key=lambda f: -f[0] - (f[1] == "performance") * (f[0] > 0.75)
    ):
        if fit > 0.5 and table not in chosen and not any(rest[at] is g for g in chosen.values()):
            chosen[table] = rest[at]
    for group in rest:  # nothing can be told from a file with no header, but its size
        if group.headers[0] == "column_1" and not any(group is g for g in chosen.values()):
            free = [table for table in ("performance", "loans") if table not in chosen]
            largest = max(rest, key=lambda g: sum(s.stored.stat().st_size for s in g.sheets))
            chosen |= {
                table: group for table in free if (table == "performance") == (group is largest)
            }
    used = {file.path for group in chosen.values() for file in group.files}
    ordered = {table: chosen[table] for table in TABLES if table in chosen}
    return ordered, sorted({file.path for file in found} - used)


def _files(table: str, source: _Source, everything: list[str]) -> Iterator[str]:
    yield f"[tape.{table}]"
    paths = sorted({file.path for file in source.files})
    if source.files[0].table:
        yield _comment(f"Found with no setting: {', '.join(paths[:3])}{', ...' * (len(paths) > 3)}")
    else:
        # A pattern, so that next month's file is read too.
        patterns = sorted({re.sub(r"\d[-\d_]*\d", "*", path) for path in paths})
        strays = [
            p for p in everything if p not in paths and any(fnmatchcase(p, q) for q in patterns)
        ]
        yield f"files = {_toml(paths if strays or '[' in ''.join(paths) else patterns)}"
        if len(parts := {file.part for file in source.files}) == 1 and None not in parts:
            yield f"sheet = {_toml(source.files[0].part)}"
    if source.headers[0] == "column_1":
        yield "header = false"
    if table == "macro":
        yield "# publication_lag = 2   # months before a value is known; or { series = months }"


@dataclass
class _Trial:
    rows: int = 0
    bad: int = 0
    example: str = ""
    refusal: str = ""
    values: Sequence[object] = ()  # the commonest
    notes: Sequence[str] = ()


def _try(
    db: Connection, sheets: Sequence[Sheet], table: str, target: Field, column: Column
) -> _Trial:
    request = Request([replace(target, required=False)], {target.name: column}, table, extras=False)
    try:
        parsed = parse(db, sheets, request, TapeSettings())
    except InputError as error:
        return _Trial(refusal=str(error).partition(f"column {target.name}: ")[2] or str(error))
    [(rows, bad, example)] = db.execute(
        f"SELECT count(*), count(problem), min(problem) FROM {parsed.view}"
    ).fetchall()
    values = db.execute(
        f"SELECT #1 AS v FROM {parsed.view} WHERE v NOT NULL GROUP BY v"
        f" ORDER BY count(*) DESC, v LIMIT {_MOST_CODES + 1}"
    ).fetchall()
    notes = [
        note.rpartition(f", {target.name} was ")[2] for note in parsed.notes if " was read" in note
    ]
    return _Trial(rows, bad, example, "", [value for (value,) in values], notes)


def _columns(db: Connection, table: str, source: _Source, flat: bool) -> Iterator[str]:
    headers, headless = source.headers, source.headers[0] == "column_1"
    owners = dict.fromkeys(LOANS[1:] if flat else (), "loans") | dict.fromkeys(TABLES[table], table)
    lines: dict[Field, list[str]] = {}
    used: set[int] = set()
    ranked = _guesses.candidates(headers, list(owners))
    for score, target, at in ranked:
        if target not in lines and at not in used:
            rivals = [
                headers[a] for s, f, a in ranked if f is target and a != at and s >= score - 0.05
            ]
            if mapped := _mapping(db, source, owners[target], target, at, score, rivals):
                lines[target] = mapped
                used.add(at)
    for owner in dict.fromkeys(owners.values()):
        yield ""
        yield f"[tape.{owner}.columns]"
        for target in (each for each, of in owners.items() if of == owner):
            blank = f"# {target.name} = {'1' if headless else _toml('')}"
            if target in lines:
                yield from lines[target]
            elif target.required or target is PERFORMANCE[3]:
                yield f"{blank}   # {UNSURE} no column was found. {target.description}"
            else:
                yield f"{blank}   # {target.description}"
    for at, header in enumerate(headers):
        if at not in used and header:
            sample = _try(db, source.sheets[:1], table, Field("value", "id"), Column(column=at + 1))
            name = f"Column {at + 1}" if headless else f"Kept as {snake(header)}"
            yield _comment(f"{name}: {', '.join(str(value)[:30] for value in sample.values[:3])}")


def _mapping(
    db: Connection,
    source: _Source,
    table: str,
    target: Field,
    at: int,
    score: float,
    rivals: list[str],
) -> list[str]:
    """The lines that map this column to the field; none if its values show that it is not."""
    header = source.headers[at]
    keys: dict[str, object] = {"column": header}
    if target.kind == "money" and re.search("pence|cents", header.lower()):
        keys["scale"] = 0.01
    elif target.name == "term_months" and re.search("year|yrs", header.lower()):
        keys["scale"] = 12
    elif target.kind == "rate" and re.search(r"_(bps?|basis_points)$", snake(header)):
        keys["unit"] = "basis_points"
    as_read = replace(target, kind="text", default=None) if target.kind == "code" else target
    trial = _try(db, source.sheets, table, as_read, Column.model_validate(keys))
    unfit = trial.bad > trial.rows / 2 or (
        target.kind == "code" and len(trial.values) > _MOST_CODES
    )
    if unfit and score < _guesses.EXACT:
        return []
    doubts = [f"is this {target.name}? {target.description}"] if score < _guesses.USUAL else []
    doubts += [f"{rival} could also be {target.name}." for rival in rivals[:1] if score < 1]
    doubts += [trial.refusal] if trial.refusal else []
    doubts += [f"{trial.bad:,} rows are bad, such as: {trial.example}."] if trial.bad else []
    if (
        target.name == "term_months"
        and trial.values
        and max(map(float, map(str, trial.values))) < 11
    ):
        doubts.append("if the term is in years, add scale = 12.")
    if "read as a percentage." in trial.notes:
        keys["unit"] = "percent"
    value = ", ".join(f"{key} = {_toml(given)}" for key, given in keys.items())
    line = f"{target.name} = " + (_toml(header) if len(keys) == 1 else f"{{ {value} }}")
    lines = [line]
    if target.kind == "code" and (codes := list(_codes(target, trial.values))):
        lines = [f"{target.name}.column = {_toml(header)}", *codes]
    remark = f"{UNSURE} {' '.join(doubts)}" if doubts else " ".join(trial.notes[:1])
    lines[0] += f"   {_comment(remark)}" if remark else ""
    # A wild guess at an optional column would pass the gate unnoticed, so it starts switched off.
    off = score < _guesses.VAGUE and not target.required and target.kind != "code"
    return [f"# {line}" for line in lines] if off else lines


def _codes(target: Field, values: Sequence[object]) -> Iterator[str]:
    for text in sorted(map(str, values)):
        code, sure = _guesses.code_for(text, target)
        line = f"{target.name}.codes.{_toml(text)} = {_toml(code or '')}"
        if code is None:
            yield f"# {line}   # {UNSURE} choose from {', '.join(target.codes)}."
        elif not sure:
            yield f"{line}   # {UNSURE} a guess from the letters."
        elif snake(text) != code:
            yield line
