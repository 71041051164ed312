"""The panel as narrow arrays: each month at risk, with the state it began and ended in."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields, replace
from typing import Self

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from lossbook.core.ids import Register
from lossbook.core.memory import release_unused
from lossbook.core.threads import in_threads
from lossbook.errors import InputError
from lossbook.forecast._states import (
    BEHIND,
    BEHIND_BEFORE,
    CENSORED,
    CLEAN,
    DEEPEST,
    DEFAULT,
    RECENT_MONTHS,
    RECENTLY_BEHIND,
    RECENTLY_CURED,
    SETTLED,
    VT,
    Floats,
    Ints,
    overdue_in,
    state_behind,
)

LOOK_BACK = 12
ENTRY_MONTHS = 48
_BATCH_ROWS, _MANY_BATCHES = 250_000, 40
_CURE = 1
# A stalled balance stands for arrears only if it makes default this many times as likely.
_TELLING_STALL = 8.0
_DEEPEST_STALL = 4

_CODED = f"""
    loan_id::VARCHAR AS loan_id,
    (12 * (year(month) - 1970) + month(month) - 1)::SMALLINT AS month,
    age::SMALLINT AS age,
    balance::DOUBLE AS balance,
    least(coalesce(arrears, -1), {DEEPEST})::TINYINT AS arrears,
    coalesce(behaviour_score::FLOAT, 'nan') AS behaviour,
    if(late_entry AND months_on_tape <= {ENTRY_MONTHS}, months_on_tape, -1)::TINYINT AS entry,
    state = 'performing' AS performing,
    at_risk,
    CASE event::VARCHAR
        WHEN 'default' THEN {DEFAULT} WHEN 'redefault' THEN {DEFAULT} WHEN 'vt' THEN {VT}
        WHEN 'settled' THEN {SETTLED} WHEN 'matured' THEN {SETTLED}
        WHEN 'handed_back' THEN {SETTLED}
        WHEN 'removed' THEN {CENSORED} WHEN 'cure' THEN {_CURE} ELSE 0
    END::TINYINT AS event,
    coalesce(exposure, 0)::DOUBLE AS exposure
"""


@dataclass
class Columns:
    """Arrays of one length."""

    def __len__(self) -> int:
        return len(getattr(self, fields(self)[0].name))

    def __getitem__(self, rows: np.ndarray | slice) -> Self:
        return type(self)(*(getattr(self, each.name)[rows] for each in fields(self)))

    def keep(self, kept: np.ndarray) -> None:
        """Drops the other rows, a column at a time, so that the history is never held twice."""
        for each in () if kept.all() else fields(self):
            setattr(self, each.name, getattr(self, each.name)[kept])

    @classmethod
    def join(cls, parts: Iterable[Self]) -> Self:
        """It empties the parts, a column at a time, so that the history is never held twice."""
        parts, columns = list(parts), []
        for each in fields(cls):
            columns.append(np.concatenate([vars(part).pop(each.name) for part in parts]))
            if len(parts) > _MANY_BATCHES:
                release_unused()
        return cls(*columns)


@dataclass
class Months(Columns):
    """Loan-months. `left` counts the instalments after that month's, so is 0 in the last."""

    loan: Ints
    month: Ints
    age: Ints
    left: Ints
    entry: Ints  # months since a seasoned loan joined the tape, else 0 at risk and -1 today
    state: Ints
    outcome: Ints  # the next state, or an exit
    behaviour: Floats
    balance: Floats
    equity: Ints  # a class of the balance ÷ the collateral's value, once that is known


@dataclass
class Approaches(Columns):
    """How each default and VT was reached. Columns are 1 to `LOOK_BACK` months before it."""

    loan: Ints
    month: Ints
    event: Ints
    exposure: Floats
    seen: np.ndarray
    balance: Floats
    left: Ints
    behind: np.ndarray
    risen: Floats  # what has been added to the balance since


@dataclass(frozen=True)
class History:
    at_risk: Months  # as each month began
    today: Months  # performing loans, as the last month ended
    as_of: int
    approaches: Approaches
    arrears_from: str  # "tape", "balance" or "none"
    unreported: int  # performing loan-months with no arrears on a tape that has them
    behind: bool  # whether any loan has fallen behind, in the calibration window or not


