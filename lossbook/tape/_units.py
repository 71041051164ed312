"""The views `read_*` in the units that the models take: one currency, nominal rates, and months."""

from collections.abc import Collection, Mapping

import pyarrow as pa

from lossbook.errors import InputError
from lossbook.sql import query_text
from lossbook.tape._amounts import SIGNS
from lossbook.tape._schema import FREQUENCIES
from lossbook.tape._settings import TapeSettings
from lossbook.tape._sql import Connection, constant, table

_CURRENCY_COLUMNS = ("currency", "currency_code", "ccy")


def one_currency(
    db: Connection, chosen: str | None, signs: Collection[str], found: Mapping[str, Collection[str]]
) -> list[str]:
    """Makes the views `priced_*`, and gives notes.

    `signs` are the currencies in which amounts were written, and `found` is each table's columns.
    """
    spelt: dict[str, dict[str, str]] = {}  # by table: the code for each spelling
    columns = {}
    for name, has in found.items():
        for column in [each for each in _CURRENCY_COLUMNS if each in has][:1]:
            columns[name] = f"{column}::VARCHAR"
            texts = db.execute(f"SELECT DISTINCT {columns[name]} FROM read_{name}").fetchall()
            spelt[name] = {text: SIGNS.get(text, text.upper()) for (text,) in texts if text}
    codes = sorted({code for each in spelt.values() for code in each.values()})
    if len(signs) > 1 and len(codes) < 2:
        raise InputError(
            f"The tape's amounts are in {' and '.join(sorted(signs))}. Convert them to one"
            " currency, or give each loan a currency column and choose one under [tape]."
        )
    if (chosen and codes and chosen not in codes) or (len(codes) > 1 and not chosen):
        raise InputError(
            f"The tape's loans are in {', '.join(codes)}, and one run adds up one currency."
            f' Choose it with currency = "{codes[0]}" under [tape], or convert the amounts.'
        )
    others = {}
    for name, column in columns.items():
        foreign = constant(db, [text for text, code in spelt[name].items() if code != chosen])
        others[name] = f"""SELECT loan_id FROM read_{name}
            WHERE list_contains({foreign}::TEXT[], {column})"""
    kept, notes = "", []
    if len(codes) > 1:
        owing = [query for name, query in others.items() if name != "cashflows"]
        nobody = "SELECT NULL::VARCHAR AS loan_id WHERE false"
        db.execute(f"CREATE TEMP TABLE foreign_loans AS {' UNION '.join([nobody, *owing])}")
        kept = "ANTI JOIN foreign_loans USING (loan_id)"
        if db.execute(f"FROM ({others.get('cashflows', nobody)}) {kept} LIMIT 1").fetchall():
            raise InputError(
                f"Loans in {chosen} have cash flows in another currency. Convert them."
            )
        [(count,)] = db.execute("SELECT count(*) FROM foreign_loans").fetchall()
        notes.append(
            f"Only loans in {chosen} were read. {count:,} in other currencies were left out."
        )
    for name in found:
        db.execute(f"CREATE TEMP VIEW priced_{name} AS FROM read_{name} {kept}")
    return notes


def by_the_month(
    db: Connection, settings: TapeSettings, fields: Collection[str]
) -> tuple[list[str], list[str]]:
    """Makes `parsed_loans`, `parsed_cashflows` and `monthly_performance`: notes, then warnings."""
    notes, warnings, apr, others = [], [], "apr", {}
    if settings.apr_is == "effective":
        apr = "if(apr > 0, round(12 * (pow(1 + apr, 1 / 12) - 1), 14), apr)"
        notes.append("The APRs are effective rates, and were made nominal.")
    if "payment_frequency" in fields:
        query = """SELECT payment_frequency, count(*) FROM priced_loans
            WHERE payment_frequency <> 'monthly' GROUP BY 1 ORDER BY 1"""
        others = dict(db.execute(query).fetchall())
    yearly = pa.table({"name": list(FREQUENCIES), "times": [n for n, _ in FREQUENCIES.values()]})
    for name, query in {
        "frequencies": f"FROM {table(db, yearly)}",
        "nominal_loans": f"SELECT * REPLACE ({apr} AS apr) FROM priced_loans",
        "parsed_loans": query_text("monthly_loans") if others else "FROM nominal_loans",
        "monthly_performance": query_text("monthly_arrears")
        if others
        else "FROM priced_performance",
        "parsed_cashflows": "FROM priced_cashflows",
    }.items():
        db.execute(f"CREATE TEMP VIEW {name} AS {query}")
    if known := [f"{count:,} pay {name}" for name, count in others.items() if name in FREQUENCIES]:
        notes.append(
            f"Of the loans, {', '.join(known)}. Their instalments were made monthly sums, and"
            " their instalments overdue whole months."
        )
    if unknown := [name for name in others if name not in FREQUENCIES]:
        warnings.append(
            f"{sum(others[name] for name in unknown):,} loans have a payment_frequency such as"
            f" {unknown[0][:30]!r}, and were taken as monthly. If they are not, give it codes"
            f" under [tape.loans.columns.payment_frequency], from {', '.join(FREQUENCIES)}."
        )
    return notes, warnings
