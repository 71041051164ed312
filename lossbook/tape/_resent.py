"""Files that give the same rows again. With changes, that is an error until one is preferred."""

import re
from collections.abc import Sequence

import pyarrow as pa

from lossbook.errors import InputError
from lossbook.tape._folder import matches
from lossbook.tape._sql import Connection, table

# What makes a row the same row, and the column that dates it.
_KEYS = {
    "loans": ("loan_id", "DATE '2000-01-01'"),
    "performance": ("loan_id, month", "month"),
    "cashflows": ("loan_id, date, kind, collector", "date"),
}


def superseded(
    db: Connection, rows: str, name: str, prefer: Sequence[str], deal: str = "NULL"
) -> tuple[str | None, list[str]]:
    """A table of the rows that a preferred file replaces, if there are any, and notes on them.

    A file that has most of another's rows in its own span of dates replaces them all, so that a
    row which was taken out stays out. A shorter one replaces only the rows that it gives.
    """
    key, day = _KEYS[name]
    spans = db.execute(
        f"SELECT source_file, min({day}), max({day}) FROM {rows} WHERE {day} NOT NULL GROUP BY 1"
    ).fetchall()
    files = [
        file
        for file, first, last in spans
        if any(other != file and start <= last and first <= end for other, start, end in spans)
    ]
    if not files:
        return None, []
    files.sort(key=lambda file: _standing(file, prefer))
    ranks = table(db, pa.table({"source_file": files, "rank": range(len(files))}))
    keyed = f"""SELECT rank, source_file, source_line, hash({deal}, {key}) AS key, {day} AS day,
        hash(*COLUMNS(* EXCLUDE (rank, source_file, source_line))) AS content
        FROM {rows} JOIN {ranks} USING (source_file) WHERE loan_id NOT NULL AND {day} NOT NULL"""
    db.execute(f"CREATE OR REPLACE TEMP TABLE keyed AS {keyed}")
    pairs = db.execute(
        """WITH held AS (SELECT key, rank, sum(DISTINCT content) AS content FROM keyed GROUP BY ALL)
        SELECT worse, rank, count(*), count(*) FILTER (changed) FROM (
            SELECT rank, lag(rank) OVER same AS worse, content <> lag(content) OVER same AS changed
            FROM held WINDOW same AS (PARTITION BY key ORDER BY rank)
        ) WHERE worse NOT NULL GROUP BY ALL ORDER BY ALL"""
    ).fetchall()
    dates = {file: (first, last) for file, first, last in spans}
    replaced, notes, errors = f"replaced_{name}", [], []
    db.execute(f"CREATE OR REPLACE TEMP TABLE {replaced} (source_file TEXT, source_line BIGINT)")
    for worse, better, shared, changed in pairs:
        old, new = files[worse], files[better]
        span = {"worse": worse, "better": better, "first": dates[new][0], "last": dates[new][1]}
        [(in_old, in_new)] = db.execute(
            "SELECT count(DISTINCT key) FILTER (rank = $worse),"
            " count(DISTINCT key) FILTER (rank = $better AND day BETWEEN $start AND $end)"
            " FROM keyed WHERE day BETWEEN $first AND $last",
            span | {"start": dates[old][0], "end": dates[old][1]},
        ).fetchall()
        whole = name != "loans" and 2 * shared >= max(in_old, in_new)
        odd = whole * (in_old + in_new - 2 * shared)
        if not changed and not odd:  # the gate drops rows that are repeated exactly
            continue
        if _standing(new, prefer)[0]:
            [(count,)] = db.execute(
                f"INSERT INTO {replaced} SELECT source_file, source_line FROM keyed"
                " WHERE rank = $worse AND day BETWEEN $first AND $last"
                " AND ($whole OR key IN (SELECT key FROM keyed WHERE rank = $better))",
                span | {"whole": whole},
            ).fetchall()
            notes.append(f"{new} is preferred, and replaces {count:,} rows of {old}.")
        elif 2 * shared >= min(in_old, in_new):
            errors.append(
                f"{old} and {new} give the same {name} with changes: of {shared:,} rows in both,"
                f" {changed:,} differ" + f", and {odd:,} more are in only one" * bool(odd) + "."
                f' Remove one, or say which holds under [tape.{name}]: prefer = ["{new}"].'
            )
        elif name == "cashflows":  # a stray clash in another table is the gate's to judge
            notes.append(
                f"{old} and {new} hold different cash flows, but for {changed:,} with the same"
                " loan, date and kind and another amount. Both amounts count."
            )
    db.execute("DROP TABLE keyed")
    if errors:
        raise InputError("\n".join(errors[:10]))
    return (replaced if prefer and notes else None), notes


def _standing(file: str, prefer: Sequence[str]) -> tuple[int, list[str]]:
    """The greater wins. `cash (1).csv` comes after `cash.csv`, and `v10` after `v9`."""
    names = (file, re.sub(r"\[.*", "", file))
    met = [at for at, each in enumerate(prefer) if any(matches(name, [each]) for name in names)]
    stem = re.sub(r"\.[a-z]\w*", "", file.lower())
    return len(prefer) - met[0] if met else 0, [
        re.sub(r"\d+", lambda n: n[0].zfill(20), stem),
        file,
    ]
