"""Settings of provisions and capital."""

from typing import Annotated, Literal, Self

from pydantic import Field, StringConstraints, field_validator, model_validator

from lossbook.core.settings import InputFile, Month, Section
from lossbook.simulation._settings import Range

Words = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1)]


class Overlay(Section):
    """A management adjustment to the model's provision. It has an `amount` or a `multiplier`."""

    name: Words
    """What the report calls it."""
    reason: Words
    """Why the model's figure is not enough."""
    until: Month
    """The last month in which it applies. After that it lapses, with a warning."""
    since: Month | None = None
    """The first month in which it applies. Unset, it also applies to any earlier month run."""
    amount: float | None = Field(None, ge=-1e13, le=1e13)
    """An amount to add, or below zero to release, shared out by the loans' provisions."""
    multiplier: float | None = Field(None, ge=0, le=1000)
    """Multiplies the model's provision on the loans, so 1.1 adds a tenth."""
    where: Words | dict[str, str | float | tuple[str | float, ...] | Range] | None = None
    """The loans, by columns of `loans` and `provision_loans`: an SQL condition, or for each column
    a value, a list of values or `{min, max}`. Unset, it applies to all."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if (self.amount is None) == (self.multiplier is None):
            raise ValueError(f"give the overlay {self.name!r} either an amount or a multiplier")
        if self.since and self.until < self.since:
            raise ValueError(f"the overlay {self.name!r} expires before it starts")
        return self


class ProvisionSettings(Section):
    """Provisions, under IFRS 9 or CECL."""

    standard: Literal["ifrs9", "cecl"] = "ifrs9"
    """Under `cecl`, the American standard, every loan's provision covers its whole life."""
    pd_source: Literal["emv", "curves"] | None = None
    """A model for the provisions alone, in place of `[forecast] model`. With `emv`, the curves are
    used if the EMV model cannot be fitted."""
    stage_2_ratio: float = Field(2.0, gt=1)
    """A loan is in stage 2 if its lifetime PD is this multiple of that expected at origination."""
    stage_2_min_rise: float = Field(0.005, ge=0, le=1)
    """The rise in lifetime PD must also be this large, so that tiny PDs do not trigger it."""
    backstop_days: int = Field(30, ge=1)
    """A loan this many days past due, or more, is in stage 2. An instalment counts as 30 days."""
    probation_months: int = Field(3, ge=0, le=120)
    """The months for which a loan stays in stage 2 after its last trigger, or after a default."""
    forborne_probation_months: int | None = Field(None, ge=0, le=120)
    """The same after its last month of forbearance. Unset, it is `probation_months`."""
    application_half_life: float = Field(6, gt=0)
    """The months of age in which the application score's weight in staging halves."""
    overlays: list[Overlay] = []
    """Management adjustments, which are shown apart from the model's figure."""

    @field_validator("overlays")
    @classmethod
    def _named_apart(cls, overlays: list[Overlay]) -> list[Overlay]:
        names = [overlay.name for overlay in overlays]
        if twice := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"more than one overlay is called {twice[0]!r}")
        return overlays

    @property
    def forborne_probation(self) -> int:
        own = self.forborne_probation_months
        return self.probation_months if own is None else own

    def rules_in_words(self) -> str:
        text = (
            f"A loan is in stage 2 if it is {self.backstop_days} days or more past due, is "
            "forborne or on the watch list, or has a lifetime PD at least "
            f"{self.stage_2_ratio:g} times that expected at origination and more than "
            f"{100 * self.stage_2_min_rise:g} percentage points above it. "
        )
        if self.probation_months:
            text += (
                f"It stays there for {self.probation_months} months after that, or after a cure. "
            )
        if self.forborne_probation != self.probation_months:
            text += f"After forbearance, probation lasts {self.forborne_probation} months. "
        text += "A loan in default is in stage 3."
        if self.standard == "cecl":
            text += " Under CECL, every loan's provision covers its whole life, whatever its stage."
        return text


class LedgerSettings(Section):
    """The general ledger: its control totals, and the accounts of the journal."""

    totals: InputFile | None = None
    """A file of control totals by month, which the tape must agree with."""
    tolerance: float = Field(1.0, ge=0)
    """The amount by which the tape may differ from a control total."""
    relative_tolerance: float = Field(0.0, ge=0, lt=1)
    """The same as a share of the total, which also applies to counts. The larger one holds."""
    allowance_account: Words = "Loss allowance"
    """The balance-sheet account that holds the provision."""
    charge_account: Words = "Impairment charge"
    """The profit-and-loss account to which it is charged."""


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
