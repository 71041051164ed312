"""Which column of which file feeds each field, and one view over all the files of a table."""

import dataclasses
import glob
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches

from lossbook.errors import ConfigError, InputError
from lossbook.tape._expressions import rewrite
from lossbook.tape._schema import NUMERIC, Field, fold, snake
from lossbook.tape._settings import Column
from lossbook.tape._sheets import Sheet
from lossbook.tape._sql import Connection, constant, view

BOOKKEEPING = ("source_file", "source_line", "problem_rule", "problem", "terms_changed")
_RESERVED = (*BOOKKEEPING, "month_rebuilt")
_NUMBER_TYPES = ("TINYINT", "SMALLINT", "INTEGER", "BIGINT", "DOUBLE", "DECIMAL")


@dataclass(frozen=True)
class Request:
    """What to read from a table's files."""

    fields: Sequence[Field]
    columns: Mapping[str, Column] = dataclasses.field(default_factory=dict)
    table: str | None = None  # its name under [tape], for the remedy in a message
    extras: bool = True  # whether other columns are kept
    claimed: Collection[str] = ()  # folded headers that belong to another table of the same file
    may_lack: Collection[str] = ()  # fields whose mapped source need not be there
    canonical: Callable[[str], str] = fold
    dated_by: str | None = None
    series: bool = False
    may_be_blank: Collection[str] = ()  # required fields whose blanks are judged later
    deal: Collection[str] = ()  # fields by which a file's rates may differ in their unit


@dataclass(eq=False)
class Item:
    """A column on its way to a field, or into an expression."""

    field: Field
    column: Column
    raw: str  # its name in the raw view
    positions: dict[int, int] = dataclasses.field(default_factory=dict)  # by sheet
    native: str | None = None  # its SQL type, where the files give it a usable one
    expression: str | None = None
    inputs: list["Item"] = dataclasses.field(default_factory=list)
    own: bool = False  # not in the dictionary


