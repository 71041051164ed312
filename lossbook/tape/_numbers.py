"""Columns of numbers, with their decimal mark and unit settled from the whole column."""

from collections.abc import Sequence
from typing import NamedTuple

from lossbook.tape._amounts import CURRENCY, SIGNS, bare, plain, valid
from lossbook.tape._columns import NO_VALUE, Context, Piece
from lossbook.tape._mapping import Item
from lossbook.tape._sql import Connection, constant

_LEAST_PERCENT = 0.3  # among percentages, anything smaller may be a stray fraction


def read_numbers(context: Context, items: Sequence[Item], rows: str) -> dict[Item, Piece]:
    """Reads a table's numbers together, since a file's other columns may settle the decimal mark.

    An item of kind `any` is left out of the result unless all its values are numbers.
    """
    items = [
        item for item in items if item.field.kind != "any" or _looks_numeric(context, item, rows)
    ]
    texts = [item for item in items if not item.native]
    dressed = _dressed_files(context, texts, rows)
    evidence = {item: _evidence(context, item, rows, dressed) for item in texts if dressed}
    pieces = {}
    for item in items:
        marks = _marks(context, item, evidence) if item in evidence else {}
        if marks is None:
            continue
        pieces[item] = piece = _piece(context, item, marks, rows)
        if item.field.kind == "any" and marks:
            unread = f"SELECT 1 FROM {rows} WHERE {piece.value} IS NULL AND {piece.given} LIMIT 1"
            if context.db.execute(unread).fetchall():
                del pieces[item]
    return pieces


def _given(text: str) -> str:
    return f"NOT regexp_full_match(trim({text}, ' ' || chr(160)), '{NO_VALUE}')"


def _looks_numeric(context: Context, item: Item, rows: str) -> bool:
    """Codes with leading zeros, and identifiers too long for a float, are text."""
    if item.native:
        return True
    text = context.source(item)
    number = f"{valid(bare(text), '.')} OR {valid(bare(text), ',')}"
    query = rf"""
        SELECT 1 FROM {rows} WHERE CASE
            WHEN regexp_matches({text}, '^\s*(0\d|\d{{16}})') THEN true
            WHEN try_cast({text} AS DOUBLE) NOT NULL THEN contains({text}, '_')
            ELSE {_given(text)} AND NOT ({number}) END
        LIMIT 1"""
    return not context.db.execute(query).fetchall()


def _dressed_files(context: Context, items: Sequence[Item], rows: str) -> list[int]:
    """The files in which a plain cast will not do for every number."""
    if context.settings.decimal == ",":
        return list(range(len(context.sheets)))
    tests = ["false"]
    for item in items:
        text = context.source(item)
        doubtful = item.field.kind in ("money", "integer")  # 1.234 may be a thousand and more
        clear = f"{text} LIKE '%.___' AND strlen({text}) < 9" if doubtful else "false"
        tests.append(
            f"CASE WHEN {text} IS NULL THEN false"
            f" WHEN try_cast({text} AS DOUBLE) IS NULL THEN {_given(text)} ELSE {clear} END"
        )
    query = f"SELECT DISTINCT file FROM {rows} WHERE {' OR '.join(tests)} ORDER BY file"
    return [file for (file,) in context.db.execute(query).fetchall()]


class _Evidence(NamedTuple):
    lead: int  # values that need a decimal point, less those that need a decimal comma
    either: str | None  # a value that reads differently with each
    currencies: list[str]


