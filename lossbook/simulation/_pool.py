"""The loans to simulate, checked and held as arrays."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from lossbook.core.formats import money
from lossbook.errors import InputError
from lossbook.simulation._frames import LONGEST_TERM, Table, monthly_rates, own_schedules


def require_between(name: str, value: float, low: float, high: float) -> None:
    if not low <= value <= high:
        raise InputError(f"{name} is {value}: give a value from {low:,} to {high:,}.")


@dataclass(frozen=True, kw_only=True)
class Exposure:
    """What sets the balance at an event. The defaults are those of Caenazzo et al. (2023).

    `cpr` is the annual rate of partial prepayment. A lag is the months for which the balance had
    stopped falling before the event, and need not be whole.
    """

    cpr: float = 0.15
    default_clean_lag: float = 3
    default_dirty_lag: float = 8
    default_dirty_share: float = 0.4
    vt_clean_lag: float = 3
    vt_dirty_lag: float = 8
    vt_dirty_share: float = 0.4

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            require_between(name, value, 0, LONGEST_TERM if name.endswith("lag") else 1)


@dataclass(frozen=True, kw_only=True)
class PriceRisk:
    """The logarithm of used-car prices: a random walk about the path that the means rest on."""

    volatility: float
    """Its standard deviation after a year."""
    correlation: float = 0.0
    """That of its monthly steps with those of the credit cycle. It is usually negative."""
    vt_slope: float = 0.0
    """What a fall of 1 adds to the logarithm of the VT rate."""
    hand_back_slope: float = 0.0
    """What it adds to the probit of the chance of a hand-back."""
    default_share: float = 1.0
    """The share of what a default recovers that moves with prices. The others are alike."""
    vt_share: float = 1.0
    hand_back_share: float = 1.0


_BY_LOAN = (
    *("loan_id", "balance", "_apr", "_balloon", "_age", "_instalments", "_lgd", "_lgvt"),
    *("_curve", "_schedule", "_segment", "_factor", "_start", "_life", "_behind", "_hand_backs"),
)
EVENTS = ("default", "vt")
PAST_MATURITY = "Loans at or past maturity"


@dataclass(frozen=True, eq=False, repr=False)
class Pool:
    """Loans ready to simulate, in the order of the frame given to `build_pool`."""

    loan_id: pd.Index
    balance: np.ndarray
    horizon: int
    exposure: Exposure
    notes: tuple[str, ...]
    """Each rule that was applied to an unusual loan, in words."""
    _apr: np.ndarray
    _balloon: np.ndarray
    _age: np.ndarray
    _instalments: np.ndarray
    _lgd: np.ndarray  # (loan, 1 or month)
    _lgvt: np.ndarray  # the same
    _curve: np.ndarray
    _schedule: np.ndarray  # a row of _schedules, or -1
    _segment: np.ndarray
    _factor: np.ndarray
    _start: np.ndarray  # the loan's place on its curve today
    _life: np.ndarray  # its months at risk
    _behind: np.ndarray  # 1 if it is in arrears, for _profile
    # (loan, [month, chance of reaching it given no default or VT, share, exposure, severity]),
    # or with no columns if the pool reports no hand-backs
    _hand_backs: np.ndarray
    _rates: np.ndarray  # (event, curve, age)
    _schedules: np.ndarray
    _additive: bool
    _segments: tuple[str, ...] = field(default=("all",))
    _factors: tuple[str, ...] = field(default=("all",))
    # (event, behind, months ahead, [months unpaid, months added]). If given, it replaces the lags.
    _profile: np.ndarray | None = None
    # The settlement curve is among loans with neither event, and so takes nothing from them.
    _settles_apart: bool = False
    _prices: PriceRisk | None = None

    def __len__(self) -> int:
        return len(self.balance)

    def __repr__(self) -> str:
        return f"Pool({len(self):,} loans, balance {self.balance.sum():,.2f})"

    @property
    def _kinds(self) -> int:
        """The events that can lose money: EVENTS, and then any hand-back."""
        return len(EVENTS) + bool(self._hand_backs.size)

    def _severity(self, event: int) -> np.ndarray:
        """The share that is lost in a default (0) or a VT (1), of shape (loans, 1 or horizon)."""
        return (self._lgd, self._lgvt)[event]

    def _sample(self, most: int) -> "Pool":
        return self.select(np.arange(0, len(self), -(-len(self) // most)))

    def as_scheduled(self, loans: pd.DataFrame) -> pd.DataFrame:
        """The pool's frame, in which a loan with a schedule of its own ends when that does."""
        own = self._age + self._instalments
        return loans.assign(term_months=np.where(self._schedule >= 0, own, loans["term_months"]))

    def select(self, rows: np.ndarray) -> "Pool":
        """The loans that a mask or an array of positions picks."""
        rows = np.asarray(rows)
        taken = {name: getattr(self, name)[rows] for name in _BY_LOAN}
        if not len(taken["balance"]):
            raise InputError("The selection has no loans.")
        curves, taken["_curve"] = np.unique(taken["_curve"], return_inverse=True)
        own = taken["_schedule"] >= 0
        schedules = self._schedules[taken["_schedule"][own]]
        taken["_schedule"] = np.where(own, own.cumsum() - 1, -1)
        return replace(self, _rates=self._rates.take(curves, axis=1), _schedules=schedules, **taken)


