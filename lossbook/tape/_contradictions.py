"""The tape tested against itself. What most of a column contradicts is in another unit.

Extensions, interest-only loans, undeclared balloons and fees all move a loan from its schedule,
so the bounds are wide, and a small difference counts only if another unit removes it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from lossbook.core.amortisation import balance_after, level_instalment

_FEW_LOANS, _FEW_RECOVERIES = 10, 3


class Contradiction(NamedTuple):
    table: str
    rule: str
    text: str


def contradictions(loans: pd.DataFrame, cash: pd.DataFrame) -> Iterator[Contradiction]:
    """From `loan_measures` and `cash_measures`: in the whole book or else in one portfolio."""
    found = _among(loans)
    if not found and loans["portfolio"].nunique() > 1:
        for name, own in loans.groupby("portfolio"):
            found += [one._replace(text=f"in {name!s:.40}, {one.text}") for one in _among(own)]
    yield from found
    yield from _cash(cash)


def _among(loans: pd.DataFrame) -> list[Contradiction]:
    if len(loans) < _FEW_LOANS:
        return []
    amount, rate, term = loans["amount"], loans["apr"] / 12, loans["term"]
    balloon = np.minimum(loans["balloon"], amount)
    with np.errstate(all="ignore"):
        first, last = (
            balance_after(amount, rate, term, balloon, loans[age].clip(0, term))
            for age in ("first_age", "last_age")
        )
        level = level_instalment(amount, rate, term, balloon)
        # Near its end a schedule is too small to measure by.
        first = np.where(loans["first_age"] < 0.8 * term, first, np.nan)
        loans = loans.assign(first_due=first, last_due=last, level=level)
        return [*_scales(loans), *_terms(loans), *_schedule(loans.assign(balloon=balloon))]


def _most(broken: pd.Series, tested: pd.Series) -> bool:
    return bool(tested.sum() >= _FEW_LOANS and 2 * (broken & tested).sum() > tested.sum())


def _set(setting: str, column: str, table: str = "loans") -> str:
    return f"set {setting} under [tape.{table}.columns.{column}]"


def _cash(cash: pd.DataFrame) -> Iterator[Contradiction]:
    for (file, kind), shares in cash.groupby(["source_file", "kind"])["share"]:
        # Recoveries may be small, but seldom pass the sum lent, and a vehicle sells for something.
        large, small = shares > (1 if kind == "cost" else 2.5), (shares < 0.02) & (kind == "sale")
        if large.sum() >= max(_FEW_RECOVERIES, len(shares) / 4):
            unit, scale = "pence or cents", 0.01
        elif small.sum() >= max(_FEW_LOANS, 0.75 * len(shares)):
            unit, scale = "thousands", 1000
        else:
            continue
        yield Contradiction(
            "cashflows",
            "wrong_scale",
            f"in {file}, a loan's {kind} amounts are typically {shares.median():.3g} times its"
            f" amount_financed. If they are in {unit},"
            f" {_set(f'scale = {scale}', 'amount', 'cashflows')}.",
        )


# Each column of the tape, the two measures whose ratio tests it, and the ratio's bounds.
_RATIOS = (
    ("performance", "balance", "first_balance", "amount", 0, 5),
    ("performance", "balance", "first_balance", "first_due", 0.1, np.inf),
    ("performance", "payment", "payment", "level", 0.02, 30),
    ("loans", "asset_value", "asset_value", "amount", 0.05, 25),
    ("loans", "deposit", "deposit", "amount", 0, 4),
    ("loans", "balloon", "balloon", "amount", 0, 3),
)
_MEASURES = {"amount": "amount lent", "first_due": "scheduled balance", "level": "instalment"}
_SCALES = {0.01: " (pence or cents)", 1000: " (thousands)"}


def _scales(loans: pd.DataFrame) -> Iterator[Contradiction]:
    for table, column, measure, by, low, high in _RATIOS:
        ratio = loans[measure] / loans[by]
        if _most((ratio < low) | (ratio > high), ratio > 0):
            typical = ratio[ratio > 0].median()
            factor = 100 if 1 / 400 < typical < 400 else 10 ** round(abs(np.log10(typical)))
            own, other = (
                f"scale = {scale:g}{_SCALES.get(scale, '')}"
                for scale in sorted((factor, 1 / factor), reverse=bool(typical < 1))
            )
            yield Contradiction(
                table,
                "wrong_scale",
                f"{column} is typically {typical:.3g} times the {_MEASURES[by]}:"
                f" {_set(own, column, table)}, or {_set(other, 'amount_financed')}.",
            )
    if _most(loans["first_arrears"] > 24, loans["first_arrears"] > 0):
        yield Contradiction(
            "performance",
            "wrong_scale",
            f"instalments_overdue typically goes from 0 to {loans['first_arrears'].median():,.0f}."
            " If it is in days, map it as days_past_due; if in money, divide it by the instalment"
            " with sql, under [tape.performance.columns].",
        )


def _in_months(per_year: int) -> str:
    return _set(f'sql = "round(term_months * 12 / {per_year})"', "term_months")


def _terms(loans: pd.DataFrame) -> Iterator[Contradiction]:
    twice = 2 * loans["term"] + 2
    if _most(loans["last_age"] > twice, loans["final_age"] > twice):
        yield Contradiction(
            "loans",
            "wrong_term",
            "most loans are still active after twice their term. If it is in years,"
            f" {_set('scale = 12', 'term_months')}; otherwise check origination_date.",
        )
    fell, due = (loans[f"first_{what}"] - loans[f"last_{what}"] for what in ("balance", "due"))
    fast = (fell > 3 * due) & fell.between(0.1 * loans["amount"], loans["amount"], "neither")
    if _most(fast, due.notna() & (loans["last_age"] - loans["first_age"] >= 6)):
        yield Contradiction(
            "loans",
            "wrong_term",
            "most balances fall over three times as fast as their term implies. If it is in weeks,"
            f" {_in_months(52)}.",
        )


class _Unit(NamedTuple):
    """Another unit, with the factors that would put the instalment, rate and term right."""

    cause: str
    remedy: str
    paid: float = 1
    rate: float = 1
    term: float = 1


_RATES = (
    _Unit("apr is a monthly rate (× 12)", _set("scale = 12", "apr"), rate=12),
    _Unit("apr was divided by 100 twice", _set("scale = 100", "apr"), rate=100),
)
_PERCENT = _Unit("apr is a percentage", _set('unit = "percent"', "apr"), rate=0.01)
_OTHERS = (
    _Unit("term_months is in years", _set("scale = 12", "term_months"), term=12),
    _Unit("term_months is in weeks", _in_months(52), term=12 / 52),
    _Unit("term_months is in days", _in_months(365), term=12 / 365),
    _Unit("instalment is in pence or cents", _set("scale = 0.01", "instalment"), paid=0.01),
    _Unit("amount_financed is in pence or cents", _set("scale = 0.01", "amount_financed"), 100),
    _Unit("amount_financed is in thousands", _set("scale = 1000", "amount_financed"), 0.001),
)


def _frequencies() -> Iterator[_Unit]:
    for name, times in (("weekly", 52), ("fortnightly", 26), ("quarterly", 4)):
        remedy = _set(f'''sql = "'{name}'"''', "payment_frequency")
        yield _Unit(f"instalments are {name}", remedy, paid=times / 12)
        counted = f"instalments are {name}, and term_months counts them"
        yield _Unit(counted, f"{remedy}, and {_in_months(times)}", times / 12, term=12 / times)


def _schedule(loans: pd.DataFrame) -> Iterator[Contradiction]:
    """The instalment against the amount, rate and term. Without one, a payment tests the rate."""
    stated = loans["instalment"].notna().sum() >= _FEW_LOANS
    loans = loans.assign(paid=loans["instalment" if stated else "payment"]).dropna(subset="paid")
    paid, amount, apr, term, balloon, level = (
        loans[name].to_numpy() for name in ("paid", "amount", "apr", "term", "balloon", "level")
    )
    rate = apr / 12
    if len(loans) < _FEW_LOANS or np.median(np.abs(paid - amount * rate) / paid) < 0.05:
        return  # too few to tell, or a book that pays interest only

    def miss(implied: np.ndarray) -> float:
        return float(np.median(np.nan_to_num(np.abs(np.log(paid / implied)), nan=np.inf)))

    def miss_in(unit: _Unit) -> float:
        implied = level_instalment(amount, rate * unit.rate, term * unit.term, balloon)
        return miss(implied / unit.paid)

    # At usual rates, leaving out the interest looks much like an undeclared balloon.
    percent = [_PERCENT] if np.median(apr) > 0.3 else []
    unit = min([*_RATES, *percent, *_OTHERS, *_frequencies()] if stated else _RATES, key=miss_in)
    as_read = miss(level)
    off = f"instalments typically differ by {np.expm1(as_read):.0%} from what the terms imply"
    if as_read > 0.02 and miss((amount - balloon) / term + amount * rate) < 0.002:
        told = f"{off}. They agree if apr is a flat rate: give the rate on the falling balance."
    elif as_read > 0.03 and miss_in(unit) < min(as_read / 4, 0.05):
        told = f"{off}. They agree if {unit.cause}: {unit.remedy}."
    elif stated and np.mean((paid < 0.5 * amount * rate) | (paid > 2.5 * level)) > 0.5:
        told = f"{off}. Check the units of instalment, amount_financed, apr and term_months."
    else:
        nominal = level_instalment(amount, (1 + apr) ** (1 / 12) - 1, term, balloon)
        if as_read > 0.001 and miss(nominal) < as_read / 10:
            yield Contradiction("loans", "effective_apr", 'set apr_is = "effective" under [tape].')
        return
    yield Contradiction("loans", "wrong_schedule", told)
