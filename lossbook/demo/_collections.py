"""Stop-start payments on the debts left at write-off."""

import numpy as np
from scipy.special import expit, logit

from lossbook.demo._economy import LAST_MONTH
from lossbook.demo._ledger import COST, DEBT_SALE, PAYMENT, Columns, Ledger, pick
from lossbook.demo._loans import Contracts
from lossbook.demo._parameters import DEBT_BASE, UNEMPLOYMENT_BASE


def _switch_chance(c: Contracts, s: Columns) -> np.ndarray:
    """The chance that this month differs from the last. Spell 0 is the first wait."""
    p, paying = c.p, s["spell"] % 2 == 1
    curves = np.array([p.first_wait, p.first_paying, p.later_wait, p.later_paying])
    level, power = curves[paying + 2 * (s["spell"] > 1)].T
    base = level * np.minimum(s["duration"], p.spell_flat_from) ** power
    unemployment = c.economy.unemployment[s["month"]] - UNEMPLOYMENT_BASE
    drivers = np.column_stack([c.score[s["loan"]], s["agency"], unemployment])
    start = drivers @ [p.start_score_effect, p.start_agency_effect, p.start_unemployment_effect]
    stop = drivers @ [p.stop_score_effect, p.stop_agency_effect, p.stop_unemployment_effect]
    return expit(logit(base) + np.where(paying, stop, start))


def run_collections(c: Contracts, s: Columns, ledger: Ledger, rng: np.random.Generator) -> None:
    """Writes the cash flows of debts given by `loan`, `month` and `debt`."""
    p, count = c.p, len(s["loan"])
    s["agency"] = rng.random(count) < p.agency_share
    s["usual"] = (
        p.payment_median
        * (s["debt"] / DEBT_BASE) ** p.payment_debt_elasticity
        * rng.lognormal(p.payment_agency_effect * s["agency"], p.payment_debtor_volatility)
    )
    # The month of write-off is the first month of the first wait.
    s["spell"], s["duration"] = np.zeros(count, int), np.ones(count, int)
    # The fee for opening the case shows who holds a debt that never pays.
    ledger.cash(s["loan"], s["month"], p.placement_cost, COST, s["agency"])
    ledger.add(
        "debts",
        s["month"],
        loan=s["loan"],
        debt=s["debt"],
        agency=s["agency"],
        median_payment=s["usual"],
    )
    while len(s["loan"]):
        s = pick(s, (s["debt"] > 0) & (s["month"] < LAST_MONTH))
        loan, agency, month = s["loan"], s["agency"], s["month"] + 1
        s["month"] = month
        draw = rng.random((3, len(loan)))
        dormant = (s["spell"] % 2 == 0) & (s["duration"] >= p.spell_flat_from)
        sold = dormant & (draw[0] < p.debt_sale_rate)
        switches = draw[1] < _switch_chance(c, s)
        s["spell"] = s["spell"] + switches
        s["duration"] = np.where(switches, 1, s["duration"] + 1)
        amount = (s["usual"] * rng.lognormal(0, p.payment_monthly_volatility, len(loan))).round(2)
        lump_sum = draw[2] < np.array(p.payoff_chance)[agency.astype(int)]
        amount = np.where(lump_sum, s["debt"], np.minimum(amount, s["debt"]))
        amount *= (s["spell"] % 2 == 1) & ~sold
        ledger.cash(loan, month, amount, PAYMENT, agency)
        ledger.cash(loan, month, amount * agency * p.agency_commission, COST, agency)
        price = np.maximum(s["debt"] * p.debt_sale_price, 0.01)
        ledger.cash(loan, month, sold * price, DEBT_SALE, agency)
        s["debt"] = (s["debt"] - amount).round(2) * ~sold
