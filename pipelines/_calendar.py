"""When a month is due to be run, and by when it must be published."""

import datetime as dt

from lossbook.core.months import add_months
from lossbook.store._settings import OperationSettings


def month_due(now: dt.datetime, settings: OperationSettings) -> dt.date:
    """The latest month whose scheduled run has come. `now` is in the schedule's time zone."""
    started = (now.day, now.hour) >= (settings.run_day, settings.run_hour)
    return add_months(now.date(), -1 if started else -2)


def month_owed(now: dt.datetime, settings: OperationSettings) -> dt.date:
    """The latest month whose deadline has passed."""
    return add_months(now.date(), -1 if now.day > settings.deadline_day else -2)


def next_to_run(published: dt.date | None, on_tape: dt.date, due: dt.date) -> dt.date | None:
    """Months go one at a time and in order, as each is compared with the one before."""
    latest = min(on_tape, due)
    month = add_months(published, 1) if published else latest
    return month if month <= latest else None
