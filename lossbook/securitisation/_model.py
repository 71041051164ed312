"""The subgroup model."""

from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from lossbook.core.model import Findings, Model
from lossbook.errors import ConfigError, InputError, Skipped
from lossbook.securitisation import _given, _parameters, _seasoning
from lossbook.securitisation._settings import SecuritisationSettings
from lossbook.simulation._frames import Table
from lossbook.transitions._matrix import subgroup_rows
from lossbook.transitions._settings import TransitionSettings

if TYPE_CHECKING:
    from lossbook.charts import Chart
    from lossbook.securitisation.deal import LoanLevel
    from lossbook.simulation import Pool

_SUMMARY = [
    *("subgroup", "annual_default_rate", "annual_vt_rate", "annual_settlement_rate"),
    *("monthly_correlation", "persistence", "lifetime_correlation"),
]
_FOR_A_RUN = {"pool_filter", "pool_ids", "peer", "parameters", "correlations", "seasoning"}


class SubgroupModel(Model):
    """Each subgroup's default rate and its Vasicek law, and a pool's tranches under them.

    The keywords are those of `[transitions]` in the config. Here 1% of loans default each month:

    >>> months = pd.date_range("2024-01", periods=12, freq="MS")
    >>> counts = pd.DataFrame({"month": months, "age": 12, "at_risk": 1000, "default": 10})
    >>> model = SubgroupModel().fit(counts)
    >>> loans = pd.DataFrame({"age_months": [12, 42], "term_months": 48})
    >>> model.predict(loans, months=12).round(3).tolist()
    [0.114, 0.059]
    """

    def __init__(self, settings: TransitionSettings | None = None, **changes: Any) -> None:
        self.settings = TransitionSettings.of_model(settings, changes)

    @classmethod
    def from_parameters(
        cls,
        parameters: pd.DataFrame,
        correlations: pd.DataFrame | None = None,
        seasoning: pd.DataFrame | None = None,
        settings: TransitionSettings | None = None,
    ) -> Self:
        """The model with these tables, which a run stored or which are written by hand."""
        model, given = cls(settings), _given.table(parameters, "The table of parameters")
        model._source = given.name
        model._findings = Findings({"subgroup_parameters": _given.parameters(given)})
        model.tables["subgroup_seasoning"] = (
            _given.NO_SEASONING
            if seasoning is None
            else _given.seasoning(_given.table(seasoning, "The table of seasoning"))
        )
        if correlations is not None:
            model.tables["subgroup_correlations"] = correlations
        return model

    def fit(self, counts: pd.DataFrame, stock: pd.DataFrame | None = None) -> Self:
        """Estimate the rates, their seasoning, and correlations within and between subgroups.

        By `month` and `age`, `counts` has the loans `at_risk` and those that `default`. It may
        have `subgroup`, and `vt` and `settled` with the `tenth` of the term that has run (0 to
        10). `stock`, a run's `transition_stock`, adds the parameters that rest on the stock share.
        """
        counts = _seasoning.checked(counts)
        if not counts["default"].any():
            raise Skipped(
                "The calibration window has no defaults from which to estimate subgroup "
                "parameters. [securitisation] peer or parameters would supply them."
            )
        # Threaded linear algebra rounds differently with the number of threads.
        with threadpool_limits(1):
            self._findings = _parameters.findings(counts, stock, self.settings)
        self._source = "This book's history"
        return self

    def predict(self, loans: pd.DataFrame, months: int = 12) -> pd.Series:
        """Each loan's chance of default within `months`, unless it first ends in another way.

        `loans` has `age_months`, `term_months` and any `subgroup`. One that the model does not
        know takes the whole book's rates. A loan at or past its term has one month left.
        """
        if months < 1:
            raise InputError(f"months must be at least 1, not {months}.")
        table = Table(loans, "The table of loans")
        table.require("age_months", "term_months")
        age = table.months("age_months", 0)
        left = np.maximum(table.months("term_months", 1) - age, 1)
        groups, chances = subgroup_rows(loans), np.zeros(len(loans))
        rates = _given.rows_for(list(groups), self.tables["subgroup_parameters"], self._source)
        for name, rows in groups.items():
            cohort, chance, _, _ = _seasoning.chances(
                rates.loc[name], self.tables["subgroup_seasoning"], age[rows], left[rows], months
            )
            chances[rows] = chance[0].sum(axis=1)[cohort]
        return pd.Series(chances, loans.index, name="default_probability")

    def summary(self) -> pd.DataFrame:
        """Each subgroup's annual rates, and the correlation within it."""
        return self.tables["subgroup_parameters"][_SUMMARY]

    def plot(self) -> "Chart":
        """Each subgroup's annual default rate."""
        from lossbook import charts

        return charts.bars(
            "Default rate by subgroup",
            self.summary(),
            x="subgroup",
            y="annual_default_rate",
            x_label="Subgroup",
            y_label="Annual default rate",
            y_format="percent",
            read="Rates are net of seasoning, so a young subgroup can be compared with an old one.",
        )

    def deal(
        self,
        loans: pd.DataFrame,
        settings: SecuritisationSettings | None = None,
        *,
        pool: "Pool | None" = None,
        loan_level: "LoanLevel | None" = None,
        **changes: Any,
    ) -> Findings:
        """The lifetime loss of these loans and of their tranches: the `securitisation_` tables.

        `loans` has `loan_id`, `subgroup`, `balance`, `apr`, `term_months`, `age_months`, `lgd`,
        `lgvt` and any `balloon`. The keywords are those of `[securitisation]` in the config.
        `pool`, the engine's pool of the same loans in the same order, gives exposures and
        severities in place of those columns, and `loan_level` adds the engine's own results.
        """
        from lossbook.securitisation.deal import Deal

        if idle := changes.keys() & _FOR_A_RUN:
            raise ConfigError(
                f"{min(idle)} is for a run. Give the model the chosen loans, and any parameters "
                "through from_parameters."
            )
        deal = Deal(loans, SecuritisationSettings(**dict(settings or ()) | changes))
        with threadpool_limits(1):
            deal.add_subgroups(self.tables, self._source, pool, loan_level)
        return deal.finish(loan_level, mean_rates=self.settings.estimator == "mean")
