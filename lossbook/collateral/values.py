"""The fitted tables, applied to loans: values, equity, and what comes of a VT or a hand-back."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lossbook.collateral._option import Option
from lossbook.collateral.index import at_months, log_prices
from lossbook.core.amortisation import carried_forward
from lossbook.core.ids import Register
from lossbook.core.months import month_number
from lossbook.core.regression import Floats
from lossbook.errors import InputError

_MONTHS = 1 << 12
_HALF_LIFE, _WARM_UP = 12, 120
_THIRDS = (0.189, 0.712, 2.099)  # The mean of each third of an exponential law with a mean of 1.


class Maturities(NamedTuple):
    """Each loan's hand-back, should it reach the end of its contract."""

    share: Floats
    exposure: Floats
    severity: Floats
    balloon: Floats
    value: Floats


class Values:
    """A loan is known by its row of `collateral_loans`, and a month by its number."""

    def __init__(self, tables: Mapping[str, pd.DataFrame]) -> None:
        loans, segments = tables["collateral_loans"], tables["collateral_segments"]
        self.parameters = tables["collateral_parameters"].iloc[0].to_dict()
        self.as_of = int(month_number(self.parameters["as_of"]))
        self._ids = Register(loans["loan_id"])
        self.opened = month_number(loans["origination_date"]).astype(np.int32)
        self.segment = pd.Index(segments["segment"]).get_indexer(loans["segment"])
        self.can_hand_back = loans["can_hand_back"].to_numpy(bool)
        shares = tables["collateral_depreciation"]["value_share"].to_numpy()
        self._kept = np.log(shares).reshape(len(segments), -1)
        self._vt_level = segments["vt_level"].to_numpy(float)
        index = tables["collateral_index"]
        self.prices = log_prices(index, "price_index" if len(index) else None)
        self._first = np.log(loans["asset_value"].to_numpy(float, na_value=np.nan))
        self._first -= at_months(self.prices, self.opened)
        given = tables["collateral_valuations"]
        rows, months = self.rows(given["loan_id"]), month_number(given["month"])
        order = np.argsort(keys := rows.astype(np.int64) * _MONTHS + months)
        later = np.log(given["value"].to_numpy(float)) - at_months(self.prices, months)
        self._keys, self._later = keys[order], later[order]

    @property
    def option(self) -> Option:
        return Option(*(self.parameters[f"hand_back_{name}"] for name in Option._fields))

    def rows(self, loan_ids: pd.Series) -> np.ndarray:
        rows = self._ids.places(loan_ids)
        if (rows < 0).any():
            raise InputError(f"The collateral has no loan {loan_ids.iloc[rows.argmin()]}.")
        return rows

    def anchor(self, rows: np.ndarray, month: Any) -> tuple[Floats, Any]:
        """The latest known log value over the index, and the age then: -1 for `asset_value`."""
        if not len(self._keys):
            return self._first[rows], -1
        place = np.searchsorted(self._keys, rows.astype(np.int64) * _MONTHS + month, "right") - 1
        valued = (place >= 0) & (self._keys[place] // _MONTHS == rows)
        age = np.where(valued, self._keys[place] % _MONTHS - self.opened[rows], -1)
        return np.where(valued, self._later[place], self._first[rows]), age

    def log_value(self, rows: np.ndarray, month: Any) -> Floats:
        """The arguments broadcast. After the as-of month, prices stay as they are."""
        (value, then), oldest = self.anchor(rows, month), self._kept.shape[1] - 1
        segment, age = self.segment[rows], np.clip(month - self.opened[rows], 0, oldest)
        value = value + at_months(self.prices, month) + self._kept[segment, age]
        if len(self._keys):
            return value - (then >= 0) * self._kept[segment, then.clip(0, oldest)]
        return value

    def undepreciated(self, loan_ids: pd.Series, month: Any) -> Floats:
        """The value then, with the book's mean yearly depreciation since origination taken out."""
        rows, monthly = self.rows(loan_ids), np.log1p(-self.parameters["yearly_depreciation"]) / 12
        return np.exp(self.log_value(rows, month) - monthly * (month - self.opened[rows]))

    def recent_falls(self, past: int, moves: Floats) -> Floats:
        """How far log prices are below their recent mean, in past months and then after `moves`."""
        prices = at_months(self.prices, self.as_of - np.arange(past + _WARM_UP)[::-1])
        prices = np.r_[prices, prices[-1] + moves]
        weights = 2 ** (np.arange(len(prices)) / _HALF_LIFE)
        return (np.cumsum(weights * (prices - prices[0])) / weights.cumsum() + prices[0] - prices)[
            _WARM_UP:
        ]

    def gaps(self, loans: pd.DataFrame, months: int, cpr: float) -> Floats:
        """(month ahead, loan): the log of the scheduled opening balance ÷ the value then."""
        owed = carried_forward(*_terms(loans), np.arange(months)[:, None], cpr)
        ahead = self.as_of + np.arange(1, months + 1)[:, None]
        return np.log(np.maximum(owed, 0.01)) - self.log_value(self.rows(loans["loan_id"]), ahead)

    def lgvt(self, loans: pd.DataFrame, exposure: np.ndarray, falls: Floats) -> Floats:
        """(loan, month ahead), given the exposure at a VT then. NaN for a loan with no value."""
        p, rows, months = self.parameters, self.rows(loans["loan_id"])[:, None], exposure.shape[1]
        ahead = np.arange(1, months + 1)
        move = self._sold(falls, ahead)
        gap = np.log(np.maximum(exposure, 0.01)) - self.log_value(rows, self.as_of + ahead) - move
        index = self.prices.iloc[-1] + move - at_months(self.prices, self.opened[rows])
        # The fit says nothing of cars with more equity than any that came back.
        recovered = (p["vt_gap_slope"] - 1) * np.maximum(gap, p["vt_lowest_gap"])
        return 1 - np.exp(
            self._vt_level[self.segment[rows]] + recovered + p["vt_index_slope"] * index
        )

    def maturities(self, loans: pd.DataFrame, falls: Floats) -> Maturities:
        """`falls` is the fall in prices by each month ahead. Past its end, the last one holds."""
        rows, (_, _, left, balloon) = self.rows(loans["loan_id"]), _terms(loans)
        balloon = balloon * self.can_hand_back[rows]
        owed = np.log(np.maximum(balloon, 0.01))
        value = self.log_value(rows, self.as_of + left)
        value = np.where(np.isnan(value), owed - self.parameters["usual_gap"], value)
        gap = owed - value - price_moves(falls, left)
        (share, kept, fetched), able = np.zeros((3, len(rows))), balloon > 0
        share[able], kept[able], fetched[able] = self._returned(gap[able], left[able])
        exposure = balloon * kept * self.parameters["hand_back_exposure"]
        proceeds = np.exp(value + self._sold(falls, left)) * fetched
        severity = 1 - np.divide(proceeds, exposure, out=np.ones(len(rows)), where=able)
        return Maturities(share, exposure, severity, balloon, np.exp(owed - gap))

    def _returned(self, gap: Floats, left: np.ndarray) -> tuple[Floats, Floats, Floats]:
        """The share that come back, with what they owe ÷ the balloon and fetch ÷ the value.

        The rule is fitted to what was owed in the end, so prepayments still to come must count.
        """
        option, chance = self.option, self.parameters.get("paid_down_share")
        if not chance:  # Or the month was published before this was measured.
            return option.share(gap), np.ones(len(gap)), option.proceeds(gap)
        # Most of it happens in the last months, when the balance is nearest to the balloon.
        depth = self.parameters["paid_down_depth"] * np.sqrt(np.minimum((left - 1) / 11, 1))
        cuts, weights = np.outer([0, *_THIRDS], depth), np.c_[[1 - chance, *[chance / 3] * 3]]
        shares = weights * option.share(gap - cuts)
        given = (shares + 1e-300) / (shares + 1e-300).sum(axis=0)
        kept, fetched = (given * [np.exp(-cuts), option.proceeds(gap - cuts)]).sum(axis=1)
        return shares.sum(axis=0), kept, fetched

    def _sold(self, falls: Floats, ahead: np.ndarray) -> Floats:
        return price_moves(falls, ahead + int(self.parameters["months_to_sale"]))


def price_moves(falls: Floats, ahead: np.ndarray) -> Floats:
    """The change in the log of prices by these months ahead."""
    return np.log(np.maximum(1 - falls[np.minimum(ahead, len(falls)) - 1], 1e-6))


def _terms(loans: pd.DataFrame) -> tuple[Floats, Floats, np.ndarray, Floats]:
    """The balance, the monthly rate, the instalments left and the balloon."""
    balance, apr, term, age, balloon = (
        loans[name].to_numpy(float, na_value=np.nan)
        if name in loans
        else np.full(len(loans), np.nan)
        for name in ("balance", "apr", "term_months", "age_months", "balloon")
    )
    left = (term - age).astype(np.int64).clip(1)
    return balance, apr / 12, left, np.minimum(np.nan_to_num(balloon), balance)
