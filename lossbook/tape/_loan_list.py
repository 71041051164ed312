"""A tape with one row for each loan, whose months are rebuilt from the schedule."""

import datetime as dt
from dataclasses import replace

from lossbook._duck import identifier
from lossbook.core.months import months_between
from lossbook.errors import InputError
from lossbook.sql import query_text
from lossbook.tape._mapping import Request
from lossbook.tape._parse import Parsed, named
from lossbook.tape._schema import LOANS, OUTCOMES
from lossbook.tape._settings import ListSettings
from lossbook.tape._sql import Connection

# A loan that is still open after its term owes its last instalment.
_BALANCE = """CREATE OR REPLACE TEMP MACRO listed_balance(amount, apr, term, balloon, age) AS
    balance_after(amount::DOUBLE, apr / 12, term, least(coalesce(balloon, 0), amount)::DOUBLE,
        greatest(least(age, term - 1), 0))"""
# An open loan's closing date is only its maturity.
_LATEST = """date_trunc('month', greatest(origination_date, default_date, last_payment_date,
    extract_date, recovery_date, if(status IN ('active', 'in_arrears'), NULL, closed_date)
))::DATE"""
_MANY_LOANS, _LONGEST_SILENCE = 100, 12


def list_request(loans: Request) -> Request:
    """Other columns stand at the extract and could reveal the outcome, so must be mapped."""
    fields = [replace(loans.fields[0], required=False), *loans.fields[1:], *OUTCOMES]
    return replace(loans, fields=fields, extras=False, dated_by=None)


def extract_month(db: Connection, parsed: Parsed, settings: ListSettings) -> dt.date | None:
    if not parsed.found & {"status", "default_date"}:
        raise InputError(
            f"The tape has no performance table, and {parsed.sources[0][1]} does not say how each"
            " loan ended. Add performance.csv with loan_id, month and balance, or give the loans a"
            " status and a closed_date or last_payment_date. `lossbook init TAPE` proposes a"
            " mapping."
        )
    if settings.extract_month:
        return settings.extract_month
    months = db.execute(
        f"SELECT {_LATEST}, count(*), min(concat(source_file, ', line ', source_line))"
        f" FROM {parsed.view} WHERE problem IS NULL GROUP BY 1 ORDER BY 1 DESC"
    ).fetchall()
    if not months:
        return None
    (latest, count, where), (before, *_) = months[0], months[:2][-1]
    # One mistyped year would keep every open loan alive until then.
    loans = sum(row[1] for row in months)
    if loans >= _MANY_LOANS * count and months_between(before, latest) > _LONGEST_SILENCE:
        raise InputError(
            f"{where} has a date in {latest:%Y-%m}, and the other loans have none after"
            f" {before:%Y-%m}. Correct it, or give the month of the list as extract_month under"
            " [tape.loan_list]."
        )
    return latest


def rebuild(
    db: Connection, parsed: Parsed, settings: ListSettings, extract: dt.date, as_of: dt.date
) -> list[str]:
    """From the view `listed_rows`, makes `listed_loans` and `sound_loans`, and gives notes."""
    db.execute(_BALANCE)
    given = {
        "extract_month": extract,
        "has_last_payment": "last_payment_date" in parsed.found,
        "months_to_default": settings.months_to_default,
    }
    db.execute(f"CREATE TEMP TABLE listed_loans AS {query_text('listed_loans')}", given)
    db.execute(
        """CREATE TEMP TABLE sound_loans AS SELECT DISTINCT ON (loan_id) *,
            date_diff('month', first_month, ?) AS cut_age, ? AS months_to_recovery
        FROM listed_loans WHERE problem IS NULL ORDER BY loan_id, source_file, source_line""",
        [as_of, settings.months_to_recovery],
    )
    _refuse_copies(db, parsed)
    _refuse_survivors(db)
    notes = [
        f"The tape has one row for each loan, taken as it stood in {extract:%Y-%m}. Every month was"
        " rebuilt from the loan's schedule, with no arrears, payments or partial prepayments, so"
        " roll rates and behaviour are not measured and no loan is staged by its arrears. Your own"
        " columns could reveal how a loan ended, and are kept only if mapped."
    ]
    if "default_date" not in parsed.found:
        when = f"{settings.months_to_default} months after the last payment"
        notes += [
            f"A default is put {when if given['has_last_payment'] else 'in the closing month'}."
        ]
    if parsed.found & {"recoveries", "net_loss"} and "recovery_date" not in parsed.found:
        notes += [f"Recoveries are put {settings.months_to_recovery} months after the write-off."]
    [(undated, late)] = db.execute(
        """SELECT count(*) FILTER (undated AND last_age <= cut_age),
            count(*) FILTER (closing_status IS NULL AND default_age IS NULL
                AND extract_age = cut_age AND (status = 'in_arrears' OR days_past_due >= 30))
        FROM (SELECT * REPLACE (least(cut_age, extract_age) AS cut_age) FROM sound_loans)"""
    ).fetchall()
    if undated:
        notes += [f"{undated:,} closed loans have no date, and are taken to have run their term."]
    if late:
        notes += [f"{late:,} loans are late but not yet in default, and count as up to date."]
    return notes


def _refuse_survivors(db: Connection) -> None:
    """Months rebuilt for open loans alone would show a book in which nothing ever ends."""
    [(seasoned, closed)] = db.execute(
        "SELECT count(*), count(closing_status) FROM sound_loans WHERE extract_age > 12"
    ).fetchall()
    if seasoned >= _MANY_LOANS and closed < seasoned / _MANY_LOANS:
        raise InputError(
            f"Only {closed:,} of the {seasoned:,} listed loans that are over a year old have"
            " closed. The list seems to hold open loans alone, from which no default rate can be"
            " measured. Add the closed loans, or bring your own curves to `lossbook simulate`."
        )


def _refuse_copies(db: Connection, parsed: Parsed) -> None:
    """Loans with no IDs are named by their lines, so the gate cannot see them repeated."""
    terms = ", ".join(map(identifier, (*(each.name for each in LOANS[1:5]), *parsed.own)))
    copies = db.execute(
        f"""WITH alike AS (
            SELECT source_file, hash({terms}) AS terms, count(*) AS loans FROM {parsed.view}
            WHERE loan_id IS NULL AND problem IS NULL GROUP BY ALL
        ), files AS (
            SELECT source_file, sum(hash(terms, loans)) AS content, bool_and(loans % 2 = 0) AS twice
            FROM alike GROUP BY ALL HAVING count(*) >= 10
        )
        SELECT list(source_file ORDER BY source_file) FROM files
        GROUP BY content HAVING count(*) > 1 OR bool_or(twice) ORDER BY 1"""
    ).fetchall()
    for (files,) in copies[:1]:
        raise InputError(f"The same loans are listed twice, in {named(files)}. Keep one copy.")