def build_pool(
    loans: pd.DataFrame,
    curves: pd.DataFrame,
    *,
    horizon: int = 60,
    exposure: Exposure | None = None,
    lgd: np.ndarray | None = None,
    lgvt: np.ndarray | None = None,
    schedules: pd.DataFrame | None = None,
    additive: bool = False,
    default_paths: tuple[np.ndarray, np.ndarray] | None = None,
) -> Pool:
    """Check loans and their curves, and make them ready to simulate for `horizon` months.

    `loans` has `loan_id, balance, apr, term_months, age_months, lgd, lgvt, curve`. It may have
    `balloon`, `default_multiplier` and `vt_multiplier` (on monthly rates), `segment` (for
    contributions) and `factor` (the loan's systematic factor, see `Dependence`).
    `curves` has `curve, month, cum_pd, cum_vt` and may have `cum_settled`, by age.
    `lgd`, of shape (loans, horizon), gives LGD by month of default in place of the column, and
    `lgvt` does the same for VTs.
    `schedules` has `loan_id, month, balance`: what is owed that many months from now.
    `additive` seasons a curve by subtraction, without allowing for survival.
    `default_paths` stands in for `cum_pd`: seasoned curves of shape (paths, months from now,
    starting with 0), and the path of each loan.

    Errors call a frame by its `attrs["source"]`, if it has one.
    """
    require_between("horizon", horizon, 1, LONGEST_TERM)
    table = _table(loans, "The pool")
    table.require("loan_id", "balance", "apr", "term_months", "age_months", "curve")
    if loans.empty:
        raise InputError(f"{table.name} has no loans.")
    table.refuse(loans["loan_id"].isna().to_numpy(), "loan_id", "is not allowed: fill it in")
    loan_id = pd.Index(loans["loan_id"].astype(str), name="loan_id")
    table.refuse(loan_id.duplicated(), "loan_id", "is repeated: give each loan one row")
    balance = table.numbers("balance", 0, 1e15)
    balloon = table.numbers("balloon", 0, blank=0.0)
    age = table.months("age_months", 0)
    left = table.months("term_months", 1) - age
    instalments = np.maximum(left, 1)

    schedule, balances = np.full(len(loans), -1), np.zeros((0, 1))
    if schedules is not None:
        own, count, balances = own_schedules(_table(schedules, "The schedules"), loan_id, balance)
        schedule[own], instalments[own], left[own] = np.arange(len(own)), count, count

    curve_table = _table(curves, "The curves")
    names, last, rates = monthly_rates(curve_table, additive)
    curve = table.lookup("curve", names, f"is not a curve of {curve_table.name}: add it there")
    needed = np.where(left > 0, age + np.minimum(left, horizon), 0)
    short = needed > last[curve]
    first = short.argmax()
    table.refuse(
        short,
        "curve",
        f"ends at month {last[curve[first]]}, and this loan is at risk until month "
        f"{needed[first]}: extend the curve, or shorten the horizon",
    )
    spent = (rates[:2, curve, np.minimum(age, last[curve])] == 1).any(axis=0) & (not additive)
    if default_paths is not None:
        curve, rates = _with_paths(curve, age, rates, *default_paths, horizon, additive)
    curve, rates = _multiplied(table, curve, rates)

    unusual = {
        f"{PAST_MATURITY} owe their whole balance next month, and are at risk in that "
        "month alone": left < 1,
        "A balloon above the loan's balance is cut to the balance": (balloon > balance)
        & (left > 1),
        "Loans whose curve has already reached 1 have their event next month": spent,
    }
    groups = {
        name: table.labels(name, "missing") if name in loans else (np.zeros_like(age), ["all"])
        for name in ("segment", "factor")
    }
    return Pool(
        loan_id=loan_id,
        balance=balance,
        horizon=horizon,
        exposure=exposure or Exposure(),
        notes=tuple(
            f"{rule}: {rows.sum():,} of {len(loans):,}, owing {money(balance[rows].sum())}."
            for rule, rows in unusual.items()
            if rows.any()
        ),
        _apr=table.numbers("apr", 0, 100),
        _balloon=np.minimum(balloon, balance),
        _age=age,
        _instalments=instalments,
        _lgd=_severity(table, "lgd", lgd, horizon),
        _lgvt=_severity(table, "lgvt", lgvt, horizon),
        _curve=curve,
        _schedule=schedule,
        _segment=groups["segment"][0],
        _factor=groups["factor"][0],
        _start=age,
        _life=instalments,
        _behind=np.zeros_like(age),
        _hand_backs=np.zeros((len(loans), 0)),
        _rates=rates,
        _schedules=balances,
        _additive=additive,
        _segments=tuple(groups["segment"][1]),
        _factors=tuple(groups["factor"][1]),
    )


