"""Bands and their curves, what an event costs apart from LGD, and the pool that takes them."""

import pandas as pd
import pyarrow as pa

from lossbook.assets._runtime import Check, Step, stage
from lossbook.core.formats import money
from lossbook.core.months import months_between
from lossbook.curves import CurveModel, exposure
from lossbook.curves.inputs import EARLY_MONTHS, borrowed_curves, columns_needed, loan_bands
from lossbook.curves.leavers import implied_defaults
from lossbook.curves.lgvt import lgvt_by_fuel
from lossbook.errors import ConfigError, InputError

# Loans outlive their terms, through arrears and extensions.
_MONTHS_PAST_TERM = 12


@stage(
    group="curves",
    reads=("book_months",),
    settings=("curves",),
    tables={"calibration_months": "The months of the tape that are in the calibration window."},
)
def calibration_window(step: Step) -> None:
    """Picks the months on which the models are calibrated."""
    months = step.frame("book_months", ["month"])
    kept = months[months["month"].dt.date.map(step.config.curves.counts)]
    if kept.empty:
        raise ConfigError(
            f"No month of the tape up to {step.month:%Y-%m} is in the calibration window. "
            "Widen start, end or exclude under [curves]."
        )
    step.write("calibration_months", kept)
    if len(kept) < len(months):
        step.note(
            "assumption",
            f"The calibration window holds {len(kept)} of the tape's {len(months)} months.",
        )


@stage(
    group="curves",
    reads=("loan_months",),
    tables={"implied_defaults": "Loans that left the tape in arrears, with their risk of default."},
)
def leavers(step: Step) -> None:
    """Finds the defaults that left the tape before they could be seen."""
    gone = step.sql("leavers_in_arrears", as_of=step.month)
    table = implied_defaults(gone.astype({"loan_id": "string"}), step.sql("arrears_moves"))
    step.write("implied_defaults", table)
    if count := table["counted"].sum():
        step.note(
            "assumption",
            f"Of the {len(table):,} loans that were removed or vanished while in arrears, "
            f"{count:,} would have defaulted at the book's roll rates. The curves, the EMV model "
            "and the subgroup rates count that many more defaults.",
        )


@stage(
    group="curves",
    reads=("loans", "loan_months", "implied_defaults", "calibration_months"),
    settings=("curves",),
    tables={
        "loan_bands": "Each loan's band, and the curve that it takes.",
        "event_counts": "Loans at risk and their events, by band and age.",
        "curves": "Default, VT and settlement curves by band and age, with confidence bands.",
    },
    checks={
        "curves_rise_from_0_to_1": Check(
            "curves", "Every curve is finite, never falls and stays within 0 and 1.", blocking=True
        ),
        "no_late_entry_effect": Check(
            "curves", "Loans that join seasoned default no less in their first months."
        ),
    },
)
def curves(step: Step) -> None:
    """Estimates each event's curve by band, borrowing from the parent where a band is thin."""
    settings, skipped = step.config.curves, step.config.curves.skip_months_after_entry
    needed = columns_needed(settings, list(step.columns("loans")))
    step.keep(banded := loan_bands(step.frame("loans", needed), settings))
    step.write_sql("event_counts", skip_months=skipped)
    counts = step.frame("event_counts")
    if not counts["age"].gt(0).any():
        reason = (
            "No loan is at risk in the calibration window, so there are no curves and no loss "
            "forecast. The tape needs two months in a row that [curves] does not leave out."
        )
        step.note("warning", reason)
        step.skip(reason)
    # A band with no history gets a row of zeros, and so its parent's curve.
    bands = banded.tables["loan_bands"].drop(columns="loan_id").drop_duplicates("curve")
    counts = bands.merge(counts, how="left", on="curve").fillna(
        dict.fromkeys(counts.select_dtypes("number"), 0)
    )
    latest = step.frame("loans", ["origination_date", "term_months"]).max()
    longest = max(latest["term_months"], step.sql("longest_term", as_of=step.month).iloc[0, 0])
    model = CurveModel(settings).fit(
        counts,
        list(bands.columns[1:]),
        first_age=months_between(latest["origination_date"], step.month) + 1,
        last_age=int(longest) + _MONTHS_PAST_TERM,
        entries=step.sql("entry_counts", skip_months=skipped, early_months=EARLY_MONTHS),
    )
    step.keep(model.findings)
    year = model.tables["curves"].query("level == 0 and month == 12").iloc[0]
    step.metric("curves", "cum_pd_at_12_months", year["cum_pd"])
    step.metric("curves", "cum_vt_at_12_months", year["cum_vt"])


