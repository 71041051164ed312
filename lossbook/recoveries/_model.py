"""The semi-Markov model of collections, in calendar time."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, Self

import numpy as np
import pandas as pd

from lossbook.charts import Chart
from lossbook.charts.collections import spell_chances
from lossbook.core.blocks import blocks
from lossbook.core.model import Findings, Model
from lossbook.errors import InputError
from lossbook.recoveries._chain import Chain, Policy
from lossbook.recoveries._closed_form import ClosedForm, move_table
from lossbook.recoveries._curves import SpellCurve
from lossbook.recoveries._drivers import design, fit_terms, macro_at, with_log_debt
from lossbook.recoveries._estimates import estimates
from lossbook.recoveries._hazards import SpellHazard, fit_hazard
from lossbook.recoveries._history import GIVEN_UP, DebtHistory, month_numbers
from lossbook.recoveries._patterns import common_patterns, spell_curves
from lossbook.recoveries._payer import FEWEST_PAYERS, fit_payer
from lossbook.recoveries._payments import run_off
from lossbook.recoveries._regressions import later_recovery, share_paying
from lossbook.recoveries._terms import measure_terms

_NEVER = Policy()
_CHUNK = 5_000
MIN_MACRO_MONTHS = 24


@dataclass(frozen=True, eq=False)
class Forecast:
    """Expected amounts, debts × months ahead."""

    collections: np.ndarray
    costs: np.ndarray
    sale_proceeds: np.ndarray
    discount: np.ndarray

    @property
    def present_values(self) -> np.ndarray:
        """Each month's net cash, discounted to today."""
        return (self.collections + self.sale_proceeds - self.costs) * self.discount

    @property
    def value(self) -> np.ndarray:
        """What each debt is worth today. A sale above this price gains."""
        return self.present_values.sum(axis=1)


