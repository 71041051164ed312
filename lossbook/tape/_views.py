"""A tape's files as the views `parsed_loans`, `parsed_performance` and `parsed_cashflows`.

Each shape of tape is first made into `read_loans`, `read_performance` and `read_cashflows`.
"""

import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from lossbook._duck import identifier
from lossbook.errors import InputError
from lossbook.sql import query_text
from lossbook.tape import _loan_list
from lossbook.tape._formats import ABS_EE, FANNIE_MAE, Format, public_format, request_for
from lossbook.tape._mapping import Binding, Request
from lossbook.tape._parse import Parsed, parse
from lossbook.tape._resent import superseded
from lossbook.tape._schema import (
    CASHFLOWS,
    DATED_BY,
    MONTH,
    OUTCOMES,
    PERFORMANCE,
    SQL_TYPES,
    Field,
)
from lossbook.tape._settings import TapeSettings
from lossbook.tape._sheets import Sheet
from lossbook.tape._sql import Connection
from lossbook.tape._units import by_the_month, one_currency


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
    _signs: set[str] = field(default_factory=set)  # the currencies in which amounts are written
    _replaced: dict[str, str] = field(default_factory=dict)

    def create(self) -> None:
        """Each table is tried even if another fails, and `errors` then says why."""
        history = self.sheets["performance"]
        known = public_format(history or self.sheets["loans"])
        # An issuer cannot be asked to mend its filing, so there a blank is only a gap.
        self._set(blank_balance_rule="no_balance" if known else "missing")
        self._set(as_of=self.as_of, months_rebuilt=not history)
        self._view("later_rows", "SELECT NULL::VARCHAR AS loan_id WHERE false")
        self._made(
            "read_cashflows", CASHFLOWS, "SELECT '' AS source_file, 0 AS source_line LIMIT 0"
        )
        if self.sheets["cashflows"] and (
            flows := self._parse("cashflows", self._asked("cashflows"))
        ):
            self._view("read_cashflows", f"FROM {flows.view}")
        if known:
            self.notes.append(f"The tape was recognised as {known.title}. {known.caveat}".strip())
        if not history:
            self._listed(known)
        elif known:
            self._deals(known)
        elif self.sheets["loans"]:
            self._loans(None)
            if rows := self._parse("performance", self._asked("performance")):
                self._view("read_performance", f"FROM {rows.view}")
        else:
            self._flat()
        if not self.errors:
            self._set(has_status="status" in self._found("performance"))
            found = {table: self._found(table) for table in DATED_BY}
            self.notes += one_currency(self.db, self.settings.currency, self._signs, found)
            notes, warnings = by_the_month(self.db, self.settings, found["loans"])
            self.notes += notes
            self.warnings += warnings
            self._view("parsed_performance", query_text("judged_balances"))

    def _set(self, **values: object) -> None:
        for name, value in values.items():
            self.db.execute(f"SET VARIABLE {name} = ?", [value])

    def _view(self, name: str, query: str) -> None:
        self.db.execute(f"CREATE OR REPLACE TEMP VIEW {name} AS {query}")

    def _made(self, name: str, fields: Sequence[Field], query: str) -> None:
        """A view of rows that no file holds, with the fields that the query lacks left blank."""
        given = self.db.sql(query).columns
        columns = [
            f"{f.name if f.name in given else 'NULL'}::{SQL_TYPES[f.kind]} AS {f.name}"
            for f in fields
        ]
        self._view(
            name,
            f"SELECT {', '.join(columns)}, source_file, source_line::BIGINT AS source_line,"
            f" NULL::VARCHAR AS problem_rule, NULL::VARCHAR AS problem FROM ({query})",
        )

    def _asked(self, table: str, known: Format | None = None) -> Request:
        return request_for(table, self.settings, known)

    def _found(self, table: str) -> set[str]:
        return {source[1] for source in self.sources if source[0] == table}

    def _parse(self, table: str, request: Request, files: str | None = None) -> Parsed | None:
        """`files` names the table whose files are read, where that is another."""
        sheets = self.sheets[files or table]
        try:
            parsed = parse(self.db, sheets, request, self.settings, as_of=self.as_of)
            if len(sheets) > 1 and not files:
                deal = self._deal if "deal" in (each.name for each in request.fields) else "NULL"
                prefer = self.settings.of(table).prefer
                replaced, notes = superseded(self.db, parsed.view, table, prefer, deal)
                self._replaced |= {table: replaced} if replaced else {}
                self.notes += notes
        except InputError as error:
            told = str(error)
            if files and "has no column" in told:
                told = f"No loans file was found, so the terms must be on every row. {told}"
            if " Its header is" in told and any(
                told.partition(" Its header is")[2][:80] in e for e in self.errors
            ):
                told = told.partition(" Its header is")[0]
            self.errors.append(told)
            return None
        if replaced := self._replaced.get(files or table):
            parsed.view = (
                f"(FROM {parsed.view} ANTI JOIN {replaced} USING (source_file, source_line))"
            )
        self.notes += parsed.notes
        self.warnings += parsed.warnings
        self._signs |= parsed.currencies
        self.sources += [(table, *s) for s in parsed.sources if not (files and s[0] == "month")]
        if table == "performance" and parsed.later:
            self._view("later_rows", f"FROM {parsed.later}")
        if table == "performance" and "status" not in parsed.found:
            self.notes.append("The tape has no status column, so every row is taken as active.")
        return parsed

    @property
    def _deal(self) -> str:
        return "parse_dirpath(source_file)" if self.settings.deal == "folder" else "deal"

    def _loans(self, known: Format | None) -> None:
        if loans := self._parse("loans", self._asked("loans", known)):
            self._view("read_loans", f"SELECT *, false AS terms_changed FROM {loans.view}")

    def _terms(self, known: Format | None) -> Request:
        """The loans table's request, to be read from the monthly rows."""
        terms, history = self._asked("loans", known), self._asked("performance", known)
        shared = {n: history.columns[n] for n in ("loan_id", "month") if n in history.columns}
        return replace(
            terms,
            fields=[*terms.fields, replace(MONTH, required=False)],
            columns={**terms.columns, **shared},
            dated_by="month",
            may_be_blank=[each.name for each in terms.fields],
        )

    def _flat(self) -> None:
        terms, history = self._terms(None), self._asked("performance")
        if "loan_id" in terms.columns:
            columns = {**history.columns, "loan_id": terms.columns["loan_id"]}
            history = replace(history, columns=columns)
        rows = self._parse("performance", self._leaving(history, terms))
        loans = self._parse("loans", self._leaving(terms, history), "performance")
        if not (loans and rows):
            return
        self._view("flat_terms", f"FROM {loans.view}")
        self._view("read_loans", query_text("flat_loans"))
        # The files' own columns describe the loan, and its months as well if they ever change.
        fixed = [name for name in rows.own if name in loans.own and not self._varies(rows, name)]
        self._leave_out("performance", fixed, rows.view)

    def _leave_out(self, table: str, columns: Sequence[str], rows: str) -> None:
        self.sources = [s for s in self.sources if not (s[0] == table and s[1] in columns)]
        left_out = f"EXCLUDE ({', '.join(map(identifier, columns))})" if columns else ""
        self._view(f"read_{table}", f"SELECT * {left_out} FROM {rows}")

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

    def _listed(self, known: Format | None) -> None:
        parsed = self._parse("loans", _loan_list.list_request(self._asked("loans", known)))
        if not parsed:
            return
        settings = self.settings.loan_list
        extract = _loan_list.extract_month(self.db, parsed, settings) or self.as_of
        self._view(
            "listed_rows",
            "SELECT * REPLACE (coalesce(loan_id, concat(source_file, ':', source_line)) AS loan_id)"
            f" FROM {parsed.view} WHERE origination_date IS NULL"
            f" OR origination_date <= last_day(DATE '{min(self.as_of, extract)}')",
        )
        self.notes += _loan_list.rebuild(self.db, parsed, settings, extract, self.as_of)
        outcomes = [each.name for each in OUTCOMES]
        for source in [s[1:] for s in self.sources if s[0] == "loans" and s[1] in outcomes]:
            money = source[0] in ("recoveries", "recovery_costs", "net_loss")
            made = (
                [("cashflows", "amount")]
                if money
                else [("performance", "status"), ("performance", "balance")]
            )
            self.sources += [(*column, *source[1:]) for column in made]
        kept = ", ".join(map(identifier, self.db.sql("FROM listed_rows").columns[:-2]))
        self._leave_out(
            "loans",
            outcomes,
            f"(SELECT {kept}, coalesce(problem_rule, if(problem IS NULL, NULL, 'outcome'))"
            " AS problem_rule, problem, false AS terms_changed FROM listed_loans)",
        )
        self._made("read_performance", PERFORMANCE, query_text("listed_months"))
        if not self.sheets["cashflows"]:
            self._made("read_cashflows", CASHFLOWS, query_text("listed_cashflows"))

    def _deals(self, known: Format) -> None:
        if self.sheets["loans"] and known is not FANNIE_MAE:
            raise InputError(
                f"{known.title} files hold each loan's terms, so {self.sheets['loans'][0].name}"
                " cannot be used with them. Remove it, or list it under ignore in [tape]."
            )
        rows = self._parse("performance", self._asked("performance", known))
        loan_id = "loan_id"
        if self.sheets["loans"]:
            self._loans(known)
        elif loans := self._parse("loans", self._terms(known), "performance"):
            loan_id = self._deal_terms(loans) if known.deal else loan_id
            self._view("flat_terms", "FROM named_terms" if known.deal else f"FROM {loans.view}")
            self._view("read_loans", query_text("flat_loans"))
        if self.errors or not rows:
            return
        self._view("deal_reports", f"SELECT * REPLACE ({loan_id} AS loan_id) FROM {rows.view}")
        self._view("deal_rows", query_text(known.rows))
        self._leave_out("performance", [*known.flows, *["deal"] * bool(known.deal)], "deal_rows")
        self.sources = [source for source in self.sources if source[1] != "deal"]
        if not self.sheets["cashflows"]:
            self.sources += [
                ("cashflows", "amount", *s[1:]) for s in rows.sources if s[0] in known.flows
            ]
            self._deal_cashflows(known)

    def _deal_terms(self, loans: Parsed) -> str:
        """Makes `named_terms`, and gives the SQL for an ID that is unique among the deals."""
        self._view("deal_terms", f"SELECT * REPLACE ({self._deal} AS deal) FROM {loans.view}")
        self.db.execute(f"CREATE TEMP TABLE shared_loan_ids AS {query_text('shared_loan_ids')}")
        [(shared,)] = self.db.execute("SELECT count(*) FROM shared_loan_ids").fetchall()
        if shared:
            self.notes.append(
                f"{shared:,} IDs are used by several deals, and now start with the deal."
            )
        loan_id = (
            f"if(loan_id IN (FROM shared_loan_ids), concat({self._deal}, ':', loan_id), loan_id)"
        )
        self._view(
            "named_terms",
            f"SELECT * EXCLUDE (deal) REPLACE ({loan_id} AS loan_id,"
            " coalesce(portfolio, deal) AS portfolio) FROM deal_terms",
        )
        return loan_id

    def _deal_cashflows(self, known: Format) -> None:
        choices = self.settings.abs_ee.model_dump() if known is ABS_EE else {}
        self.db.execute(f"CREATE TEMP TABLE deal_flows AS {query_text(known.cashflows)}", choices)
        self._made("read_cashflows", CASHFLOWS, "FROM deal_flows")
        if choices:
            inside = "part of" if choices["proceeds_in_recoveries"] else "additional to"
            reversals = "as" if choices["reversals_are_recoveries"] else "not as"
            self.notes.append(
                f"Repossession proceeds are taken as {inside} recoveries, and negative charge-offs"
                f" {reversals} cash collected. Issuers differ: see [tape.abs_ee]."
            )
