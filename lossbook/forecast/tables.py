"""A forecast as tables: by loan and month, by month, and by state of arrears."""

import datetime as dt
from collections.abc import Iterator

import numpy as np
import pandas as pd
import pyarrow as pa

from lossbook.core.blocks import blocks
from lossbook.core.model import Findings
from lossbook.core.months import month_dates, month_number
from lossbook.forecast._states import DEEPEST, YEAR, state_names
from lossbook.forecast.sources import Forecast
from lossbook.simulation._expectation import event_exposures

_SLICE_CELLS = 1_000_000
_AMOUNTS = ("p_default", "p_vt", "p_settled", "default_exposure")
_SCHEMA = pa.schema(
    {"loan_id": pa.string(), "months_ahead": pa.int16()} | dict.fromkeys(_AMOUNTS, pa.float32())
)
# Five significant figures are kept, since the noise in the rest would not compress. Nor is a
# month's chance kept more finely than to a millionth of the loan's lifetime chance.
_KEPT_BITS, _HALF = np.uint32(0xFFFFFF00), np.uint32(0x80)
_BITS_OF_LIFETIME = 20


class LoanMonths:
    """`loans` is the table `pool`, with each loan's `state`. Read `rows` before `findings`."""

    def __init__(self, forecast: Forecast, loans: pd.DataFrame, as_of: dt.date) -> None:
        self._forecast, self._loans, self._as_of = forecast, loans.assign(lgd=0, lgvt=0), as_of
        self._life = forecast.life(loans)
        self._by_month = np.zeros((4, self._life.max()))
        self._by_loan = np.zeros((2, 3, len(loans)))  # over a year and over life
        self._lowest = 0.0

    def rows(self) -> pa.RecordBatchReader:
        """The table `forecast_months`, which is too long to hold whole."""
        return pa.RecordBatchReader.from_batches(_SCHEMA, self._slices())

    def _slices(self) -> Iterator[pa.RecordBatch]:
        size = _SLICE_CELLS // self._life.max()
        for part in blocks(len(self._loans), size):
            loans, life = self._loans.iloc[part], self._life[part]
            horizon = int(life.max())
            exits = np.zeros((3, len(loans), horizon))
            for rows, chances in self._forecast.weighted(loans, horizon):
                exits[:, rows, : chances.shape[2]] = chances
            running, leaving = np.arange(horizon) < life[:, None], exits.sum(axis=0)
            at_risk = running * (1 - leaving.cumsum(axis=1) + leaving).clip(0)
            self._by_month[:, :horizon] += [at_risk.sum(axis=0), *exits.sum(axis=1)]
            self._by_loan[..., part] = exits[..., :YEAR].sum(axis=2), exits.sum(axis=2)
            self._lowest = min(self._lowest, exits.min())
            owed = event_exposures(self._forecast.contracts(loans, horizon))[0]
            loan, month = np.nonzero(running)
            unit = np.ldexp(1.0, np.frexp(self._by_loan[1, :, part, None])[1] - _BITS_OF_LIFETIME)
            exits = np.rint(exits / unit) * unit
            values = [each[running].astype(np.float32).view(np.uint32) for each in (*exits, owed)]
            columns = [
                pa.array(loans["loan_id"].to_numpy(), pa.string()).take(loan),
                (month + 1).astype(np.int16),
                *(((bits + _HALF) & _KEPT_BITS).view(np.float32) for bits in values),
            ]
            yield pa.record_batch(columns, schema=_SCHEMA)

    def findings(self) -> Findings:
        ahead = np.arange(1, self._by_month.shape[1] + 1)
        by_month = {"months_ahead": ahead, "month": month_dates(month_number(self._as_of) + ahead)}
        names = ("at_risk", "defaults", "vts", "settlements")
        by_month |= dict(zip(names, self._by_month, strict=True))
        loans = self._loans[["balance"]].assign(loans=1)[["loans", "balance"]]
        for span, (defaults, vts, _) in zip(("12m", "lifetime"), self._by_loan, strict=True):
            loans[f"defaults_{span}"], loans[f"vts_{span}"] = defaults, vts
        states = pd.Categorical(self._loans["state"], state_names(DEEPEST))
        by_state = loans.groupby(states, observed=True).sum().rename_axis("state").reset_index()
        by_state["pd_12m"] = by_state["defaults_12m"] / by_state["loans"]
        found = Findings(
            {
                "forecast_by_month": pd.DataFrame(by_month),
                "forecast_by_state": by_state.astype({"state": str}).round({"balance": 2}),
            }
        )
        most = self._by_loan[1].sum(axis=0).max()
        found.check(
            "chances_are_probabilities",
            self._lowest > -1e-9 and most < 1 + 1e-6,
            f"The lowest chance is {self._lowest:.2g}, and a loan's add up to at most {most:.6f}.",
        )
        return found
