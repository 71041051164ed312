"""Workout LGD: discounted recoveries and costs for each default, with open workouts completed."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lossbook.core.regression import Floats
from lossbook.lgd import _completion as chain
from lossbook.lgd._cash import POSTED, Cash, lay_out, spread
from lossbook.lgd._recent import after_change, price_effect, recovery_change
from lossbook.lgd._settings import WorkoutSettings

Mask = NDArray[np.bool_]

NEAR_TOTAL = 0.9
# A payment under this share of the debt does not cover its interest, and is no sign of a cure.
TOKEN = 0.0025
REFINANCING_MONTHS = 2
REFINANCING_WORDS = "refinanc|rewrit|new contract"
NO_REASON = "(not given)"
MAX_REASONS = 20
NO_CASH = (
    "The tape shows no money recovered after any default up to this month, so losses cannot be "
    "measured. Add a cashflows table, or choose a later month if its rows all come after this one."
)
KEPT_COLUMNS = ["loan_id", "default_number", "default_month", "age", "default_reason"]
MONEY_COLUMNS = [
    "payments",
    "from_performance",
    "sales",
    "debt_sales",
    "third_party",
    "costs",
    "net_cash",
    "shortfall",
    "realised_lgd",
    "completed_lgd",
]


@dataclass(frozen=True)
class Workouts:
    table: pd.DataFrame
    outlook: pd.DataFrame
    curve: pd.DataFrame
    in_default: pd.DataFrame
    """The loans in default that are still on the book, with their best estimates."""
    unmeasured: str | None
    """Why losses are unknown, if they are."""
    recovery_change: float
    """The share by which the outlook's recoveries were moved to their recent level."""


def _months(defaults: pd.DataFrame, name: str) -> Floats:
    """Months from the default to something, and infinity where it has not happened."""
    return defaults[name].to_numpy(dtype=float, na_value=np.inf)


def _first(happened: Mask) -> Floats:
    return np.where(happened.any(axis=0), happened.argmax(axis=0), np.inf)


def has_new_loan(defaults: pd.DataFrame, borrowers: pd.DataFrame) -> Mask:
    """Whether the borrower signed another loan about when this one closed.

    `borrowers` has `loan_id`, `origination_date` and `borrower`.
    """
    borrowers = borrowers.dropna()
    old = defaults[["loan_id", "default_month", "to_close"]].dropna().reset_index(names="row")
    pairs = old.merge(borrowers[["loan_id", "borrower"]]).merge(borrowers, on="borrower")
    start, signed = (
        pairs[name].to_numpy().astype("datetime64[M]").astype(int)
        for name in ("default_month", "origination_date")
    )
    near = np.abs(signed - start - pairs["to_close"].to_numpy(int)) <= REFINANCING_MONTHS
    return defaults.index.isin(pairs.loc[near & (pairs["loan_id_x"] != pairs["loan_id_y"]), "row"])


def _suspected_refinancings(
    defaults: pd.DataFrame, panel: pd.DataFrame, cash: Cash, new_loan: Mask | None
) -> Mask:
    """Near-total write-offs with no sale, and a sign that the debt moved to a new contract."""
    back = (cash.payments + cash.debt_sales).sum(axis=0)
    total = (back <= (1 - NEAR_TOTAL) * defaults["exposure"].to_numpy(float)) & ~cash.sales.any(
        axis=0
    )
    if new_loan is None:
        # With no borrower to match, the sign is a loan that was up to date and never pursued.
        current = panel.loc[(panel["months"] == 0) & (panel["opening_arrears"] == 0), "workout"]
        at_once = defaults.index.isin(current) & (_months(defaults, "to_close") == 0)
        new_loan = at_once & (back == 0) & ~cash.costs.any(axis=0)
    reason = defaults["default_reason"].astype("string").fillna("")
    named = reason.str.contains(REFINANCING_WORDS, case=False).to_numpy(bool)
    return defaults["closing_status"].isin(["written_off"]).to_numpy() & total & (new_loan | named)


def _states(defaults: pd.DataFrame, panel: pd.DataFrame, cash: Cash) -> NDArray[np.int8]:
    """The state of each workout in each month, were it still open."""
    shape = cash.payments.shape
    t, after = np.arange(shape[0])[:, None], panel[panel["months"] > 0]
    cure = _months(defaults, "to_cure")
    gone = np.minimum(_months(defaults, "to_close"), _months(defaults, "to_last_row") + 1)
    state = np.full(shape, chain.IN_DEFAULT, np.int8)
    state[cash.payments > TOKEN * defaults["exposure"].to_numpy(float)] = chain.PAYING
    state[t >= gone] = chain.WRITTEN_OFF
    state[t >= _first(cash.sales > 0)] = chain.SOLD
    state[(t >= cure) | (spread(after, after["performing"], shape) > 0)] = chain.WATCHED
    return state


