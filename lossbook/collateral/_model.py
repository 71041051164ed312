"""The collateral model."""

import datetime as dt
from collections.abc import Iterable, Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from lossbook.charts import Chart
from lossbook.collateral import _depreciation, _returns
from lossbook.collateral._settings import CollateralSettings
from lossbook.collateral.charts import depreciation_lines
from lossbook.collateral.index import log_prices, price_risk, price_series
from lossbook.collateral.values import Values
from lossbook.core.ids import is_in
from lossbook.core.model import Findings, Model
from lossbook.core.months import month_dates, month_label, month_number, parse_month
from lossbook.errors import ConfigError, InputError, Skipped
from lossbook.simulation._frames import Table

_MONTHS_PAST_TERM, _STALE_MONTHS = 24, 3
_PLAUSIBLE_LTV = (0.02, 5)
_NO_VALUATIONS = pd.DataFrame(
    {"loan_id": [""], "month": month_dates(np.zeros(1, int)), "value": 1.0}
)


class CollateralModel(Model):
    """Each loan's collateral value by month, and the loss if the car is handed back.

    The keywords are those of `[collateral]` in the config. This car is forecast to be worth its
    balloon, so with no history to go by, the hand-back is a put option struck at the money:

    >>> loans = pd.DataFrame({"loan_id": ["A"], "origination_date": pd.Timestamp("2024-01-15")})
    >>> loans = loans.assign(term_months=36, asset_value=20_000, balloon=10_000, product="PCP")
    >>> halving = pd.DataFrame({"age_months": [36], "value_share": [0.5]})
    >>> model = CollateralModel(dispersion=0.2).fit(loans, as_of="2025-01", depreciation=halving)
    >>> model.predict(["A"], horizon=24).round()[[12, 24]]
                  12       24
    loan_id
    A        12599.0  10000.0
    >>> model.hand_backs(loans.assign(age_months=12, balance=15_000)).round(2)
             balloon    value  share    loss
    loan_id
    A        10000.0  10000.0   0.54  796.56
    """

    def __init__(self, settings: CollateralSettings | None = None, **changes: Any) -> None:
        if files := changes.keys() & {"depreciation", "valuations"}:
            raise ConfigError(f"CollateralModel reads no files. Give {min(files)} to fit instead.")
        self.settings = CollateralSettings(**dict(settings or ()) | changes)

    @classmethod
    def from_tables(cls, tables: Mapping[str, pd.DataFrame]) -> Self:
        """The model that a run stored, from its tables whose names begin with `collateral_`."""
        model = cls()
        model._findings = Findings(dict(tables))
        return model

    def fit(
        self,
        loans: pd.DataFrame,
        cases: pd.DataFrame | None = None,
        macro: pd.DataFrame | None = None,
        *,
        as_of: str | dt.date,
        depreciation: pd.DataFrame | float | None = None,
        valuations: pd.DataFrame | None = None,
        book: pd.DataFrame | None = None,
    ) -> Self:
        """Fit depreciation, the hand-back rule and sale proceeds.

        `loans` and `macro` are the tape's, and `cases` is the table `collateral_cases`. In place of
        the fit, `depreciation` is a yearly rate or the columns of that file. `valuations` has the
        columns of its file too. With `book_months` as `book`, prices are correlated with defaults.
        """
        Table(loans, "The table of loans").require("loan_id", "origination_date", "term_months")
        found, settings, now = Findings(), self.settings, int(month_number(parse_month(as_of)))
        cases = _returns.NO_CASES if cases is None else cases
        cases = cases[month_number(cases["month"]) <= now]
        loans = loans[month_number(loans["origination_date"]) <= now].reset_index(drop=True)
        own = loans.reindex(columns=["loan_id", "origination_date", "asset_value"])
        own["asset_value"] = _first_values(loans)
        own["can_hand_back"] = _returns.can_hand_back(loans, cases, settings.hand_back)
        valued = _valuations(valuations, loans, now, found)
        known = own["asset_value"].notna() | is_in(own["loan_id"].astype(str), valued["loan_id"])
        if not known.any() and not (cases["event"] == "handed_back").any():
            raise Skipped(
                "The tape has no collateral values, so equity moves nothing and no hand-back is "
                "forecast. asset_value in loans, or [collateral] valuations, would switch this on."
            )
        if not known.all():
            found.note(
                "fallback",
                f"{(~known).sum():,} of {len(loans):,} loans have no usable collateral value. "
                "They take the LGVT of their fuel type, and an average chance of a hand-back.",
            )
        columns = settings.segments
        if isinstance(depreciation, pd.DataFrame):
            columns = tuple(depreciation.columns.difference(["age_months", "value_share"]))
        segment, segments = _depreciation.segments_of(loans, columns)
        series, prices = _prices(macro, settings.price_index, now, found)

        oldest = int(loans["term_months"].max()) + _MONTHS_PAST_TERM
        basis, source = _depreciation.basis(segments, oldest), "set in the config"
        if isinstance(depreciation, pd.DataFrame):
            kept = _depreciation.from_table(depreciation, segments, oldest)
        else:
            usual = _depreciation.USUAL_DEPRECIATION * ("house" not in (series or ""))
            yearly = usual if depreciation is None else depreciation
            kept = _depreciation.steady(yearly, len(segments), oldest)
        if depreciation is not None:
            basis = basis[..., :0]
        parameters: dict[str, Any] = {
            "as_of": month_dates(np.array([now]))[0],
            "price_index": series,
        }
        parameters |= price_risk(prices, book)
        parameters |= settings.model_dump(
            include=set(parameters) - {"price_index"}, exclude_none=True
        )
        index = pd.DataFrame({"month": month_dates(prices.index.to_numpy())})
        found.tables = {
            "collateral_parameters": pd.DataFrame([parameters]).astype({"price_index": "string"}),
            "collateral_loans": own.assign(segment=segments.index[segment]),
            "collateral_valuations": valued,
            "collateral_segments": pd.DataFrame({"segment": segments.index, "vt_level": np.nan}),
            "collateral_index": index.assign(price_index=np.exp(prices.to_numpy()))[
                : len(index) * bool(series)
            ],
        }
        found.tables["collateral_segments"]["loans"] = np.bincount(segment, minlength=len(segments))

        def values_with(kept: np.ndarray) -> Values:
            shares = pd.DataFrame(np.exp(kept), segments.index.rename("segment"))
            shares = (
                shares.rename_axis(columns="age_months").stack().reset_index(name="value_share")
            )
            found.tables["collateral_depreciation"] = shares
            return Values(found.tables)

        fit = _returns.fit_cases(values_with(kept), cases, basis)
        values = values_with(kept := kept + basis @ fit.effects)
        sales = int(cases["sale"].gt(0).sum())
        if depreciation is None:
            source = "fitted to the tape's sales" if sales else "assumed, for want of sales to fit"
            if sales < _returns.FEW_CASES:
                found.note(
                    "fallback",
                    f"With {sales} sales to go by, depreciation rests on an assumed {yearly:.0%} a "
                    "year. [collateral] depreciation takes a table of your own.",
                )
        parameters = {"depreciation_source": source, "sales": sales}
        age = int(np.clip(loans["term_months"].median(), 12, 60))
        slopes = (kept[:, age] - kept[:, 0]) * 12 / age
        parameters["yearly_depreciation"] = -np.expm1(slopes[segment].mean())
        parameters |= _returns.hand_backs(values, cases, fit, settings, found)
        parameters |= _returns.paying_down(values, cases)
        parameters |= _returns.terminations(values, cases, segments, found)
        found.tables["collateral_parameters"][list(parameters)] = pd.DataFrame([parameters])
        self._findings = found
        return self

    def predict(self, loan_ids: Iterable[str], horizon: int = 12) -> pd.DataFrame:
        """Each loan's mean value today (0) and in each month ahead, at today's prices."""
        values, ids = Values(self.tables), pd.Series(list(loan_ids), name="loan_id")
        found = values.log_value(values.rows(ids)[:, None], values.as_of + np.arange(horizon + 1))
        return pd.DataFrame(np.exp(found), ids)

    def hand_backs(self, loans: pd.DataFrame, price_fall: float = 0.0) -> pd.DataFrame:
        """Should each loan reach its end: the `share` handed back, and the expected `loss`.

        `loans` has `loan_id`, `balance`, `balloon`, `term_months` and `age_months`.
        """
        Table(loans, "The pool").require("loan_id", "balance", "term_months", "age_months")
        at = Values(self.tables).maturities(loans, np.array([price_fall]))
        columns = {"balloon": at.balloon, "value": at.value, "share": at.share}
        columns["loss"] = at.share * at.exposure * at.severity
        return pd.DataFrame(columns, pd.Index(loans["loan_id"]))

    def summary(self) -> pd.DataFrame:
        """The share of its first value that each segment keeps, at steady prices."""
        shares = self.tables["collateral_depreciation"].query("age_months in (12, 24, 36, 48)")
        shares = shares.pivot(index="segment", columns="age_months", values="value_share")
        loans = self.tables["collateral_segments"][["segment", "loans"]]
        return loans.join(shares.add_prefix("after_").add_suffix("_months"), on="segment")

    def plot(self) -> Chart:
        """The depreciation of the largest segments."""
        return depreciation_lines(
            *(self.tables[f"collateral_{n}"] for n in ("depreciation", "segments"))
        )


