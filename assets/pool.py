"""The pool that is simulated."""

import pandas as pd
import pyarrow as pa

from lossbook.assets._runtime import Check, Step, stage
from lossbook.errors import ConfigError, InputError


@stage(
    group="curves",
    reads=("loans", "loan_months", "loan_bands", "curves", "lgvt", "book_months"),
    tables={"pool": "The loans performing at the as-of month, with their curve and LGVT."},
    checks={
        "pool_matches_book": Check(
            "pool", "The pool has every performing loan and its whole balance.", blocking=True
        )
    },
)
def pool(step: Step) -> None:
    """Picks the performing loans and gives each its curve and LGVT."""
    curves = step.frame("curves", ["curve", "month", "vts", "thin", "no_history", "extrapolated"])
    if step.has("lgvt"):
        lgvt = step.frame("lgvt", ["fuel_type", "lgvt"])
    elif curves["vts"].any():
        raise ConfigError(
            f"The forecast has VTs but the tape gives no LGVT. {step.skipped('lgvt')} "
            "Or set lgvt under [assumptions]."
        )
    else:  # With no VT in the forecast, this multiplies nothing.
        lgvt = pd.DataFrame({"fuel_type": [None], "lgvt": [0.0]})
    by_fuel = pa.table(
        {"fuel_type": pa.array(lgvt["fuel_type"], pa.string()), "lgvt": lgvt["lgvt"]}
    )
    step.write_sql("pool", as_of=step.month, lgvt_by_fuel=by_fuel, other_lgvt=lgvt["lgvt"].iloc[0])

    loans = step.frame("pool", ["balance", "curve", "term_months", "age_months"])
    if loans.empty:
        raise InputError(
            f"No loan is performing at {step.month:%Y-%m}, so there is nothing to forecast. "
            "Choose another month with --as-of."
        )
    book = step.frame("book_months", ["performing_loans", "performing_balance"]).iloc[-1]
    balance = loans["balance"].sum()
    step.check(
        "pool_matches_book",
        len(loans) == book["performing_loans"] and abs(balance - book["performing_balance"]) < 0.01,
        f"The pool has {len(loans):,} loans owing {balance:,.2f}. The book has "
        f"{book['performing_loans']:,.0f} owing {book['performing_balance']:,.2f}.",
    )
    step.metric("pool", "balance", balance)
    _note_borrowed_curves(step, loans, curves)


def _note_borrowed_curves(step: Step, loans: pd.DataFrame, curves: pd.DataFrame) -> None:
    flags = curves[curves["month"] == 0].set_index("curve")
    unseen = loans["curve"].map(flags["no_history"])
    oldest = curves["month"][~curves["extrapolated"]].max()
    for chosen, text in (
        (
            loans["curve"].map(flags["thin"]) & ~unseen,
            "are in thin bands, whose default curves owe more to the parent band than to their own "
            "history",
        ),
        (unseen, "are in bands with no history, and take the parent band's curves"),
        (
            loans["term_months"] > oldest,
            f"can outlive the oldest age observed, {oldest} months, past which rates are "
            "extrapolated",
        ),
    ):
        if chosen.any():
            step.note("fallback", f"{chosen.sum():,} of the pool's {len(loans):,} loans {text}.")