def _outcomes(defaults: pd.DataFrame, cash: Cash, refinanced: Mask) -> NDArray[np.str_]:
    status = defaults["closing_status"]
    rules = {
        "cured": defaults["to_cure"].notna(),
        "repaid": status.isin(["settled", "matured"]) | refinanced,
        "debt_sold": cash.debt_sales.sum(axis=0) > 0,
        "removed": status.isin(["removed"]),
        "written_off": status.notna(),
        "vanished": defaults["to_last_row"] < defaults["to_as_of"],
    }
    return np.select([np.asarray(r, bool) for r in rules.values()], list(rules), "in_default")


def _closing_months(
    defaults: pd.DataFrame, panel: pd.DataFrame, cash: Cash, outcome: NDArray[np.str_], watch: int
) -> Floats:
    """A cure is final when a re-default could no longer continue it, or when the loan ends."""
    ended = _first(spread(panel, panel["closed"], cash.payments.shape) > 0)
    return np.select(
        [outcome == "cured", outcome == "repaid", outcome == "debt_sold"],
        [
            np.minimum(_months(defaults, "to_cure") + watch, ended),
            _months(defaults, "to_close"),
            _first(cash.debt_sales > 0),
        ],
        np.inf,
    )


def _reasons(defaults: pd.DataFrame) -> tuple[NDArray[np.int64], list[str]]:
    reason = defaults["default_reason"].astype("string").fillna(NO_REASON)
    common = reason.value_counts().sort_index().nlargest(MAX_REASONS).index
    codes, names = pd.factorize(reason.where(reason.isin(common), "(other)"), sort=True)
    return codes, list(names)


def _last_balance(panel: pd.DataFrame, exposure: Floats) -> Floats:
    """What was owed going into the month in which the loan closed."""
    closing = panel[panel["closed"] & (panel["months"] > 0)].drop_duplicates("workout")
    balance = exposure.copy()
    balance[closing["workout"].to_numpy()] = closing["opening_balance"].to_numpy()
    return balance


def _unposted_sales(defaults: pd.DataFrame, panel: pd.DataFrame, cash: Cash) -> Floats:
    """Proceeds that the book has not yet taken off the balance."""
    exposure = defaults["exposure"].to_numpy(float)[panel["workout"]]
    opening = panel["opening_balance"].where(panel["months"] > 0, exposure)
    falls = spread(panel, (opening - panel["balance"]).fillna(0), cash.sales.shape)
    posted = falls >= POSTED * cash.sales.max(axis=0)
    return np.maximum(cash.sales.sum(axis=0) * ~posted.any(axis=0), 0)


def _gather(flows: Floats, last: NDArray[np.int64]) -> None:
    """Moves money dated after a workout's last month into that month."""
    later = np.arange(len(flows))[:, None] > last
    flows[last, np.arange(len(last))] += flows.sum(axis=0, where=later)
    flows[later] = 0


