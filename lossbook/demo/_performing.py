"""Performing loans, from origination or cure to their next event.

The event is drawn first, from the planted hazards, and the arrears that lead to it are written
afterwards. So the hazards hold exactly, however the path looks.
"""

import numpy as np

from lossbook.demo._economy import LAST_MONTH
from lossbook.demo._ledger import (
    ACTIVE,
    ARREARS,
    DEFAULT,
    FRAUD,
    HANDED_BACK,
    INSOLVENCY,
    REMOVED,
    SETTLED,
    VT,
    Columns,
    Ledger,
    pick,
)
from lossbook.demo._loans import Contracts
from lossbook.demo._parameters import CLEAN_LAG, DIRTY_LAG, SCORE_MEAN, Parameters

_REDEFAULT_WINDOW = 9
_MEAN_PREPAYMENT = 0.12
_UNPAID = (DEFAULT, VT, HANDED_BACK)


def _draw_events(
    c: Contracts, s: Columns, first: int, cured: bool, rng: np.random.Generator
) -> None:
    """Adds each loan's `event`, and `end`, the age at which it comes."""
    loan, count = s["loan"], len(s["loan"])
    s["event"], s["end"] = np.full(count, SETTLED), c.term[loan].copy()
    relapses = cured & (rng.random(count) < c.p.redefault_share)
    relapse_age = np.where(relapses, s["age"] + rng.integers(4, _REDEFAULT_WINDOW, count), -1)
    waiting = np.arange(count)
    age = np.maximum(s["age"], first - c.opened[loan])
    while len(waiting):
        age = age + 1
        default, vt, settled = c.hazards(loan[waiting], age)
        if cured:
            recent = age - s["age"][waiting] <= _REDEFAULT_WINDOW
            default = np.where(recent, age == relapse_age[waiting], default)
        draw = rng.random((3, len(waiting)))
        event = np.select(
            [draw[0] < default, draw[1] < vt, draw[2] < settled], [DEFAULT, VT, SETTLED], ACTIVE
        )
        hit = event != ACTIVE
        s["event"][waiting[hit]], s["end"][waiting[hit]] = event[hit], age[hit]
        on = ~hit & (age < c.term[loan[waiting]])
        waiting, age = waiting[on], age[on]
    s["redefault"] = (s["event"] == DEFAULT) & (s["end"] == relapse_age)


def _draw_paths(s: Columns, p: Parameters, rng: np.random.Generator) -> None:
    """Adds how each event is reached: its lag, the month of the second miss, and the reason."""
    count, default = len(s["loan"]), s["event"] == DEFAULT
    s["dirty"] = rng.random(count) < np.where(default, p.default_dirty_share, p.vt_dirty_share)
    lag = np.where(s["dirty"], DIRTY_LAG, CLEAN_LAG) + rng.integers(-1, 2, count)
    s["lag"] = np.where(s["event"] == SETTLED, 0, np.minimum(lag, s["end"] - s["age"] - 1))
    s["second_miss"] = s["end"] - s["lag"] + rng.integers(1, np.maximum(s["lag"], 2))
    s["reason"] = rng.choice([ARREARS, INSOLVENCY, FRAUD], count, p=[0.87, 0.1, 0.03])


def _passing_arrears(arrears: np.ndarray, miss: np.ndarray, draw: np.ndarray) -> np.ndarray:
    """Next month's arrears for a loan that is not on its way to an event."""
    from_one = np.select([draw < 0.6, draw < 0.75], [0, 1], 2)
    from_two = np.select([draw < 0.6, draw < 0.8], [0, 1], 2)
    return np.select([arrears == 0, arrears == 1], [draw < miss, from_one], from_two)