def _table(frame: pd.DataFrame, name: str) -> Table:
    return Table(frame, frame.attrs.get("source", name))


def _severity(table: Table, name: str, given: np.ndarray | None, horizon: int) -> np.ndarray:
    if given is None:
        table.require(name)
        return table.numbers(name)[:, None]
    if given.shape != (len(table.frame), horizon):
        raise InputError(f"{name} has shape {given.shape}: give {(len(table.frame), horizon)}.")
    if not np.isfinite(given).all():
        loan, month = np.argwhere(~np.isfinite(given))[0]
        raise InputError(f"{name} is not a number in row {loan + 1}, month {month + 1}.")
    return given


def multipliers(table: Table) -> list[np.ndarray]:
    return [table.numbers(name, 0, blank=1.0) for name in ("default_multiplier", "vt_multiplier")]


def _multiplied(
    table: Table, curve: np.ndarray, rates: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A curve of its own for each curve and pair of multipliers."""
    factors = multipliers(table)
    if all((factor == 1).all() for factor in factors):
        return curve, rates
    key, first = _combinations(curve, *factors)
    rates = rates.take(curve[first], axis=1)
    for event, factor in enumerate(factors):
        rates[event] = np.minimum(rates[event] * factor[first, None], 1)
    return key, rates


def _with_paths(
    curve: np.ndarray,
    age: np.ndarray,
    rates: np.ndarray,
    paths: np.ndarray,
    path: np.ndarray,
    horizon: int,
    additive: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """A curve of its own for each curve, age and path, with the path's rates from that age."""
    if paths.ndim != 2 or paths.shape[1] <= horizon or path.shape != curve.shape:
        raise InputError(f"default_paths needs months 0 to {horizon}, and a path for each loan.")
    paths = paths[:, : horizon + 1].astype(float)
    steps, left = np.diff(paths), 1 - paths[:, :-1]
    if paths[:, 0].any() or not (steps >= -1e-9).all() or paths.max() > 1 + 1e-9:
        raise InputError("default_paths must start at 0, never fall and never pass 1.")
    if not additive:
        steps = np.divide(steps, left, out=np.ones_like(left), where=left > 0)
    key, first = _combinations(curve, age, path)
    ages = np.minimum(np.arange(age.max() + horizon + 1), rates.shape[2] - 1)
    rates = rates.take(ages, axis=2).take(curve[first], axis=1)
    ahead = age[first, None] + np.arange(1, horizon + 1)
    np.put_along_axis(rates[0], ahead, steps.clip(0, 1)[path[first]], axis=1)
    return key, rates


def _combinations(key: np.ndarray, *columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A number for each row's combination of values, and the first row of each."""
    for column in columns:
        key = pd.factorize(key * len(key) + pd.factorize(column)[0])[0]
    return key, np.unique(key, return_index=True)[1]
