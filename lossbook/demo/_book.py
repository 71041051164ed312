"""Generates a book, and holds it with the truth behind it."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from lossbook.demo._collections import run_collections
from lossbook.demo._economy import LAST_MONTH, Economy, make_economy, to_dates
from lossbook.demo._ledger import (
    COLLECTORS,
    DEFAULT,
    HANDED_BACK,
    KINDS,
    REASONS,
    STATUSES,
    VT,
    Ledger,
    labels,
    pick,
)
from lossbook.demo._loans import Contracts, make_loans
from lossbook.demo._parameters import Parameters
from lossbook.demo._performing import run_performing
from lossbook.demo._workouts import run_defaults, run_hand_backs, run_terminations
from lossbook.errors import InputError

_PLANTED = Parameters()
_MAX_MONTHS = 480


@dataclass(frozen=True, eq=False, repr=False)
class Book:
    """A synthetic tape, and what a lender could not know about it."""

    loans: pd.DataFrame
    performance: pd.DataFrame
    cashflows: pd.DataFrame
    macro: pd.DataFrame
    parameters: Parameters
    seed: int
    flat_economy: bool
    true_factors: pd.DataFrame
    """By month and portfolio: `macro_effect` and `shock`, both added to the default probit."""
    true_defaults: pd.DataFrame
    """Each default and re-default, with its exposure, lag, chance of cure and outcome."""
    true_terminations: pd.DataFrame
    """Each VT, with its exposure, lag and `expected_lgvt`."""
    true_debts: pd.DataFrame
    """Each debt left at write-off, with who holds it and the debtor's `median_payment`."""
    _economy: Economy = field(kw_only=True)

    def true_hazards(
        self, ages: np.ndarray | int, loans: pd.DataFrame | None = None
    ) -> pd.DataFrame:
        """The monthly hazards of each row of `loans` (the book's by default) at its age in `ages`.

        Each is the event's own: `default`, `vt` given no default, and `settled` given neither.
        They include the economy of the month in which the loan reaches that age.
        """
        loans = self.loans if loans is None else loans
        contracts = Contracts(loans, self._economy, self.parameters)
        hazards = contracts.hazards(np.arange(len(loans)), np.broadcast_to(ages, len(loans)))
        return pd.DataFrame(
            dict(zip(("default", "vt", "settled"), hazards, strict=True)), index=loans.index
        )

    def __repr__(self) -> str:
        return f"<synthetic Book: {len(self.loans):,} loans, {len(self.performance):,} loan-months>"


def generate_book(
    loans: int = 20_000,
    seed: int = 0,
    months: int = 96,
    flat_economy: bool = False,
    parameters: Parameters = _PLANTED,
) -> Book:
    """A book of `loans` loans, with a tape of `months` months that ends in December 2025.

    A flat economy has constant macro series and no random monthly factor.
    """
    return next(generate_parts(loans, seed, months, flat_economy, parameters, max(loans, 1)))


def generate_parts(
    loans: int,
    seed: int = 0,
    months: int = 96,
    flat_economy: bool = False,
    parameters: Parameters = _PLANTED,
    part_size: int = 125_000,
) -> Iterator[Book]:
    """A large book in parts, made one at a time: distinct, independent loans in one economy."""
    if loans < 1 or part_size < 1:
        raise InputError("A book, and each part of it, needs at least one loan.")
    if not 1 <= months <= _MAX_MONTHS:
        raise InputError(f"A book has 1 to {_MAX_MONTHS} months, not {months}.")
    if seed < 0:
        raise InputError(f"The seed is {seed}: it cannot be negative.")
    return (
        _generate(min(part_size, loans - done), done, seed, months, flat_economy, parameters)
        for done in range(0, loans, part_size)
    )


def _generate(count: int, done: int, seed: int, months: int, flat: bool, p: Parameters) -> Book:
    first = LAST_MONTH - months + 1
    economy = make_economy(seed, flat, p)
    rng = np.random.default_rng([seed, 1, done])
    loans = make_loans(count, done + 1, first, economy, p, rng)
    contracts, ledger = Contracts(loans, economy, p), Ledger(first)

    start = {"loan": np.arange(count), "age": np.zeros(count, int), "balance": contracts.financed}
    cured = False
    while len(start["loan"]):
        ended = run_performing(contracts, start, cured, ledger, rng)
        run_terminations(contracts, pick(ended, ended["event"] == VT), ledger, rng)
        run_hand_backs(contracts, pick(ended, ended["event"] == HANDED_BACK), ledger, rng)
        start, debts = run_defaults(contracts, pick(ended, ended["event"] == DEFAULT), ledger, rng)
        run_collections(contracts, debts, ledger, rng)
        cured = True

    def frame(table: str) -> pd.DataFrame:
        columns = ledger.take(table)
        loan_id = labels(loans["loan_id"], columns.pop("loan"))
        month = to_dates(columns.pop("month"))
        return pd.DataFrame({"loan_id": loan_id, "month": month, **columns}, copy=False)

    performance = frame("performance").rename(
        columns={
            "arrears": "instalments_overdue",
            "score": "behaviour_score",
            "reason": "default_reason",
        }
    )
    cashflows = frame("cashflows").rename(columns={"month": "date"})
    cashflows["date"] += np.timedelta64(27, "D")
    for table, column, names in (
        (performance, "status", STATUSES),
        (performance, "default_reason", REASONS),
        (cashflows, "kind", KINDS),
        (cashflows, "collector", COLLECTORS),
    ):
        table[column] = labels(names, table[column].to_numpy())
    return Book(
        loans,
        performance,
        cashflows,
        economy.macro(first - 12),
        p,
        seed,
        flat,
        economy.factors(first),
        frame("defaults"),
        frame("terminations"),
        frame("debts"),
        _economy=economy,
    )
