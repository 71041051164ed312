"""Settings of the loan-level simulation."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from lossbook.core.settings import InputFile, Section

Fraction = Annotated[float, Field(ge=0, le=1)]
Multiplier = Annotated[float, Field(ge=0)]
Count = Annotated[int, Field(ge=1)]
_COPULA = {
    *("correlation", "persistence", "factor_by", "factor_matrix", "factor_correlations"),
    *("loan_matrix", "vt_correlation", "vt_default_correlation", "degrees_of_freedom"),
    *("lgd_volatility", "lgd_correlation"),
}


class SimulationSettings(Section):
    """The loan-level simulation."""

    scenarios: int = Field(default=10_000, ge=100, le=1_000_000)
    """Equally likely scenarios."""
    seed: int = Field(default=0, ge=0)
    """Seed of the random numbers. Every stress case uses the same one."""
    horizon: int = Field(default=60, ge=1, le=600)
    """Months to simulate."""
    stratify: bool = True
    """Stratify the systematic factor, and add scenarios in its tail."""
    levels: tuple[Annotated[float, Field(gt=0, lt=1)], ...] = ()
    """Levels of quantile and expected shortfall to add to 0.95, 0.99 and 0.999."""
    segments: tuple[str, ...] | None = None
    """Columns or bandings by which loss is split. By default portfolio, fuel type and term band."""
    curves_from: Literal["bands", "emv"] | None = None
    """Default curves for the simulation alone, in place of `[forecast] model`: the calibrated
    bands', or the EMV model's, weighted over macro scenarios."""
    correlation_from: Literal["history", "config", "emv"] = "history"
    """`history` draws monthly paths from the book's credit cycle. The others use a copula, with
    `correlation` or with the EMV model's. To set any key of the copula is to choose `config`."""
    correlation: Fraction = 0.05
    """Asset correlation of defaults between two loans on the same factor."""
    persistence: Fraction | None = None
    """Gives the factors a monthly path with this autocorrelation, in place of one lasting draw."""
    factor_by: str | None = None
    """A column or banding each of whose values has its own systematic factor."""
    factor_matrix: InputFile | None = None
    """CSV of correlations between those factors, labelled in its first row and column."""
    factor_correlations: dict[str, Fraction] = Field(default_factory=dict)
    """`correlation` for the factors named here."""
    loan_matrix: InputFile | None = None
    """CSV of correlations between loans, labelled by loan_id, in place of factors."""
    repair_matrix: bool = False
    """Replace an invalid matrix by the nearest valid one, and report the change."""
    vt_correlation: Fraction = 0.0
    """Asset correlation of VTs."""
    vt_default_correlation: float = Field(default=0.0, ge=-1, le=1)
    """Correlation between the VT factor and the default factor."""
    degrees_of_freedom: float | None = Field(default=None, ge=2, le=1000)
    """Makes the copula of defaults a Student-t."""
    lgd_volatility: Fraction = 0.0
    """Standard deviation of a normal shock to each default's LGD."""
    lgd_correlation: Fraction = 0.0
    """Share of that shock's variance that comes from the default factor."""
    reverse_losses: tuple[Annotated[float, Field(gt=0)], ...] = ()
    """Amounts of total loss for the reverse stress test. By default, twice the expected loss."""
    schedules: InputFile | None = None
    """A file of loan_id, month (a date) and balance, for loans without level instalments."""
    threads: Count | None = None
    """Threads on this machine. By default, every core. It changes no result."""
    shards: Count | None = None
    """Parts into which the pool is divided for a cluster. It changes no result."""
    scheduler: str | None = None
    """Address of a dask.distributed scheduler to run the shards on. It changes no result."""

    @property
    def sets_copula(self) -> bool:
        return self.correlation_from != "history"

    @model_validator(mode="before")
    @classmethod
    def _a_copula_is_meant(cls, given: Any) -> Any:
        if isinstance(given, dict) and _COPULA & given.keys():
            return {"correlation_from": "config", **given}
        return given

    @model_validator(mode="after")
    def _factors_are_whole(self) -> Self:
        idle = _COPULA & self.model_dump(exclude_defaults=True).keys()
        if idle and not self.sets_copula:
            raise ValueError(f'{min(idle)} has no effect while correlation_from is "history"')
        if (self.factor_by is None) != (self.factor_matrix is None):
            raise ValueError("set factor_by and factor_matrix together")
        if self.factor_correlations and self.factor_by is None:
            raise ValueError("factor_correlations needs factor_by")
        return self


class Range(Section):
    """Numbers from `min` to `max`, both included."""

    min: float | None = None
    """The lowest value."""
    max: float | None = None
    """The highest value."""


class Multipliers(Section):
    """Multipliers on rates and severities."""

    default_multiplier: Multiplier = 1.0
    """Multiplies monthly default rates."""
    vt_multiplier: Multiplier = 1.0
    """Multiplies monthly VT rates."""
    lgd_multiplier: Multiplier = 1.0
    """Multiplies LGD."""
    lgvt_multiplier: Multiplier = 1.0
    """Multiplies LGVT."""


class BandStress(Multipliers):
    """Multipliers for some of the loans."""

    where: dict[str, str | float | tuple[str | float, ...] | Range] = Field(min_length=1)
    """The loans: for each column or banding, a value, a list of values, or `{min, max}`."""


class StressCase(Multipliers):
    """A named stress case."""

    description: str = ""
    """What the case stands for, shown in the report."""
    preset: Literal["recession", "used_car_slump"] | None = None
    """A ready-made pair of paths: a recession like that of 2008, or a fall in used-car prices like
    that of 2022 and 2023."""
    default_path: dict[Count, Multiplier] = Field(default_factory=dict)
    """Multipliers on default rates by months ahead, such as `{12 = 2.0, 36 = 1.0}`. The path runs
    in straight lines from 1 today, and keeps its last value."""
    vehicle_value_path: dict[Count, Annotated[float, Field(ge=-1, le=1)]] = Field(
        default_factory=dict
    )
    """Falls in vehicle values by months ahead, in the same way, from 0 today."""
    bands: tuple[BandStress, ...] = ()
    """Further multipliers for some of the loans. Those that overlap multiply."""
    vehicle_value_fall: float | None = Field(default=None, ge=-1, le=1)
    """An immediate fall in vehicle values, as a fraction. It raises LGD and LGVT. By default,
    that of the macro scenario, or none."""
    cpr: Fraction | None = None
    """Annual rate of partial prepayment, in place of the calibrated one."""
    correlation: Fraction | None = None
    """Asset correlation of defaults, on every factor."""
    vt_correlation: Fraction | None = None
    """Asset correlation of VTs."""
    macro_scenario: str | None = None
    """A scenario of `[emv] scenarios`, under which the forecast is made."""

    @model_validator(mode="after")
    def _one_fall(self) -> Self:
        if self.vehicle_value_path and self.vehicle_value_fall is not None:
            raise ValueError("set vehicle_value_fall or vehicle_value_path, not both")
        return self
