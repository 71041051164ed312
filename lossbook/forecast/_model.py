"""The multi-state forecast."""

import datetime as dt
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any, Literal, Self

import duckdb
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from lossbook.charts import Chart
from lossbook.collateral import CollateralModel
from lossbook.collateral.values import Values
from lossbook.core.blocks import by_block
from lossbook.core.memory import release_unused
from lossbook.core.model import Findings, Model
from lossbook.core.months import month_dates, month_number, parse_month
from lossbook.core.threads import in_threads
from lossbook.errors import InputError, Skipped
from lossbook.forecast import _fit
from lossbook.forecast._cells import counts
from lossbook.forecast._exposure import measure_exposure
from lossbook.forecast._fitted import Fitted, View
from lossbook.forecast._history import read_history
from lossbook.forecast._moves import risk_class
from lossbook.forecast._settings import ForecastSettings
from lossbook.forecast._states import EXITS, YEAR, Floats
from lossbook.forecast.sources import in_chunks

_NEEDED = ("loan_id", "term_months", "amount_financed", "apr")


class ForecastModel(Model):
    """Each performing loan's monthly chances of default, VT and settlement.

    A loan moves between being up to date and each count of instalments overdue, at rates that
    depend on its age, its drivers and the calendar. The keywords are those of `[forecast]`.

    >>> import lossbook
    >>> from lossbook.demo import generate_book, write_book
    >>> tape = lossbook.read_tape(write_book(generate_book(loans=1500), "small-book"))
    >>> model = ForecastModel().fit(tape.loans, tape.loan_months)
    >>> by_state = model.summary().set_index("state")["pd_12m"]
    >>> bool(by_state["2_overdue"] > by_state["1_overdue"] > 5 * by_state["up_to_date"])
    True
    """

    def __init__(self, settings: ForecastSettings | None = None, **changes: Any) -> None:
        self.settings = ForecastSettings(**dict(settings or ()) | changes)

    @classmethod
    def from_tables(cls, tables: Mapping[str, pd.DataFrame]) -> Self:
        """The model that a run stored, from its tables whose names begin with `forecast_`."""
        model = cls()
        model._findings = Findings(dict(tables))
        return model

    def fit(
        self,
        loans: pd.DataFrame,
        loan_months: pd.DataFrame | duckdb.DuckDBPyRelation,
        *,
        as_of: str | dt.date | None = None,
        window: Iterable[Any] | None = None,
        skip_months_after_entry: int = 0,
        default_instalments: int = 3,
        redefault_months: int = 9,
        cpr: float = 0.0,
        collateral: CollateralModel | None = None,
    ) -> Self:
        """Fit the model to the tables `loans` and `loan_months`, as `lossbook.read_tape` has them.

        Nothing after `as_of`, by default the last month, is used. The rates rest on the months in
        `window`, or on them all. The next three arguments are the settings that the panel was
        built with. `cpr` is the annual rate of partial prepayment. With a fitted `collateral`
        model, VT and settlement follow each loan's equity.
        """
        if absent := [name for name in _NEEDED if name not in loans]:
            raise InputError(f"The loans have no column {', '.join(absent)}.")
        last = None if as_of is None else int(month_number(parse_month(as_of)))
        if last is not None and "origination_date" in loans:
            loans = loans[month_number(loans["origination_date"]) <= last]
        found, settings, loans = Findings(), self.settings, loans.reset_index(drop=True)
        if not loans["loan_id"].is_unique:
            twice = loans["loan_id"][loans["loan_id"].duplicated()].iloc[0]
            raise InputError(f"The loan {twice} is repeated in loans. Give each loan one row.")
        words = [name for name in loans if loans[name].dtype == "str" and name != "loan_id"]
        loans = loans.astype(dict.fromkeys(words, "category"))  # These take far less room.
        release_unused()
        history = read_history(loan_months, loans, last, redefault_months, settings.infer_arrears)
        months, approaches, today = history.at_risk, history.approaches, history.today
        terms, values = _fit.contract_terms(loans), None
        if collateral:
            found.tables |= collateral.tables
            _fit.value_equity(months, loans, terms, cpr, values := Values(found.tables))
        if window is not None:
            counted = month_number(list(window))
            months.keep(
                by_block(
                    len(months), bool, lambda r: np.isin(months.month[r], counted, kind="table")
                )
            )
            approaches.keep(np.isin(approaches.month, counted))
        if skip_months_after_entry:
            months.keep((months.entry == 0) | (months.entry > skip_months_after_entry))
        if not (months.age > 0).any():
            raise Skipped("No loan is at risk in the calibration window, so there is no forecast.")
        span = range(int(months.month.min()), history.as_of + 1)
        fallen = values.recent_falls(len(span), np.zeros(0)) if values else None
        # What is no longer needed goes as soon as it can, for the sake of a long history.
        del values
        months.balance = np.broadcast_to(np.nan, len(months))
        coded = {"balloon": terms["balloon"] > 0, "halves": terms["halves"]}
        if not settings.behaviour_score:
            today = replace(today, behaviour=today.behaviour * np.nan)
        # Threaded linear algebra would round differently with the number of cores.
        with threadpool_limits(1, "blas"), ThreadPoolExecutor(1) as beside:
            scores = _fit.fit_scores(loans, months, coded["halves"], settings, found)
            coded |= {event: risk_class(score) for event, score in scores.items()}
            loans = loans[["loan_id"]]
            release_unused()
            behaviour = beside.submit(_fit.standardise_behaviour, months, today, scores["default"])
            states = _fit.fit_moves(
                history, months, span, coded, default_instalments, fallen, found
            )
            behaviour.result()
            release_unused()
            _fit.fit_memory(months, states, span, coded, scores["default"], found)
        found.tables["forecast_exposure"] = measure_exposure(
            approaches, terms["rate"], terms["balloon"], cpr, default_instalments
        )
        found.tables["forecast_loans"] = pd.DataFrame(
            {
                "loan_id": loans["loan_id"].array.take(today.loan),
                "state": np.array(states)[today.state],
                "age_months": today.age.astype(np.int32),
                "term_months": today.age.astype(np.int32) + today.left,
                "entry_months": today.entry.astype(np.int32),
                "halves_age": coded["halves"][today.loan].astype(np.int32),
                "balance": today.balance,
                "apr": 12 * terms["rate"][today.loan],
                "balloon": terms["balloon"][today.loan],
                **{f"{event}_score": score[today.loan] for event, score in scores.items()},
                "behaviour": today.behaviour.astype(float),
            }
        )
        found.tables["forecast_history"] = _rates_by_month(months.month, months.outcome)
        _fit.note_assumptions(history, months, coded["balloon"], found)
        self._findings = found
        return self

    def predict(
        self,
        loan_ids: Iterable[str] | None = None,
        horizon: int = YEAR,
        event: Literal["default", "vt", "settled"] = "default",
    ) -> pd.DataFrame:
        """Each performing loan's chance of leaving by this event in each month ahead.

        The events exclude one another, so a row's sum is the chance within the horizon.
        """
        if event not in EXITS:
            raise InputError(f"{event!r} is not an event: use {', '.join(EXITS)}.")
        if horizon < 1:
            raise InputError(f"horizon must be at least 1, not {horizon}.")
        loans = self.tables["forecast_loans"].set_index("loan_id", drop=False)
        if loan_ids is not None:
            wanted = pd.Index(list(loan_ids), name="loan_id")
            if len(unknown := wanted.difference(loans.index)):
                raise InputError(f"The loan {unknown[0]} is not performing at the as-of month.")
            loans = loans.loc[wanted]
        chances = self._exits(loans, horizon)[list(EXITS).index(event)]
        return pd.DataFrame(chances, loans.index, pd.RangeIndex(1, horizon + 1))

    def summary(self) -> pd.DataFrame:
        """The performing loans by state, with the events expected of them within a year."""
        loans = self.tables["forecast_loans"]
        defaults, vts, _ = self._exits(loans, YEAR).sum(axis=2)
        table = pd.DataFrame({"loans": 1, "defaults": defaults, "vts": vts})
        states = pd.Categorical(loans["state"], Fitted(self.tables).states)
        table = table.groupby(states, observed=True).sum().rename_axis("state").reset_index()
        return table.assign(
            state=table["state"].astype(str), pd_12m=table["defaults"] / table["loans"]
        )

    def plot(self) -> Chart:
        """The book's monthly default rate, and the forecast for the loans now on it."""
        from lossbook.charts.losses import default_rate_ahead

        exits = self._exits(self.tables["forecast_loans"], 2 * YEAR).sum(axis=1)
        loans = len(self.tables["forecast_loans"]) - np.r_[0, exits.sum(axis=0).cumsum()[:-1]]
        history = self.tables["forecast_history"]
        first = month_number(history["month"].iloc[-1]) + 1
        ahead = {"month": month_dates(first + np.arange(2 * YEAR)), "at_risk": loans}
        return default_rate_ahead(history, pd.DataFrame(ahead).assign(defaults=exits[0]))

    def _exits(self, loans: pd.DataFrame, horizon: int) -> Floats:
        fitted, exits = Fitted(self.tables), np.zeros((3, len(loans), horizon))
        life = fitted.life((loans["term_months"] - loans["age_months"]).to_numpy())

        def fill(chunk: tuple[np.ndarray, int]) -> None:
            rows, months = chunk
            [exits[:, rows, :months]] = fitted.exits(loans.iloc[rows], months, [View()])

        with threadpool_limits(1, "blas"):
            list(in_threads(fill, in_chunks(life, horizon)))
        return exits


def _rates_by_month(month: np.ndarray, outcome: np.ndarray) -> pd.DataFrame:
    first = int(month.min())
    at_risk = counts([month - first], [int(month.max()) - first + 1])
    table = pd.DataFrame(
        {"month": month_dates(first + np.arange(len(at_risk))), "at_risk": at_risk}
    )
    for name, code in zip(("defaults", "vts", "settlements"), EXITS.values(), strict=True):
        table[name] = np.bincount(month[outcome == code] - first, minlength=len(at_risk))
    return table[at_risk > 0].reset_index(drop=True)
