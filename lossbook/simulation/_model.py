"""The simulation as a model: frames in, and the tables that a run publishes out."""

from collections.abc import Sequence
from typing import Any, Self

import pandas as pd

from lossbook.charts import Chart, losses
from lossbook.core.model import Findings, Model
from lossbook.errors import InputError
from lossbook.simulation import _segments
from lossbook.simulation._dependence import Dependence
from lossbook.simulation._engine import simulate
from lossbook.simulation._pool import Pool, build_pool
from lossbook.simulation._result import LEVELS, losses_of
from lossbook.simulation.tables import agreement, bands, build_tables, cautions


class SimulationModel(Model):
    """The distribution of a pool's credit and VT loss. `result` is the `Simulation` behind it.

    `levels` are quantiles to add to 0.95, 0.99 and 0.999. Other keywords are those of `simulate`.

    >>> curves = pd.DataFrame({"curve": "all", "month": [1], "cum_pd": 0.02, "cum_vt": 0.0})
    >>> loans = pd.DataFrame({"loan_id": range(1000), "curve": "all", "balance": 100, "apr": 0})
    >>> loans = loans.assign(term_months=1, age_months=0, lgd=0.5, lgvt=0)
    >>> model = SimulationModel(Dependence(correlation=0.05)).fit(loans, curves, horizon=1)
    >>> model.summary()["expected_loss"].round().tolist()
    [1000.0, 0.0, 1000.0]
    """

    def __init__(
        self, dependence: Dependence | None = None, levels: Sequence[float] = (), **options: Any
    ) -> None:
        self.dependence, self.options = dependence or Dependence(), options
        self.levels = sorted({*LEVELS, *levels})

    def fit(
        self,
        loans: pd.DataFrame | Pool,
        curves: pd.DataFrame | None = None,
        *,
        legend: pd.DataFrame | None = None,
        **terms: Any,
    ) -> Self:
        """Simulate a `Pool`, or the one that `build_pool` makes of these frames and keywords.

        `legend` has a row for each `segment`, and a column for each way of grouping them.
        """
        if isinstance(loans, pd.DataFrame) and curves is not None:
            loans = build_pool(loans, curves, **terms)
        elif isinstance(loans, pd.DataFrame) or curves is not None or terms:
            raise InputError("Give a frame of loans with their curves, or a Pool alone.")
        if legend is None:
            legend = pd.DataFrame({"segment": loans._segments}, list(loans._segments))
        self.result = result = simulate(loans, self.dependence, **self.options)
        tables = build_tables(result, self.dependence, self.levels)
        tables["bands"] = bands(result)
        tables["segments"] = _segments.contributions(result, legend)
        tables["loans"] = result.expected.by_loan
        tables["scenarios"] = pd.DataFrame(
            {"scenario": range(1, result.scenarios + 1)}
            | {measure: result.outcomes(measure) for measure in losses_of(loans)[:-1]}
        )
        self._findings = found = Findings({f"simulation_{name}": t for name, t in tables.items()})
        passed, message, misses = agreement(result)
        found.check("mean_meets_expectation", passed, message, standard_errors=misses)
        for text in (tables["summary"]["dependence"].iloc[0], *result.notes):
            found.note("assumption", text)
        for text in cautions(tables):
            found.note("warning", text)
        return self

    def predict(self, month: int | None = None) -> pd.DataFrame:
        """Quantiles and expected shortfall of the loss up to a month, by default the horizon."""
        horizon = self.tables["simulation_summary"]["horizon"][0]
        return self.result.risk(
            self.levels, [horizon if month is None else month], losses_of(self.result.pool)
        )

    def summary(self) -> pd.DataFrame:
        """The exact expected loss and the simulated quantiles of credit, VT and total loss."""
        quantiles = self.predict().pivot(index="measure", columns="level", values="quantile")
        expected = self.tables["simulation_losses"][["measure", "expected_events", "expected_loss"]]
        return expected.join(quantiles.add_prefix("quantile_"), on="measure")

    def plot(self) -> Chart:
        """The distribution of total loss."""
        total, bins = self.summary().iloc[-1], self.tables["simulation_histogram"]
        return losses.distribution(bins, "total_loss", *total[["expected_loss", "quantile_0.999"]])
