"""Settings of the subgroups and the transition matrices."""

from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from lossbook.core.settings import Section
from lossbook.errors import ConfigError


class TransitionSettings(Section):
    """Subgroups, their transition matrices, and the parameters of their Vasicek laws."""

    subgroups: list[str] | None = None
    """Columns of `loans` whose values, in combination, name a loan's subgroup. `[]` keeps the book
    whole. Unset, the first of `portfolio`, `vehicle_type` and `product` with 2 to 12 values."""
    edges: dict[str, list[float]] = {}
    """For a numeric column of `subgroups`, the values at which a new band starts. Unset, a column
    with more than 6 values splits as it does for the curves."""
    clusters: int | None = Field(None, ge=1, le=50)
    """Merge the combinations of `subgroups` into this many clusters of like default experience."""
    top_bucket: int = Field(8, ge=1, le=36)
    """The open-ended arrears bucket: this many instalments overdue, or more."""
    period: Literal["year", "quarter", "month"] = "year"
    """The periods that have a matrix of their own, beside that of the whole calibration window."""
    powers: list[Annotated[int, Field(ge=1, le=600)]] = Field([3, 6, 12], min_length=1)
    """The horizons, in months, of the multi-month matrices."""
    payment_threshold: float = Field(0.1, gt=0, lt=1)
    """The instance of default is the first bucket whose chance of any payment is below this."""
    minimum_moves: int = Field(30, ge=1)
    """The moves out of a bucket needed before it can be the instance of default."""
    minimum_vintage: int | None = Field(None, ge=0)
    """The age in months from which a loan counts in Q. Unset, it is the vintage curve's peak."""
    estimator: Literal["mean", "weighted", "max_quarter"] = "mean"
    """How a monthly history becomes a PD: its mean, its mean with declining weights, or the
    highest of its last four quarters."""
    half_life_months: float = Field(12.0, gt=0)
    """The months over which a weight of the `weighted` estimator halves."""
    write_off_loss: float | None = Field(None, ge=0, le=2)
    """For TM-LGD, the share of a written-off balance that is lost. Unset, it is measured."""
    correlation_months: int = Field(24, ge=12)
    """The months of history needed to estimate a correlation."""
    correlation_events: int = Field(100, ge=10)
    """The defaults (or VTs) needed to estimate a correlation."""
    fallback_correlation: float = Field(0.05, ge=0, lt=1)
    """The lifetime asset correlation where even the whole book's history is too short."""

    @classmethod
    def of_model(cls, settings: Self | None, changes: dict[str, Any]) -> Self:
        """A model's settings. It is given loans that are in subgroups already."""
        if idle := changes.keys() & {"subgroups", "edges", "clusters"}:
            raise ConfigError(f"{min(idle)} is for a run. Give the model a subgroup column.")
        return cls(**dict(settings or ()) | changes)

    @model_validator(mode="after")
    def _usable(self) -> Self:
        columns = self.subgroups or []
        if len(set(columns)) < len(columns):
            raise ValueError("subgroups names a column twice")
        if self.clusters and not columns:
            raise ValueError("clusters needs subgroups, the columns whose values it merges")
        for column, values in self.edges.items():
            if column not in columns:
                raise ValueError(f"edges are given for {column}, which is not among the subgroups")
            if not values or any(b <= a for a, b in pairwise(values)):
                raise ValueError(f"the edges of {column} must be one or more rising numbers")
        return self
