"""A sample of a file's values, read roughly, from which `init` judges what each column is."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from lossbook.tape import _dates
from lossbook.tape._columns import NO_VALUE
from lossbook.tape._grid import scan
from lossbook.tape._sheets import Sheet
from lossbook.tape._sql import Connection

_ROWS, _SHEETS, _MOST_DATES = 3000, 6, 300
_NEARLY_ALL = 0.8  # of a column's values; the rest may be faults, which the gate will name
_DRESS = r"(?i)[\s'£$€%]|\b(gbp|usd|eur)\b|(months?|mths?|days?)$"


@dataclass(frozen=True, eq=False)
class Values:
    """One column. Blanks are missing, and rows line up with those of the other columns."""

    header: str
    texts: pd.Series

    @cached_property
    def given(self) -> pd.Series:
        return self.texts.dropna()

    @property
    def filled(self) -> float:
        return len(self.given) / max(len(self.texts), 1)

    @cached_property
    def distinct(self) -> int:
        return int(self.given.nunique())

    @cached_property
    def numbers(self) -> pd.Series:
        bare = self.texts.str.replace(_DRESS, "", regex=True)
        comma = bare.str.contains(r",(?:\d{1,2}|\d{4,})$", na=False).any()
        bare = bare.str.replace("." if comma else ",", "").str.replace(",", ".")
        return pd.to_numeric(bare, errors="coerce").astype(float)

    @cached_property
    def months(self) -> pd.Series:
        """Counted from year 0. Of a date that could be read two ways, the earlier."""
        days = {text: _dates.readings(text).values() for text in self.given.unique()}
        known = {text: 12 * min(day).year + min(day).month for text, day in days.items() if day}
        return self.texts.map(known).astype(float)

    @cached_property
    def is_numeric(self) -> bool:
        return self._nearly_all(self.numbers[self.given.index].notna())

    @cached_property
    def is_date(self) -> bool:
        some = self.given[:_MOST_DATES]
        read = {t: _dates.readings(t) or _dates.is_placeholder(t, None) for t in some.unique()}
        return self._nearly_all(pd.Series([bool(read[text]) for text in some]))

    @staticmethod
    def _nearly_all(passed: pd.Series) -> bool:
        return bool(len(passed) and passed.mean() >= _NEARLY_ALL)


def sample(db: Connection, sheets: Sequence[Sheet]) -> list[Values]:
    """Each column of the first sheet, with rows from several sheets."""
    some = sheets[:: 1 + len(sheets) // _SHEETS]
    headers, frames = sheets[0].layout.names, []
    for sheet in some:
        cells = ", ".join(_cell(sheet, header, at) for at, header in enumerate(headers))
        query = f"""SELECT {cells} FROM {scan(sheet.stored, sheet.layout)} WHERE problem IS NULL
            ORDER BY hash(line) LIMIT {_ROWS // len(some)}"""
        frames += db.execute(query).fetchall()
    rows = pd.DataFrame(frames, columns=range(len(headers)), dtype=object).dropna(how="all")
    return [Values(header, rows[at].astype("string")) for at, header in enumerate(headers)]


def _cell(sheet: Sheet, header: str, at: int) -> str:
    """SQL for a column, which other files may have in another place, or lack."""
    names = [re.sub(r"\W", "", name).lower() for name in sheet.layout.names]
    wanted = re.sub(r"\W", "", header).lower()
    if names[at : at + 1] != [wanted]:
        if wanted not in names:
            return "NULL::VARCHAR"
        at = names.index(wanted)
    text = f"trim(c{at}::VARCHAR)"
    return f"if(regexp_full_match({text}, '{NO_VALUE}'), NULL, {text})"


def _whole(sheets: Sequence[Sheet], places: Sequence[int]) -> str:
    """SQL for every row of some columns, joined as `text`."""
    headers, selects = sheets[0].layout.names, []
    for sheet in sheets:
        cells = " || chr(9) || ".join(_cell(sheet, headers[at], at) for at in places)
        selects.append(f"SELECT {cells} AS text FROM {scan(sheet.stored, sheet.layout)}")
    return f"({' UNION ALL '.join(selects)})"


def spellings(db: Connection, sheets: Sequence[Sheet], at: int) -> list[str]:
    """Every value of a column of codes, since a sample would miss the rare ones."""
    query = f"SELECT min(text) FROM {_whole(sheets, [at])} WHERE text NOT NULL GROUP BY lower(text)"
    return sorted(text for (text,) in db.execute(query).fetchall())


def rows_for_each(db: Connection, sheets: Sequence[Sheet], *places: int) -> float:
    """The mean number of rows that share their values in these columns."""
    query = f"SELECT count(text) / greatest(count(DISTINCT text), 1) FROM {_whole(sheets, places)}"
    return float(db.execute(query).fetchall()[0][0])
