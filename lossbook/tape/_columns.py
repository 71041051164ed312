"""How to read each column, settled from the column as a whole. Words and dates are read here."""

import datetime as dt
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import cache

import pyarrow as pa

from lossbook.errors import ConfigError
from lossbook.tape import _dates
from lossbook.tape._mapping import Item
from lossbook.tape._schema import FREQUENCIES, fold
from lossbook.tape._settings import TapeSettings
from lossbook.tape._sheets import Sheet
from lossbook.tape._sql import Connection, constant, table
from lossbook.tape._zones import local_days

# Markers of no value. "NA" and "none" may be real words, so they count only in numbers and dates.
_NO_TEXT = r"(?i)|[-–—]+|#?n/a|null|\\N|nd[1-5](-\d{4}-\d\d-\d\d)?"
NO_VALUE = _NO_TEXT + r"|\.{1,2}|n\.?a\.?|none|nan|nat"
_MOST_SPELLINGS = 1000
_FREQUENCY_OF = {
    fold(word): name
    for name, (_, words) in FREQUENCIES.items()
    for word in (name, *words.split(","))
}


@dataclass
class Piece:
    """The SQL that reads one item."""

    value: str
    given: str  # true where the source holds something, so that a null value was unreadable
    complaint: str = ""
    join: str = ""


@dataclass
class Context:
    db: Connection
    sheets: Sequence[Sheet]
    settings: TapeSettings
    table: str | None
    exact_money: bool
    series: bool = False  # macro series keep their units, so 4.5% is 4.5
    deal: Sequence[str] = ()  # raw columns that tell one deal from another, within a file
    currencies: set[str] = field(default_factory=set)
    findings: dict[str, set[int]] = field(default_factory=lambda: defaultdict(set))
    refusals: dict[str, str] = field(default_factory=dict)
    date_orders: dict[int, set[str]] = field(default_factory=lambda: defaultdict(set))

    def refuse(self, item: Item, file: int, cause: str, remedy: str, setting: str) -> None:
        """Notes an ambiguity, once for each column. All are raised together."""
        remedy += f", or set {setting}" if self.table else ""
        message = f"{self.sheets[file].name}, column {item.field.name}: {cause}. {remedy}."
        self.refusals.setdefault(item.field.name, message)

    def setting(self, item: Item) -> str:
        return f"[tape.{self.table}.columns.{item.field.name}]"

    def source(self, item: Item) -> str:
        """The raw column, with the config's markers and codes applied."""
        value = item.raw
        key = rf"regexp_replace(lower({trimmed(value)}), '^(\d+)\.0+$', '\1')"
        if codes := {code.strip().lower(): to for code, to in item.column.codes.items()}:
            at = f"list_position({constant(self.db, list(codes))}, coalesce({key}, ''))"
            value = f"coalesce({constant(self.db, list(codes.values()))}[{at}], {value})"
        if markers := [m.strip().lower() for m in (*self.settings.no_value, *item.column.no_value)]:
            marked = f"list_contains({constant(self.db, markers)}, {key})"
            value = f"CASE WHEN {marked} THEN NULL ELSE {value} END"
        return value


def trimmed(text: str) -> str:
    """Without the spaces around it, or the ="..." that keeps Excel off an identifier."""
    spaced = " OR ".join(f"suffix({text}, chr({code}))" for code in (9, 32, 160))
    cleaned = rf"""regexp_replace(trim({text}, ' ' || chr(9) || chr(160)), '^="(.*)"$', '\1')"""
    return f"CASE WHEN ascii({text}) IN (9, 32, 61, 160) OR {spaced} THEN {cleaned} ELSE {text} END"


