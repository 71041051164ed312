"""The backtest of any model's probabilities."""

from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from lossbook.core.model import Findings, Model
from lossbook.errors import InputError
from lossbook.simulation._frames import Table
from lossbook.validation._draws import correlated_total
from lossbook.validation._lights import band
from lossbook.validation._settings import BacktestSettings
from lossbook.validation.scorecard import Scorecard

if TYPE_CHECKING:
    from lossbook.charts import Chart


class Backtest(Model):
    """Judges predicted chances of an event, such as default, against what followed.

    `correlation` is the asset correlation between loans. `history` is the number of events that
    the predictions were calibrated on, and None takes them as free of sampling error. The other
    keywords are those of `[backtest]` in the config. Here 30 defaults were expected, and 60 came:

    >>> loans = pd.DataFrame({"predicted": [0.01, 0.05] * 500, "realised": [0, 1] * 60 + [0] * 880})
    >>> Backtest(correlation=0).fit(loans).summary()["light"].tolist()
    ['red', 'green']
    """

    def __init__(
        self,
        settings: BacktestSettings | None = None,
        *,
        correlation: float = 0.05,
        history: float | None = None,
        **changes: Any,
    ) -> None:
        if not 0 <= correlation < 1:
            raise InputError(f"An asset correlation must lie in [0, 1), not {correlation}.")
        if history is not None and not history > 0:
            raise InputError(f"history must be a number of events above 0, not {history}.")
        self.settings = BacktestSettings(**dict(settings or ()) | changes)
        self.correlation, self.history = correlation, history or 0

    def fit(self, loans: pd.DataFrame) -> Self:
        """Test the number of events, and the ranking of the loans.

        `loans` has a `predicted` chance and a `realised` outcome of 0 or 1. A column `model`
        tells the rows of several models apart.
        """
        table, card = _checked(loans, "predicted", "realised"), Scorecard(self.settings)
        codes, models = table.labels("model") if "model" in loans else ([0] * len(loans), ["model"])
        for code, own in loans.groupby(codes):
            name, predicted, realised = models[code], own["predicted"], own["realised"]
            ranking = card.probabilities(name, predicted, realised)
            draws = correlated_total(
                [predicted.sum()], [len(own)], self.correlation, 0, self.history
            )
            card.count(name, "Events", predicted.sum(), realised.sum(), draws)
            card.rankings(name, {"Ranking": ranking})
        self._findings = Findings(card.tables())
        return self

    def predict(self, loans: pd.DataFrame) -> pd.Series:
        """The events `expected` from these `predicted` chances, and the band that stays green."""
        expected = _checked(loans, "predicted").numbers("predicted").sum()
        draws = correlated_total([expected], [len(loans)], self.correlation, 0, self.history)
        low, high = band(draws, self.settings.amber_level)
        return pd.Series({"expected": expected, "low": low, "high": high})

    def summary(self) -> pd.DataFrame:
        """Each test's light and finding."""
        return self.tables["backtest_tests"][["model", "light", "finding"]]

    def plot(self) -> "Chart":
        """Each model's CAP curve."""
        from lossbook.validation.charts import ranking_chart

        return ranking_chart(self.tables["backtest_ranking"], "CAP")


def _checked(loans: pd.DataFrame, *columns: str) -> Table:
    table = Table(loans, "The table of loans")
    table.require(*columns)
    if loans.empty:
        raise InputError(f"{table.name} has no rows.")
    for column in columns:
        table.numbers(column, 0, 1)
    return table