def _behaviour_score(
    c: Contracts, s: Columns, arrears: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Falls with arrears and, as a bureau sees strain elsewhere, for a year or so before them."""
    s["mood"] = 0.9 * s["mood"] + np.sqrt(1 - 0.9**2) * rng.standard_normal(len(arrears))
    s["history"] = np.maximum(0.85 * s["history"], arrears)
    strain = (s["event"] == DEFAULT) * np.exp((s["age"] - s["end"]) / 14)
    score = SCORE_MEAN + 35 * c.score[s["loan"]] + 50 * s["mood"] - 25 * s["history"] - 70 * strain
    return score.round().astype(int)


def _month(c: Contracts, s: Columns, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Moves the loans on a month. Returns their payments and statuses."""
    p, loan, opening, before = c.p, s["loan"], s["balance"], s["arrears"]
    age = s["age"] = s["age"] + 1
    default, last = s["event"] == DEFAULT, age == s["end"]
    stop = s["end"] - s["lag"]
    frozen = (age >= stop) & (s["event"] != SETTLED)
    draw = rng.random((3, len(loan)))

    stress = c.economy.macro_effect[c.opened[loan] + age]
    miss = p.missed_payment_rate * np.exp(-0.5 * c.score[loan] + 2 * stress)
    # Passing arrears clear before the event's own begin, or they would lengthen its lag.
    arrears = np.where(age >= stop - 1, 0, _passing_arrears(before, miss, draw[0]))
    behind = frozen & (default | s["dirty"])
    arrears = np.where(behind, 1 + (age >= s["second_miss"]) + (default & last), arrears)

    paid = np.where(frozen, 0, 1 + before - arrears)
    balance = np.where(
        paid > 0, c.amortise(loan, opening, age - 1 - before, age - arrears), opening
    )
    monthly_prepayment = 1 - (1 - p.cpr) ** (1 / 12)
    prepays = (paid == 1) & (arrears == 0) & (draw[1] < monthly_prepayment / _MEAN_PREPAYMENT)
    balance = (balance * (1 - prepays * _MEAN_PREPAYMENT * (0.5 + draw[2]))).round(2)
    balance[last & (s["event"] == SETTLED)] = 0
    # Between misses the customer pays interest only, which holds both arrears and balance.
    interest_months = paid + (behind & (arrears == before))
    payment = opening - balance + opening * c.rate[loan] * interest_months

    s["balance"], s["arrears"] = balance, arrears
    status = np.where(last, s["event"], ACTIVE)
    # The customer pays the last instalment, and the car stands for the balloon.
    balloon = np.minimum(c.balloon[loan], opening).round(2)
    returns = (status == SETTLED) & (age == c.term[loan]) & c.hands_back(loan, balloon)
    s["balance"], payment = np.where(returns, balloon, balance), payment - returns * balloon
    status = np.where(returns, HANDED_BACK, status)
    return payment.round(2), np.where(~last & (age == s["removed_at"]), REMOVED, status)


def run_performing(
    c: Contracts, start: Columns, cured: bool, ledger: Ledger, rng: np.random.Generator
) -> Columns:
    """Writes the rows of loans given by `loan`, `age` and `balance`. Returns the unpaid ones."""
    s, count = dict(start), len(start["loan"])
    _draw_events(c, s, ledger.first, cured, rng)
    _draw_paths(s, c.p, rng)
    stay = rng.geometric(max(c.p.removal_rate, 1e-12), count)
    s["removed_at"] = np.maximum(s["age"], ledger.first - c.opened[s["loan"]]) + stay
    s["arrears"], s["history"] = np.zeros(count, int), np.full(count, 2.0 * cured)
    s["mood"] = rng.standard_normal(count)
    payment, status = np.zeros(count), np.full(count, ACTIVE)
    ended, written = [], cured  # the month of a cure already has its row
    while len(s["loan"]):
        month = c.opened[s["loan"]] + s["age"]
        if not written:
            ledger.add(
                "performance",
                month,
                loan=s["loan"],
                balance=s["balance"],
                status=status,
                arrears=s["arrears"],
                payment=payment,
                score=_behaviour_score(c, s, s["arrears"], rng),
                reason=s["reason"] * (status == DEFAULT),
            )
        written = False
        ended.append(
            pick(s | {"month": month, "event": status}, np.flatnonzero(np.isin(status, _UNPAID)))
        )
        s = pick(s, np.flatnonzero((status == ACTIVE) & (month < LAST_MONTH)))
        payment, status = _month(c, s, rng)
    return {name: np.concatenate([part[name] for part in ended]) for name in ended[0]}
