"""Dates in any usual spelling. Whether the day or the month comes first is never guessed."""

import datetime as dt
import re
import unicodedata
from collections.abc import Collection

Readings = dict[str, dt.date]  # by order, or under "" where the order is plain
ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
PLACEHOLDERS = (
    dt.date(1900, 1, 1),
    dt.date(1901, 1, 1),
    dt.date(1970, 1, 1),
    dt.date(2099, 12, 31),
)

_MONTHS = (
    "january janvier januar enero",
    "february fevrier februar febrero",
    "march mars marz mrz marzo",
    "april avril abril",
    "may mai mayo",
    "june juin juni junio",
    "july juillet juli julio",
    "august aout agosto",
    "september septembre septiembre",
    "october octobre oktober octubre",
    "november novembre noviembre",
    "december decembre dezember diciembre",
)
_TIME = re.compile(
    r"(t|[\s,:]+)\d{1,2}:\d\d(:\d\d([.,]\d+)?)?\s*([ap]m)?\s*(z|utc|gmt|[-+][\d:]+)?$"
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+")
_SERIAL = re.compile(r"[2-7]\d{4}([.,]\d+)?")
_EXCEL_EPOCH = dt.date(1899, 12, 30)


def is_serial(text: str) -> bool:
    return bool(_SERIAL.fullmatch(text.strip()))


def is_placeholder(text: str, day: dt.date | None) -> bool:
    """Whether it is one of the dates that systems write for none."""
    if day is None:
        return bool(
            re.search(r"(?<!\d)(0000|0001|1753|1899|2999|3000|4712|9999)(?!\d)|^(0+|9{8})$", text)
        )
    return day in PLACEHOLDERS


def _month_number(word: str) -> int | None:
    found = [
        number
        for number, names in enumerate(_MONTHS, 1)
        if len(word) > 2 and any(name.startswith(word) for name in names.split())
    ]
    return found[0] if len(found) == 1 else None


def _dates(**orders: tuple[str, str | int, str | int]) -> Readings:
    found = {}
    for order, (year, month, day) in orders.items():
        century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000
        if len(year) in (2, 4) and 1900 <= century + int(year) <= 2199:
            try:
                found[order.strip("_")] = dt.date(century + int(year), int(month), int(day))
            except (ValueError, OverflowError):
                continue
    return found


def readings(text: str) -> Readings:
    """Every date that the text could mean."""
    text = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    text = _WEEKDAY.sub("", _TIME.sub("", text.strip().lower()))
    if len(text) > 40:
        return {}
    if is_serial(text):
        return {"": _EXCEL_EPOCH + dt.timedelta(days=int(text[:5]))}
    if compact := re.fullmatch(r"(\d{6}|\d{8})(\.0+)?", text):
        digits = compact[1]
        if len(digits) == 6:
            return _dates(_=(digits[:4], digits[4:], 1)) or _dates(_=(digits[2:], digits[:2], 1))
        return _dates(_=(digits[:4], digits[4:6], digits[6:])) or _dates(
            dmy=(digits[4:], digits[2:4], digits[:2]), mdy=(digits[4:], digits[:2], digits[2:4])
        )
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b|(?<=\d{4})-?m(?=\d)", " ", text)
    if not re.fullmatch(r"[a-z0-9][-a-z0-9\s/.,'_]*", text):
        return {}
    numbers, words = re.findall(r"\d+", text), re.findall(r"[a-z]+", text)
    if words:
        month = _month_number(words[0]) if len(words) == 1 else None
        return _named_month(numbers, month) if month else {}
    if len(numbers) == 2:
        month_text, year = sorted(numbers, key=len)
        # 2020.1 may be October, with its zero lost in a spreadsheet.
        lost_zero = text == f"{year}.1"
        return _dates(_=(year, month_text, 1)) if len(year) == 4 and not lost_zero else {}
    if len(numbers) != 3:
        return {}
    a, b, c = numbers
    if len(a) == 4:
        return _dates(_=(a, b, c))
    year_first = _dates(ymd=(a, b, c)) if len(c) == 2 and "-" in text else {}
    return _dates(dmy=(c, b, a), mdy=(c, a, b)) | year_first


def _named_month(numbers: list[str], month: int) -> Readings:
    if len(numbers) == 1:
        return _dates(_=(numbers[0], month, 1))
    if len(numbers) == 2:
        day, year = reversed(numbers) if len(numbers[0]) == 4 else numbers
        return _dates(_=(year, month, day))
    return {}


def with_format(text: str, pattern: str) -> Readings:
    try:
        return {"": dt.datetime.strptime(text.strip(), pattern).date()}
    except ValueError:
        return {}


def likely_orders(values: Collection[Readings], monthly: bool) -> set[str]:
    """The orders that a column's distinct values leave open; none if no value needs one."""
    open_values = [value for value in values if value and "" not in value]
    fits = {order: sum(order in value for value in open_values) for order in ORDERS}
    orders = {order for order, count in fits.items() if count and count == max(fits.values())}
    dates = {order: {v[order] for v in open_values if order in v} for order in orders}
    months = {order: len({day.replace(day=1) for day in dates[order]}) for order in orders}
    # The firsts of several months, read the wrong way round, are days of January.
    regular = {
        order
        for order in orders
        if months[order] == len(dates[order]) > 1
        and (monthly or (months[order] > 2 and all(day.day == 1 for day in dates[order])))
    }
    return regular or orders