def read_history(
    loan_months: pd.DataFrame | duckdb.DuckDBPyRelation,
    loans: pd.DataFrame,
    as_of: int | None,
    redefault_months: int,
    infer_arrears: bool,
) -> History:
    """`loan_months` is the panel. A relation must be in order of loan and month."""
    if isinstance(loan_months, pd.DataFrame):
        ordered = loan_months.sort_values(["loan_id", "month"], kind="stable")
        loan_months = duckdb.connect().from_df(ordered)
    left = ", months_left::SMALLINT AS left" if "months_left" in loan_months.columns else ""
    try:
        coded = loan_months.select(_CODED + left)
    except duckdb.BinderException as error:
        raise InputError(f"loan_months is not the panel: {str(error).splitlines()[0]}") from None
    if as_of is not None:
        coded = coded.filter(f"month <= {as_of}")
    [(last, most)] = coded.aggregate("max(month), max(arrears)").fetchall()
    if last is None:
        raise InputError("loan_months has no rows up to the as-of month.")
    reader = _Reader(loans, last if as_of is None else as_of, most >= 0, redefault_months)
    at_risk, today, approaches = zip(*in_threads(reader.read, _whole_loans(coded)), strict=True)
    history = History(
        months := Months.join(at_risk),
        Months.join(today),
        reader.as_of,
        Approaches.join(approaches),
        "tape" if reader.reported else "balance",
        sum(reader.unreported),
        bool((months.outcome >= BEHIND).any()),
    )
    if reader.reported or (infer_arrears and _stalls_tell(history.at_risk)):
        return history
    return _without_arrears(history)


def _whole_loans(coded: duckdb.DuckDBPyRelation) -> Iterator[pa.Table]:
    rest = None
    for batch in coded.to_arrow_reader(_BATCH_ROWS):
        rows = pa.Table.from_batches([batch])
        if rest is not None:
            ids = rest["loan_id"]
            cut = pc.index(ids, ids[-1]).as_py()
            if cut:
                yield rest.slice(0, cut)
            rows = pa.concat_tables([rest.slice(cut), rows])
        rest = rows
    assert rest is not None
    yield rest


def _latest(marked: np.ndarray) -> Ints:
    """For each row, the last marked row up to it, or -1."""
    return np.maximum.accumulate(np.where(marked, np.arange(len(marked), dtype=np.int32), -1))


