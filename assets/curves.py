"""Bands, and the default, VT and settlement curves of each."""

import pandas as pd

from lossbook.assets._runtime import Check, Step, stage
from lossbook.curves import estimate_curves
from lossbook.curves._bands import DEFAULT_BANDS, band_loans, origination_ltv
from lossbook.curves._estimate import EVENTS
from lossbook.curves._late_entry import EARLY_MONTHS, LEVEL, entry_effect
from lossbook.errors import ConfigError

# Loans outlive their terms, through arrears and extensions.
_MONTHS_PAST_TERM = 12
_FEW_DEFAULTS = 30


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
    reads=("loans", "loan_months", "calibration_months"),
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
    settings = step.config.curves
    loans = step.frame("loans", ["loan_id", "origination_date", "term_months"])
    bands = band_loans(_banding_columns(step, len(loans)), settings.edges)
    columns = list(bands.columns.drop("curve"))
    step.write("loan_bands", bands.assign(loan_id=loans["loan_id"])[["loan_id", "curve", *columns]])
    step.write_sql("event_counts", skip_months=settings.skip_months_after_entry)
    counts = step.frame("event_counts")
    if not counts["age"].gt(0).any():
        reason = (
            "No loan is at risk in the calibration window, so there are no curves and no loss "
            "forecast. The tape needs two months in a row that [curves] does not leave out."
        )
        step.note("warning", reason)
        step.skip(reason)
    # A band with no history gets a row of zeros, and so its parent's curve.
    counts = bands.drop_duplicates("curve").merge(counts, how="left", on="curve")
    estimated = estimate_curves(
        counts.fillna(dict.fromkeys(("age", "at_risk", *EVENTS), 0)),
        columns,
        first_age=(pd.Period(step.month, "M") - loans["origination_date"].max().to_period("M")).n
        + 1,
        last_age=int(loans["term_months"].max()) + _MONTHS_PAST_TERM,
        credibility_events=settings.credibility_events,
        min_at_risk=settings.min_at_risk,
        extrapolation=settings.extrapolation,
        additive=settings.additive,
        confidence=settings.confidence,
    )
    step.write("curves", estimated)
    _check_curves(step, estimated)
    _check_late_entry(step)
    if (seen := counts["defaults"].sum()) < _FEW_DEFAULTS:
        effect = "too few for curves to rely on" if seen else "so the forecast has no credit loss"
        step.note("warning", f"The calibration window has {seen:.0f} defaults, {effect}.")
    if settings.additive:
        step.note(
            "assumption",
            "Curves are additive: monthly rates are added up and seasoned by subtraction, as in "
            "Caenazzo et al. That ignores survival and overstates high rates.",
        )


def _banding_columns(step: Step, loans: int) -> pd.DataFrame:
    settings, on_tape = step.config.curves, step.columns("loans")
    wanted = DEFAULT_BANDS if settings.bands is None else settings.bands
    if unused := sorted(set(settings.edges) - set(wanted)):
        raise ConfigError(f"[curves] edges has {unused[0]}, which is not one of the bands.")
    found = pd.DataFrame(index=range(loans))
    for column in wanted:
        if column in ("loan_id", "curve", "age", "at_risk", *EVENTS):
            raise ConfigError(f"[curves] bands cannot use the name {column}. Map it to another.")
        if column in on_tape:
            values = step.frame("loans", [column])[column]
        elif column == "ltv":
            terms = step.frame("loans", ["amount_financed", "deposit", "asset_value"])
            values = origination_ltv(terms)
            if values.notna().any() and terms["deposit"].isna().all():
                step.note(
                    "fallback",
                    "The tape has no deposits, so curves are banded on financed ÷ asset value.",
                )
        else:
            raise ConfigError(
                f"[curves] bands has {column}, which is not ltv or a column of loans: "
                f"{', '.join(on_tape)}."
            )
        if values.notna().any():
            found[column] = values
        elif settings.bands is not None:
            raise ConfigError(f"[curves] bands has {column}, which is empty on this tape.")
    if absent := [column for column in wanted if column not in found]:
        step.note("assumption", f"The tape has no {' or '.join(absent)} to band the curves on.")
    return found


def _check_curves(step: Step, curves: pd.DataFrame) -> None:
    values = curves[[f"cum_{stem}" for stem in EVENTS.values()]]
    rises = values.groupby(curves["curve"]).diff().fillna(0)
    bad = curves["curve"][~((values >= 0) & (values <= 1) & (rises >= 0)).all(axis=1)].unique()
    message = f"{len(bad)} of {curves['curve'].nunique()} curves fall or leave 0 to 1."
    step.check("curves_rise_from_0_to_1", not len(bad), message, examples=list(bad[:5]))
    year = curves[(curves["level"] == 0) & (curves["month"] == 12)].iloc[0]
    step.metric("curves", "cum_pd_at_12_months", year["cum_pd"])
    step.metric("curves", "cum_vt_at_12_months", year["cum_vt"])


def _check_late_entry(step: Step) -> None:
    skipped = step.config.curves.skip_months_after_entry
    effect = entry_effect(step.sql("entry_counts", skip_months=skipped, early_months=EARLY_MONTHS))
    if effect is None:
        return
    message = (
        f"Loans that joined the tape seasoned had {effect.observed:,} defaults in their first "
        f"{EARLY_MONTHS} counted months, against {effect.expected:,.1f} expected at those ages."
    )
    step.check("no_late_entry_effect", effect.p_value >= LEVEL, message, p_value=effect.p_value)
    if effect.p_value < LEVEL:
        step.note(
            "warning",
            f"{message} A pool that admits only loans that are up to date does this, and it makes "
            f"the forecast too low. [curves] skip_months_after_entry = {skipped + EARLY_MONTHS} "
            "leaves those months out.",
        )
