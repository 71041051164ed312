"""What is expected of the loans table and of the new month, once bad rows are set aside.

SQL rules decide which rows can be used. These ask whether what is left is believable.
"""

from typing import Any

from lossbook.tape._settings import Expectation


def _expect(name: str, table: str, what: str, severity: str, **kwargs: Any) -> Expectation:
    return Expectation.model_validate(
        {"name": name, "table": table, "type": f"expect_{what}", "severity": severity}
        | {"kwargs": kwargs}
    )


def _usual(name: str, table: str, column: str, low: float, high: float) -> Expectation:
    limits = {"column": column, "min_value": low, "max_value": high}
    return _expect(name, table, "column_values_to_be_between", "warning", **limits)


def _within_loan(column: str) -> Expectation:
    return _expect(
        f"large_{column}",
        "loans",
        "column_pair_values_a_to_be_greater_than_b",
        "warning",
        column_A="amount_financed",
        column_B=column,
        or_equal=True,
        ignore_row_if="either_value_is_missing",
    )


# Each with what it means to break it.
SUITE = (
    (
        _expect(
            "month_empty", "performance", "table_row_count_to_be_between", "error", min_value=1
        ),
        "The as-of month has no usable rows. Check that the tape covers it. A tape of snapshots"
        " can be run only as of one of them.",
    ),
    (_usual("unusual_apr", "loans", "apr", 0, 0.6), "The APR is above 60%."),
    (
        _usual("unusual_term", "loans", "term_months", 3, 180),
        "The term is outside 3 to 180 months, which is usual only for a mortgage.",
    ),
    (
        _usual("unusual_score", "loans", "credit_score", 0.001, 1999),
        "The credit score is 0, negative or over 1,999, as codes for no score are.",
    ),
    (
        _expect(
            "no_interest",
            "loans",
            "column_max_to_be_between",
            "warning",
            column="apr",
            min_value=0.002,
        ),
        "No APR reaches 0.2%, as when rates were rounded or divided by 100 twice.",
    ),
    (_within_loan("balloon"), "The balloon is more than the amount financed."),
    (_within_loan("instalment"), "The instalment is more than the amount financed."),
    (
        _usual("unusual_arrears", "performance", "instalments_overdue", 0, 120),
        "Over 120 instalments are overdue in the as-of month, as when arrears are sums of money.",
    ),
)
