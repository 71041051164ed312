"""Time stamps stored in UTC. Midnight on the first of a month is the month before, in Berlin."""

import datetime as dt
import re
from collections.abc import Mapping
from typing import NamedTuple
from zoneinfo import ZoneInfo, available_timezones

_STAMP = re.compile(r"(?i)[t ](\d\d):(\d\d)(?::(\d\d))?(?:[.,]\d+)? *(z|utc|gmt|[-+]00:?(?:00)?)?$")
_EDGES = (dt.time(0), dt.time(23, 59, 59), dt.time(23, 59))  # how a day is written as an instant
_SAMPLE, _LATE = 400, dt.time(21)


class Days(NamedTuple):
    local: dict[str, dt.date]  # by text, where it may differ from the day as written
    finding: str = ""
    doubt: str = ""  # an example, if the zone has to be asked for


def local_days(written: Mapping[str, dt.date], zone: str | None, monthly: bool) -> Days:
    """The days that a column's distinct values stand for.

    A zone is settled only by its summer time: the stamps fall at two times of day, and are all
    midnight there. Stamps that name no zone are otherwise taken as written.
    """
    stamps, in_utc = {}, False
    for text, day in written.items():
        if found := _STAMP.search(text.strip()):
            hour, minute, second = (int(part or 0) for part in found.groups()[:3])
            since = dt.timedelta(hours=hour, minutes=minute, seconds=second)
            stamps[text] = dt.datetime.combine(day, dt.time(0), dt.UTC) + since
            in_utc |= bool(found[4])
    times = {stamp.time() for stamp in stamps.values()}
    if times <= set(_EDGES):  # plain dates in all but name
        return Days({})
    sample = sorted(stamps.values())[:: 1 + len(stamps) // _SAMPLE]
    fitting = _fitting(sample) if len(times) <= 3 else []
    if zone and (in_utc or zone == "UTC" or ZoneInfo(zone) in fitting):
        return Days(_days_in(stamps, ZoneInfo(zone)), f"was read in the time zone {zone}")
    if len(times) > 1 and len({tuple(_days_in(stamps, each).values()) for each in fitting}) == 1:
        return Days(
            _days_in(stamps, fitting[0]), "was read as local midnights that are stored in UTC"
        )
    moved = [text for each in fitting for text, day in _days_in(stamps, each).items()
             if day.month != stamps[text].month]  # fmt: skip
    if not in_utc:
        # Late in the evening, a midnight in Europe is as likely as the end of a day's work.
        late = monthly and min(times) >= _LATE
        finding = "was read as written: if its times are midnights stored in UTC, set timezone"
        return Days({}, finding * bool(moved), min(moved, default="") * late)
    if monthly and not fitting:
        hours = dt.timedelta(hours=12)
        near = [text for text, at in stamps.items() if (at - hours).month != (at + hours).month]
        moved = near if 2 * len(near) > len(stamps) else []
    return Days({}, "was read by its day in UTC", min(moved, default=""))


def _days_in(stamps: Mapping[str, dt.datetime], zone: ZoneInfo) -> dict[str, dt.date]:
    return {text: stamp.astimezone(zone).date() for text, stamp in stamps.items()}


def _fitting(stamps: list[dt.datetime]) -> list[ZoneInfo]:
    """The zones in which every stamp is the start of a day, or every one its end."""
    zones = map(ZoneInfo, sorted(available_timezones() - {"localtime"}))
    return [
        zone
        for zone in zones
        if any(all(stamp.astimezone(zone).time() == edge for stamp in stamps) for edge in _EDGES)
    ]