class CollectionsModel(Model):
    """When debtors start and stop paying, what they pay, and so what each debt will bring in.

    `drivers` are columns of the debts, and `macro_series` of `macro`. The other settings are those
    of `[recoveries]`. A model that is given a `history` is fitted at once.

    Here 400 debtors each owe 5,000, and pay about 50 in half of the months, at random:

    >>> rng = np.random.default_rng(0)
    >>> paid = (rng.random((400, 24)) < 0.5) * rng.uniform(40, 60, (400, 24))
    >>> paid[:, 0] = 0
    >>> months = pd.DataFrame({
    ...     "debt_id": np.repeat(range(400), 24), "months_open": np.tile(range(24), 400),
    ...     "month": np.tile(pd.date_range("2024", periods=24, freq="MS"), 400),
    ...     "payment": paid.ravel(), "paying": paid.ravel() > 0,
    ...     "balance": 5000 - paid.cumsum(axis=1).ravel(),
    ...     "spell_number": 1 + np.diff(paid > 0, prepend=False).cumsum(axis=1).ravel() // 2,
    ...     "cost": 0.0, "debt_sale": 0.0, "agency": False, "exit": None,
    ... })
    >>> months["duration"] = months.groupby(["debt_id", "spell_number", "paying"]).cumcount() + 1
    >>> debts = pd.DataFrame({"debt_id": range(400), "debt": 5000.0, "discount_rate": 0.1})
    >>> model = CollectionsModel().fit(debts.assign(late_entry=False), months)
    >>> round(model.predict(horizon=12).collections.mean())
    25
    """

    def __init__(
        self,
        history: DebtHistory | None = None,
        macro: pd.DataFrame | None = None,
        *,
        drivers: Sequence[str] = (),
        macro_series: Sequence[str] = (),
        payment_model: Literal["log_normal", "segments"] = "log_normal",
        flat_from: int | None = None,
        min_segment: int = 15,
    ) -> None:
        if payment_model not in ("log_normal", "segments"):
            raise InputError(f"payment_model is {payment_model!r}: use 'log_normal' or 'segments'.")
        if flat_from is not None and not 3 <= flat_from <= 60:
            raise InputError(f"flat_from is {flat_from}: use 3 to 60.")
        self.drivers, self.macro_series = list(drivers), list(macro_series)
        self._by_segment = payment_model == "segments"
        self._flat_from, self._min_segment = flat_from, min_segment
        self._history: DebtHistory | None = None
        if history is not None:
            self._fit(history, macro)

    def fit(
        self, debts: pd.DataFrame, months: pd.DataFrame, macro: pd.DataFrame | None = None
    ) -> Self:
        """Fits on `recovery_debts`, with any drivers joined on, and `recovery_months`."""
        self._fit(DebtHistory(debts, months), macro)
        return self

    def _fit(self, history: DebtHistory, macro: pd.DataFrame | None) -> None:
        if history.payers < FEWEST_PAYERS:
            raise InputError(f"Only {history.payers} debtors have paid: too few for a model.")
        self._history, self._macro = None, macro
        vars(self).pop("_findings", None)
        debts, series = with_log_debt(history.debts), self.macro_series
        self._drivers = fit_terms(debts, ["log_debt", *self.drivers])
        first = history.calendar.min()
        months = macro_at(macro, series, np.arange(first, history.calendar.max() + 1))
        self._series = fit_terms(months, series)
        self.compares_collectors = bool(0 < history["agency"].mean() < 1)
        self.uses_agency = bool(history["agency"].any())
        by_debt, by_month = design(self._drivers, debts), design(self._series, months)

        def hazard(paying: bool) -> SpellHazard:
            rows = history.moves[history["paying"][history.moves] == paying]
            rows = rows[~history.exits(GIVEN_UP)[rows + 1]]
            x = self._x(by_debt[history.owner[rows]], history["agency"][rows])
            return fit_hazard(
                history["spell_number"][rows] > 1,
                history["duration"][rows],
                np.hstack([x, by_month[history.calendar[rows + 1] - first]]),
                history["paying"][rows + 1] != paying,
                self._flat_from,
            )

        self._start, self._stop = hazard(False), hazard(True)
        paying = history["paying"]
        x = self._x(by_debt[history.owner[paying]], history["agency"][paying])
        self._payer = fit_payer(history, x, self.drivers, self._min_segment, self._by_segment)
        self._terms, self._history = measure_terms(history), history

    @property
    def history(self) -> DebtHistory:
        """The debts and months that the model was fitted to."""
        if self._history is None:
            raise RuntimeError("CollectionsModel is not fitted yet. Call fit first.")
        return self._history

    @cached_property
    def _findings(self) -> Findings | None:  # type: ignore[override]
        """Made on demand, since the refits of a test need none of it."""
        if (history := self._history) is None:
            return None
        by_month, macro_terms = share_paying(history, self._macro, self.macro_series)
        parts = [self.parameters(), macro_terms, later_recovery(history)]
        found = Findings()
        found.tables = {
            "recovery_parameters": pd.concat([p for p in parts if len(p)], ignore_index=True),
            "recovery_moves": move_table(history),
            "recovery_spell_curves": spell_curves(self._start, self._stop),
            "recovery_patterns": common_patterns(history),
            "recovery_segments": self._payer.segments.table,
            "recovery_share_paying": by_month,
        }
        if not self.macro_series:
            found.note(
                "assumption",
                "The economy does not move the collections forecast. That takes a macro series "
                f"([recoveries] macro_series) and {MIN_MACRO_MONTHS} months of collections.",
            )
        return found

    def _x(self, by_debt: np.ndarray, agency: np.ndarray) -> np.ndarray:
        return np.column_stack([by_debt, agency]) if self.compares_collectors else by_debt

    @property
    def curves(self) -> dict[str, SpellCurve]:
        """For an average debtor, in-house, in an average month."""
        (first_wait, later_wait), (first, later) = self._start.curves, self._stop.curves
        return {
            "first non-paying": first_wait,
            "first paying": first,
            "later non-paying": later_wait,
            "later paying": later,
        }

    def _design(self, debts: pd.DataFrame) -> np.ndarray:
        return self._x(design(self._drivers, with_log_debt(debts)), debts["agency"].to_numpy(float))

    def monthly_payment(self, debts: pd.DataFrame) -> np.ndarray:
        """The mean of each debtor's ordinary payment, given what they have paid so far."""
        level, variance, _ = self._payer.habits(debts, self._design(debts), self._start.curves[0])
        return np.exp(level + (variance + self._payer.amounts.monthly_variance) / 2)

    def closed_form(self, debts: pd.DataFrame) -> np.ndarray:
        """Moore's expected recovery, which has no horizon or cap. NaN if her sum is infinite."""
        first, later = self._stop.curves
        try:
            moore = ClosedForm.from_moves(move_table(self.history), first, later)
        except InputError:
            return np.full(len(debts), np.nan)
        return moore.value(debts, self.monthly_payment(debts))

    def predict(
        self,
        debts: pd.DataFrame | None = None,
        horizon: int = 60,
        *,
        macro: pd.DataFrame | None = None,
        policy: Policy | None = _NEVER,
        monthly_cost: float | None = None,
        agency_commission: float | None = None,
    ) -> Forecast:
        """Forecasts rows of `DebtHistory.open_debts`, which may be altered to ask "what if".

        With no `debts`, it forecasts those open at the end of the model's own history.
        `macro` runs into the future, and its last values are held. With `policy=None`, debts are
        sold or written off as fast as they have been. Unset costs are those of the history.
        """
        from lossbook.recoveries._kernel import project

        history = self.history
        debts = history.open_debts() if debts is None else debts
        _check(debts, horizon)
        terms, limits = self._terms, policy or _NEVER
        exit_rates = terms.exit_rates if policy is None or terms.ends_at_write_off else None
        chain = Chain(list(self.curves.values()), limits, exit_rates)
        spell = 2 * (debts["spell_number"].to_numpy(int) - 1) + debts["paying"].to_numpy(int)
        state = chain.state(spell, debts["duration"].to_numpy(int))
        months = np.full(len(debts), horizon)
        if limits.age:
            months = limits.age - debts["months_open"].to_numpy(int)

        ahead = np.arange(1, horizon + 1)
        today = month_numbers(debts["month"]).max(initial=0)
        names = [term.column for term in self._series]
        path = macro_at(self._macro if macro is None else macro, names, today + ahead)
        x, effects = self._design(debts), np.column_stack([self._start.effects, self._stop.effects])
        debtor_odds = np.exp(x @ effects[: x.shape[1]])
        # Unlike a debtor's drivers, a scenario may go beyond the range seen.
        economy = (path - [t.centre for t in self._series]) / [t.scale for t in self._series]
        month_odds = np.exp(economy.to_numpy(float) @ effects[x.shape[1] :])
        level, variance, lump_sum = self._payer.habits(debts, x, self._start.curves[0])
        balance, noise = debts["balance"].to_numpy(float), self._payer.amounts.monthly_variance

        flows = np.empty((3, len(debts), horizon))
        for i in blocks(len(debts), _CHUNK):
            flows[:, i] = project(
                *(chain.paying, chain.odds, chain.stay, chain.switch, chain.exit),
                *(state[i], months[i], debtor_odds[i], month_odds),
                *run_off(balance[i], level[i], variance[i], noise, lump_sum[i], horizon),
            )
        collections, costs, given_up = flows
        fixed, commission = np.array(terms.monthly_cost), np.array(terms.commission)
        fixed[0] = fixed[0] if monthly_cost is None else monthly_cost
        commission[1] = commission[1] if agency_commission is None else agency_commission
        collector = debts["agency"].to_numpy(int)[:, None]
        collections *= 1 - terms.reversed_share
        costs *= fixed[collector]
        costs += commission[collector] * collections
        given_up *= terms.exit_price
        rate = debts["discount_rate"].to_numpy(float)[:, None] / 12
        return Forecast(collections, costs, given_up, np.exp(-np.log1p(rate) * ahead))

    forecast = predict

    def parameters(self) -> pd.DataFrame:
        """Every estimate, by `model` and `term`. An effect is per unit of its driver."""
        return estimates(self)

    def summary(self) -> pd.DataFrame:
        """The estimated effects of the drivers, with their standard errors."""
        return self.tables["recovery_parameters"].dropna(subset="standard_error")

    def plot(self, paying: bool = False, spell: Literal["first", "later"] = "first") -> Chart:
        """The fitted and observed chance that one kind of spell ends, by its length."""
        return spell_chances(self.tables["recovery_spell_curves"], paying, spell)


def _check(debts: pd.DataFrame, horizon: int) -> None:
    if horizon < 1:
        raise InputError(f"The horizon is {horizon}: it must be at least 1 month.")
    for column in ("balance", "debt", "spell_number", "duration"):
        if column not in debts or not (debts[column] > 0).all():
            raise InputError(f"Every debt needs a {column} above zero, as open_debts() gives.")
    if debts["month"].nunique() > 1:
        raise InputError("The debts to forecast must all stand at the same month.")
