"""Settings of provisions and capital."""

from typing import Literal

from pydantic import Field

from lossbook.core.settings import Section


class ProvisionSettings(Section):
    """IFRS 9 provisions."""

    pd_source: Literal["emv", "curves"] | None = None
    """A model for the provisions alone, in place of `[forecast] model`. With `emv`, the curves are
    used if the EMV model cannot be fitted."""
    stage_2_ratio: float = Field(2.0, gt=1)
    """A loan is in stage 2 if its lifetime PD is this multiple of that expected at origination."""
    stage_2_min_rise: float = Field(0.005, ge=0, le=1)
    """The rise in lifetime PD must also be this large, so that tiny PDs do not trigger it."""
    backstop_days: int = Field(30, ge=1)
    """A loan this many days past due, or more, is in stage 2. An instalment counts as 30 days."""
    application_half_life: float = Field(6, gt=0)
    """The months of age in which the application score's weight in staging halves."""


class CapitalSettings(Section):
    """Capital."""

    level: float = Field(0.999, ge=0.9, le=0.9999)
    """The confidence level of economic capital. Basel's formula always uses 99.9%."""
    correlation: float | None = Field(None, gt=0, lt=1)
    """A one-year asset correlation for capital and the year ahead, in place of the book's cycle."""
    pd_floor: float = Field(0.0005, ge=0, lt=1)
    """The lowest PD in Basel's formula."""
    lgd_floor: float | None = Field(None, ge=0, le=1)
    """The lowest LGD in Basel's formula. Unset, it is Basel's: 15% for a loan with physical
    collateral, and 30% for one with none."""