def read_id(context: Context, item: Item, *, strict: bool = True) -> Piece:
    text = f"nullif({trimmed(context.source(item))}, '')"
    if not strict:
        return Piece(
            f"CASE WHEN NOT regexp_full_match({text}, '{_NO_TEXT}') THEN {text} END", "false"
        )
    rounded = rf"contains({item.raw}, '+') AND regexp_full_match({text}, '(?i)\d([.,]\d+)?e\+\d+')"
    return Piece(
        f"CASE WHEN {rounded} THEN NULL ELSE {text} END",
        f"{text} IS NOT NULL",
        "has lost its digits in a spreadsheet; export the column as text",
    )


def read_flag(context: Context, item: Item) -> Piece:
    text = f"lower({trimmed(context.source(item))})"
    return Piece(
        f"CASE WHEN {text} IN ('y', 'yes', 't', 'true', '1', '1.0') THEN true"
        f" WHEN {text} IN ('n', 'no', 'f', 'false', '0', '0.0') THEN false END",
        f"NOT regexp_full_match({text}, '{NO_VALUE}')",
        "is not yes or no",
    )


def read_words(context: Context, item: Item, rows: str) -> Piece:
    """Codes, and text in which one word may be spelt in several ways."""
    source, target = context.source(item), item.field
    most = "" if target.kind == "code" else f"LIMIT {_MOST_SPELLINGS + 1}"
    query = f"SELECT {source} AS text, count(*) FROM {rows} WHERE text NOT NULL GROUP BY 1 {most}"
    counts = dict(context.db.execute(query).fetchall())
    if most and len(counts) > _MOST_SPELLINGS:
        return read_id(context, item, strict=False)
    words = {text: " ".join(unicodedata.normalize("NFC", text).split()) for text in counts}
    blank = {text for text, word in words.items() if re.fullmatch(_NO_TEXT, word)}
    complaint = ""
    if target.kind == "code":
        codes = {fold(code): code for code in target.codes}
        allowed = ", ".join(target.codes)
        if wrong := [to for to in item.column.codes.values() if to and fold(to) not in codes]:
            raise ConfigError(
                f"{context.setting(item)} codes: {wrong[0]!r} is not one of {allowed}."
            )
        values = {text: codes.get(fold(text)) for text in words}
        complaint = f"is not one of {allowed}"
        complaint += f"; map it with codes under {context.setting(item)}" if context.table else ""
    else:
        uses: Counter[str] = Counter()
        for text, count in counts.items():
            uses[words[text]] += count
        usual = {_plainest(word): word for word in sorted(uses, key=lambda w: (uses[w], w))}
        values = {text: usual[_plainest(word)] for text, word in words.items()}
        if target.name == "payment_frequency":
            values |= {t: _FREQUENCY_OF[fold(t)] for t in words if fold(t) in _FREQUENCY_OF}
    values |= dict.fromkeys(blank, target.default)
    default = constant(context.db, target.default) if target.default else "NULL"
    if all(text == value for text, value in values.items()):
        return Piece(f"coalesce({source}, {default})", "false")
    lookup = _lookup(context, [(0, text, values[text], text not in blank) for text in values])
    return Piece(
        f"CASE WHEN {source} IS NULL THEN {default} ELSE {lookup}.value END",
        f"{lookup}.given",
        complaint,
        f"LEFT JOIN {lookup} ON {lookup}.text = {source}",
    )


def _plainest(word: str) -> str:
    return unicodedata.normalize("NFKC", word).casefold().rstrip(".")


