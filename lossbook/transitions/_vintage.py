"""Vintage curves, the minimum vintage, and the three estimators of PD."""

import datetime as dt

import numpy as np
import pandas as pd

from lossbook.core.model import Findings
from lossbook.core.months import months_between
from lossbook.transitions._matrix import WHOLE_BOOK, entries, with_whole_book
from lossbook.transitions._settings import TransitionSettings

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


def findings(
    stock: pd.DataFrame,
    counts: pd.DataFrame,
    buckets: pd.DataFrame,
    window: pd.Series,
    as_of: dt.date,
    settings: TransitionSettings,
) -> Findings:
    """The curves, Q, and each subgroup's minimum vintage and PDs. The book's row comes first."""
    stock = with_whole_book(stock, ["month", "age"])
    book = stock["subgroup"] == WHOLE_BOOK
    stock = stock.assign(delinquent=stock["delinquent"].mask(book, stock["book_delinquent"]))
    curves = vintage_curves(stock, months_between(dt.date(1970, 1, 1), as_of))
    stock, counts = stock[stock["month"].isin(window)], counts[counts["month"].isin(window)]

    rows, shares, book_age = [], [], 0
    for subgroup, bucket in zip(buckets["subgroup"], buckets["bucket"], strict=True):
        curve = curves[(curves["subgroup"] == subgroup) & (curves["vintage"] == "all")]
        peak, fell = minimum_vintage(curve)
        age = next(a for a in (settings.minimum_vintage, peak, book_age) if a is not None)
        book_age = age if subgroup == WHOLE_BOOK else book_age
        own = stock[stock["subgroup"] == subgroup]
        share = stock_shares(own, age)
        pds = estimate_pd(
            month_numbers(share["month"]),
            share["delinquent"].to_numpy(),
            share["live"].to_numpy(),
            settings.half_life_months,
        )
        entered = entries(counts[counts["subgroup"] == subgroup], bucket)
        shares.append(share)
        rows.append(
            {"peak_age": peak, "past_peak": fell, "minimum_vintage": age}
            | {f"pd_{name}": value for name, value in pds.items()}
            | {"months_in_stock": own["delinquent"].sum() / entered if entered else np.nan}
        )
    table = buckets.join(pd.DataFrame(rows).astype({"peak_age": "Int64"}))
    found = Findings(
        {
            "transition_vintages": curves,
            "transition_stock": pd.concat(shares, ignore_index=True),
            "transition_defaults": table,
        }
    )
    if pd.isna(table["default_bucket"][0]):
        found.note(
            "fallback",
            f"No arrears bucket with {settings.minimum_moves} moves or more has a chance of "
            f"payment below {settings.payment_threshold:.0%}, so there is no instance of default. "
            f"Vintage curves and Q count loans from {table['bucket'][0]} instalments overdue, as "
            "the run does.",
        )
    return found
