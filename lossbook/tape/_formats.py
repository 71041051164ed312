"""The public formats that are recognised by their headers, each as a ready-made mapping."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache

from lossbook.errors import InputError
from lossbook.tape._fannie_mae import WORKOUT
from lossbook.tape._mapping import Request
from lossbook.tape._schema import DATED_BY, TABLES, Field, fold
from lossbook.tape._settings import Column, TapeSettings
from lossbook.tape._sheets import Sheet


@dataclass(frozen=True)
class Format:
    title: str
    keys: dict[str, tuple[str, ...]]  # the headers by which a file of each table is recognised
    loans: dict[str, Column]
    performance: dict[str, Column] = field(default_factory=dict)
    flows: dict[str, Column] = field(default_factory=dict)  # for the two queries, and not kept
    rows: str = ""  # the query that mends the monthly rows
    cashflows: str = ""  # the query that makes the cash flows
    deal: str | None = None
    typed: tuple[Field, ...] = ()  # columns of its own that are not read by their look
    caveat: str = ""
    canonical: Callable[[str], str] = fold


def _columns(**sources: str | Column) -> dict[str, Column]:
    return {name: Column.model_validate(source) for name, source in sources.items()}


_SCORE = "nullif(try_cast(obligorCreditScore AS DOUBLE), 0)"
_COMMERCIAL = "regexp_matches(obligorCreditScoreType, '(?i)commercial|business|paynet|bradstreet')"

ABS_EE = Format(
    title="SEC ABS-EE",
    keys={"performance": ("assetNumber", "reportingPeriodEndingDate")},
    rows="abs_ee_rows",
    cashflows="abs_ee_cashflows",
    typed=(Field("payment_to_income", "rate", largest_fraction=1000, lenient=True),),
    deal="assetTypeNumber",
    loans=_columns(
        loan_id="assetNumber",
        origination_date="originationDate",
        term_months="originalLoanTerm",
        amount_financed="originalLoanAmount",
        apr="originalInterestRatePercentage",
        instalment=Column(column="reportingPeriodScheduledPaymentAmount", no_value=("0", "0.00")),
        asset_value=Column(column="vehicleValueAmount", no_value=("0",)),
        credit_score=Column(sql=f"CASE WHEN {_COMMERCIAL} THEN NULL ELSE {_SCORE} END"),
        commercial_score=Column(sql=f"CASE WHEN {_COMMERCIAL} THEN {_SCORE} END"),
        originator="originatorName",
        region="obligorGeographicLocation",
        vehicle_type=Column(
            column="vehicleTypeCode",
            codes={
                "1": "car",
                "2": "truck",
                "3": "suv",
                "4": "motorcycle",
                "98": "other",
                "99": "",
            },
        ),
        vehicle_condition=Column(column="vehicleNewUsedCode", codes={"1": "new", "2": "used"}),
        maturity_date="loanMaturityDate",
        payment_frequency=Column(
            column="paymentTypeCode",
            codes={"1": "fortnightly", "2": "monthly", "3": "quarterly", "4": "", "98": ""},
        ),
        manufacturer="vehicleManufacturerName",
        model_year="vehicleModelYear",
        payment_to_income="paymentToIncomePercentage",
    ),
    performance=_columns(
        loan_id="assetNumber",
        month="reportingPeriodEndingDate",
        balance="reportingPeriodActualEndBalanceAmount",
        # The code can repeat, and then a charge-off prevails.
        status=Column(
            sql=r"CASE WHEN regexp_matches(zeroBalanceCode, '\b4\b') THEN '4'"
            " WHEN zeroBalanceCode = '99' AND reportingPeriodActualEndBalanceAmount > 0 THEN NULL"
            " ELSE split_part(replace(zeroBalanceCode, ',', ';'), ';', 1) END",
            codes={"1": "settled", "4": "written_off"}
            | dict.fromkeys(("2", "3", "5", "99"), "removed"),
        ),
        days_past_due="currentDelinquencyStatus",
        payment="totalActualAmountPaid",
        maturity_date="loanMaturityDate",
        forborne="reportingPeriodModificationIndicator",
    ),
    flows=_columns(
        charged_off="chargedoffPrincipalAmount",
        recovered="recoveredAmount",
        proceeds="repossessedProceedsAmount",
    ),
)

_ESMA_NAMES = {
    1: "Unique Identifier",
    2: "Original Underlying Exposure Identifier",
    6: "Data Cut-Off Date",
    9: "Redemption Date",
    10: "Geographic Region - Obligor",
    14: "Obligor Legal Type",
    23: "Product Type",
    24: "Origination Date",
    25: "Maturity Date",
    26: "Original Term",
    28: "Currency Denomination",
    29: "Original Principal Balance",
    30: "Current Principal Balance",
    34: "Scheduled Principal Payment Frequency",
    37: "Payment Due",
    38: "Balloon Amount",
    39: "Down Payment Amount",
    40: "Current Interest Rate",
    53: "Manufacturer",
    56: "New Or Used",
    60: "Original Valuation Amount",
    69: "Number Of Days In Arrears",
    70: "Account Status",
    71: "Reason for Default or Foreclosure",
    72: "Default Amount",
    74: "Allocated Losses",
    76: "Cumulative Recoveries",
    77: "Sale Price",
}
_ESMA_CODES = {fold(name): f"autl{number}" for number, name in _ESMA_NAMES.items()}


def _esma_code(header: str) -> str:
    """A header may be the field's code, its name, or both."""
    code = re.search(r"(?i)autl[ _]?(\d+)", header)
    return f"autl{int(code[1])}" if code else _ESMA_CODES.get(fold(header), fold(header))


