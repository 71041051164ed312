"""Settings of the securitised pool and its tranches."""

from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, field_validator, model_validator

from lossbook.core.settings import InputFile, Section

Notches = Annotated[float, Field(ge=-20, le=20)]


class Tranche(Section):
    """A slice of the pool's loss."""

    name: str = Field(min_length=1)
    """Its name in the report."""
    attachment: float = Field(ge=0, lt=1)
    """The pool's lifetime loss, as a share of its balance today, at which it starts to lose."""
    detachment: float = Field(gt=0, le=1)
    """The loss at which nothing is left of it."""
    sold: bool = True
    """Whether investors hold it, and not the originator."""

    @model_validator(mode="after")
    def _has_width(self) -> Self:
        if self.detachment <= self.attachment:
            raise ValueError(f"the tranche {self.name} must detach above where it attaches")
        return self


class SecuritisationSettings(Section):
    """The securitised pool, the source of its parameters, and its tranches."""

    pool_filter: str | None = None
    """An SQL condition on the columns of `loans` and `pool` that the pool's loans meet."""
    pool_ids: InputFile | None = None
    """A CSV file whose column `loan_id` lists the pool's loans. A filter then narrows it."""
    tranches: list[Tranche] = []
    """The deal's tranches. With none, an example is shown: 0 to 3%, 3 to 8% and the rest."""
    target_probabilities: list[Annotated[float, Field(gt=0, lt=1)]] = Field(
        [0.05, 0.01, 0.001], min_length=1
    )
    """The lifetime probabilities of loss for which to find the enhancement."""
    tail_level: float = Field(0.99, ge=0.5, lt=1)
    """The quantile of tail loss, expected shortfall and unexpected loss."""
    finite_pool: bool = True
    """Add the chance variation of a finite number of loans to Vasicek's large-pool limit."""
    scenarios: int = Field(100_000, ge=100, le=2_000_000)
    """Scenarios of the subgroup model. The loan-level engine takes its own from `[simulation]`."""
    seed: int = Field(0, ge=0)
    """The seed of the subgroup model."""
    recovery_lag: int | None = Field(None, ge=0, le=120)
    """In the vectors, the months from a default or VT to its recovery. Unset, as in history."""
    peer: str | None = None
    """The report folder of a peer's run, such as `peer/reports/2025-12`. It supplies whichever of
    the next three files are unset."""
    parameters: InputFile | None = None
    """A CSV file of each subgroup's rates and correlation, to use in place of the book's own."""
    correlations: InputFile | None = None
    """A CSV file of correlations between subgroups, with `subgroup`, `other` and `correlation`."""
    seasoning: InputFile | None = None
    """A CSV file of how the rates in `parameters` vary over a loan's life. Unset, they do not."""
    notches: Notches = 0.0
    """Notches by which to raise every subgroup's default rate. Negative lowers it."""
    subgroup_notches: dict[str, Notches] = {}
    """Further notches, by subgroup."""
    correlation_notches: Notches = 0.0
    """Notches by which to raise the correlation within every subgroup."""
    notch_size: float = Field(0.25, gt=0, le=10)
    """Each notch multiplies the odds, p ÷ (1 − p) or ρ ÷ (1 − ρ), by 1 plus this."""

    @model_validator(mode="before")
    @classmethod
    def _peer_files(cls, given: Any) -> Any:
        if isinstance(given, dict) and isinstance(given.get("peer"), str):
            names = ("parameters", "correlations", "seasoning")
            files = {name: Path(given["peer"], f"subgroup_{name}.csv") for name in names}
            return {**files, **given}
        return given

    @model_validator(mode="after")
    def _seasoning_has_rates(self) -> Self:
        if self.seasoning and not self.parameters:
            raise ValueError("seasoning needs parameters, the rates that it is relative to")
        return self

    @field_validator("tranches")
    @classmethod
    def _stacked(cls, tranches: list[Tranche]) -> list[Tranche]:
        if len({tranche.name for tranche in tranches}) < len(tranches):
            raise ValueError("two tranches have the same name")
        tranches = sorted(tranches, key=lambda tranche: tranche.attachment)
        for lower, upper in pairwise(tranches):
            if upper.attachment < lower.detachment:
                raise ValueError(f"the tranches {lower.name} and {upper.name} overlap")
        return tranches