@stage(
    group="curves",
    reads=("loans", "loan_months", "events", "calibration_months"),
    settings=("curves",),
    tables={
        "event_lags": "How many defaults and VTs had each lag.",
        "prepayments": "Actual and scheduled balances of loans that stayed up to date, by month.",
    },
)
def lags_and_prepayments(step: Step) -> None:
    """Measures how balances move before an event."""
    step.write_sql("event_lags")
    step.write_sql("prepayments")


@stage(
    group="curves",
    reads=("event_lags", "prepayments", "curves"),
    settings=("curves", "assumptions"),
    tables={"exposure_parameters": "CPR, and the lags and dirty share of defaults and of VTs."},
)
def exposure_parameters(step: Step) -> None:
    """Calibrates CPR and lags, unless the config sets them."""
    if reason := step.skipped("curves"):
        step.skip(reason)
    lags, prepayments = step.frame("event_lags"), step.frame("prepayments")
    dirty_above = step.config.curves.dirty_above_months
    step.keep(found := exposure.calibrate(lags, prepayments, step.config.assumptions, dirty_above))
    step.metric("exposure_parameters", "cpr", found.tables["exposure_parameters"]["cpr"][0])


@stage(
    group="curves",
    reads=("loans", "events", "vt_cash", "calibration_months"),
    settings=("curves", "assumptions"),
    tables={
        "vt_cases": "Each VT with its exposure and net proceeds.",
        "lgvt": "Loss given VT by fuel type. The row with no fuel type is for all of them.",
    },
    summary=("lgvt",),
)
def lgvt(step: Step) -> None:
    """Averages the loss on closed VTs, unless the config sets it."""
    step.write_sql("vt_cases", as_of=step.month)
    if (given := step.config.assumptions.lgvt) is not None:
        step.note("assumption", f"The config sets LGVT to {given:g}, in place of the tape's.")
        step.write("lgvt", pd.DataFrame({"fuel_type": [None], "lgvt": [given]}))
        step.summary("lgvt", {"all": given}, "lgvt.lgvt")
        return
    fuels = step.frame("loans", ["fuel_type"])["fuel_type"]
    wait = step.config.curves.vt_closing_months
    step.keep(found := lgvt_by_fuel(step.frame("vt_cases"), fuels.dropna().unique(), wait))
    whole, by_fuel = found.tables["lgvt"].iloc[0], found.tables["lgvt"].iloc[1:]
    figures = dict(zip(by_fuel["fuel_type"], by_fuel["lgvt"], strict=True))
    step.summary("lgvt", figures | ({"all": whole["lgvt"]} if fuels.hasnans else {}), "lgvt.lgvt")
    step.metric("lgvt", "lgvt", whole["lgvt"])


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
    else:  # With no VT in the forecast, 0 multiplies nothing. Otherwise it is not known.
        lgvt = pd.DataFrame({"fuel_type": [None], "lgvt": [None if curves["vts"].any() else 0.0]})
    by_fuel = pa.table(
        {
            "fuel_type": pa.array(lgvt["fuel_type"], pa.string()),
            "lgvt": pa.array(lgvt["lgvt"], pa.float64()),
        }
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
        f"The pool has {len(loans):,} loans owing {money(balance, 2)}. The book has "
        f"{book['performing_loans']:,.0f} owing {money(book['performing_balance'], 2)}.",
    )
    step.metric("pool", "balance", balance)
    step.keep(borrowed_curves(loans, curves))
