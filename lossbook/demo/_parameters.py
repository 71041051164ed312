"""Everything planted in the synthetic book."""

from dataclasses import dataclass, fields

from lossbook.core.months import parse_month
from lossbook.errors import InputError

FUELS = ("petrol", "diesel", "hybrid", "electric")
PORTFOLIOS = ("dealer", "broker")
# Drivers are centred on these, so that an intercept describes a typical loan.
SCORE_MEAN, SCORE_SD, LTV_MEAN, UNEMPLOYMENT_BASE, DEBT_BASE = 650.0, 80.0, 0.87, 4.2, 3000.0
# Lags are uniform on their mean and one month either side.
CLEAN_LAG, DIRTY_LAG = 3, 8
# A default this near the end date cannot serve its probation, so it never cures.
NO_CURE_MONTHS = 6


@dataclass(frozen=True)
class Parameters:
    """The planted parameters. Chances are monthly, and `score` is (credit score − 650) ÷ 80."""

    # The book
    growth: float = 0.115
    """Yearly growth of new lending, as a continuous rate."""
    removal_rate: float = 0.0002
    cpr: float = 0.04

    # Default, on the probit scale
    default_intercept: float = -3.1
    default_age_effect: float = 0.25
    """Times x·exp(1 − x), where x is age ÷ `default_peak_age`."""
    default_peak_age: float = 15.0
    default_score_effect: float = -0.22
    default_ltv_effect: float = 0.8
    """Per unit of origination LTV above 0.87."""
    default_unemployment_effect: float = 0.07
    """Per point of unemployment above 4.2, `unemployment_lag` months earlier."""
    unemployment_lag: int = 3
    factor_volatility: float = 0.06
    factor_correlation: float = 0.5
    """Between the two portfolios' factors, which are independent from month to month."""
    default_dirty_share: float = 0.4
    missed_payment_rate: float = 0.012
    """The chance that a typical loan starts arrears which it will clear."""

    # Voluntary termination and settlement
    vt_peak: float = 0.005
    """The hazard three months after the halves point, for a petrol car at typical LTV."""
    vt_width: float = 6.0
    vt_fuel_multipliers: tuple[float, float, float, float] = (1.0, 1.3, 0.8, 1.8)
    """Petrol, diesel, hybrid, electric."""
    vt_ltv_effect: float = 3.0
    vt_dirty_share: float = 0.3
    lgvt: tuple[float, float, float, float] = (0.22, 0.28, 0.18, 0.36)
    """Petrol, diesel, hybrid, electric, at steady used-car prices."""
    settlement_start: float = 0.004
    settlement_end: float = 0.03
    """The hazard rises in a straight line over the term."""

    # Cure, on the logit scale
    cure_intercept: float = -0.7
    cure_age_effect: float = 0.25
    """Per year of contract age above two."""
    cure_ltv_effect: float = -1.5
    """Per unit of exposure ÷ vehicle value above 1."""
    cure_company_effect: float = -0.6
    cure_used_effect: float = -0.3
    cure_borrower_age_effect: float = 0.1
    """Per decade above 42."""
    redefault_share: float = 0.15
    """Of cures: they default again within nine months, for good."""

    # Loss given non-cure
    depreciation: float = 0.16
    """The yearly fall in a vehicle's value."""
    sale_ratio: float = 0.68
    """Mean auction price of a repossessed new car ÷ its depreciated, indexed value."""
    sale_used_effect: float = -0.08
    sale_commercial_effect: float = -0.25
    """This and the last are on the log scale."""
    sale_volatility: float = 0.25
    vehicle_lost_share: float = 0.1
    """Vehicles never recovered. In a fraud, none is."""
    default_cost: float = 60.0
    sale_cost: float = 450.0

    # Collections on the debt left at write-off. A spell ends in its month d with chance
    # level × min(d, spell_flat_from)^power, moved on the logit scale by the effects.
    first_wait: tuple[float, float] = (0.22, -1.0)
    later_wait: tuple[float, float] = (0.35, -0.9)
    first_paying: tuple[float, float] = (0.22, -0.55)
    later_paying: tuple[float, float] = (0.32, -0.55)
    spell_flat_from: int = 12
    start_score_effect: float = 0.25
    start_agency_effect: float = -0.7
    start_unemployment_effect: float = -0.12
    stop_score_effect: float = -0.15
    stop_agency_effect: float = 0.3
    stop_unemployment_effect: float = 0.08
    payment_median: float = 110.0
    """In-house, on a debt of 3,000."""
    payment_debt_elasticity: float = 0.4
    payment_agency_effect: float = -0.3
    payment_debtor_volatility: float = 0.45
    payment_monthly_volatility: float = 0.25
    payoff_chance: tuple[float, float] = (0.035, 0.008)
    """That a payment is a lump sum which clears the debt: in-house, and at the agency."""
    agency_share: float = 0.45
    agency_commission: float = 0.2
    placement_cost: float = 25.0
    debt_sale_rate: float = 0.02
    """For a debt that has paid nothing for `spell_flat_from` months."""
    debt_sale_price: float = 0.05

    # PCP customers who act on their equity. Otherwise all of them pay the balloon.
    pcp_equity: bool = False
    """Each PCP car gets a value of its own, which drives its VT, its hand-back and its sale."""
    guarantee: float = 0.92
    """The balloon ÷ the car's value at maturity, as it was forecast at origination."""
    value_volatility: float = 0.14
    """Of the log of a car's own value about the forecast. Its owner knows it."""
    choice_volatility: float = 0.04
    """Of the log of what the owner would pay to keep it, about that value."""
    vt_equity_effect: float = 8.0
    """The VT hazard is 3 × the usual one × the logistic of this × log(balance ÷ value)."""

    # A break in behaviour, for a backtest to find
    change_from: str | None = None
    """The month, as YYYY-MM, from which the next four apply."""
    default_multiplier: float = 1.0
    vt_multiplier: float = 1.0
    lgd_shift: float = 0.0
    """An extra cost on each new default, as a share of its exposure."""
    lgvt_shift: float = 0.0

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            is_share = field.name.endswith(("_share", "_rate", "_correlation", "cpr"))
            if is_share and not 0 <= value <= 1:
                raise InputError(f"{field.name} is {value}: it must lie between 0 and 1.")
            if field.name.endswith(("_volatility", "_multiplier", "_cost")) and value < 0:
                raise InputError(f"{field.name} is {value}: it cannot be negative.")
        if self.cpr > 0.5:
            raise InputError(f"cpr is {self.cpr}: the most that can be planted is 0.5.")
        if not 0 <= self.unemployment_lag <= 12:
            raise InputError(f"unemployment_lag is {self.unemployment_lag}: use 0 to 12 months.")
        changes = (self.default_multiplier, self.vt_multiplier, self.lgd_shift, self.lgvt_shift)
        if self.change_from is not None:
            try:
                parse_month(self.change_from)
            except ValueError as error:
                raise InputError(f"change_from: {error}") from None
        elif changes != (1, 1, 0, 0):
            raise InputError("A multiplier or shift needs change_from, the month it starts in.")
