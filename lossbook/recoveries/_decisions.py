"""Keep, place, sell or write off: what each is worth."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd

from lossbook.recoveries._chain import Policy
from lossbook.recoveries._model import Forecast

Forecaster = Callable[..., Forecast]
_STATES = (
    "never paid, up to 5 months",
    "never paid, 6 to 11 months",
    "never paid, 12 months or more",
    "paying, up to 5 months",
    "paying, 6 months or more",
    "stopped, up to 5 months",
    "stopped, 6 to 11 months",
    "stopped, 12 months or more",
)


def choose(
    forecast: Forecaster,
    debts: pd.DataFrame,
    collectors: Mapping[str, bool],
    sale_price: float | None,
) -> pd.DataFrame:
    """Each debt's value under each collector and in a sale, and the best course."""
    courses = dict.fromkeys(("in_house", "agency", "sale"), np.full(len(debts), np.nan))
    for name, agency in collectors.items():
        courses[name] = forecast(debts.assign(agency=agency)).value
    if sale_price is not None:
        courses["sale"] = sale_price * debts["balance"].to_numpy()
    values = pd.DataFrame({"write_off": 0.0, **courses}, index=debts.index)
    return (
        values[list(courses)]
        .add_prefix("value_")
        .assign(
            break_even_price=values.drop(columns="sale").max(axis=1),
            best_course=values.idxmax(axis=1),
        )
    )


def prices_by_state(values: pd.DataFrame) -> pd.DataFrame:
    """Values as shares of the balance, by where the debtor stands."""
    duration = values["duration"].to_numpy()
    band = (duration >= 6).astype(int) + (duration >= 12)
    state = np.select(
        [values["paying"], values["spell_number"] == 1], [3 + np.minimum(band, 1), band], 5 + band
    )
    worth = ["value_in_house", "value_agency", "value_sale", "break_even_price"]
    groups = values.groupby(state)
    totals = groups[["balance", *worth]].sum(min_count=1)
    shares = totals[worth].div(totals["balance"], axis=0)
    shares.columns = pd.Index(["in_house", "agency", "sale", "break_even_price"])
    named = {"state": np.array(_STATES)[totals.index], "debts": groups.size()}
    return pd.DataFrame({**named, "balance": totals["balance"], **shares}).reset_index(drop=True)


def policies_to_compare(
    months_unpaid: Sequence[int], spells: Sequence[int], ages: Sequence[int]
) -> dict[str, Policy]:
    def some(count: int, thing: str) -> str:
        return f"{count} {thing}{'s' * (count != 1)}"

    return {
        "never": Policy(),
        **{f"after {some(n, 'month')} unpaid": Policy(months_unpaid=n) for n in months_unpaid},
        **{f"after {some(n, 'paying spell')}": Policy(spells=n) for n in spells},
        **{f"at {some(n, 'month')} old": Policy(age=n) for n in ages},
    }


def stand_ins(debts: pd.DataFrame, size: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Positions and weights of at most `most` debts: an even comb through them, in order of state
    and age, that picks each in proportion to `size`."""
    if len(debts) <= most:
        return np.arange(len(debts)), np.ones(len(debts))
    keys = (debts["duration"], debts["months_open"] // 12, debts["spell_number"].clip(upper=3))
    order = np.lexsort((*keys, debts["paying"]))
    gap = size.sum() / most
    picked = order[np.searchsorted(np.cumsum(size[order]), (np.arange(most) + 0.5) * gap)]
    chosen, times = np.unique(picked, return_counts=True)
    return chosen, times * gap / size[chosen]


def compare_policies(
    forecast: Forecaster,
    debts: pd.DataFrame,
    values: pd.DataFrame,
    collectors: Mapping[str, bool],
    policies: Mapping[str, Policy],
    most: int,
) -> pd.DataFrame:
    """The open book's value under each policy, if one collector held all of it.

    Never writing off is exact. What a policy gains or loses against that comes from a sample.
    """
    worth = values["break_even_price"].to_numpy()
    chosen, weight = stand_ins(debts, worth + 0.2 * worth.mean() + 1e-9, most)
    rows = []
    for collector, agency in collectors.items():
        sample, never = debts.iloc[chosen].assign(agency=agency), values[f"value_{collector}"]
        for name, policy in policies.items():
            result = forecast(sample, policy=policy)
            gain = weight @ (result.value - never.to_numpy()[chosen]) if name != "never" else 0.0
            gross, costs = (
                weight @ result.collections.sum(axis=1),
                weight @ result.costs.sum(axis=1),
            )
            rows.append((collector, name, gross, costs, never.sum() + gain, gain))
    if values["value_sale"].notna().any():
        proceeds = values["value_sale"].sum()
        rows.append(("sale", "sell now", proceeds, 0.0, proceeds, np.nan))
    return pd.DataFrame(rows, columns=["course", "policy", "collections", "costs", "value", "gain"])
