"""The public formats that are recognised by their headers, each as a ready-made mapping."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from lossbook.tape._schema import Field, fold
from lossbook.tape._settings import Column


@dataclass(frozen=True)
class Format:
    """A flat monthly tape of one or more deals."""

    title: str
    keys: tuple[str, ...]  # headers by which it is recognised
    deal: str
    loans: dict[str, Column]
    performance: dict[str, Column]
    flows: dict[str, Column]  # amounts from which `<name>_cashflows.sql` makes the cash flows
    name: str
    canonical: Callable[[str], str] = fold

    @property
    def flow_fields(self) -> list[Field]:
        return [Field(name, "money") for name in self.flows]


def _columns(**sources: str | Column) -> dict[str, Column]:
    return {name: Column.model_validate(source) for name, source in sources.items()}


ABS_EE = Format(
    title="SEC ABS-EE",
    name="abs_ee",
    keys=("assetNumber", "reportingPeriodEndingDate"),
    deal="assetTypeNumber",
    loans=_columns(
        loan_id="assetNumber",
        origination_date="originationDate",
        term_months="originalLoanTerm",
        amount_financed="originalLoanAmount",
        apr="originalInterestRatePercentage",
        instalment=Column(column="reportingPeriodScheduledPaymentAmount", no_value=("0", "0.00")),
        asset_value=Column(column="vehicleValueAmount", no_value=("0",)),
        credit_score=Column(sql="nullif(try_cast(obligorCreditScore AS DOUBLE), 0)"),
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
        # A closed loan may have no balance, or a small credit that is owed back to the customer.
        balance=Column(
            sql="CASE WHEN zeroBalanceCode IS NULL"
            " THEN number(reportingPeriodActualEndBalanceAmount)"
            " ELSE greatest(number(reportingPeriodActualEndBalanceAmount), 0) END"
        ),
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
    10: "Geographic Region - Obligor",
    14: "Obligor Legal Type",
    23: "Product Type",
    24: "Origination Date",
    25: "Maturity Date",
    26: "Original Term",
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
    name="esma",
    keys=("AUTL2", "AUTL6"),
    deal="AUTL1",
    canonical=_esma_code,
    loans=_columns(
        loan_id="AUTL2",  # AUTL3 changes when the lender renumbers a loan
        origination_date="AUTL24",
        term_months="AUTL26",
        amount_financed="AUTL29",
        apr="AUTL40",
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
    flows=_columns(recovered_to_date="AUTL76", sale_price="AUTL77"),
)

# Headers that mark the header row of these formats.
HEADERS = (
    *(
        fold(str(c.column))
        for c in (*ABS_EE.loans.values(), *ABS_EE.performance.values())
        if c.column
    ),
    *_ESMA_CODES,
    *_ESMA_CODES.values(),
)


def recognise(headers: Sequence[str]) -> Format | None:
    for known in (ABS_EE, ESMA):
        if set(map(fold, known.keys)) <= set(map(known.canonical, headers)):
            return known
    return None
