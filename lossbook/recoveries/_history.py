"""Debts and their months in collections."""

import datetime as dt
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from lossbook.errors import InputError

_DEBT_COLUMNS = ("debt_id", "debt", "discount_rate", "late_entry")
_STATE_COLUMNS = ["month", "months_open", "paying", "spell_number", "duration", "balance", "agency"]
CLEARED = ("paid_off", "cured")
GIVEN_UP = ("sold", "written_off")


def month_numbers(months: pd.Series | dt.date) -> np.ndarray:
    return np.asarray(months, "datetime64[s]").astype("datetime64[M]").astype(int)


def month_dates(numbers: np.ndarray) -> np.ndarray:
    return numbers.astype("datetime64[M]").astype("datetime64[s]")


@dataclass(frozen=True, eq=False)
class DebtHistory:
    """The tables `recovery_debts`, with any drivers joined on, and `recovery_months`."""

    debts: pd.DataFrame
    months: pd.DataFrame
    MONTH_COLUMNS = (
        *("debt_id", "month", "months_open", "paying", "spell_number", "duration"),
        *("payment", "cost", "debt_sale", "balance", "agency", "exit"),
    )

    def __post_init__(self) -> None:
        for name, frame, needed in (
            ("debts", self.debts, _DEBT_COLUMNS),
            ("months", self.months, self.MONTH_COLUMNS),
        ):
            if absent := [column for column in needed if column not in frame]:
                raise InputError(f"The {name} have no column {', '.join(absent)}.")
        if not self.debts["debt_id"].is_unique or (self.owner < 0).any():
            raise InputError("Each debt_id of the months must appear once in the debts.")
        follows = np.diff(self["months_open"], prepend=-1) == 1
        same_debt = np.diff(self.owner, prepend=-1) == 0
        if not np.where(same_debt, follows, self["months_open"] == 0).all():
            raise InputError("The months must be in order of debt_id and month, with no gaps.")

    def __getitem__(self, column: str) -> np.ndarray:
        return self.months[column].to_numpy()

    @cached_property
    def owner(self) -> np.ndarray:
        """The position in `debts` of each month's debt."""
        return pd.Index(self.debts["debt_id"]).get_indexer(self.months["debt_id"])

    @cached_property
    def calendar(self) -> np.ndarray:
        return month_numbers(self.months["month"])

    @cached_property
    def moves(self) -> np.ndarray:
        """The rows whose next month was seen. Those of a late entry are left out, since its
        spells can be neither numbered nor timed."""
        late = self.debts["late_entry"].to_numpy(bool)[self.owner[:-1]]
        return np.flatnonzero((np.diff(self.owner) == 0) & ~late)

    @cached_property
    def first_waits(self) -> np.ndarray:
        """The months that each debt took to make its first payment, or NaN."""
        first = self["paying"] & (self["spell_number"] == 1) & (self["duration"] == 1)
        waits = np.full(len(self.debts), np.nan)
        waits[self.owner[first]] = self["months_open"][first]
        return waits

    @property
    def payers(self) -> int:
        return len(np.unique(self.owner[self.moves[self["paying"][self.moves + 1]]]))

    def exits(self, kinds: tuple[str, ...]) -> np.ndarray:
        return self.months["exit"].isin(kinds).to_numpy()

    def until(self, month: dt.date) -> "DebtHistory":
        """What was known at the end of `month`."""
        months = self.months[self.calendar <= month_numbers(month)]
        return DebtHistory(self.debts[self.debts["debt_id"].isin(months["debt_id"])], months)

    def of(self, chosen: np.ndarray) -> "DebtHistory":
        return DebtHistory(self.debts[chosen], self.months[chosen[self.owner]])

    def open_debts(self) -> pd.DataFrame:
        """The debts still being collected, each with its state and what its payments have been."""
        last = np.flatnonzero(np.diff(self.owner, append=-1) != 0)
        last = last[self.months["exit"].iloc[last].isna().to_numpy()]
        owners, paying = self.owner[last], self["paying"]
        state = self.months.iloc[last][_STATE_COLUMNS].reset_index(drop=True)
        debts = self.debts.iloc[owners].reset_index(drop=True)
        payers, size = self.owner[paying], len(self.debts)
        return debts.assign(
            **state,
            first_wait=self.first_waits[owners],
            payments=np.bincount(payers, minlength=size)[owners],
            log_paid=np.bincount(payers, np.log(self["payment"][paying]), size)[owners],
        )


def fresh(debts: pd.DataFrame, agency: bool | np.ndarray) -> pd.DataFrame:
    """The debts as they would stand on entering collections."""
    return debts.assign(
        months_open=0,
        paying=False,
        spell_number=1,
        duration=1,
        balance=debts["debt"],
        agency=agency,
        first_wait=np.nan,
        payments=0,
        log_paid=0.0,
    )
