"""The dictionary of fields. It drives typing, the gate's checks, `init` and the docs."""

import datetime as dt
import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

Kind = Literal[
    "id", "text", "code", "flag", "date", "month", "integer", "money", "rate", "number", "any"
]
NUMERIC = ("integer", "money", "rate", "number")


@dataclass(frozen=True)
class Field:
    """A column that lossbook knows.

    `id` is text kept exactly; `text` has its spellings of one word made alike; `code` is one of
    `codes`; `month` is a date moved to the first of its month; `rate` is a fraction, which may be
    written as a percentage; `any` is a number if every value is one, and text if not.
    """

    name: str
    kind: Kind
    description: str = ""
    required: bool = False
    """The column must be there, with a value on every row."""
    minimum: float | None = None
    maximum: float | None = None
    codes: tuple[str, ...] = ()
    default: str | None = None
    """The code that a blank stands for."""
    largest_fraction: float = 1.0
    """A rate above this is taken for a percentage."""
    aliases: tuple[str, ...] = ()
    """Other headers that are read as this field with no mapping."""
    hints: str = ""
    """Lenders' usual names, comma-separated, from which `init` proposes a mapping."""
    lenient: bool = False
    """A value that cannot be read is taken as blank, with a warning. Such a field is newer than
    some tapes, whose own column of that name must not stop them."""


