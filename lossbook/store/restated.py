"""Which months' tape tables no longer match the source files."""

import datetime as dt
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cache, partial

import pandas as pd

from lossbook._duck import identifier
from lossbook._files import value_digest
from lossbook.store import Store
from lossbook.store.graph import DATED_BY, TAPE_TABLES
from lossbook.store.records import record_key
from lossbook.store.results import Results
from lossbook.store.run import Run

_LOCK = "restated"


def restated_tables(latest: Run, stored: Iterable[Results]) -> dict[tuple[dt.date, str], str]:
    """Each stored (month, table) whose rows the tape now gives differently, with their new digest.

    The tape is read once, as of its `latest` month. Rows dated after a month do not restate it.
    """
    changed = {}
    with latest.store.lock(_LOCK), latest.store.scratch(_LOCK) as scratch:
        store = Store(scratch, create=True, parent=latest.store)
        now = replace(latest, store=store).make(TAPE_TABLES)
        digests_now = cache(partial(_digests, now))
        for then in stored:
            for table in filter(then.has, TAPE_TABLES):
                old, new = then.columns(table), now.columns(table)
                shared = tuple(column for column in new if column in old)
                digest = _up_to(digests_now(table, shared), then.month)
                # A column that only a later release adds is no restatement.
                maker = latest.graph.maker(table).name
                same_code = then.records[maker].basis.code == now.records[maker].basis.code
                if same_code and old.keys() != new.keys():
                    changed[then.month, table] = value_digest([digest, *new])
                elif digest != _up_to(_digests(then, table, shared), then.month):
                    changed[then.month, table] = digest
            then.close()
        now.close()
    return changed


def same_files(old: Results, new: Results) -> bool:
    return old.stored("raw_files").sha256 == new.stored("raw_files").sha256


def restated_months(old: Results, new: Results) -> pd.DataFrame:
    """Each `table` and `month`, up to `old`'s, whose rows `new` read differently from other files.

    A loan that is new to the tape shows by its history, and a macro figure may simply come late.
    """
    found: list[tuple[str, dt.date]] = []
    for table in () if same_files(old, new) else TAPE_TABLES:
        if old.stored(table).sha256 == new.stored(table).sha256:
            continue
        old.require_sound(table)
        shared = [name for name, _ in old.columns(table).items() & new.columns(table).items()]
        if table == "macro":
            then, now = (r.frame(table, sorted(shared)).set_index("month") for r in (old, new))
            months = then.index[(then.notna() & (then != now.reindex(then.index))).any(axis=1)].date
        else:
            known = (
                f"WHERE loan_id IN (SELECT loan_id FROM {old.scan(table)})"
                if table == "loans"
                else ""
            )
            was, stands = _digests(old, table, shared), _digests(new, table, shared, known)
            months = [m for m in sorted({*was, *stands}) if was.get(m) != stands.get(m)]
        found += [(table, month) for month in months if month <= old.month]
    types = {"table": "string", "month": "datetime64[s]"}
    return pd.DataFrame(found, columns=list(types)).astype(types)


def _digests(
    results: Results, table: str, columns: Iterable[str], among: str = ""
) -> dict[dt.date, int]:
    """By month, a sum over rows, so that their order is of no account."""
    query = f"""
        SELECT
            date_trunc('month', {identifier(DATED_BY[table])})::DATE,
            sum(hash({", ".join(map(identifier, columns))}))
        FROM {results.scan(table)} {among} GROUP BY 1
    """
    return dict(results.connection.execute(query).fetchall())


def _up_to(digests: Mapping[dt.date, int], month: dt.date) -> str:
    return value_digest(sum(digest for dated, digest in digests.items() if dated <= month))


def stale_stages(run: Run, restated: Iterable[str]) -> dict[str, str]:
    """Each stage that is out of date or follows one that is, with the first cause."""
    causes = {table: f"the tape's {table} changed" for table in restated}
    stale = {}
    for stage in run.graph.stages:
        for case in run.partitions(stage):
            inherited = (causes.get(record_key(t, at)) for t, _, at in run.parents(stage, case))
            if cause := next(filter(None, inherited), None) or run.out_of_date(stage, case):
                stale[record_key(stage.name, case)] = cause
                causes |= {record_key(table, case): cause for table in stage.tables}
    return stale
