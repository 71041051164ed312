"""Settings of the forecast."""

from typing import Literal

from pydantic import Field

from lossbook.core.settings import Section


class ForecastSettings(Section):
    """The forecast of each loan's default, VT and settlement, which every figure reads."""

    model: Literal["multi_state", "curves", "emv", "transitions", "subgroups"] = "multi_state"
    """The model behind the simulation, provisions, capital and tranches. The others are the
    challengers, each from one published source."""
    drivers: tuple[str, ...] | None = None
    """Columns of `loans`, or `ltv`, that set a loan's risk. They are used as given, even if one is
    a protected trait. Unset, they are chosen from the tape by how well they rank out of time."""
    exclude: tuple[str, ...] = ()
    """Columns that must never be drivers."""
    infer_arrears: bool = True
    """On a tape with no arrears, take a balance that has stopped falling for missed instalments,
    if that is how the tape's defaults began."""
    behaviour_score: bool = True
    """Let a loan's latest behaviour score shift its first months."""
    cycle_sigma: float = Field(default=0.35, ge=0.1, le=1)
    """The prior's median for the cycle's size: the standard deviation of the log default rate."""
