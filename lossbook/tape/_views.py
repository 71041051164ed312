"""A tape's files as the views `parsed_loans`, `parsed_performance` and `parsed_cashflows`."""

import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import pyarrow as pa

from lossbook._duck import identifier
from lossbook.errors import InputError
from lossbook.sql import query_text
from lossbook.tape._formats import ABS_EE, Format, recognise
from lossbook.tape._mapping import Binding, Request
from lossbook.tape._parse import Parsed, parse
from lossbook.tape._schema import (
    CASHFLOWS,
    DATED_BY,
    FREQUENCIES,
    PERFORMANCE,
    SQL_TYPES,
    TABLES,
    Field,
)
from lossbook.tape._settings import Column, TapeSettings
from lossbook.tape._sheets import Sheet
from lossbook.tape._sql import Connection, table

_DEAL = Field("deal", "id")
_MONTH = replace(PERFORMANCE[1], required=False)


def public_format(sheets: Sequence[Sheet]) -> Format | None:
    formats = [recognise(sheet.layout.names) for sheet in sheets]
    for sheet, found in zip(sheets, formats, strict=True):
        if found is not formats[0]:
            raise InputError(
                f"{sheets[0].name} and {sheet.name} are in different formats. Keep them in separate"
                " tapes, or list one under ignore in [tape]."
            )
    return formats[0]


def request_for(table: str, settings: TapeSettings, known: Format | None = None) -> Request:
    """What to read for a table: a public format's mapping, if any, under the config's own."""
    columns = settings.of(table).columns
    request = Request(TABLES[table], columns, table, dated_by=DATED_BY[table])
    if known is None:
        return request
    preset = known.loans if table == "loans" else known.performance | known.flows
    preset = preset | {"deal": Column(column=known.deal)}
    helpers = [] if table == "loans" else known.flow_fields
    return replace(
        request,
        fields=[*request.fields, *helpers, _DEAL],
        columns=preset | {name: _over(preset.get(name), own) for name, own in columns.items()},
        extras=False,
        may_lack=set(preset) - set(columns) - {f.name for f in request.fields if f.required},
        canonical=known.canonical,
    )


def _over(preset: Column | None, own: Column) -> Column:
    """The format's codes still hold, and so does its source unless the config names one."""
    if preset is None:
        return own
    if own.column is not None or own.sql is not None:
        return own.model_copy(update={"codes": preset.codes | own.codes})
    changes = own.model_dump(exclude_defaults=True)
    return preset.model_copy(update=changes | {"codes": preset.codes | own.codes})