def _evidence(context: Context, item: Item, rows: str, files: list[int]) -> dict[int, _Evidence]:
    # Which digits a value has does not matter here, and its shapes are few.
    query = f"""
        WITH shapes AS (
            SELECT file, translate(text, '23456789', '11111111') AS shape,
                count(*) AS n, min(text) AS example
            FROM (SELECT file, left({context.source(item)}, 24) AS text FROM {rows})
            WHERE list_contains($files, file) GROUP BY ALL
        ), tested AS (
            SELECT *, {bare("shape")} AS body, {valid("body", ".")} AS point,
                {valid("body", ",")} AS comma, upper(regexp_extract(shape, $currency)) AS currency
            FROM shapes
        )
        SELECT file, coalesce(sum(n * (point::INT - comma::INT)), 0),
            min(example) FILTER (point AND comma AND regexp_matches(body, '[.,]')),
            coalesce(list(DISTINCT currency) FILTER (currency <> '' AND (point OR comma)), [])
        FROM tested GROUP BY file ORDER BY file"""
    found = context.db.execute(query, {"files": files, "currency": f"(?i){CURRENCY}"}).fetchall()
    return {file: _Evidence(*rest) for file, *rest in found}


def _marks(
    context: Context, item: Item, evidence: dict[Item, dict[int, _Evidence]]
) -> dict[int, str] | None:
    """The decimal mark in each file; None for a column of the user's own that stays text."""
    column = evidence[item]
    marks: dict[int, str] = {}
    signs = {SIGNS.get(sign, sign) for found in column.values() for sign in found.currencies}
    if item.field.kind == "money":
        context.currencies |= signs
    if len(signs) > 1 and item.field.kind == "any":
        return None
    if len(signs) > 1 and not context.settings.currency:
        context.refusals[item.field.name] = (
            f"{context.sheets[min(column)].name}, column {item.field.name}: the amounts are in"
            f" {' and '.join(sorted(signs))}. Convert them to one currency"
            + ", or choose one with currency under [tape]" * bool(context.table)
            + "."
        )
    for file, found in column.items():
        lead = (
            found.lead
            or sum(other[file].lead for other in evidence.values())
            or sum(each.lead for each in column.values())
        )
        marks[file] = context.settings.decimal or ("," if lead < 0 else ".")
        if context.settings.decimal:
            continue
        if found.either and not lead and not context.sheets[file].layout.types:
            if item.field.kind == "any":
                return None
            if item.field.kind == "rate":  # never in the thousands
                marks[file] = "," if "," in found.either else "."
                continue
            context.refuse(
                item,
                file,
                f"{found.either!r} is ambiguous: its mark could be for decimals or thousands",
                "Write numbers with no thousands marks and not three decimals",
                'decimal = "." or "," under [tape]',
            )
        elif lead < 0:
            context.findings["numbers were read with a decimal comma"].add(file)
    return marks


def _piece(context: Context, item: Item, marks: dict[int, str], rows: str) -> Piece:
    kind, source = item.field.kind, context.source(item)
    text, signed = source, "false"
    given = f"NOT isnan({source}::DOUBLE)" if item.native else _given(source)
    if marks:
        cases = [
            f"WHEN list_contains({constant(context.db, files)}, file)"
            f" THEN {plain(bare(source), mark)}"
            for mark in ".,"
            if (files := [file for file in marks if marks[file] == mark])
        ]
        text, signed = f"CASE {' '.join(cases)} ELSE {source} END", f"contains({source}, '%')"
        if kind in ("money", "integer"):
            text = f"CASE WHEN NOT {signed} THEN {text} END"
    if kind == "money" and context.exact_money and item.column.scale == 1:
        return Piece(f"try_cast({text} AS DECIMAL(18,2))", given, "is not an amount of money")
    value, complaint = f"try_cast({text} AS DOUBLE)", "is not a number"
    if item.column.scale != 1:
        value = f"round({value} * {item.column.scale!r}::DOUBLE, 12)"
    if kind == "rate" or item.column.unit:
        value, complaint = _rate(context, item, value, signed, rows)
    elif kind in ("any", "number") and marks and not context.series:
        value = f"CASE WHEN {signed} THEN round({value} / 100, 14) ELSE {value} END"
    if kind == "integer":
        return Piece(f"tape_whole({value})", given, "is not a whole number")
    if kind == "money" and context.exact_money:
        return Piece(f"try_cast({value} AS DECIMAL(18,2))", given, "is not an amount of money")
    return Piece(f"tape_finite({value})", given, complaint)


