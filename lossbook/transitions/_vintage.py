"""Vintage curves, the minimum vintage, and the three estimators of PD."""

import numpy as np
import pandas as pd

ESTIMATORS = ("mean", "weighted", "max_quarter")
# A peak needs this many loans behind it, and this share of the most that any age has.
_PEAK_LOANS, _PEAK_SHARE = 30, 0.1


def month_numbers(months: pd.Series) -> np.ndarray:
    """Months counted from January 1970."""
    return pd.to_datetime(months).to_numpy().astype("datetime64[M]").astype("int64")


def vintage_curves(stock: pd.DataFrame, as_of: int) -> pd.DataFrame:
    """By year of origination and age, the share of loans at or past the instance of default.

    `stock` counts `live`, `delinquent` and `closed` loans by `subgroup`, `month` and `age`.
    A closed loan stays in the denominator at every age it would have reached. Among live loans
    alone the share would climb to 1 after maturity, when only unpaid loans are left.
    """
    stock = stock.assign(origin=month_numbers(stock["month"]) - stock["age"])
    parts = []
    for subgroup, own in stock[stock["age"] >= 0].groupby("subgroup"):
        ages = np.arange(own["age"].max() + 1)
        live, delinquent, closed = (
            own.pivot(index="origin", columns="age", values=name).reindex(columns=ages).fillna(0)
            for name in ("live", "delinquent", "closed")
        )
        origin = live.index.to_numpy()
        loans = (live + closed.cumsum(axis=1)) * (origin[:, None] + ages <= as_of)
        years = (1970 + origin // 12).astype(str)
        for vintage in ["all", *np.unique(years)]:
            rows = (years == vintage) | (vintage == "all")
            parts.append(
                pd.DataFrame(
                    {
                        "subgroup": subgroup,
                        "vintage": vintage,
                        "age": ages,
                        "loans": loans.to_numpy("int64")[rows].sum(axis=0),
                        "delinquent": delinquent.to_numpy("int64")[rows].sum(axis=0),
                    }
                )
            )
    curves = pd.concat(parts).query("loans > 0").reset_index(drop=True)
    return curves.assign(share=curves["delinquent"] / curves["loans"])


def minimum_vintage(curve: pd.DataFrame) -> tuple[int | None, bool]:
    """The age at which one curve peaks, and whether it was seen to fall afterwards."""
    known = curve[curve["loans"] >= max(_PEAK_LOANS, _PEAK_SHARE * curve["loans"].max())]
    if not known["delinquent"].any():
        return None, False
    age = int(known.loc[known["share"].idxmax(), "age"])
    return age, bool(age < known["age"].max())


def estimate_pd(
    months: np.ndarray, events: np.ndarray, loans: np.ndarray, half_life: float
) -> dict[str, float]:
    """The mean of a monthly share, its mean with declining weights, and its worst recent quarter.

    `months` are month numbers. A month counts in proportion to its loans, so that the first few
    loans of a young book do not weigh as much as the thousands after them. The four quarters
    are counted back from the last month given.
    """
    seen = loans > 0
    if not seen.any():
        return dict.fromkeys(ESTIMATORS, np.nan)
    ago, events, loans = months[seen].max() - months[seen], events[seen], loans[seen]
    weights = 0.5 ** (ago / half_life)
    quarters = [ago // 3 == quarter for quarter in np.unique(ago[ago < 12] // 3)]
    return {
        "mean": float(events.sum() / loans.sum()),
        "weighted": float((weights * events).sum() / (weights * loans).sum()),
        "max_quarter": float(max(events[rows].sum() / loans[rows].sum() for rows in quarters)),
    }


def stock_shares(stock: pd.DataFrame, age: int) -> pd.DataFrame:
    """Q by `subgroup` and `month`: the delinquent share of the live loans at least this old."""
    old = stock[(stock["age"] >= age) & (stock["live"] > 0)]
    sums = old.groupby(["subgroup", "month"], as_index=False)[["live", "delinquent"]].sum()
    return sums.assign(share=sums["delinquent"] / sums["live"])