@dataclass
class TapeViews:
    db: Connection
    sheets: Mapping[str, Sequence[Sheet]]
    settings: TapeSettings
    as_of: dt.date
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    sources: list[tuple[str, str, str, str | None, str | None]] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)

    def create(self) -> None:
        """Each table is tried even if another fails, and `errors` then says why."""
        flat = not self.sheets["loans"]
        known = public_format(self.sheets["performance"])
        cashflows = self._cashflows()
        if known:
            self._deals(known, cashflows)
        elif flat:
            self._flat()
        else:
            loans = self._parse("loans", request_for("loans", self.settings))
            history = self._parse("performance", request_for("performance", self.settings))
            if loans and history:
                self._view("read_loans", f"SELECT *, false AS terms_changed FROM {loans.view}")
                self._view("read_performance", f"FROM {history.view}")
        if not self.errors:
            self._by_the_month()

    def _by_the_month(self) -> None:
        """Effective rates become nominal, and instalments and arrears become monthly."""
        yearly = pa.table(
            {"name": list(FREQUENCIES), "times": [n for n, _ in FREQUENCIES.values()]}
        )
        self._view("frequencies", f"FROM {table(self.db, yearly)}")
        effective = self.settings.apr_is == "effective"
        apr = "round(12 * (pow(1 + greatest(apr, 0), 1 / 12) - 1), 14)" if effective else "apr"
        self._view(
            "nominal_loans", f"SELECT * REPLACE (if(apr >= 0, {apr}, apr) AS apr) FROM read_loans"
        )
        self.notes += ["The APRs are effective rates, and were made nominal."] * effective
        others = {}
        if any(source[:2] == ("loans", "payment_frequency") for source in self.sources):
            others = dict(
                self.db.execute(
                    "SELECT payment_frequency, count(*) FROM read_loans"
                    " WHERE payment_frequency <> 'monthly' GROUP BY 1 ORDER BY 1"
                ).fetchall()
            )
        self._view("parsed_loans", query_text("monthly_loans") if others else "FROM nominal_loans")
        history = query_text("monthly_arrears") if others else "FROM read_performance"
        self._view("parsed_performance", history)
        if known := [f"{n:,} pay {name}" for name, n in others.items() if name in FREQUENCIES]:
            self.notes.append(
                f"Of the loans, {', '.join(known)}. Their instalments were made monthly sums, and"
                " their instalments overdue whole months."
            )
        if unknown := [name for name in others if name not in FREQUENCIES]:
            self.warnings.append(
                f"{sum(others[name] for name in unknown):,} loans have a payment_frequency such as"
                f" {unknown[0][:30]!r}, and were taken as monthly. If they are not, give it codes"
                f" under [tape.loans.columns.payment_frequency], from {', '.join(FREQUENCIES)}."
            )

    def _view(self, name: str, query: str) -> None:
        self.db.execute(f"CREATE OR REPLACE TEMP VIEW {name} AS {query}")

    def _parse(self, table: str, request: Request, files: str | None = None) -> Parsed | None:
        try:
            parsed = parse(
                self.db,
                self.sheets[files or table],
                request,
                self.settings,
                as_of=self.as_of,
                blanks_allowed=files is not None,
            )
        except InputError as error:
            flat = "No loans file was found, so the terms must be on every row. " * bool(files)
            self.errors.append((flat if "has no column" in str(error) else "") + str(error))
            return None
        self.notes += parsed.notes
        self.warnings += parsed.warnings
        self.sources += [(table, *s) for s in parsed.sources if not (files and s[0] == "month")]
        if table == "performance":
            none = "(SELECT NULL::VARCHAR AS loan_id WHERE false)"
            self._view("later_rows", f"FROM {parsed.later or none}")
            if "status" not in parsed.found:
                self.notes.append("The tape has no status column, so every row is taken as active.")
        return parsed

    def _cashflows(self) -> Parsed | None:
        if self.sheets["cashflows"]:
            if parsed := self._parse("cashflows", request_for("cashflows", self.settings)):
                self._view("parsed_cashflows", f"FROM {parsed.view}")
            return parsed
        columns = "".join(f"NULL::{SQL_TYPES[each.kind]} AS {each.name}, " for each in CASHFLOWS)
        self._view(
            "parsed_cashflows",
            f"SELECT {columns} '' AS source_file, 0::BIGINT AS source_line, '' AS problem_rule,"
            " '' AS problem WHERE false",
        )
        return None

    def _terms(self, known: Format | None) -> Request:
        """The loans table's request, to be read from the monthly rows."""
        terms, history = (request_for(t, self.settings, known) for t in ("loans", "performance"))
        shared = {n: history.columns[n] for n in ("loan_id", "month") if n in history.columns}
        return replace(
            terms,
            fields=[*terms.fields, _MONTH],
            columns={**terms.columns, **shared},
            dated_by="month",
        )

    def _flat(self) -> None:
        terms, history = self._terms(None), request_for("performance", self.settings)
        if "loan_id" in terms.columns:
            history = replace(
                history, columns={**history.columns, "loan_id": terms.columns["loan_id"]}
            )
        loans = self._parse("loans", self._leaving(terms, history), "performance")
        rows = self._parse("performance", self._leaving(history, terms))
        if not (loans and rows):
            return
        self._view("flat_terms", f"FROM {loans.view}")
        self._view("read_loans", query_text("flat_loans"))
        # The files' own columns describe the loan, and its months as well if they ever change.
        fixed = [name for name in rows.own if name in loans.own and not self._varies(rows, name)]
        self.sources = [s for s in self.sources if not (s[0] == "performance" and s[1] in fixed)]
        left_out = f"EXCLUDE ({', '.join(map(identifier, fixed))})" if fixed else ""
        self._view("read_performance", f"SELECT * {left_out} FROM {rows.view}")

    def _leaving(self, request: Request, other: Request) -> Request:
        try:
            claimed = Binding(self.sheets["performance"], replace(other, extras=False)).used()
        except InputError:  # told when that table is parsed
            claimed = set()
        return replace(request, claimed=claimed)

    def _varies(self, rows: Parsed, name: str) -> bool:
        column = identifier(name)
        query = f"""SELECT 1 FROM {rows.view} GROUP BY loan_id
            HAVING min({column}) < max({column}) OR count({column}) NOT IN (0, count(*)) LIMIT 1"""
        return bool(self.db.execute(query).fetchall())

    def _deals(self, known: Format, own_cashflows: Parsed | None) -> None:
        if self.sheets["loans"]:
            raise InputError(
                f"{known.title} files hold each loan's terms, so {self.sheets['loans'][0].name}"
                " cannot be used with them. Remove it, or list it under ignore in [tape]."
            )
        self.notes.append(f"The tape was recognised as {known.title}.")
        loans = self._parse("loans", self._terms(known), "performance")
        rows = self._parse("performance", request_for("performance", self.settings, known))
        if not (loans and rows):
            return
        deal = "parse_dirpath(source_file)" if self.settings.deal == "folder" else "deal"
        self._view("deal_terms", f"SELECT * REPLACE ({deal} AS deal) FROM {loans.view}")
        self.db.execute(f"CREATE TEMP TABLE shared_loan_ids AS {query_text('shared_loan_ids')}")
        [(shared,)] = self.db.execute("SELECT count(*) FROM shared_loan_ids").fetchall()
        if shared:
            self.notes.append(
                f"{shared:,} IDs are used by several deals, and now start with the deal."
            )
        loan_id = f"if(loan_id IN (FROM shared_loan_ids), concat({deal}, ':', loan_id), loan_id)"
        self._view(
            "flat_terms",
            f"SELECT * EXCLUDE (deal) REPLACE ({loan_id} AS loan_id,"
            " coalesce(portfolio, deal) AS portfolio) FROM deal_terms",
        )
        self._view("read_loans", query_text("flat_loans"))
        self._view("deal_reports", f"SELECT * REPLACE ({loan_id} AS loan_id) FROM {rows.view}")
        self._view("deal_rows", query_text("deal_rows"))
        helpers = [*known.flows, "deal"]
        self._view("read_performance", f"SELECT * EXCLUDE ({', '.join(helpers)}) FROM deal_rows")
        amounts = [source for source in rows.sources if source[0] in known.flows]
        self.sources = [source for source in self.sources if source[1] not in helpers]
        if own_cashflows is None:
            self.sources += [("cashflows", "amount", *source[1:]) for source in amounts]
            self._deal_cashflows(known)

    def _deal_cashflows(self, known: Format) -> None:
        choices = self.settings.abs_ee.model_dump() if known is ABS_EE else {}
        flows = query_text(f"{known.name}_cashflows")
        self.db.execute(f"CREATE TEMP TABLE deal_cashflows AS {flows}", choices)
        self._view(
            "parsed_cashflows",
            "SELECT loan_id, date, amount, kind, NULL::VARCHAR AS collector, source_file,"
            " source_line, NULL::VARCHAR AS problem_rule, NULL::VARCHAR AS problem"
            " FROM deal_cashflows",
        )
        if choices:
            inside = "part of" if choices["proceeds_in_recoveries"] else "additional to"
            reversals = "as" if choices["reversals_are_recoveries"] else "not as"
            self.notes.append(
                f"Repossession proceeds are taken as {inside} recoveries, and negative charge-offs"
                f" {reversals} cash collected. Issuers differ: see [tape.abs_ee]."
            )
