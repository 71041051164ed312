"""Settings of the EMV model."""

from typing import Literal

from pydantic import Field, NonNegativeInt, field_validator

from lossbook.core.settings import InputFile, Section


class MacroTerm(Section):
    """A regressor of the macro model."""

    series: str
    """A column of the `macro` table."""
    transform: Literal["level", "change"] = "level"
    """The series' level, or its change over 12 months."""
    lag: NonNegativeInt = 0
    """The months by which the series leads defaults."""


class EmvSettings(Section):
    """The extended EMV model and its macro scenarios."""

    components: Literal["e", "em", "ea", "ev", "ema", "emv", "eva", "emva"] = "ema"
    """The forecast model: exogenous, maturity, vintage and application score. The score is left out
    if the tape has none. Behaviour enters forecasts through the survival form."""
    link: Literal["probit", "logit", "cloglog"] = "probit"
    """The link between the additive scale and the rate."""
    no_trend: Literal["vintage", "exogenous", "refuse"] = "vintage"
    """The component held to no linear trend when e, m and v are fitted together."""
    other_targets: tuple[Literal["roll", "write_off", "vt"], ...] = ("roll", "write_off", "vt")
    """The rates to decompose besides the default rate."""
    application_score: str = "credit_score"
    """The numeric column of `loans` that holds the application score."""
    portfolio: str = "portfolio"
    """The column of `loans` whose values are the portfolios that capital is aggregated over."""
    min_events: int = Field(30, ge=10)
    """The fewest events that a model is fitted to."""
    min_level_events: float = Field(10, ge=0)
    """Neighbouring ages, vintages and score bands are merged until each expects so many events."""
    macro_terms: tuple[MacroTerm, ...] = ()
    """The macro model's terms, such as `[{series = "unemployment", lag = 3}]`. If there are none,
    they are selected."""
    macro_lags: tuple[NonNegativeInt, ...] = Field((0, 3, 6, 9, 12), min_length=1)
    """The lags that selection tries, in months."""
    macro_signs: dict[str, Literal["+", "-", "any"]] = Field(default_factory=dict)
    """The expected effect on defaults of a rise in each series, where its name does not tell."""
    macro_significance: float = Field(0.02, gt=0, lt=1)
    """The p-value that a term needs to be selected. It is strict because many are tried."""
    macro_max_terms: int = Field(3, ge=1)
    """The most terms that are selected."""
    scenarios: InputFile | None = None
    """A CSV file of weighted macro scenarios. Without one, the cycle reverts to its mean."""
    reversion_half_life: float = Field(12, gt=0)
    """After a scenario ends, the months in which its effect halves."""
    cutoff_pd: float | None = Field(None, gt=0, lt=1)
    """The first-year PD that score cut-offs hold. By default, the through-the-cycle PD at the score
    that the riskiest 15% of loans fall beyond."""

    @field_validator("other_targets", "macro_terms", "macro_lags")
    @classmethod
    def _distinct(cls, values: tuple[object, ...]) -> tuple[object, ...]:
        if len(set(values)) < len(values):
            raise ValueError("an entry is repeated")
        return values