def measure(
    defaults: pd.DataFrame,
    flows: pd.DataFrame,
    panel: pd.DataFrame,
    settings: WorkoutSettings,
    watch_months: int,
    new_loan: Mask | None = None,
    prices: pd.Series | None = None,
) -> Workouts:
    """Takes the frames of `workout_defaults`, `workout_cash` and `workout_months`.

    `watch_months` is how long after a cure a re-default continues the same default. `prices` is the
    log of the index of collateral prices, by month number.
    """
    n, age = len(defaults), defaults["to_as_of"].to_numpy(int)
    t = np.arange(min(settings.max_months, age.max()) + 1)[:, None]
    flows = flows[flows["workout"] >= 0]
    exposure = defaults["exposure"].fillna(0).to_numpy(float)
    cash = lay_out(flows, panel, (len(t), n), settings.performance_payments)
    measured = bool((flows["kind"] != "cost").any())
    suspect = _suspected_refinancings(defaults, panel, cash, new_loan) & measured
    outcome = _outcomes(defaults, cash, suspect & (settings.refinancings == "repaid"))
    closing = _closing_months(defaults, panel, cash, outcome, watch_months)
    closing = np.minimum(closing, settings.max_months)
    seen = np.where(outcome == "removed", _months(defaults, "to_close"), age)
    closed, observed = closing <= seen, np.minimum(closing, seen).astype(np.int64)
    state = _states(defaults, panel, cash)
    state[t >= closing] = chain.CLOSED

    rate = defaults["rate"].to_numpy(float)
    if settings.discount_rate is not None:
        rate = np.full(n, settings.discount_rate)
    discount = np.exp(-t * np.log1p(rate / 12))
    receipts = cash.payments + cash.sales + cash.debt_sales
    recovered = receipts * discount
    cost = cash.costs * discount
    overhead = settings.indirect_cost + settings.indirect_cost_rate * exposure
    cost[0] += overhead
    _gather(recovered, observed)
    _gather(cost, observed)
    short, now = exposure - recovered.sum(axis=0), discount[observed, np.arange(n)]
    # A cure has paid its arrears and its interest, so only its costs are lost.
    cured = outcome == "cured"
    top_up = np.where(closed, short, np.minimum(short, 0)) * cured
    # A settlement has paid the last balance, whether or not a table shows the money.
    unseen = _last_balance(panel, exposure) - receipts.sum(axis=0, where=t >= observed)
    top_up += np.maximum(np.minimum(unseen * now, short), 0) * (outcome == "repaid")
    recovered[observed, np.arange(n)] += top_up
    short, costs = short - top_up, cost.sum(axis=0)

    exclusions = {
        "in default when first seen": defaults["at_entry"].to_numpy(bool),
        "no exposure": exposure <= 0,
        "suspected refinancing": suspect & (settings.refinancings == "exclude"),
    }
    excluded = np.select(list(exclusions.values()), list(exclusions), "")
    group, reasons = _reasons(defaults)
    paths = chain.Paths(exposure, recovered, cost, state, observed, cured, group, excluded == "")
    ahead = chain.outlook(paths)
    ahead = after_change(ahead, change := recovery_change(paths, ahead, age))
    further, further_cost, cure = chain.still_to_come(paths, ahead)
    if prices is not None:
        sales, repaid = (cash.sales * discount).sum(axis=0), recovered.sum(axis=0) * ~cured
        moved = price_effect(defaults, prices, _first(cash.sales > 0), sales, repaid, bool(change))
        further = further + np.minimum(moved * (further - cure).clip(0), (1 - further).clip(0))

    base, agency = np.where(exposure > 0, exposure, np.nan), flows[flows["third_party"]]
    signed = agency["amount"].where(agency["kind"] != "cost", 0)
    paid_on_book = cash.payments.sum(axis=0, where=t <= _months(defaults, "to_close"))
    written_off = defaults["closing_status"].isin(["written_off"]) & (outcome != "repaid")
    table = defaults[KEPT_COLUMNS].assign(
        exposure=exposure,
        discount_rate=rate,
        outcome=outcome,
        closed=closed,
        cured=cured,
        months_observed=observed,
        payments=(cash.payments * discount).sum(axis=0),
        from_performance=cash.from_performance,
        sales=(cash.sales * discount).sum(axis=0),
        debt_sales=(cash.debt_sales * discount).sum(axis=0),
        third_party=(spread(agency, signed, discount.shape) * discount).sum(axis=0),
        costs=costs,
        net_cash=(receipts - cash.costs).sum(axis=0),
        shortfall=np.maximum(exposure - paid_on_book - cash.sales.sum(axis=0), 0) * written_off,
        realised_lgd=(short * ~cured + costs) / base,
        completed_lgd=(short - further * np.maximum(short, 0) + costs + further_cost) / base,
        cure_probability=cure,
        suspected_refinancing=suspect,
        excluded=pd.Series(excluded, dtype="string").replace("", pd.NA),
    )
    if not measured:
        table[MONEY_COLUMNS] = np.nan

    balance = defaults["balance"].to_numpy(float)
    at_risk = np.maximum(balance - _unposted_sales(defaults, panel, cash), 0)
    # What is to come is valued at the default, at the rates of the workouts that it was measured
    # on. A provision values it today. A cure is worth the balance, and no more.
    usual = np.average(rate, weights=exposure) if exposure.any() else 0.0
    growth = (1 + usual / 12) ** observed
    to_come = np.maximum(further - cure, 0) * np.maximum(short, 0) * growth
    loss = np.maximum(at_risk * (1 - cure) - to_come, 0) + np.maximum(further_cost, 0) * growth
    unresolved = defaults["to_cure"].isna() & defaults["to_close"].isna()
    on_book = unresolved & (defaults["to_last_row"] == age)
    in_default = defaults[["loan_id", "default_reason", "balance"]].assign(
        months_in_default=age,
        cure_probability=cure,
        best_estimate_lgd=loss / np.where(balance > 0, balance, np.inf),
        expected_loss=loss * (balance > 0),
    )[on_book.to_numpy(bool)]
    outlook = chain.outlook_table(ahead, reasons)
    curve = chain.recovery_curve(paths, np.minimum(seen, settings.max_months).astype(np.int64))
    unmeasured = _unmeasured(table) if measured else NO_CASH
    return Workouts(table, outlook, curve, in_default, unmeasured, change)


def _unmeasured(table: pd.DataFrame) -> str | None:
    used = table[table["excluded"].isna()]
    if used.empty:
        return "No default can be used: " + ", ".join(sorted(set(table["excluded"]))) + "."
    ended = used["outcome"].isin(["written_off", "repaid", "debt_sold"]) | (used["sales"] > 0)
    if not (ended | used["closed"] | (used["months_observed"] >= 12)).any():
        return "No workout has gone far enough to show a loss: none has a sale or a write-off yet."
    return None
