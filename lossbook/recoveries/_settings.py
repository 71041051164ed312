"""Settings of the collections model."""

from typing import Annotated, Literal

from pydantic import Field

from lossbook.core.settings import Section

Months = Annotated[int, Field(ge=1, le=120)]


class RecoverySettings(Section):
    """Recoveries after default."""

    start: Literal["auto", "write_off", "default"] = "auto"
    """When a debt enters collections. `auto` is write-off if `cashflows` shows vehicles being
    sold, and otherwise default."""
    payments: Literal["auto", "recorded", "balances", "arrears"] = "auto"
    """How payments on a loan still on the book are known: from `performance.payment`, from falls
    in the balance, or from arrears. `auto` takes the first that the tape supports."""
    horizon: int = Field(60, ge=1, le=180)
    """Months ahead for which collections are forecast and valued."""
    drivers: tuple[str, ...] = ("credit_score",)
    """Columns of `loans` that move the chances of starting and stopping, and the payment. The
    size of the debt and who collects it always do."""
    macro_series: tuple[str, ...] | None = None
    """Series of `macro` that move the chances. Unset, the first with "unemp" in its name."""
    scenario: str | None = None
    """The scenario of `[emv] scenarios` to forecast under. Unset, their weighted mean, or with no
    scenarios the latest values held flat."""
    flat_from: int | None = Field(None, ge=3, le=60)
    """The month of a spell from which its chance of ending is flat. Unset, the likeliest."""
    payment_model: Literal["log_normal", "segments"] = "log_normal"
    """What gives a debtor's monthly payment until their own payments update it."""
    min_segment: int = Field(15, ge=1)
    """A payment segment with fewer debtors takes its parent's mean."""
    min_payers: int = Field(20, ge=5)
    """With fewer debtors who have paid, no model is fitted."""
    monthly_cost: float | None = Field(None, ge=0)
    """The cost of keeping a debt in-house for a month. Unset, measured from `cashflows`."""
    agency_commission: float | None = Field(None, ge=0, le=1)
    """The agency's share of what it collects. Unset, measured from `cashflows`."""
    sale_price: float | None = Field(None, ge=0, le=1)
    """What a buyer offers, as a share of the balance. Unset, the mean of past debt sales."""
    write_off_months_unpaid: tuple[Months, ...] = (6, 12, 24)
    """Policies to compare: give up after this many months in a row without a payment."""
    write_off_spells: tuple[Annotated[int, Field(ge=1, le=10)], ...] = (1, 2, 3)
    """Policies to compare: give up when this many paying spells have ended."""
    write_off_ages: tuple[Months, ...] = (12, 24, 36)
    """Policies to compare: give up this many months after the debt entered collections."""
    policy_sample: int = Field(400, ge=50)
    """Policies are compared on at most this many open debts, weighted to stand for them all."""
    backtest_months: Months = 24
    """The length of the out-of-time test."""