def _rate(context: Context, item: Item, value: str, signed: str, rows: str) -> tuple[str, str]:
    def divided(by: int) -> str:
        return f"round({value} / {by}, 14)"

    if unit := item.column.unit:
        read = {"fraction": value, "percent": divided(100), "basis_points": divided(10_000)}[unit]
        return f"CASE WHEN {signed} THEN {divided(100)} ELSE {read} END", "is not a rate"
    if context.deal:
        return _rate_by_deal(context, item, value, signed, rows)
    ceiling, percent = item.field.largest_fraction, []
    setting = f'unit = "percent" or "fraction" under {context.setting(item)}'
    query = f"""
        SELECT file, count(*), count(*) FILTER (rate > {ceiling}), count(*) FILTER (rate > 0.6),
            min(rate), max(rate)
        FROM (SELECT file, abs(tape_finite({value})) AS rate FROM {rows} WHERE NOT {signed})
        WHERE rate > 0 GROUP BY file ORDER BY file"""
    files = context.db.execute(query).fetchall()
    any_percent = any(2 * above > count for _, count, above, *_ in files)
    for file, count, above, high, least, most in files:
        # A file of a few promotional rates, such as 0.9, would otherwise pass for fractions.
        promotional = (any_percent and least >= _LEAST_PERCENT) or (
            item.field.name == "apr" and 2 * high > count
        )
        if 2 * above > count and least >= _LEAST_PERCENT:
            percent.append(file)
            context.findings[f"{item.field.name} was read as a percentage"].add(file)
        elif 2 * above > count or promotional:
            cause = f"values from {least:g} to {most:g} could be fractions or percentages"
            context.refuse(item, file, cause, "Write them as fractions or with a % sign", setting)
    in_percent = f"{signed} OR list_contains({constant(context.db, percent)}::INT[], file)"
    return (
        f"CASE WHEN {in_percent} THEN {divided(100)}"
        f" WHEN abs({value}) <= {ceiling} THEN {value} END",
        "is not a rate written as a fraction, like the others"
        + (f"; if they all are one or the other, set {setting}" if context.table else ""),
    )


def _rate_by_deal(
    context: Context, item: Item, value: str, signed: str, rows: str
) -> tuple[str, str]:
    """Each deal in a file has a unit of its own, which its median shows."""
    deal, ceiling = f"hash(file, {', '.join(context.deal)})", item.field.largest_fraction
    query = f"""
        SELECT deal, file, avg((rate < {_LEAST_PERCENT})::INT), min(rate), max(rate)
        FROM (SELECT {deal} AS deal, file, tape_finite({value}) AS rate
            FROM {rows} WHERE NOT {signed})
        WHERE rate > 0 GROUP BY ALL HAVING median(rate) > 0.5 ORDER BY ALL"""
    percent = context.db.execute(query).fetchall()
    for _, file, small, least, most in percent:
        context.findings[f"{item.field.name} was read as a percentage for some deals"].add(file)
        if small > 0.1:
            cause = f"one deal has values from {least:g} to {most:g}, in more than one unit"
            setting = f"an sql expression under {context.setting(item)}"
            context.refuse(item, file, cause, "Put each deal in a file of its own", setting)
    deals = constant(context.db, [found[0] for found in percent])
    return (
        f"CASE WHEN {signed} OR list_contains({deals}::UBIGINT[], {deal})"
        f" THEN round({value} / 100, 14) WHEN abs({value}) <= {ceiling} THEN {value} END",
        "is not a rate written as a fraction, like the others of its deal",
    )


def define_macros(db: Connection) -> None:
    db.execute("CREATE OR REPLACE TEMP MACRO tape_finite(x) AS if(isfinite(x), x, NULL)")
    db.execute(
        "CREATE OR REPLACE TEMP MACRO tape_whole(x) AS if(x = trunc(x), try_cast(x AS INT), NULL)"
    )