ESMA = Format(
    title="ESMA Annex 5",
    keys={"performance": ("AUTL2", "AUTL6")},
    rows="esma_rows",
    cashflows="esma_cashflows",
    typed=(Field("ended", "date"),),
    deal="AUTL1",
    canonical=_esma_code,
    loans=_columns(
        loan_id="AUTL2",  # AUTL3 changes when the lender renumbers a loan
        origination_date="AUTL24",
        term_months="AUTL26",
        amount_financed="AUTL29",
        apr=Column(column="AUTL40", unit="percent"),
        instalment=Column(column="AUTL37", no_value=("0",)),
        balloon="AUTL38",
        deposit="AUTL39",
        asset_value="AUTL60",
        product="AUTL23",
        region="AUTL10",
        vehicle_condition=Column(
            column="AUTL56", codes={"NEWX": "new", "USED": "used", "DEMO": "demo", "OTHR": "other"}
        ),
        borrower_type="AUTL14",
        maturity_date="AUTL25",
        payment_frequency=Column(column="AUTL34", codes={"OTHR": ""}),
        currency=Column(sql="coalesce(AUTL28, regexp_extract(AUTL29, '[A-Z]{3}'))"),
        manufacturer="AUTL53",
    ),
    performance=_columns(
        loan_id="AUTL2",
        month="AUTL6",
        balance="AUTL30",
        status=Column(
            column="AUTL70",
            codes=dict.fromkeys(("PERF", "ARRE", "RNAR", "RARR", "OTHR"), "active")
            | dict.fromkeys(("DFLT", "NDFT", "DTCR", "DADB"), "default")
            | dict.fromkeys(("REBR", "REDF", "RERE", "RESS", "REOT"), "removed")
            | {"RDMD": "settled"},
        ),
        days_past_due="AUTL69",
        default_reason="AUTL71",
        maturity_date="AUTL25",
        forborne=Column(sql="upper(AUTL70) IN ('RNAR', 'RARR')"),
    ),
    flows=_columns(
        ended="AUTL9",
        default_amount="AUTL72",
        allocated_loss="AUTL74",
        recovered_to_date="AUTL76",
        sale_price="AUTL77",
    ),
)


def _sum_of(*headers: str) -> Column:
    return Column(sql=" + ".join(f"coalesce(number({header}), 0)" for header in headers))


FANNIE_MAE = Format(
    title="Fannie Mae's loan performance data",
    keys={
        "performance": ("LOAN_ID", "ACT_PERIOD", "CURRENT_UPB", "ZERO_BAL_CODE"),
        "loans": ("LOAN_ID", "ORIG_UPB", "ORIG_RATE", "CSCORE_B"),
    },
    rows="fannie_mae_rows",
    cashflows="fannie_mae_cashflows",
    typed=(Field("disposed", "date"),),
    caveat="The balances withheld in a loan's first months follow its schedule.",
    loans=_columns(
        loan_id="LOAN_ID",
        origination_date="ORIG_DATE",
        term_months="ORIG_TERM",
        amount_financed="ORIG_UPB",
        apr=Column(column="ORIG_RATE", unit="percent"),
        asset_value=Column(sql="ORIG_UPB * 100 / nullif(number(OLTV), 0)"),
        credit_score="CSCORE_B",
        product="PRODUCT",
        region="STATE",
        channel="CHANNEL",
        seller="SELLER",
        debt_to_income="DTI",
        purpose="PURPOSE",
        property_type="PROP",
        occupancy="OCC_STAT",
    ),
    performance=_columns(
        loan_id="LOAN_ID",
        month="ACT_PERIOD",
        balance=Column(sql="coalesce(nullif(number(CURRENT_UPB), 0), number(LAST_UPB))"),
        status=Column(
            sql="ltrim(ZERO_BAL_CODE, '0')",
            codes={"1": "settled"}
            | dict.fromkeys(("2", "3", "9", "15", "97", "98"), "written_off")
            | dict.fromkeys(("6", "16", "96"), "removed"),
        ),
        instalments_overdue=Column(column="DLQ_STATUS", no_value=("X", "XX", "-1", "-2")),
        maturity_date="MATR_DT",
        forborne=Column(
            sql="MOD_FLAG = 'Y' OR coalesce(FORBEARANCE_INDICATOR IN ('F', 'R', 'T'), false)"
        ),
    ),
    flows=_columns(
        disposed="DISPOSITION_DATE",
        proceeds="NET_SALES_PROCEEDS",
        other_proceeds=_sum_of(*WORKOUT[9:]),
        costs=_sum_of(*WORKOUT[3:8]),
    ),
)

