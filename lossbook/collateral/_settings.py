"""Settings of collateral values and hand-backs."""

from pydantic import Field

from lossbook.core.settings import InputFile, Section


class CollateralSettings(Section):
    """The value of each loan's car or house, and hand-backs at the end of a PCP."""

    price_index: str | None = None
    """The macro series of prices, or "" for none. By default it is that of `[lgd] price_index`,
    or else `used_car_price_index` or `house_price_index`."""
    segments: tuple[str, ...] | None = None
    """Columns of `loans` by which depreciation differs. By default they are the fuel type, the
    vehicle type and its condition."""
    depreciation: InputFile | None = None
    """A file of `age_months` and `value_share`, and any columns of `loans` by which it
    differs, in place of the fitted depreciation."""
    valuations: InputFile | None = None
    """A file of `loan_id`, `month` and `value`. From its month, each takes the place of the
    loan's depreciated `asset_value`."""
    hand_back: bool | None = None
    """Whether every loan with a balloon, or none, can be handed back. By default a loan can if its
    product says PCP, or if the tape shows its product being handed back."""
    dispersion: float | None = Field(None, gt=0, le=1)
    """The standard deviation of the log of a car's value about its forecast. Like `selling_cost`,
    it is used only while the tape has no hand-backs. By default it is that of VT sales, or 0.15."""
    selling_cost: float | None = Field(None, ge=0, lt=1)
    """The share of a car's price that is lost in selling it. By default it is that of VT sales,
    or 0."""
    price_volatility: float | None = Field(None, ge=0, le=1)
    """The standard deviation of a year's change in the log of the index, in place of its own."""
    price_correlation: float | None = Field(None, ge=-1, le=1)
    """The correlation of that change with the change in default rates, in place of its own."""
