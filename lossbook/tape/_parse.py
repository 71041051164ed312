"""A table's files as one typed view, in which every row says what is wrong with it."""

import datetime as dt
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace

import duckdb

from lossbook._duck import identifier
from lossbook.errors import ConfigError, InputError
from lossbook.tape._calendar import named_month
from lossbook.tape._columns import Context, Piece, read_dates, read_flag, read_id, read_words
from lossbook.tape._mapping import Binding, Item, Request, as_text, usable_type
from lossbook.tape._numbers import define_macros, read_numbers
from lossbook.tape._schema import NUMERIC, SQL_TYPES
from lossbook.tape._settings import TapeSettings
from lossbook.tape._sheets import Sheet
from lossbook.tape._sql import Connection, constant, view

Source = tuple[str, str, str | None, str | None]  # column, file, source column, expression


@dataclass
class Parsed:
    """`view` has the fields, the files' own columns, `source_file`, `source_line`, and for a bad
    row `problem_rule` (unreadable, missing or range) and `problem`.
    """

    view: str
    own: list[str]
    sources: list[Source]
    notes: list[str]
    warnings: list[str]
    currencies: set[str]
    later: str | None = None  # a view of the loan IDs on rows after the as-of month

    @property
    def found(self) -> set[str]:
        return {column for column, *_ in self.sources}


def parse(
    db: Connection,
    sheets: Sequence[Sheet],
    request: Request,
    settings: TapeSettings,
    *,
    as_of: dt.date | None = None,
    exact_money: bool = True,
) -> Parsed:
    """Rows dated after the month `as_of` are left out, and have no say in how others are read."""
    define_macros(db)
    binding = Binding(sheets, request)
    context = Context(db, sheets, settings, request.table, exact_money, request.series)
    rows = binding.raw_view(db, settings.no_value)
    items = binding.items
    context.deal = [item.raw for item in items if item.field.name in request.deal]
    files = set(range(len(sheets)))
    dated = [item for item in items if item.field.name == request.dated_by]
    if dated and dated[0].expression:
        rows = _evaluate(context, dated, rows)
    dates = [
        i for i in items if i.field.kind in ("date", "month") and (i in dated or not i.expression)
    ]
    pieces = read_dates(context, dates, rows)
    later_ids = None
    if as_of and dated and request.dated_by not in context.refusals:
        whole, (rows, later_files) = rows, _cut(context, rows, pieces[dated[0]], as_of)
        files -= later_files
        if rows != whole and items[0].positions:
            dates_by, ids = pieces[dated[0]], read_id(context, items[0])
            later_ids = view(
                db,
                f"SELECT {ids.value} AS loan_id FROM {whole} {dates_by.join}"
                f" WHERE {dates_by.value} > last_day(DATE '{as_of}')",
            )
    rows = _evaluate(
        context, [item for item in items if item.expression and item not in dated], rows
    )
    items = [item for item in items if not item.own or _has_values(context, item, rows, files)]
    pieces |= _read(context, [item for item in items if item not in pieces], rows)
    warnings = []
    for item in items:
        if item.field.lenient and (item.positions or item.expression):
            pieces[item], doubt = _excused(context, item, pieces[item], rows)
            warnings += [doubt] if doubt else []
    if context.refusals:
        raise InputError("\n".join(context.refusals.values()))
    return Parsed(
        _assemble(context, {item: pieces[item] for item in items}, rows, request.may_be_blank),
        [item.field.name for item in items if item.own],
        _sources(sheets, items, files),
        _notes(context, items, files),
        warnings,
        context.currencies,
        later_ids,
    )


def month_span(
    db: Connection, sheets: Sequence[Sheet], request: Request, settings: TapeSettings
) -> tuple[dt.date | None, dt.date | None]:
    """The first and last months of a performance table, from its month column alone."""
    define_macros(db)
    fields = [each for each in request.fields if each.name == "month"]
    columns = {name: column for name, column in request.columns.items() if name == "month"}
    binding = Binding(sheets, replace(request, fields=fields, columns=columns, extras=False))
    context = Context(db, sheets, settings, request.table, exact_money=True)
    (item,) = binding.items
    rows = _evaluate(
        context, [item] if item.expression else [], binding.raw_view(db, settings.no_value)
    )
    month = read_dates(context, [item], rows)[item]
    if context.refusals:
        raise InputError("\n".join(context.refusals.values()))
    distinct = f"(SELECT DISTINCT file, {item.raw} FROM {rows})"
    spans = db.execute(
        f"SELECT file, min({month.value}), max({month.value})"
        f" FROM {distinct} {month.join} GROUP BY 1"
    ).fetchall()
    firsts = [first for _, first, _ in spans if first]
    # A file with no readable month still claims the one it is named for, and so is not passed over.
    lasts = [last or _named_month(sheets[file]) for file, _, last in spans]
    return min(firsts, default=None), max(filter(None, lasts), default=None)