def read_dates(context: Context, items: Sequence[Item], rows: str) -> dict[Item, Piece]:
    """Reads several columns together, since a file's other dates may settle the order."""
    pieces, columns = {}, {}
    for item in items:
        if item.native and (item.field.required or not item.positions):
            value = (
                f"date_trunc('month', {item.raw})::DATE" if item.field.kind == "month" else item.raw
            )
            pieces[item] = Piece(value, "false")
            continue
        columns[item] = _distinct_dates(context, item, rows)
        for file, values in columns[item].items():
            if (
                len(orders := _dates.likely_orders(values.values(), item.field.kind == "month"))
                == 1
            ):
                context.date_orders[file] |= orders
    for item, files in columns.items():
        monthly = item.field.kind == "month"
        overall = {text: found for values in files.values() for text, found in values.items()}
        overall_orders = _dates.likely_orders(overall.values(), monthly)
        local = _local_days(context, item, overall, files)
        entries = []
        for file, values in sorted(files.items()):
            order = _order(context, item, file, values, overall_orders)
            for text, found in values.items():
                day = local.get(text) or found.get("") or found.get(order)
                given = not re.fullmatch(NO_VALUE, text.strip())
                if not item.field.required and _dates.is_placeholder(text, day):
                    day, given = None, False
                    finding = f"placeholders such as 9999-12-31 in {item.field.name} mean no date"
                    context.findings[finding].add(file)
                day = day.replace(day=1) if day and monthly else day
                entries.append((file, text, day, given))
            if any(map(_dates.is_serial, values)):
                context.findings[f"{item.field.name} was read as Excel date numbers"].add(file)
        lookup = _lookup(context, entries, pa.date32())
        pieces[item] = Piece(
            f"{lookup}.value",
            f"{lookup}.given",
            "is not a date" + (" in the format set" if item.column.format else " like the others"),
            f"LEFT JOIN {lookup} ON {lookup}.sheet = file"
            f" AND {lookup}.text = {context.source(item)}::VARCHAR",
        )
    return pieces


def _local_days(
    context: Context, item: Item, values: dict[str, _dates.Readings], files: Collection[int]
) -> dict[str, dt.date]:
    stamps = {text: found[""] for text, found in values.items() if ":" in text and "" in found}
    days = local_days(stamps, context.settings.timezone, item.field.kind == "month")
    if days.doubt:
        cause = f"{days.doubt!r} may be in UTC, and its month then depends on the time zone"
        setting = 'timezone = "Europe/Berlin", say, or "UTC", under [tape]'
        context.refuse(item, min(files), cause, "Write dates with no time", setting)
    elif days.finding:
        context.findings[f"{item.field.name} {days.finding}"].update(files)
    return days.local


def _distinct_dates(
    context: Context, item: Item, rows: str
) -> dict[int, dict[str, _dates.Readings]]:
    pattern = item.column.format
    read = cache(
        lambda text: _dates.with_format(text, pattern) if pattern else _dates.readings(text)
    )
    query = f"""SELECT DISTINCT file, {context.source(item)}::VARCHAR AS text FROM {rows}
        WHERE text NOT NULL"""
    files: dict[int, dict[str, _dates.Readings]] = defaultdict(dict)
    for file, text in context.db.execute(query).fetchall():
        files[file][text] = read(text)
    return files


def _order(
    context: Context, item: Item, file: int, values: dict[str, _dates.Readings], overall: set[str]
) -> str:
    if context.settings.date_order:
        return context.settings.date_order
    orders = _dates.likely_orders(values.values(), item.field.kind == "month")
    if not orders:
        return ""
    for evidence in (overall, context.date_orders[file]):
        orders = orders & evidence or orders
    unclear = sorted(text for text, found in values.items() if len({*map(found.get, orders)}) > 1)
    if unclear:
        context.refuse(
            item,
            file,
            f"{unclear[0]!r} is ambiguous: the dates could be "
            + " or ".join(_dates.ORDERS[order] for order in sorted(orders)),
            "Write dates as YYYY-MM-DD",
            "date_order = "
            + " or ".join(f'"{order}"' for order in sorted(orders))
            + " under [tape]",
        )
    elif len(orders) == 1:
        context.findings[f"{item.field.name} was read {_dates.ORDERS[min(orders)]}"].add(file)
    return min(orders)


def _lookup(context: Context, entries: Sequence[tuple], value_type: pa.DataType = None) -> str:
    types = {"sheet": pa.int32(), "text": pa.string(), "value": value_type or pa.string()}
    schema = pa.schema({**types, "given": pa.bool_()})
    columns = [[entry[at] for entry in entries] for at in range(len(schema))]
    return table(context.db, pa.table(columns, schema=schema))