class Binding:
    def __init__(self, sheets: Sequence[Sheet], request: Request) -> None:
        self.sheets, self.request = sheets, request
        self.items: list[Item] = []
        self.inputs: list[Item] = []
        # By sheet and column: whether it is there twice, or else not at all.
        self._faults: dict[int, dict[str, bool]] = defaultdict(dict)
        known = {each.name for each in request.fields}
        for each in request.fields:
            self._bind(each, request.columns.get(each.name, Column()))
        for name, column in request.columns.items():
            if name not in known:
                self._check_own_name(name)
                self._bind(Field(name, "any"), column).own = True
        if self._faults:
            raise InputError(self._describe())
        if request.extras:
            self._bind_the_rest()

    def _check_own_name(self, name: str) -> None:
        known = [each.name for each in self.request.fields if not each.lenient]
        where = f"tape.{self.request.table}.columns.{name}"
        if meant := get_close_matches(snake(name), known, 1, 0.87):
            raise ConfigError(f"{where} is not a field. Did you mean {meant[0]}?")
        if name != snake(name) or name in _RESERVED:
            raise ConfigError(f"{where}: choose another name, in lower case with underscores.")

    def _bind(self, target: Field, column: Column) -> Item:
        item = Item(target, column, f"r{len(self.items)}")
        self.items.append(item)
        lenient = target.name in self.request.may_lack
        if lenient and column.sql and not target.required and not self._has_any(column.sql):
            column = item.column = Column()
        if column.sql is None:
            needed = target.required or (column.column is not None and not lenient)
            self._locate(item, needed)
            return item

        def source(header: str, kind: str) -> str:
            given = Field(snake(header), kind)  # type: ignore[arg-type]
            settings = Column(column=header, no_value=column.no_value)
            item.inputs.append(Item(given, settings, f"i{len(self.inputs)}"))
            self.inputs.append(item.inputs[-1])
            self._locate(item.inputs[-1], not lenient)
            return f"{item.inputs[-1].raw}_typed"

        setting = f"tape.{self.request.table}.columns.{target.name}.sql"
        item.expression = rewrite(column.sql, setting, source)
        return item

    def _has_any(self, sql: str) -> bool:
        """Whether any file has any column that a format's expression names."""
        words = {self.request.canonical(word) for word in re.findall(r"\w+", sql)}
        headers = {name for sheet in self.sheets for name in sheet.layout.names}
        return not words.isdisjoint(map(self.request.canonical, headers))

    def _locate(self, item: Item, needed: bool) -> None:
        wanted = item.column.column
        names = [item.field.name, *item.field.aliases] if wanted is None else [str(wanted)]
        seen: dict[tuple[str, ...], list[int]] = {}
        for number, sheet in enumerate(self.sheets):
            headers = tuple(sheet.layout.names)
            if isinstance(wanted, int):
                found = [wanted - 1] if wanted <= len(headers) else []
            elif (found := seen.get(headers, [])) == []:
                found = seen[headers] = self._find(headers, names)
            if len(found) == 1:
                item.positions[number] = found[0]
            elif found or needed:
                self._faults[number][names[0]] = bool(found)

    def _find(self, headers: Sequence[str], names: list[str]) -> list[int]:
        canonical = self.request.canonical
        for name in names:
            found = [at for at, each in enumerate(headers) if canonical(each) == canonical(name)]
            # "Rate" and "Rate %" fold alike, and a mapping may name either.
            exact = [at for at in found if headers[at] == name]
            if found:
                return exact if len(exact) == 1 and name != snake(name) else found
        return []

    def _describe(self) -> str:
        """A line for each set of faults, and the header once."""
        alike: dict[str, list[Sheet]] = defaultdict(list)
        for number, faults in sorted(self._faults.items()):
            absent = [name for name, many in faults.items() if not many]
            told = [f"no column{'s' * (len(absent) > 1)} {', '.join(absent)}"] if absent else []
            told += [f"more than one column for {name}" for name, many in faults.items() if many]
            alike[" and ".join(told)].append(self.sheets[number])
        remedy = "Correct the header."
        if table := self.request.table:
            remedy = (
                f"Correct the header, or map it under [tape.{table}.columns];"
                " `lossbook init TAPE` proposes a mapping."
            )
        lines = []
        for lacks, sheets in alike.items():
            others = f" (and {len(sheets) - 1} more files)" if len(sheets) > 1 else ""
            headers = ", ".join(repr(name[:40]) for name in sheets[0].layout.names[:20])
            lines.append(f"{sheets[0].name}{others} has {lacks}. Its header is {headers}. {remedy}")
        return "\n".join(lines)

    def used(self) -> set[str]:
        """The folded headers that feed a field."""
        return {
            fold(self.sheets[sheet].layout.names[at])
            for item in (*self.items, *self.inputs)
            for sheet, at in item.positions.items()
        }

    def _bind_the_rest(self) -> None:
        reserved = {item.field.name for item in self.items}.union(_RESERVED)
        rest: dict[str, dict[int, int]] = defaultdict(dict)
        for number, sheet in enumerate(self.sheets):
            taken = {item.positions.get(number) for item in self.items}
            for at, header in enumerate(sheet.layout.names):
                if at not in taken and fold(header) not in self.request.claimed:
                    name = snake(header)[:100] or f"unnamed_{at + 1}"
                    while name in reserved or number in rest.get(name, ()):
                        name += "_2"
                    rest[name][number] = at
        for name, positions in sorted(rest.items()):
            raw = f"r{len(self.items)}"
            self.items.append(Item(Field(name, "any"), Column(), raw, positions, own=True))

    def raw_view(self, db: Connection, markers: Sequence[str]) -> str:
        """`file` (the sheet's number), `line`, `fault`, `blank` and a column for each item."""
        items = [item for item in (*self.items, *self.inputs) if item.expression is None]
        for item in items:
            types = {self._type(sheet, at) for sheet, at in item.positions.items()}
            recoded = markers or item.column.no_value or item.column.codes
            if len(types) == 1 and not recoded:
                item.native = usable_type(types.pop(), item.field)
        groups = defaultdict(list)
        for number, sheet in enumerate(self.sheets):
            layout = sheet.layout
            shape = (*layout.names, *layout.types, *layout.zones.items(), layout.first_line)
            groups[shape].append(number)
        selects = [self._select(db, numbers, items) for numbers in groups.values()]
        return view(db, " UNION ALL ".join(selects))

    def _type(self, sheet: int, at: int) -> str:
        types = self.sheets[sheet].layout.types
        return types[at] if types else "VARCHAR"

    def _select(self, db: Connection, numbers: list[int], items: list[Item]) -> str:
        first = numbers[0]
        layout = self.sheets[first].layout
        columns = [f"c{at}" for at in range(len(layout.names))]
        paths = [glob.escape(str(self.sheets[number].stored.absolute())) for number in numbers]
        chosen = [f"{constant(db, numbers)}[file_index::BIGINT + 1] AS file"]
        if layout.first_line is None:
            chosen += ["line", "problem AS fault"]
        else:
            chosen += [f"file_row_number + {layout.first_line} AS line", "NULL::VARCHAR AS fault"]
        empty = (f"coalesce(trim({column}::VARCHAR), '') = ''" for column in columns)
        # The first test settles nearly every row, and cheaply.
        chosen.append(f"if(ascii(c0::VARCHAR) > 32, false, {' AND '.join(empty)}) AS blank")
        for item in items:
            if (at := item.positions.get(first)) is None:
                chosen.append(f"NULL::{item.native or 'VARCHAR'} AS {item.raw}")
                continue
            value, kind = columns[at], self._type(first, at)
            if kind == "TIMESTAMP WITH TIME ZONE":  # the day as it was where the file was made
                zone = layout.zones.get(layout.names[at], "UTC")
                if re.fullmatch(r"(?i)(etc/)?(utc|gmt|z)|[-+]00:?00", zone):  # which says nothing
                    value = f"(timezone('UTC', {value})::VARCHAR || 'Z')"
                elif offset := re.fullmatch(r"([-+])(\d\d):?(\d\d)", zone):
                    minutes = int(f"{offset[1]}1") * (60 * int(offset[2]) + int(offset[3]))
                    value = f"(timezone('UTC', {value}) + to_minutes({minutes}))"
                else:
                    value = f"timezone({constant(db, zone)}, {value})"
            chosen.append(f"{value if item.native else as_text(value, kind)} AS {item.raw}")
        scan = f"read_parquet({constant(db, paths)}, hive_partitioning = false)"
        return f"SELECT {', '.join(chosen)} FROM {scan} AS sheet({', '.join(columns)})"


def usable_type(sql_type: str, target: Field) -> str | None:
    """The type, if values of it need no reading to serve as this field."""
    if target.kind in ("date", "month"):
        return sql_type if sql_type == "DATE" else None
    numeric = target.kind in NUMERIC or (target.kind == "any" and sql_type != "BIGINT")
    return (
        sql_type if numeric and sql_type.startswith(_NUMBER_TYPES) and "[" not in sql_type else None
    )


def as_text(value: str, sql_type: str) -> str:
    if sql_type in ("DOUBLE", "FLOAT"):
        return rf"nullif(regexp_replace({value}::VARCHAR, '\.0$', ''), 'nan')"
    return f"{value}::VARCHAR"
