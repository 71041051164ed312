"""A first config for a tape, as commented TOML."""

import json
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path

from lossbook._duck import connect
from lossbook.errors import InputError
from lossbook.tape import _guesses
from lossbook.tape._matching import BY_VALUES, MOST_CODES, Match, known_at_origination
from lossbook.tape._sample import Values, spellings
from lossbook.tape._schema import ENDINGS, PERFORMANCE, Field, snake
from lossbook.tape._sql import Connection
from lossbook.tape._survey import ROLES, Source, survey

UNSURE = "UNSURE:"
_OPENING = """\
# Settings for lossbook, proposed by `lossbook init`. Doubts are marked in capitals.
# Every setting is optional; docs/tape.md explains those below.
{shape}

[tape]
# date_order = "dmy"    # or "mdy": how to read 01/02/2024, if the dates leave it open
# decimal = "."         # or ",": how to read 1,234, if the numbers leave it open
# no_value = ["-999"]   # your own markers of a missing value
# apr_is = "effective"  # if the rate compounds, as a UK or EU APR does"""
_CLOSING = """
[quality]
# tolerance = 0.001     # quarantine up to this share of bad rows, and go on

[assumptions]
# lgd = 0.6             # needed only if the tape has no cash flows to measure it from
"""
_SHAPES = {
    "list": "one row for each loan, from which the months are rebuilt",
    "flat": "a row for each loan and date, with the loan's terms on every row",
    "performance": "a table of loans, and a row for each loan and date",
    "names": "a file or sheet for each month, which is in its name",
    "headers": "a column for each month",
}


def propose(tape: Path) -> tuple[str, str]:
    """The tape's shape in a sentence, and the config's text."""
    with tempfile.TemporaryDirectory() as folder, connect(Path(folder, "spill")) as db:
        sources, broken = survey(db, tape, Path(folder))
        if not sources and not broken:
            raise InputError(f"{tape} holds no CSV, Parquet, Excel, XML, zip or DuckDB file.")
        shape = _shape(sources)
        lines = [_OPENING.format(shape=_comment(shape)), *_unused(sources, broken)]
        paths = [file.path for source in sources for file in source.files]
        for table in ("loans", "performance", "cashflows", "macro"):
            for source in (each for each in sources if each.table == table and not each.format):
                lines += ["", *_files(source, paths), *_columns(db, source)]
    return shape, "\n".join(lines) + "\n" + _CLOSING


def _shape(sources: list[Source]) -> str:
    for source in sources:
        if source.format:
            return f"The tape is {source.format.title}, which needs no mapping."
    for source in sources:
        if source.role in _SHAPES:
            return f"The tape has {_SHAPES[source.month_from or str(source.role)]}."
    return f"{UNSURE} no file seems to hold loans. Name them with files under [tape.performance]."


def _toml(value: object) -> str:
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _comment(text: str) -> str:
    return "# " + "".join(c if c.isprintable() else " " for c in text)


def _unused(sources: list[Source], broken: list[str]) -> Iterator[str]:
    """What may be data is never ignored unasked, so the check goes on naming it."""
    alike = [*broken]
    unlike: list[str] = []
    for source in (each for each in sources if not each.role):
        name, headers = source.files[0].name, source.sheets[0].layout.names
        fits = (_guesses.table_fit(name, headers, t) for t in ("loans", "performance", "cashflows"))
        (alike if max(fits) > 0.6 else unlike).extend(file.name for file in source.files)
    if unlike:
        yield f"ignore = {_toml(sorted(unlike))}   # {UNSURE} these seem no part of the tape."
    if alike:
        names = ", ".join(sorted(alike))
        yield "# " + _comment(f"{UNSURE} not read: {names}. Give each to a table, or ignore it.")


def _files(source: Source, everything: list[str]) -> Iterator[str]:
    yield f"[tape.{source.table}]"
    paths = sorted({file.path for file in source.files})
    if all(file.table == source.table for file in source.files) and not source.headless:
        yield _comment(f"Found with no setting: {', '.join(paths[:3])}{', ...' * (len(paths) > 3)}")
    elif len(parts := {file.part for file in source.files}) == 1:
        yield f"files = {_toml(source.patterns(everything))}"
        yield from (f"sheet = {_toml(part)}" for part in parts if part)
    else:
        yield _comment(f"Every sheet of {', '.join(paths[:3])} with the columns below is read.")
    if source.headless:
        yield "header = false"
    if source.role == "macro":
        yield "# publication_lag = 2   # months before a value is known; or { series = months }"