LENDING_CLUB = Format(
    title="Lending Club's loan data",
    keys={"loans": ("funded_amnt", "int_rate", "issue_d", "loan_status")},
    loans=_columns(
        loan_id="id",
        origination_date="issue_d",
        term_months="term",
        amount_financed="funded_amnt",
        apr="int_rate",
        credit_score="fico_range_low",
        region="addr_state",
        status=Column(
            sql="regexp_replace(loan_status, '.*Status: *', '')",
            codes={"Fully Paid": "settled", "Charged Off": "written_off"}
            | dict.fromkeys(("Current", "Issued", "In Grace Period"), "active")
            | dict.fromkeys(("Late (16-30 days)", "Late (31-120 days)"), "in_arrears"),
        ),
        last_payment_date="last_pymnt_d",
        balance="out_prncp",
        principal_repaid="total_rec_prncp",
        recoveries="recoveries",
        recovery_costs="collection_recovery_fee",
        # Only what was known when the loan was made.
        grade="grade",
        sub_grade="sub_grade",
        purpose="purpose",
        emp_length="emp_length",
        home_ownership="home_ownership",
        annual_inc="annual_inc",
        verification_status="verification_status",
        dti="dti",
        inq_last_6mths="inq_last_6mths",
        revol_util="revol_util",
    ),
)

FORMATS = (ABS_EE, ESMA, FANNIE_MAE, LENDING_CLUB)
# Headers that mark the header row of these formats.
HEADERS = (
    *(fold(str(c.column)) for c in (ABS_EE.loans | ABS_EE.performance).values() if c.column),
    *(fold(key) for known in FORMATS for keys in known.keys.values() for key in keys),
    *_ESMA_CODES,
    *_ESMA_CODES.values(),
)


@lru_cache(maxsize=64)
def _recognise(headers: tuple[str, ...]) -> tuple[Format | None, str | None]:
    for known in FORMATS:
        for table, keys in known.keys.items():
            if set(map(fold, keys)) <= set(map(known.canonical, headers)):
                return known, table
    return None, None


def table_of(headers: Sequence[str]) -> str | None:
    """The table that a file of a public format belongs to."""
    return _recognise(tuple(headers))[1]


def public_format(sheets: Sequence[Sheet]) -> Format | None:
    formats = [_recognise(tuple(sheet.layout.names))[0] for sheet in sheets]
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
    request = Request(
        TABLES[table], columns, table, dated_by=DATED_BY[table], may_be_blank=["balance"]
    )
    if known is None:
        return request
    preset = known.loans if table == "loans" else known.performance | known.flows
    helpers = {name: Field(name, "money") for name in known.flows if name in preset}
    helpers |= {each.name: each for each in known.typed if each.name in preset}
    if known.deal:
        preset, helpers["deal"] = preset | {"deal": Column(column=known.deal)}, Field("deal", "id")
    return replace(
        request,
        fields=[*request.fields, *helpers.values()],
        columns=preset | {name: _over(preset.get(name), own) for name, own in columns.items()},
        extras=False,
        may_lack=set(preset) - set(columns),
        canonical=known.canonical,
        deal=("deal", "originator") if known is ABS_EE else (),
    )


def _over(preset: Column | None, own: Column) -> Column:
    """The format's codes still hold, and so does its source unless the config names one."""
    if preset is None:
        return own
    if own.column is not None or own.sql is not None:
        return own.model_copy(update={"codes": preset.codes | own.codes})
    changes = own.model_dump(exclude_defaults=True)
    return preset.model_copy(update=changes | {"codes": preset.codes | own.codes})