class _Reader:
    def __init__(
        self, loans: pd.DataFrame, as_of: int, reported: bool, redefault_months: int
    ) -> None:
        self.ids = Register(loans["loan_id"])
        self.term = loans["term_months"].to_numpy(np.int16)
        self.as_of, self.reported, self.redefault_months = as_of, reported, redefault_months
        self.unreported: list[int] = []

    def read(self, table: pa.Table) -> tuple[Months, Months, Approaches]:
        ids = table["loan_id"].combine_chunks()
        rows = {name: table[name].to_numpy() for name in table.column_names[1:]}
        month, event, balance = rows["month"], rows["event"], rows["balance"]
        first = np.r_[True, pc.not_equal(ids[1:], ids[:-1]).to_numpy(zero_copy_only=False)]
        places = self.ids.places(ids.filter(first))
        if (places < 0).any():
            unknown = ids.filter(first)[int(places.argmin())]
            raise InputError(f"The loan {unknown} is in loan_months but not in loans.")
        if len(np.unique(places)) < len(places) or (np.diff(month)[~first[1:]] <= 0).any():
            raise InputError("loan_months must be in order of loan_id and month, with no repeats.")
        loan = places[np.cumsum(first, dtype=np.int32) - 1]
        left = rows["left"] if "left" in rows else self.term[loan] - rows["age"]
        state = self._states(rows, first)

        def before(values: np.ndarray, start: float) -> np.ndarray:
            return np.where(first, values.dtype.type(start), np.roll(values, 1))

        # A loan is often removed because it has just fallen further behind. That move counts.
        slipped = (event == CENSORED) & (overdue_in(state) > overdue_in(before(state, CLEAN)))
        slipped &= self.reported
        outcome = np.where((event < 0) & ~slipped, event, state)
        clocks, entry, score = (loan, month, rows["age"], left), rows["entry"], rows["behaviour"]
        owed = (
            np.where(first, balance, np.roll(balance, 1)).astype(np.float32),
            np.zeros(len(loan), np.int8),
        )
        opening = Months(
            *clocks,
            np.maximum(entry, 0),
            before(state, CLEAN),
            outcome,
            before(score, np.nan),
            *owed,
        )
        # A loan that owes nothing cannot default, whatever its status says.
        at_risk = rows["at_risk"] & (before(balance, 1) > 0) & (outcome != CENSORED)
        outcome[(outcome >= 0) & (balance <= 0) & ~slipped] = SETTLED
        live = (month == self.as_of) & rows["performing"] & (balance > 0)
        today = Months(*clocks, entry, state, state, score, balance, owed[1])[live]
        ends = np.flatnonzero(at_risk & ((event == DEFAULT) | (event == VT)))
        approaches = _approaches(ends, rows, loan, left, state)
        return opening[np.flatnonzero(at_risk)], today, approaches

    def _states(self, rows: dict[str, np.ndarray], first: np.ndarray) -> Ints:
        month, balance, start = rows["month"], rows["balance"], _latest(first)
        if self.reported:
            # A month without a figure keeps the loan's last one.
            known = _latest((rows["arrears"] >= 0) | first)
            arrears = np.maximum(rows["arrears"][known], 0)
            rising = (first | (arrears > np.roll(arrears, 1)) | (arrears == DEEPEST))[known]
            self.unreported.append(int((rows["performing"] & (rows["arrears"] < 0)).sum()))
        else:
            paid = first | (balance < np.roll(balance, 1)) | (rows["event"] == _CURE)
            arrears = np.minimum(month - month[_latest(paid)], _DEEPEST_STALL)
            rising = True
        behind, cured = _latest(arrears > 0), _latest(rows["event"] == _CURE)
        was_behind, was_cured = behind >= start, cured >= start
        conditions = {
            RECENTLY_CURED: was_cured & (month - month[cured] < self.redefault_months),
            RECENTLY_BEHIND: was_behind & (month - month[behind] <= RECENT_MONTHS),
            BEHIND_BEFORE: was_behind | was_cured,
        }
        state = state_behind(arrears, rising).astype(np.int8)
        up_to_date = np.select(list(conditions.values()), list(map(np.int8, conditions)), CLEAN)
        return np.where(arrears > 0, state, up_to_date)


def _approaches(
    ends: Ints, rows: dict[str, np.ndarray], loan: Ints, left: Ints, state: Ints
) -> Approaches:
    back = np.arange(1, LOOK_BACK + 1)
    then = np.maximum(ends[:, None] - back, 0)
    month, balance, exposure = rows["month"], rows["balance"][then], rows["exposure"][ends]
    seen = (loan[then] == loan[ends, None]) & (month[then] == month[ends, None] - back)
    seen = np.logical_and.accumulate(seen & rows["performing"][then] & (balance > 0), axis=1)
    later = np.column_stack([exposure, balance[:, :-1]])
    risen = np.maximum(later - balance, 0).cumsum(axis=1)
    columns = (seen, balance, left[then], state[then] >= BEHIND, risen)
    return Approaches(loan[ends], month[ends], rows["event"][ends], exposure, *columns)


def _stalls_tell(months: Months) -> bool:
    stalled, default = months.state >= BEHIND, months.outcome == DEFAULT
    # One default more among the others, so that a handful of cases cannot decide it.
    others = ((default & ~stalled).sum() + 1) / max((~stalled).sum(), 1)
    # Balances that stand still for months on end are interest-only, not overdue.
    brief = (months.state == state_behind(_DEEPEST_STALL)).sum() < stalled.sum() / 3
    return bool(brief and (default & stalled).sum() > _TELLING_STALL * others * stalled.sum())


def _without_arrears(history: History) -> History:
    def plain(months: Months) -> Months:
        state, outcome = (
            np.where((codes > 0) & (codes != RECENTLY_CURED), np.int8(CLEAN), codes)
            for codes in (months.state, months.outcome)
        )
        return replace(months, state=state, outcome=outcome)

    approaches = replace(history.approaches, behind=np.zeros_like(history.approaches.behind))
    at_risk, today = plain(history.at_risk), plain(history.today)
    return History(at_risk, today, history.as_of, approaches, "none", 0, False)
