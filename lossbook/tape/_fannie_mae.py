"""Fannie Mae's single-family loan performance files, which have no header.

Their columns are given the names that Fannie Mae's own import script uses. A dot stands for one
that is not needed.
"""

import re

_ACQUISITION = """LOAN_ID CHANNEL SELLER ORIG_RATE ORIG_UPB ORIG_TERM ORIG_DATE FIRST_PAY OLTV OCLTV
NUM_BO DTI CSCORE_B FIRST_FLAG PURPOSE PROP NO_UNITS OCC_STAT STATE ZIP MI_PCT PRODUCT"""
_WORKOUT = """LAST_PAID_INSTALLMENT_DATE FORECLOSURE_DATE DISPOSITION_DATE FORECLOSURE_COSTS
PROPERTY_PRESERVATION_AND_REPAIR_COSTS ASSET_RECOVERY_COSTS
MISCELLANEOUS_HOLDING_EXPENSES_AND_CREDITS ASSOCIATED_TAXES_FOR_HOLDING_PROPERTY NET_SALES_PROCEEDS
CREDIT_ENHANCEMENT_PROCEEDS REPURCHASES_MAKE_WHOLE_PROCEEDS OTHER_FORECLOSURE_PROCEEDS"""
WORKOUT = _WORKOUT.split()
_PERFORMANCE = f"""LOAN_ID ACT_PERIOD SERVICER CURR_RATE CURRENT_UPB LOAN_AGE REM_MONTHS
ADJ_REM_MONTHS MATR_DT MSA DLQ_STATUS MOD_FLAG ZERO_BAL_CODE ZB_DTE {_WORKOUT}"""
_SINGLE = f"""POOL_ID LOAN_ID ACT_PERIOD CHANNEL SELLER SERVICER . ORIG_RATE CURR_RATE ORIG_UPB .
CURRENT_UPB ORIG_TERM ORIG_DATE FIRST_PAY LOAN_AGE REM_MONTHS ADJ_REM_MONTHS MATR_DT OLTV OCLTV
NUM_BO DTI CSCORE_B CSCORE_C FIRST_FLAG PURPOSE PROP NO_UNITS OCC_STAT STATE MSA ZIP MI_PCT PRODUCT
. . . . DLQ_STATUS . MOD_FLAG . ZERO_BAL_CODE ZB_DTE LAST_UPB . . . . {_WORKOUT} {". " * 39}
FORBEARANCE_INDICATOR"""

_DATE = r"\d\d?/(\d\d?/)?\d{4}|\d{4}-\d\d(-\d\d)?"
# Fields were added at the end over the years, so each layout has a range of widths.
LAYOUTS = (
    (
        _ACQUISITION.split(),
        range(22, 26),
        rf"\d{{12}}\|[RCB]\|[^|]*\|[\d.]*\|[\d.]+\|\d+\|({_DATE})\|",
    ),
    (_PERFORMANCE.split(), range(26, 32), rf"\d{{12}}\|({_DATE})\|[^|]*\|[\d.]*\|[\d.]*\|"),
    (_SINGLE.split(), range(108, 131), r"\w*\|\d{8,12}\|\d{6}\|[RCB]?\|"),
)


def header_for(cells: list[str]) -> list[str] | None:
    """The names of the columns, if this is a row of one of the layouts."""
    for names, widths, start in LAYOUTS:
        if len(cells) in widths and re.match(start, "|".join(cell.strip() for cell in cells[:9])):
            padded = names + ["."] * (len(cells) - len(names))
            return [f"field_{n}" if name == "." else name for n, name in enumerate(padded, 1)]
    return None


def caveats(names: list[str]) -> list[str]:
    untested = "The one-file layout follows Fannie Mae's glossary, and is untested on real files."
    return [untested] if names[0] == "POOL_ID" else []
