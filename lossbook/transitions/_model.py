"""The transition model."""

import datetime as dt
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from lossbook.core.model import Findings, Model
from lossbook.errors import InputError, Skipped
from lossbook.transitions import _matrix, _vintage
from lossbook.transitions._matrix import WHOLE_BOOK
from lossbook.transitions._settings import TransitionSettings

if TYPE_CHECKING:
    from lossbook.charts import Chart

_FREQUENCIES = {"year": "Y", "quarter": "Q", "month": "M"}


class TransitionModel(Model):
    """Monthly matrices of how loans move through arrears.

    The keywords are those of `[transitions]` in the config. Here a tenth of the loans that are up
    to date miss a payment, and half of those then miss another:

    >>> moves = pd.DataFrame({
    ...     "month": "2025-01",
    ...     "from_state": ["0", "0", "1", "1"],
    ...     "to_state": ["0", "1", "0", "2"],
    ...     "moves": [900, 100, 50, 50],
    ... })
    >>> model = TransitionModel().fit(moves)
    >>> loans = pd.DataFrame({"arrears": [0, 1]})
    >>> model.predict(loans, months=2, default_instalments=2).round(3).tolist()
    [0.05, 0.5]
    """

    def __init__(self, settings: TransitionSettings | None = None, **changes: Any) -> None:
        self.settings = TransitionSettings.of_model(settings, changes)

    @classmethod
    def from_tables(
        cls, tables: Mapping[str, pd.DataFrame], settings: TransitionSettings | None = None
    ) -> Self:
        """The model that a run stored. `predict` and `plot` need only `transition_matrices`."""
        model = cls(settings)
        model._findings = Findings(dict(tables))
        return model

    def fit(self, moves: pd.DataFrame, window: Iterable[Any] | None = None) -> Self:
        """Estimate the matrices from one-month moves, such as a run's `transition_counts`.

        `moves` has `month`, `from_state` and `to_state`. It may have `subgroup`, `moves` (the
        number of loans that a row stands for), and their `opening_balance` and `closing_balance`.
        The model rests on the months in `window`, or on them all.
        """
        counts = _matrix.counted(moves)
        months = counts["month"] if window is None else pd.to_datetime(list(window))
        used = counts[counts["month"].isin(months)].assign(period="all")
        if used.empty:
            raise Skipped(
                "Transition matrices need a loan seen in two months running, in the window."
            )
        periods = counts["month"].dt.to_period(_FREQUENCIES[self.settings.period]).astype(str)
        cells = _matrix.matrices(pd.concat([used, counts.assign(period=periods)]))
        pooled = cells[cells["period"] == "all"]
        self._findings = Findings(
            {
                "transition_counts": counts,
                "transition_matrices": cells,
                "transition_powers": _matrix.powers(pooled, self.settings.powers),
                "transition_roll_rates": _matrix.roll_rates(counts),
                "transition_payments": _matrix.bucket_payments(pooled),
            }
        )
        self._check()
        return self

    def predict(
        self, loans: pd.DataFrame, months: int = 12, default_instalments: int = 3
    ) -> pd.Series:
        """Each loan's chance of default within `months`, from its `arrears` and any `subgroup`.

        A loan defaults on reaching `default_instalments` overdue, the status `default` or a
        write-off. A subgroup's thin rows are filled up from the whole book's. The
        chance is NaN if the arrears are missing, or lead to a state that no loan has left.
        """
        _matrix.require(loans, "The loans", "arrears")
        if months < 1:
            raise InputError(f"months must be at least 1, not {months}.")
        if not 1 <= default_instalments <= self.settings.top_bucket:
            raise InputError(
                f"default_instalments must lie between 1 and top_bucket, "
                f"{self.settings.top_bucket}, not {default_instalments}."
            )
        cells = _matrix.credible(self._pooled())
        matrices = {name: _matrix.square(own) for name, own in cells.groupby("subgroup")}
        book = matrices[WHOLE_BOOK]
        buckets = loans["arrears"].astype(float).clip(upper=default_instalments)
        chances = np.full(len(loans), np.nan)
        for name, rows in _matrix.subgroup_rows(loans).items():
            matrix = matrices.get(name, book)
            by_bucket = _matrix.default_chances(matrix, default_instalments, months)
            chances[rows] = buckets.iloc[rows].map(by_bucket)
        return pd.Series(chances, loans.index, name="default_probability")

    def summary(self) -> pd.DataFrame:
        """The whole book's monthly matrix, by count."""
        book = _matrix.square(self._pooled(WHOLE_BOOK))
        return book.rename_axis(columns=None).reset_index()

    def plot(self) -> "Chart":
        """That matrix as a heat map."""
        from lossbook.transitions.charts import matrix_chart

        return matrix_chart(self._pooled())

    def default_buckets(self, subgroups: Iterable[str] = (), otherwise: int = 3) -> pd.DataFrame:
        """The instance of default, `default_bucket`, of the whole book and of these subgroups.

        `bucket` is the one to use: the book's for a subgroup with none, or else `otherwise`.
        """
        chances = self.tables["transition_payments"]
        chances = chances[chances["moves"] >= self.settings.minimum_moves].set_index("bucket")
        names = list(dict.fromkeys([WHOLE_BOOK, *subgroups]))
        found = pd.Series(
            [
                _matrix.first_below(
                    chances["payment_chance"][chances["subgroup"] == name],
                    self.settings.payment_threshold,
                )
                for name in names
            ],
            dtype="Int64",
        )
        used = found.fillna(found.fillna(otherwise)[0]).astype("int64")
        return pd.DataFrame({"subgroup": names, "default_bucket": found, "bucket": used})

    def vintages(
        self, stock: pd.DataFrame, buckets: pd.DataFrame, window: pd.Series, as_of: dt.date
    ) -> Findings:
        """Vintage curves, the minimum vintage, and the stock share Q over the months in `window`.

        By `subgroup`, `month` and `age`, `stock` counts the loans that are `live`, that `closed`,
        and that are at or past their subgroup's bucket (`delinquent`) or the book's
        (`book_delinquent`). `buckets` comes from `default_buckets`.
        """
        counts = self.tables["transition_counts"]
        return _vintage.findings(stock, counts, buckets, window, as_of, self.settings)

    def write_offs(
        self, today: pd.DataFrame, pool: pd.DataFrame, severity: float | None = None
    ) -> Findings:
        """TM-LGD: the lifetime write-offs and loss from each state.

        `today` has the open `loans` and `balance` by `subgroup` and `state`, and `pool` each
        performing loan's `subgroup` and terms. `severity` is the measured share of a write-off
        that is lost, for which the setting `write_off_loss` stands in.
        """
        from lossbook.transitions._loss import findings

        given = self.settings.write_off_loss
        severity = next(share for share in (given, severity, np.nan) if share is not None)
        found = findings(_matrix.credible(self._pooled()), today, pool, severity)
        if given is not None:
            found.note(
                "assumption", f"TM-LGD loses {given:.1%} of each written-off balance, as set."
            )
        elif np.isnan(severity):
            found.note(
                "warning",
                "TM-LGD gives write-offs but no loss, because no written-off loan has a measured "
                "LGD. Add cashflows, or set [transitions] write_off_loss.",
            )
        return found

    def _pooled(self, subgroup: str | None = None) -> pd.DataFrame:
        cells = self.tables["transition_matrices"]
        cells = cells[cells["period"] == "all"]
        return cells if subgroup is None else cells[cells["subgroup"] == subgroup]

    def _check(self) -> None:
        rows = self.tables["transition_matrices"].groupby(["subgroup", "period", "from_state"])
        miss = (rows[["probability", "balance_probability"]].sum(min_count=1) - 1).abs().max().max()
        self.findings.check(
            "rows_sum_to_one", miss < 1e-9, f"The worst of {len(rows):,} rows is {miss:.1g} off."
        )
        book = self._pooled(WHOLE_BOOK)
        rise = _matrix.buckets(book["to_state"]) - _matrix.buckets(book["from_state"])
        jumps, rises = (int(book["moves"][rise > size].sum()) for size in (1, 0))
        self.findings.check(
            "arrears_rise_by_one",
            jumps <= 0.1 * rises,
            f"{jumps:,} of {rises:,} rises in arrears skip a bucket. Many would mean that "
            "instalments are not monthly, or that the arrears column is not in the stated unit.",
        )
