"""What collecting costs, what debts sell for, and how soon the lender gives up on them."""

from dataclasses import dataclass

import numpy as np

from lossbook.recoveries._chain import EXIT_STEPS, exit_band
from lossbook.recoveries._history import GIVEN_UP, DebtHistory


@dataclass(frozen=True)
class Terms:
    """Pairs are in-house, then agency."""

    monthly_cost: tuple[float, float]
    commission: tuple[float, float]
    sale_price: float | None
    """Past debt sales, as a share of the balance sold."""
    exit_price: float
    """The same, counting debts written off at nothing."""
    exit_rates: np.ndarray
    reversed_share: float
    """Of the money paid, the share that bounced in a later month."""
    ends_at_write_off: bool
    """Whether debts pass out of sight at write-off. Nothing then shows what holding on would have
    brought, so a policy can only add to the lender's own write-offs."""


def _share(part: float, whole: float) -> float:
    return float(part / whole) if whole > 0 else 0.0


def measure_terms(history: DebtHistory) -> Terms:
    """The monthly cost is the mean cost of a month without payment. What paying months cost
    beyond that is commission. Costs on entry are sunk, and left out."""
    paying, payment, cost = history["paying"], history["payment"], history["cost"]
    monthly, commission = [], []
    for agency in (False, True):
        held = (history["agency"] == agency) & (history["months_open"] > 0)
        quiet, busy = held & ~paying, held & paying
        fixed = max(_share(cost[quiet].sum(), quiet.sum()), 0.0)
        monthly.append(fixed)
        commission.append(
            max(_share(cost[busy].sum() - fixed * busy.sum(), payment[busy].sum()), 0)
        )
    rows, given_up, sold = history.moves, history.exits(GIVEN_UP), history.exits(("sold",))
    band, bands = exit_band(paying[rows], history["duration"][rows]), len(EXIT_STEPS) + 1
    at_risk = np.bincount(band, minlength=bands)
    rates = np.bincount(band, given_up[rows + 1], bands) / np.maximum(at_risk, 1)
    for later in range(2, bands):
        if at_risk[later] == 0:
            rates[later] = rates[later - 1]
    proceeds, balance = history["debt_sale"][sold].sum(), history["balance"]
    return Terms(
        (monthly[0], monthly[1]),
        (commission[0], commission[1]),
        _share(proceeds, balance[sold].sum()) if sold.any() else None,
        _share(proceeds, balance[given_up].sum()),
        rates,
        min(_share(abs(payment[~paying].sum()), payment[paying].sum()), 1.0),
        bool(history.exits(("written_off",)).any()),
    )