def _columns(db: Connection, source: Source) -> Iterator[str]:
    if source.role == "macro":
        return
    fields = ROLES[str(source.role)]
    tables = {str(source.table): list(fields)}
    if source.role == "flat":
        tables = {"loans": list(fields[len(PERFORMANCE) :]), "performance": list(PERFORMANCE)}
    undated = source.role == "list" and source.found.keys().isdisjoint(ENDINGS)
    for table, own in tables.items():
        yield from ("", f"[tape.{table}.columns]")
        for target in own:
            blank = f"# {target.name} = {'1' if source.headless else _toml('')}"
            if target.name == "month" and source.month_from:
                yield f"# The month is taken from the {source.month_from}."
            elif target in source.found:
                yield from _mapping(db, source, target, source.found[target])
            elif target.required or target.name == "status" or (undated and target is ENDINGS[0]):
                yield f"{blank}   # {UNSURE} no column was found. {target.description}"
            else:
                yield f"{blank}   # {target.description}"
    yield from _the_rest(source, {each.name for each in fields})


def _the_rest(source: Source, taken: set[str]) -> Iterator[str]:
    used = set() if source.headless else {one.at for one in source.found.values()}
    rest = [(at, each) for at, each in enumerate(source.columns) if at not in used and each.filled]
    if source.role == "list" and rest:
        yield "# Other columns are read only if mapped. Map none that changed after origination."
    for at, values in rest:
        name = "_".join(_guesses.words(values.header).split())
        if source.headless:
            yield _comment(f"Column {at + 1}: {_examples(values)}")
        elif source.role != "list":
            yield _comment(f"Kept as {snake(values.header)}: {_examples(values)}")
        elif name.isascii() and name.isidentifier() and name not in taken:
            taken.add(name)
            off = "" if known_at_origination(values, source.found) else "# "
            yield f"{off}{name} = {_toml(values.header)}   {_comment(_examples(values))}"


def _examples(values: Values) -> str:
    counts = values.given.value_counts().sort_index().sort_values(ascending=False, kind="stable")
    return ", ".join(text[:30] for text in counts.index[:3])


def _mapping(db: Connection, source: Source, target: Field, one: Match) -> list[str]:
    keys = {"column": one.at + 1 if source.headless else one.values.header} | _unit(target, one)
    value = ", ".join(f"{key} = {_toml(given)}" for key, given in keys.items())
    lines = [f"{target.name} = " + (_toml(keys["column"]) if len(keys) == 1 else f"{{ {value} }}")]
    if target.kind == "code" and one.values.distinct <= MOST_CODES:
        codes = list(_codes(target, spellings(db, source.sheets, one.at)[: 2 * MOST_CODES]))
        lines = [f"{target.name}.column = {_toml(keys['column'])}", *codes] if codes else lines
    doubts = []
    if one.score <= BY_VALUES:
        doubts.append(f"a guess from its values ({_examples(one.values)}). {target.description}")
    elif one.score < _guesses.NEARLY and not one.borne_out:
        doubts.append(f"is this {target.name}? {target.description}")
    if one.rival and one.score < _guesses.EXACT:
        doubts.append(f"{one.rival} could also be {target.name}.")
    if target.name == "term_months" and "scale" not in keys and one.values.numbers.max() < 11:
        doubts.append("if the term is in years, add scale = 12.")
    if doubts:
        lines[0] += f"   {_comment(' '.join([UNSURE, *doubts]))}"
    # A wild guess at an optional column would pass the gate unnoticed, so it starts switched off.
    needed = target.required or target.kind == "code" or one.borne_out
    return lines if needed or one.score > _guesses.WILD else [f"# {line}" for line in lines]


def _unit(target: Field, one: Match) -> dict[str, object]:
    header = snake(one.values.header)
    if target.kind == "money" and re.search("pence|cents", header):
        return {"scale": 0.01}
    if target.name == "term_months" and re.search("year|yrs", header):
        return {"scale": 12}
    if target.kind == "rate" and re.search(r"_(bps?|basis_points)$", header):
        return {"unit": "basis_points"}
    if target.kind == "rate" and one.values.numbers.median() > 1:
        return {"unit": "percent"}
    return {}


def _codes(target: Field, texts: list[str]) -> Iterator[str]:
    for text in texts:
        code, sure = _guesses.code_for(text, target)
        line = f"{target.name}.codes.{_toml(text)} = {_toml(code or '')}"
        if code is None:
            yield f"# {line}   # {UNSURE} choose from {', '.join(target.codes)}."
        elif not sure:
            yield f"{line}   # {UNSURE} a guess from the letters."
        elif snake(text) != code:
            yield line