def _first_values(loans: pd.DataFrame) -> pd.Series:
    """`asset_value`, less placeholders such as 1, which would send every such car back."""
    value, financed = (
        loans.reindex(columns=["asset_value", "amount_financed"]).to_numpy(float, na_value=np.nan).T
    )
    given = pd.Series(value).where(value > 0)
    ltv = financed / given
    odd = ltv.notna() & ~ltv.between(*_PLAUSIBLE_LTV)
    if odd.sum() > ltv.count() / 2:
        raise InputError(
            f"amount_financed is typically {ltv.median():.3g} times asset_value, so they seem to "
            "be in different units. Give asset_value a scale under [tape], or leave it out."
        )
    return given.mask(odd)


def _prices(
    macro: pd.DataFrame | None, name: str | None, now: int, found: Findings
) -> tuple[str | None, pd.Series]:
    macro = pd.DataFrame() if macro is None else macro[month_number(macro["month"]) <= now]
    prices = log_prices(macro, series := price_series(macro, name))
    if series is None:
        found.note(
            "fallback",
            "The tape has no index of collateral prices, so values follow depreciation alone. A "
            "macro series called used_car_price_index or house_price_index would move them.",
        )
    elif prices.index[-1] < now - _STALE_MONTHS:
        found.note(
            "warning",
            f"{series} ends in {month_label(prices.index[-1])}, so collateral values miss any "
            "change in prices since.",
        )
    return series, prices


def _valuations(
    given: pd.DataFrame | None, loans: pd.DataFrame, now: int, found: Findings
) -> pd.DataFrame:
    """Those that were known by the as-of month."""
    if given is None:
        return _NO_VALUATIONS[:0]
    table = Table(given, given.attrs.get("source", "The table of valuations"))
    table.require("loan_id", "month", "value")
    months = month_number(pd.to_datetime(given["month"]))
    valued = given[["loan_id"]].astype(str).assign(month=month_dates(months))
    table.refuse(valued.duplicated().to_numpy(), "month", "is repeated for this loan: keep one")
    valued = valued.assign(value=table.numbers("value", 0.01))[months <= now]
    known = is_in(valued["loan_id"], loans["loan_id"].astype(str))
    if len(valued) and not known.any():
        raise InputError(f"No loan_id of {table.name} is on the tape. Check how they are spelt.")
    if not known.all():
        found.note(
            "warning",
            f"{(~known).sum():,} valuations in {table.name} are of loans that are not on the tape.",
        )
    return valued[known].reset_index(drop=True)
