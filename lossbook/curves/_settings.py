"""Settings of the events, the curves, and the figures a user may set by hand."""

import datetime as dt
from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from lossbook.core.settings import Month, Section

Share = Annotated[float, Field(ge=0, le=1)]
Lag = Annotated[float, Field(ge=0, le=60)]
Severity = Annotated[float, Field(ge=-1, le=2)]


class EventSettings(Section):
    """What counts as a default and as a cure."""

    default_instalments: int = Field(3, ge=1)
    """Instalments overdue at which a loan defaults."""
    default_days: int | None = Field(None, ge=1)
    """Days past due at which a loan defaults. Unset, it is 30 for each of `default_instalments`."""
    probation_months: int = Field(3, ge=1)
    """Consecutive months with no arrears after which a defaulted loan is cured."""
    forborne_probation_months: int = Field(12, ge=1)
    """A `forborne` loan is cured no sooner than this after its restructuring or its last month
    over a default threshold."""
    default_on: tuple[Literal["restructuring", "litigation"], ...] = ()
    """Further triggers of default: the start of `forborne`, and any month `in_litigation`."""
    removed_in_arrears: Literal["risk", "default", "repaid"] = "risk"
    """A loan sold or repurchased while in arrears counts at the risk that its arrears imply, as a
    default, or as repaid. The last suits an investor whose seller must buy such loans at par."""
    vanished: Literal["infer", "settled", "censored"] = "infer"
    """What became of a loan that leaves the tape up to date, with no closing row. `infer` takes
    such loans as settled if the tape shows hardly any other settlement, and else as censored."""
    redefault_months: int = Field(9, ge=0)
    """A default within this many months of a cure continues the earlier default."""


class Period(Section):
    """A run of months, both ends included."""

    start: Month
    """The first month."""
    end: Month
    """The last month."""

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.end < self.start:
            raise ValueError("the period ends before it starts")
        return self


class CurveSettings(Section):
    """Default, VT and settlement curves, and the lags, CPR and LGVT measured with them."""

    bands: list[str] | None = None
    """Columns of `loans`, or `ltv`, to band on. Each splits the bands of the one before. Unset, it
    is `term_months`, `credit_score`, `ltv` and `fuel_type`, as far as the tape has them."""
    edges: dict[str, list[float]] = {}
    """For a numeric column, the values at which a new band starts. Unset, terms split midway
    between whole years and other columns at their terciles, to two significant figures."""
    credibility_events: float = Field(10.0, ge=0)
    """The expected events at which a band's own experience has half the weight, and its parent's
    the other half. 0 takes each band's own rates wherever it has a loan at risk."""
    min_at_risk: int = Field(500, ge=0)
    """At an age with fewer loans at risk, the whole book's rate leans on the ages around it."""
    additive: bool = False
    """Add the marginal rates up and season by subtraction, as Caenazzo et al. do."""
    start: Month | None = None
    """The first month of the calibration window. Unset, it is the tape's first."""
    end: Month | None = None
    """The last month of the calibration window. Unset, it is the as-of month."""
    exclude: list[Period] = []
    """Periods left out of the window, such as payment holidays."""
    skip_months_after_entry: int = Field(0, ge=0)
    """Months left out after a loan joins the tape seasoned."""
    extrapolation: Literal["flat", "zero"] = "flat"
    """Past the oldest age with data, the rate is that of the last ages with data, or zero."""
    confidence: float = Field(0.95, gt=0, lt=1)
    """The level of the curves' confidence bands."""
    dirty_above_months: int = Field(5, ge=0)
    """An event is dirty when its lag is longer than this."""
    vt_closing_months: int = Field(6, ge=0)
    """Months after a VT from which its cash flows are taken as complete for LGVT."""

    @field_validator("bands")
    @classmethod
    def _once_each(cls, bands: list[str] | None) -> list[str] | None:
        if bands and len(set(bands)) < len(bands):
            raise ValueError("a column is named twice")
        return bands

    @field_validator("edges")
    @classmethod
    def _rising(cls, edges: dict[str, list[float]]) -> dict[str, list[float]]:
        for column, values in edges.items():
            if not values or any(b <= a for a, b in pairwise(values)):
                raise ValueError(f"the edges of {column} must be one or more rising numbers")
        return edges

    @model_validator(mode="after")
    def _window_in_order(self) -> Self:
        if self.start and self.end and self.end < self.start:
            raise ValueError("the calibration window ends before it starts")
        return self

    def counts(self, month: dt.date) -> bool:
        """Whether the month is in the calibration window."""
        inside = (self.start or month) <= month <= (self.end or month)
        return inside and not any(period.start <= month <= period.end for period in self.exclude)


class Assumptions(Section):
    """Figures set by hand. Each replaces the calibrated one, and the report says so."""

    lgd: Severity | None = None
    """Loss given default, as a fraction, for every loan."""
    lgvt: Severity | None = None
    """Loss given voluntary termination, as a fraction, for every loan."""
    cpr: float | None = Field(None, ge=0, lt=1)
    """The annual rate of partial prepayment, as a fraction."""
    clean_lag: Lag | None = None
    """Months for which the balance stands still before a clean default or VT."""
    dirty_lag: Lag | None = None
    """The same for a dirty one."""
    dirty_share: Share | None = None
    """The share of defaults and VTs that are dirty."""