@lru_cache(maxsize=4096)
def snake(name: str) -> str:
    """A header or code in lower case, with `_` between its words."""
    return "_".join(re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", name).casefold()))


def fold(name: str) -> str:
    """What is left of a header or code when case, spaces and punctuation are ignored."""
    return snake(name).replace("_", "")


WHOLE_TAPE = dt.date(2199, 12, 1)  # as of this month nothing is left out
MAX_TERM = 600
STATUSES = ("active", "default", "vt", "settled", "written_off", "removed", "handed_back")
# Each payment frequency, with its payments in a year and its other spellings.
FREQUENCIES = {
    "weekly": (52, "w, wk, week, wkly, 1w"),
    "fortnightly": (26, "f, fortnight, biweekly, two weekly, 2 weekly, 2w, every 2 weeks"),
    "four-weekly": (13, "4 weekly, 4w, every 4 weeks, lunar"),
    "semi-monthly": (24, "twice monthly, twice a month"),
    "monthly": (12, "m, month, mth, mthly, mnth, 1m, calendar monthly"),
    "quarterly": (4, "q, quarter, qtr, qutr, 3m"),
    "half-yearly": (2, "semi, semi annual, semi annually, 6m"),
    "yearly": (1, "year, annual, annually, 12m"),
}

# fmt: off
_LOAN_ID = Field(
    "loan_id", "id", "The loan's identifier. Leading zeros and letter case count.", required=True,
    hints="agreement number, agreement no, agreement id, agreement ref, agreement, account number,"
    "account no, account id, account, acct no, contract number, contract no, contract id, contract,"
    "loan number, loan no, loan ref, loan key, loan, reference, id",
)
LOANS = (
    _LOAN_ID,
    Field("origination_date", "date", "The day the loan was made, or the first of that month.",
          required=True,
          hints="start date, inception date, agreement date, contract date, open date, date opened,"
          "orig date, funded date, payout date, issue date, booking date, disbursal date,"
          "issue month,"
          "disbursement date, drawdown date, loan date, date of advance, originated, issued"),
    Field("term_months", "integer", "The original term.", required=True, minimum=1,
          maximum=MAX_TERM, hints="term, original term, loan term, tenor, duration, term mths"),
    Field("amount_financed", "money", "The amount lent, after any deposit.", required=True,
          minimum=0.01,
          hints="advance, amount advanced, original balance, loan amount, original amount,"
          "funded amount, finance amount, financed, amount of credit, original principal,"
          "principal, amount"),
    Field("apr", "rate", "The annual interest rate: nominal, unless `apr_is` says effective.",
          required=True, minimum=0, maximum=20,
          hints="interest rate, rate, customer rate, nominal rate, annual rate, coupon,"
          "borrower rate, lending rate, interest"),
    Field("effective_rate", "rate", "The effective interest rate of IFRS 9, with fees and "
          "commission, compounded yearly. Provisions are discounted at it, or else at `apr`.",
          minimum=0, maximum=20, lenient=True, hints="eir, effective interest rate"),
    Field("instalment", "money", "The regular payment. It is stored as a monthly sum.", minimum=0,
          aliases=("installment",),
          hints="monthly payment, monthly instalment, regular payment, rental, scheduled payment"),
    Field("balloon", "money", "The sum owed with the last instalment.", minimum=0,
          hints="balloon payment, balloon amount, final payment, gfv, gmfv, residual value"),
    Field("deposit", "money", "The customer's deposit, with any part exchange.", minimum=0,
          hints="down payment, total deposit, cash deposit, deposit amount"),
    Field("asset_value", "money", "The vehicle's value at origination.", minimum=0,
          hints="vehicle value, cash price, vehicle price, valuation, collateral value"),
    Field("credit_score", "number", "The borrower's score at origination.",
          hints="bureau score, application score, fico, score"),
    Field("fuel_type", "text", "Petrol, diesel and so on.", hints="fuel, powertrain"),
    Field("product", "text", "Hire purchase, PCP and so on.",
          hints="product type, agreement type, finance type"),
    Field("portfolio", "text", "The book or deal that holds the loan.", hints="book, pool, deal"),
    Field("region", "text", "Where the borrower lives.", hints="state, area, county, province"),
    Field("vehicle_type", "text", "Car, van and so on.", hints="asset type, body type"),
    Field("vehicle_condition", "text", "New or used.", hints="new used, new or used, condition"),
    Field("borrower_type", "text", "Individual, company and so on.",
          hints="customer type, obligor type"),
    Field("maturity_date", "date", "The day the last instalment is due.", lenient=True,
          hints="maturity, end date, contract end date, expiry date, final payment date"),
    Field("currency", "text", "The code of the loan's currency. One run reads one.", lenient=True,
          hints="ccy, currency code"),
    Field("payment_frequency", "text", "How often an instalment is due. Blank means monthly.",
          codes=tuple(FREQUENCIES), lenient=True,
          hints="frequency, repayment frequency, instalment frequency, pay frequency"),
)
MONTH = Field(
    "month", "month", "The month at whose end the row stands. Any day of it will do.",
    required=True,
    hints="reporting date, report date, reporting month, as of date, as at date, month end,"
    "snapshot date, cut off date, reporting period, period end, period, as of, as at, date",
)
PERFORMANCE = (
    _LOAN_ID,
    MONTH,
    Field("balance", "money",
          "The principal outstanding. A closed loan's may be blank, or a small credit.",
          required=True,
          hints="current balance, outstanding balance, closing balance, principal balance,"
          "capital balance, ending balance, principal outstanding, outstanding, bal"),
    Field("status", "code",
          "`vt` is a voluntary termination, `settled` is paid off early or at maturity,"
          " `removed` is sold or repurchased, and `handed_back` is a car returned in place of"
          " the balloon.", codes=STATUSES, default="active",
          hints="account status, loan status, agreement status, status code"),
    Field("instalments_overdue", "number", "Arrears, in instalments. They are stored in months.",
          minimum=0, maximum=MAX_TERM, aliases=("installments_overdue",),
          hints="months in arrears, mia, payments in arrears, payments overdue, arrears months,"
          "missed payments"),
    Field("days_past_due", "integer", "Arrears, in days.", minimum=0, maximum=31 * MAX_TERM,
          hints="dpd, days in arrears, days overdue, days delinquent, arrears days"),
    Field("payment", "money", "Cash received in the month, negative for a reversal.",
          hints="amount paid, payment received, cash received, paid, receipts"),
    Field("behaviour_score", "number", "The borrower's score at the month's end.",
          aliases=("behavior_score",), hints="behavioural score, behavioral score, current score"),
    Field("default_reason", "text", "Why the loan defaulted: fraud or death, say.",
          hints="reason for default, write off reason, reason"),
    Field("current_term_months", "integer",
          "The term as it now stands, counted from origination, with any extension.", minimum=1,
          maximum=2 * MAX_TERM, lenient=True, hints="current term, revised term, extended term"),
    Field("maturity_date", "date", "The day the last instalment is now due.", lenient=True,
          hints="current maturity date, revised maturity date, maturity, expiry date"),
    Field("forborne", "flag", "The loan is restructured, or has another concession.", lenient=True,
          hints="forbearance, forbearance flag, restructured, modification flag"),
    Field("watch_list", "flag", "The lender has put the loan on its watch list.", lenient=True,
          aliases=("watchlist",), hints="watch, watch flag, watch list flag"),
    Field("in_litigation", "flag", "Legal action has begun.", lenient=True,
          hints="litigation, litigation flag, legal flag"),
)
# What a tape with one row for each loan has in place of a performance table.
ENDINGS = (
    Field("closed_date", "date", "The day the loan was settled, written off or otherwise closed.",
          aliases=("closing_date", "close_date"),
          hints="date closed, closure date, settlement date, settled date, payoff date,"
          "paid off date, termination date, redemption date, status date, exit date, end date,"
          "closed"),
    Field("last_payment_date", "date", "The day of the last payment. Blank if there was none.",
          hints="last paid date, date of last payment, last payment, last payment on,"
          "last paid, last receipt date"),
    Field("default_date", "date", "The day the loan defaulted.",
          hints="date of default, charge off date, chargeoff date, write off date, defaulted"),
)
OUTCOMES = (
    Field("status", "code",
          "How the loan stands. `in_arrears` is late, but not marked as in default.",
          codes=(*STATUSES, "in_arrears"),
          hints="account status, loan status, agreement status, status code, outcome"),
    *ENDINGS,
    Field("extract_date", "date", "The day on which the list was drawn up.",
          hints="snapshot date, as of date, report date, report as of, as at date"),
    Field("balance", "money", "The principal outstanding at the extract.",
          hints="current balance, outstanding balance, principal balance, principal outstanding,"
          "principal remaining, outstanding"),
    Field("principal_repaid", "money", "The principal paid before any default.",
          hints="principal paid, paid principal, principal payments, principal payments made,"
          "principal collected, received principal, rec principal"),
    Field("days_past_due", "integer", "Arrears at the extract, in days.", minimum=0,
          hints="dpd, days in arrears, days overdue, days delinquent"),
    Field("default_balance", "money", "The principal owed at default.",
          hints="balance at default, ead, gross principal loss, gross loss, charge off amount,"
          "write off amount, amount written off"),
    Field("recoveries", "money", "All the cash received after default.",
          hints="recovery, recovery amount, amount recovered, recovered, total recoveries"),
    Field("net_loss", "money", "The principal lost after recoveries, in place of `recoveries`.",
          hints="net principal loss, net charge off"),
    Field("recovery_costs", "money", "The costs of recovery, of either sign.",
          hints="collection fees, collection costs, recovery fee"),
    Field("recovery_date", "date", "The day of the recoveries.", hints="date recovered"),
)
CASHFLOWS = (
    _LOAN_ID,
    Field("date", "date", "The day the money moved.", required=True,
          hints="transaction date, txn date, payment date, posting date, value date, posted"),
    Field("amount", "money",
          "The sum received, or spent if it is a cost. Negative for a reversal.", required=True,
          hints="transaction amount, txn amount, value, amt"),
    Field("kind", "code", "`sale` is the sale of the vehicle, `debt_sale` that of the debt.",
          required=True, codes=("payment", "sale", "debt_sale", "cost"),
          hints="transaction type, txn type, type, category"),
    Field("collector", "code", "Who collected it.", codes=("in_house", "third_party"),
          hints="collected by, channel, agency"),
)
MACRO = (
    Field("month", "month", "The month. Every other column is a series of numbers.", required=True,
          aliases=("observation_date", "date", "date_changed"), hints="period"),
)
# fmt: on

TABLES = {"loans": LOANS, "performance": PERFORMANCE, "cashflows": CASHFLOWS, "macro": MACRO}
ROWS = {
    "loans": "a loan",
    "performance": "a loan at a month's end",
    "cashflows": "money received or spent after a default or voluntary termination",
    "macro": "a month",
}
# The column by which a table is cut at the as-of month.
DATED_BY = {"loans": "origination_date", "performance": "month", "cashflows": "date"}
SQL_TYPES = {
    "id": "VARCHAR",
    "text": "VARCHAR",
    "code": "VARCHAR",
    "any": "VARCHAR",
    "flag": "BOOLEAN",
    "date": "DATE",
    "month": "DATE",
    "integer": "INTEGER",
    "money": "DECIMAL(18,2)",
    "rate": "DOUBLE",
    "number": "DOUBLE",
}