def _read(context: Context, items: Sequence[Item], rows: str) -> dict[Item, Piece]:
    absent = [item for item in items if not item.positions and not item.expression]
    pieces = {item: _absent(context, item) for item in absent}
    items = [item for item in items if item not in absent]
    pieces |= read_dates(context, [i for i in items if i.field.kind in ("date", "month")], rows)
    pieces |= read_numbers(context, [i for i in items if i.field.kind in (*NUMERIC, "any")], rows)
    for item in items:
        if item.field.kind == "id":
            pieces[item] = read_id(context, item, strict=item.raw.startswith("r"))
        elif item.field.kind == "flag":
            pieces[item] = read_flag(context, item)
        elif item not in pieces:
            words = item.field.kind != "any" or context.table == "loans"
            pieces[item] = (
                read_words(context, item, rows) if words else read_id(context, item, strict=False)
            )
    return pieces


def _excused(context: Context, item: Item, piece: Piece, rows: str) -> tuple[Piece, str]:
    """A lenient field with its bad values made blank, and the warning that says so."""
    target, value = item.field, piece.value
    if refusal := context.refusals.pop(target.name, None):
        return _absent(context, item), f"{refusal} Until then the column is not used."
    if target.minimum is not None:
        value = f"if({value} BETWEEN {target.minimum} AND {target.maximum}, {value}, NULL)"
    [(bad, example)] = context.db.execute(
        f"SELECT count(*), left(min({item.raw}::VARCHAR), 30) FROM {rows} {piece.join}"
        f" WHERE {value} IS NULL AND {item.raw} NOT NULL AND {piece.given}"
    ).fetchall()
    doubt = (
        f"{bad:,} values of {target.name}, such as {example!r}, cannot be used and were taken as"
        f" blank. Correct them, or give them codes under {context.setting(item)}."
    )
    return Piece(value, "false", join=piece.join), doubt if bad else ""


def _absent(context: Context, item: Item) -> Piece:
    value = constant(context.db, item.field.default) if item.field.default else "NULL"
    return Piece(f"{value}::{SQL_TYPES[item.field.kind]}", "false")


def _cut(context: Context, rows: str, dated: Piece, as_of: dt.date) -> tuple[str, set[int]]:
    """A row with no readable date goes with its file: out, if the file's dates are all later."""
    end = (as_of.replace(day=1) + dt.timedelta(days=31)).replace(day=1)
    spans = context.db.execute(
        f"SELECT file, min({dated.value}), max({dated.value}) FROM {rows} {dated.join} GROUP BY 1"
    ).fetchall()
    firsts = {file: first or _named_month(context.sheets[file]) for file, first, _ in spans}
    later = {file for file, first in firsts.items() if first and first >= end and len(spans) > 1}
    later |= {file for file, first, _ in spans if first and first >= end}
    if later or any(last and last >= end for _, _, last in spans):
        rows = view(
            context.db,
            f"SELECT {rows}.* FROM {rows} {dated.join} WHERE coalesce({dated.value} < DATE '{end}',"
            f" NOT list_contains({constant(context.db, sorted(later))}::INT[], file))",
        )
    return rows, later


def _named_month(sheet: Sheet) -> dt.date | None:
    path, _, part = sheet.name.partition("[")
    return named_month(path, part.rstrip("]") or None)


def _evaluate(context: Context, items: Sequence[Item], rows: str) -> str:
    """Adds a raw column for each expression. What it cannot read becomes the row's fault."""
    if not items:
        return rows
    db = context.db
    inputs = _read(context, [each for item in items for each in item.inputs], rows)
    typed = "".join(f", {piece.value} AS {item.raw}_typed" for item, piece in inputs.items())
    faults = ", ".join(
        ["fault", *(_unreadable(context, i, f"{i.raw}_typed", p) for i, p in inputs.items())]
    )
    joins = " ".join(piece.join for piece in inputs.values())
    rows = view(db, f"SELECT {rows}.* {typed}, coalesce({faults}) AS new_fault FROM {rows} {joins}")
    results = []
    for item in items:
        try:
            (sql_type,) = map(str, db.sql(f"SELECT {item.expression} FROM {rows}").types)
            # A cast that fails on some row must be told as the setting's fault.
            db.execute(
                f"SELECT max(hash({item.expression})) FROM {rows} WHERE NOT blank"
            ).fetchall()
        except (duckdb.ProgrammingError, duckdb.DataError) as error:
            reason = str(error).splitlines()[0]
            for each in reversed(item.inputs):
                reason = reason.replace(f"{each.raw}_typed", str(each.column.column))
            raise ConfigError(
                f"The sql under {context.setting(item)} failed: {reason.rstrip('.')}. Source"
                " columns are text unless written as number(column) or date(column)."
            ) from None
        recoded = context.settings.no_value or item.column.no_value or item.column.codes
        item.native = None if recoded else usable_type(sql_type, item.field)
        value = f"CASE WHEN NOT blank THEN {item.expression} END"
        results.append(f"{value if item.native else as_text(f'({value})', sql_type)} AS {item.raw}")
    return view(
        db,
        f"SELECT * EXCLUDE (fault, new_fault), new_fault AS fault,"
        f" {', '.join(results)} FROM {rows}",
    )


