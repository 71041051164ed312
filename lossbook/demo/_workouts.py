"""What follows a default or a VT: cure, or the sale of the vehicle and write-off."""

import numpy as np
from scipy.special import expit

from lossbook.demo._economy import LAST_MONTH
from lossbook.demo._ledger import (
    ACTIVE,
    ARREARS,
    COST,
    DEFAULT,
    FRAUD,
    PAYMENT,
    SALE,
    SETTLED,
    WRITTEN_OFF,
    Columns,
    Ledger,
    pick,
)
from lossbook.demo._loans import Contracts
from lossbook.demo._parameters import NO_CURE_MONTHS, SCORE_MEAN

_PROBATION = 3
_AUCTION = 0.05  # the volatility of a price about the car's own value


def unit_lognormal(
    volatility: float | np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    return rng.lognormal(-0.5 * volatility**2, volatility, count)


def _net_value(c: Contracts, loan: np.ndarray, month: np.ndarray) -> np.ndarray:
    return np.maximum(c.own_value(loan, month) - c.p.sale_cost, 0)


def run_hand_backs(c: Contracts, s: Columns, ledger: Ledger, rng: np.random.Generator) -> None:
    """Sells the cars that came back in place of their balloons."""
    loan, sold = s["loan"], s["month"] + rng.integers(1, 3, len(s["loan"]))
    net = _net_value(c, loan, sold) * unit_lognormal(_AUCTION, len(loan), rng)
    ledger.cash(loan, sold, net + c.p.sale_cost, SALE)
    ledger.cash(loan, sold, c.p.sale_cost, COST)


def run_terminations(c: Contracts, s: Columns, ledger: Ledger, rng: np.random.Generator) -> None:
    """Sells the cars of VTs. Unless a car has a value of its own, its proceeds are planted against
    the exposure, and move with used-car prices."""
    p, loan, count = c.p, s["loan"], len(s["loan"])
    sold = s["month"] + rng.integers(1, 4, count)
    recovery = (1 - np.array(p.lgvt)[c.fuel[loan]]) * c.price_change(loan, sold)
    recovery = np.maximum(recovery - p.lgvt_shift * c.economy.changed[s["month"]], 0)
    own = c.follows_equity[loan]
    recovery = np.where(own, _net_value(c, loan, sold) / s["balance"], recovery)
    net = s["balance"] * recovery * unit_lognormal(np.where(own, _AUCTION, 0.15), count, rng)
    ledger.cash(loan, sold, net + p.sale_cost, SALE)
    ledger.cash(loan, sold, p.sale_cost, COST)
    ledger.add(
        "terminations",
        s["month"],
        loan=loan,
        age=s["age"],
        exposure=s["balance"],
        lag=s["lag"],
        expected_lgvt=1 - recovery,
    )


def _cure_chance(c: Contracts, s: Columns, ltv: np.ndarray) -> np.ndarray:
    p, loan = c.p, s["loan"]
    chance = expit(
        p.cure_intercept
        + p.cure_age_effect * (s["age"] / 12 - 2)
        + p.cure_ltv_effect * (ltv - 1)
        + p.cure_company_effect * c.company[loan]
        + p.cure_used_effect * c.used[loan]
        + p.cure_borrower_age_effect * (c.borrower_age[loan] - 42) / 10
    )
    in_time = c.term[loan] - s["age"] > NO_CURE_MONTHS
    return chance * (in_time & (s["reason"] == ARREARS) & ~s["redefault"])


def _sell(c: Contracts, s: Columns, ledger: Ledger, rng: np.random.Generator) -> np.ndarray:
    """Repossesses and sells. Returns the debt left; a surplus goes back to the customer."""
    p, loan, count = c.p, s["loan"], len(s["loan"])
    month = s["month"] + s["length"]
    sold = ~s["cures"] & ~s["lost"]
    effects = p.sale_used_effect * c.used[loan] + p.sale_commercial_effect * c.commercial[loan]
    price = c.vehicle_value(loan, month) * p.sale_ratio * np.exp(effects)
    proceeds = sold * np.minimum(
        (price * unit_lognormal(p.sale_volatility, count, rng)).round(2), s["balance"] + p.sale_cost
    )
    ledger.cash(loan, month, proceeds, SALE)
    ledger.cash(loan, month, sold * p.sale_cost, COST)
    return np.maximum(s["balance"] - proceeds, 0).round(2)


def run_defaults(
    c: Contracts, s: Columns, ledger: Ledger, rng: np.random.Generator
) -> tuple[Columns, Columns]:
    """Writes the rows of loans in default. Returns those that cure, and the debts written off."""
    p, loan, count = c.p, s["loan"], len(s["loan"])
    ltv = s["balance"] / c.vehicle_value(loan, s["month"])
    chance = _cure_chance(c, s, ltv)
    s["cures"] = rng.random(count) < chance
    s["lost"] = ~s["cures"] & ((s["reason"] == FRAUD) | (rng.random(count) < p.vehicle_lost_share))
    s["clears"] = rng.choice([1, 2, 3, 4], count, p=[0.45, 0.33, 0.15, 0.07])
    s["length"] = np.where(
        s["cures"], s["clears"] + _PROBATION - 1, rng.integers(4, 8, count) + 2 * s["lost"]
    )
    s["debt"] = _sell(c, s, ledger, rng)
    s["paid_to"] = s["age"] - s["lag"] - 1
    shift = p.lgd_shift * (c.economy.changed[s["month"]] & ~s["redefault"])
    ledger.cash(loan, s["month"], p.default_cost + shift * s["balance"], COST)
    ledger.add(
        "defaults",
        s["month"],
        loan=loan,
        age=s["age"],
        exposure=s["balance"],
        lag=s["lag"],
        redefault=s["redefault"],
        ltv_at_default=ltv,
        cure_chance=chance,
        cures=s["cures"],
        vehicle_lost=s["lost"],
    )

    for step in range(1, int(s["length"].max(initial=0)) + 1):
        on = np.flatnonzero(s["length"] >= step)
        now = pick(s, on)
        i, age, month, opening = now["loan"], now["age"] + step, now["month"] + step, now["balance"]
        pays = now["cures"] & (step >= now["clears"])
        balance = np.where(pays, c.amortise(i, opening, now["paid_to"], age), opening)
        interest = opening * c.rate[i] * np.where(step == now["clears"], 3 + step, 1)
        payment = (pays * (opening - balance + interest)).round(2)
        closes = ~now["cures"] & (step == now["length"])
        status = np.select(
            [pays, closes & (now["debt"] > 0), closes], [ACTIVE, WRITTEN_OFF, SETTLED], DEFAULT
        )
        arrears = np.where(pays | (status == SETTLED), 0, 3 + step)
        score = SCORE_MEAN + 35 * c.score[i] - np.where(pays, 70, 160) + rng.normal(0, 40, len(i))
        ledger.add(
            "performance",
            month,
            loan=i,
            balance=balance * ~closes,
            status=status,
            arrears=arrears,
            payment=payment,
            score=score.round().astype(int),
            reason=now["reason"] * ~pays,
        )
        ledger.cash(i, month, payment, PAYMENT)
        s["balance"][on], s["paid_to"][on] = balance, np.where(pays, age, now["paid_to"])

    month = s["month"] + s["length"]
    cured = {"loan": loan, "age": s["age"] + s["length"], "balance": s["balance"]}
    debts = {"loan": loan, "month": month, "debt": s["debt"]}
    return (
        pick(cured, s["cures"] & (month < LAST_MONTH)),
        pick(debts, ~s["cures"] & (s["debt"] > 0) & (month <= LAST_MONTH)),
    )
