"""Settings of the LGD models."""

from typing import Annotated, Literal

from pydantic import Field

from lossbook.core.settings import Section

ModelName = Literal[
    "mean",
    "cure_trees",
    "cure_segments",
    "two_stage_linear",
    "two_stage_beta",
    "two_stage_log_normal",
    "two_stage_box_cox",
    "two_stage_woe",
]


class WorkoutSettings(Section):
    """How realised loss is measured."""

    discount_rate: float | None = Field(default=None, ge=0, lt=1)
    """Nominal annual rate at which cash is discounted to the default. Unset, each loan's
    `effective_rate`, or else its APR."""
    max_months: int = Field(default=60, ge=1, le=240)
    """A workout closes this many months after default. Later cash is reported and left out."""
    indirect_cost: float = Field(default=0.0, ge=0)
    """Overhead allocated to each default, as an amount of money."""
    indirect_cost_rate: float = Field(default=0.0, ge=0, lt=1)
    """Overhead allocated to each default, as a share of its exposure."""
    lookback_months: int = Field(default=6, ge=0)
    """A sale or cost dated up to this many months before a default belongs to it."""
    performance_payments: Literal["unmatched", "ignore", "add"] = "unmatched"
    """What counts of the money that `performance` shows a defaulted loan paying: the part that
    `cashflows` does not show, none of it, or all of it."""
    borrower_column: str | None = None
    """The column of `loans` that identifies the borrower, to find refinancings. Unset,
    `borrower_id` or `customer_id` if the tape has one."""
    refinancings: Literal["keep", "exclude", "repaid"] = "keep"
    """A suspected refinancing stays a loss, is left out of calibration, or counts as repaid."""


class LgdSettings(Section):
    """The LGD models."""

    champion: ModelName | None = None
    """Pins the model that the simulation uses. Unset, the league table picks it."""
    recent_level: bool = True
    """Move the champion to the level of recent defaults, where they clearly differ from it."""
    drivers: tuple[str, ...] | None = None
    """Columns of `loans`, or `ltv`, `exposure`, `age`, `months_left` and `past_end_date` at
    default. Unset, those five and the standard columns about the contract and the vehicle."""
    extra_drivers: tuple[str, ...] = ()
    """Further columns of `loans`. A borrower's sex, age or the like is used only if named."""
    maturity_months: int = Field(default=12, ge=0)
    """Models are fitted and compared on defaults at least this old, whatever their outcome."""
    min_defaults: int = Field(default=100, ge=20)
    """With fewer such defaults, the mean is the only model."""
    test_share: float = Field(default=0.3, gt=0, le=0.5)
    """Share of defaults in the holdout, and in the out-of-time sample."""
    alpha: float = Field(default=0.05, gt=0, lt=1)
    """Significance level for a tree's splits and an equation's drivers."""
    max_depth: int = Field(default=3, ge=1, le=6)
    """Levels of a CHAID tree."""
    min_leaf: int = Field(default=50, ge=5)
    """Fewest defaults in a tree's leaf."""
    size_bands: tuple[Annotated[float, Field(gt=0)], ...] = ()
    """Exposures at which to divide debts, so that each size has a two-stage model of its own."""
    collection_months: int = Field(default=24, ge=1)
    """Months after write-off over which the collections models measure recovery."""
    depreciation: float | None = Field(default=None, ge=0, lt=1)
    """Share of its value that a vehicle loses in a year. Unset, fitted to the tape's sales."""
    price_index: str | None = None
    """A series of `macro` with used-vehicle prices, which moves values on top of depreciation.
    Unset, it is `used_car_price_index` or `house_price_index`. An empty text means none."""
    downturn_period_months: int = Field(default=12, ge=1, le=36)
    """Length of the periods whose LGDs give the downturn factor."""
    seed: int = Field(default=0, ge=0)
    """Seed of the holdout and the bootstrap."""