def _has_values(context: Context, item: Item, rows: str, files: set[int]) -> bool:
    """Whether to keep one of the files' own columns. An empty one with no header is nothing."""
    if item.expression:
        return True
    if any(
        context.sheets[file].layout.names[item.positions[file]]
        for file in files & {*item.positions}
    ):
        return True
    query = f"SELECT 1 FROM {rows} WHERE trim({item.raw}::VARCHAR) <> '' LIMIT 1"
    return bool(context.db.execute(query).fetchall())


def _told(context: Context, item: Item, complaint: str) -> str:
    name, complaint = (constant(context.db, text) for text in (item.field.name, complaint))
    return f"concat({name}, ' ''', left({item.raw}::VARCHAR, 60), ''' ', {complaint})"


def _unreadable(context: Context, item: Item, value: str, piece: Piece) -> str:
    """The row's complaint about this column, or null."""
    if piece.given == "false":
        return "NULL"
    told = _told(context, item, piece.complaint)
    lost = f"{value} IS NULL AND {item.raw} NOT NULL"
    return f"CASE WHEN {lost} THEN if({piece.given}, {told}, NULL) END"


def _assemble(
    context: Context, pieces: dict[Item, Piece], rows: str, may_be_blank: Collection[str]
) -> str:
    db = context.db
    unreadable, missing, outside = ["NULL"], ["NULL"], ["NULL"]
    for item, piece in pieces.items():
        target, value = item.field, f"{item.raw}_typed"
        unreadable.append(complaint := _unreadable(context, item, value, piece))
        if target.required and target.name not in may_be_blank:
            told = constant(db, f"{target.name} has no value")
            missing.append(
                f"CASE WHEN {value} IS NULL THEN if({complaint} IS NULL, {told}, NULL) END"
            )
        for limit, test, word in ((target.minimum, "<", "below"), (target.maximum, ">", "above")):
            if limit is not None and not target.lenient:
                told = _told(context, item, f"is {word} {limit:g}")
                outside.append(f"CASE WHEN {value} {test} {limit!r} THEN {told} END")
    typed = ", ".join(f"{piece.value} AS {item.raw}_typed" for item, piece in pieces.items())
    givens = {p.given for p in pieces.values() if p.join}
    names = ", ".join(f"{item.raw}_typed AS {identifier(item.field.name)}" for item in pieces)
    # A value once worked out is not worked out again for each test of it.
    inner = f"SELECT {rows}.*, {typed}{''.join(f', {g} AS {_alias(g)}' for g in sorted(givens))}"
    inner += f" FROM {rows} {' '.join(piece.join for piece in pieces.values())} WHERE NOT blank"
    rules = {"unreadable": unreadable, "missing": missing, "range": outside}
    rule = " ".join(
        f"WHEN coalesce({', '.join(all_)}) NOT NULL THEN '{name}'" for name, all_ in rules.items()
    )
    every = ", ".join((*unreadable, *missing, *outside))
    outer = f"""
        SELECT {names}, {constant(db, [sheet.name for sheet in context.sheets])}[file + 1]
            AS source_file, line AS source_line,
            CASE WHEN fault NOT NULL THEN 'unreadable' {rule} END AS problem_rule,
            CASE WHEN problem_rule NOT NULL THEN coalesce(fault, concat_ws('; ', {every})) END
                AS problem"""
    for given in givens:
        outer = outer.replace(given, _alias(given))
    return view(db, f"{outer} FROM ({inner})")


def _alias(column: str) -> str:
    return column.replace(".", "_")


def _sources(sheets: Sequence[Sheet], items: Sequence[Item], files: set[int]) -> list[Source]:
    found: list[Source] = []
    for item in items:
        for file in sorted(files):
            sheet = sheets[file]
            if item.expression:
                found.append((item.field.name, sheet.name, None, item.column.sql))
            elif file in item.positions:
                header = sheet.layout.names[item.positions[file]]
                found.append((item.field.name, sheet.name, header, None))
    return found


def _notes(context: Context, items: Sequence[Item], files: set[int]) -> list[str]:
    findings = defaultdict(set, context.findings)
    for file, sheet in enumerate(context.sheets):
        for note in sheet.layout.notes:
            findings[note[0].lower() + note[1:].rstrip(".")].add(file)
    for item in items:
        if files & {*item.positions} and context.table != "macro":
            findings[f"there is no {item.field.name} column, which other files have"] = files - {
                *item.positions
            }
    return [
        f"In {named(context.sheets[file].name for file in where & files)}, {finding}."
        for finding, where in findings.items()
        if where & files
    ]


def named(names: Iterable[str], most: int = 2) -> str:
    """A few files, as a message names them."""
    first, *rest = sorted(names)
    if len(rest) >= most:
        return f"{first} and {len(rest)} other files"
    return " and ".join(filter(None, (", ".join((first, *rest[:-1])), *rest[-1:])))
