"""Settings of the backtests."""

from typing import Self

from pydantic import Field, model_validator

from lossbook.core.settings import Month, Section


class BacktestSettings(Section):
    """Backtests and their traffic lights."""

    months: int = Field(12, ge=0, le=120)
    """How many months back the models are recalibrated for the out-of-time test. 0 turns it off."""
    published_months: int = Field(12, ge=1)
    """Published forecasts are tested if they are at most this many months old."""
    amber_level: float = Field(0.05, gt=0, lt=1)
    """A light is amber or red when a right model would miss by as much less often than this."""
    red_level: float = Field(0.01, ge=0.001, lt=1)
    """The same for red."""
    tolerance: float = Field(0.05, ge=0)
    """A miss below this share of the forecast is green, however large the book makes it look."""
    materiality: float = Field(0.25, gt=0)
    """A miss above this share of the forecast is never green, even inside its band. Twice as
    large a miss is red as soon as it leaves the amber band."""
    min_events: int = Field(10, ge=1)
    """With fewer expected events, a light that would be green reads "too little data"."""
    min_cases: int = Field(20, ge=2)
    """The fewest cases on which a mean (LGD, cure rate, collections) or a driver is judged."""
    workout_months: int = Field(6, ge=0)
    """Months for which a default must have been followed to count in the LGD and cure tests."""
    min_gini: float = Field(0.2, ge=0, le=1)
    """Ranking is amber below this Gini, and red if it is below at `red_level`."""
    stability_amber: float = Field(0.1, gt=0)
    """The stability index above which a driver is amber."""
    stability_red: float = Field(0.25, gt=0)
    """The same for red."""
    drift_amber: float = Field(0.1, gt=0)
    """The relative change in a parameter in a month that is amber. Over n months, √n times it."""
    drift_red: float = Field(0.25, gt=0)
    """The same for red."""

    @model_validator(mode="after")
    def _red_is_worse(self) -> Self:
        for low, high in (
            ("red_level", "amber_level"),
            ("stability_amber", "stability_red"),
            ("drift_amber", "drift_red"),
        ):
            if getattr(self, low) > getattr(self, high):
                raise ValueError(f"{low} must not be above {high}")
        return self


class Override(Section):
    """Publishes one month although its results fail the last gate."""

    month: Month
    """The as-of month."""
    reason: str = Field(pattern=r"\S")
    """Why the results are right. It is stored with them, and shown as a warning."""


class ResultSettings(Section):
    """The last gate, on results."""

    overrides: tuple[Override, ...] = ()
    """The months that may be published in spite of it."""
