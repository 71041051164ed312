"""Transition matrices from counted moves: intervals, powers, roll rates, instance of default."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lossbook.errors import InputError

WHOLE_BOOK = "all"
PAID_EXITS = ("settled", "matured")
EXITS = (*PAID_EXITS, "vt", "written_off")
UNKNOWN = "unknown"
_NAMED = ("part_prepaid", "default", *EXITS)
_Z = 1.959963984540054
FULL_ROW = 20
_SUMS = ["moves", "opening_balance", "closing_balance", "balance_squares"]


def bucket_of(state: object) -> int | None:
    """The instalments overdue that a state such as `3` or `8+` stands for."""
    digits = str(state).removesuffix("+")
    return int(digits) if digits.isdecimal() else None


def buckets(states: pd.Series) -> pd.Series:
    """`bucket_of` for each state, with NaN for None."""
    return states.map({state: bucket_of(state) for state in states.unique()}).astype(float)


def ordered(states: Iterable[str]) -> list[str]:
    """States from best to worst, then the exits."""
    named = {"part_prepaid": -1} | {
        state: 10_000 + i for i, state in enumerate(("default", *EXITS, UNKNOWN))
    }
    return sorted(set(states), key=lambda state: named.get(state, bucket_of(state) or 0))


def wilson(share: NDArray, trials: NDArray) -> tuple[NDArray, NDArray]:
    """Wilson's 95% interval, which stays inside [0, 1] and is not empty at a share of 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        pull = _Z**2 / trials
        centre = (share + pull / 2) / (1 + pull)
        half = np.sqrt(share * (1 - share) * pull + pull**2 / 4) / (1 + pull)
    return np.clip(centre - half, 0, share), np.clip(centre + half, share, 1)


def with_whole_book(counts: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Counts by subgroup, after their sums over the subgroups as the subgroup `all`."""
    if counts.empty or (counts["subgroup"] == WHOLE_BOOK).any():
        return counts
    whole = counts.drop(columns="subgroup").groupby(keys, as_index=False).sum()
    return pd.concat([whole.assign(subgroup=WHOLE_BOOK), counts], ignore_index=True)[counts.columns]


def require(frame: pd.DataFrame, name: str, *columns: str) -> None:
    if missing := [column for column in columns if column not in frame]:
        raise InputError(f"{name} lack the column {', '.join(missing)}.")


def subgroup_rows(loans: pd.DataFrame) -> dict:
    """The positions of each subgroup's loans. With no such column they are all one."""
    if "subgroup" not in loans:
        return {WHOLE_BOOK: np.arange(len(loans))}
    return loans.groupby(loans["subgroup"].astype("string").fillna(WHOLE_BOOK)).indices


def counted(moves: pd.DataFrame) -> pd.DataFrame:
    """Moves, checked and summed by subgroup and month, with the whole book's."""
    keys = ["month", "from_state", "to_state"]
    require(moves, "The moves", *keys)
    optional = {"subgroup": WHOLE_BOOK, "moves": 1, "opening_balance": 0.0, "closing_balance": 0.0}
    moves = moves.assign(**{name: value for name, value in optional.items() if name not in moves})
    if "balance_squares" not in moves:  # A row's loans are taken to be of one size.
        moves["balance_squares"] = moves["opening_balance"] ** 2 / moves["moves"].clip(lower=1)
    moves = moves[["subgroup", *keys, *_SUMS]]
    if moves.isna().any(axis=None) or (moves[_SUMS] < 0).any(axis=None):
        raise InputError("The moves have an empty or negative value. Fill it in, or drop its row.")
    moves = moves.astype(dict.fromkeys(("subgroup", "from_state", "to_state"), "str"))
    for state in {*moves["from_state"].unique(), *moves["to_state"].unique()} - set(_NAMED):
        if bucket_of(state) is None:
            raise InputError(
                f"'{state}' is not a state. Use the instalments overdue, or {', '.join(_NAMED)}."
            )
    moves = moves[moves["moves"] > 0].assign(month=lambda rows: pd.to_datetime(rows["month"]))
    return with_whole_book(
        moves.groupby(["subgroup", *keys], as_index=False, sort=False).sum(), keys
    )


def matrices(counts: pd.DataFrame) -> pd.DataFrame:
    """A matrix for each `subgroup` and `period`, by count and by opening balance.

    A state that no loan started a month in has no row. Any other has a cell for every
    destination that the book has shown, so that a cell of zero has its interval too.
    """
    row = ["subgroup", "period", "from_state"]
    states = ordered([*counts["from_state"], *counts["to_state"]])
    sums = counts.groupby([*row, "to_state"], as_index=False)[_SUMS].sum()
    destinations = pd.DataFrame({"to_state": ordered(counts["to_state"])})
    cells = sums[row].drop_duplicates().merge(destinations, how="cross")
    cells = cells.merge(sums, how="left").fillna(0).astype({"moves": "int64"})
    total = cells.groupby(row)[_SUMS].transform("sum")
    balance = total["opening_balance"].where(total["opening_balance"] > 0)
    cells["probability"] = cells["moves"] / total["moves"]
    cells["lower"], cells["upper"] = wilson(
        cells["probability"].to_numpy(), total["moves"].to_numpy()
    )
    cells["balance_probability"] = cells["opening_balance"] / balance
    # Unequal balances are worth fewer equal ones: Kish's effective number.
    cells["balance_lower"], cells["balance_upper"] = wilson(
        cells["balance_probability"].to_numpy(), (balance**2 / total["balance_squares"]).to_numpy()
    )
    rank = {state: i for i, state in enumerate(states)}
    return cells.drop(columns="balance_squares").sort_values(
        [*row, "to_state"],
        key=lambda column: column.map(rank) if str(column.name).endswith("state") else column,
        ignore_index=True,
    )


def credible(cells: pd.DataFrame) -> pd.DataFrame:
    """Pooled matrices, with each subgroup's thin rows filled up from the whole book's.

    A row is full once, at the book's rates, `FULL_ROW` of its moves would leave the state.
    """
    sums, row = ["moves", "opening_balance", "closing_balance"], ["subgroup", "from_state"]
    book = cells.loc[cells["subgroup"] == WHOLE_BOOK, ["from_state", "to_state", *sums]]
    full = cells[["subgroup"]].drop_duplicates().merge(book, how="cross")
    own = full[[*row, "to_state"]].merge(cells, how="left")[sums].fillna(0)

    def total(values: pd.Series) -> pd.Series:
        return values.groupby([full[name] for name in row]).transform("sum")

    seen, leaving = total(full["moves"]), total(full["moves"] * full.eval("from_state != to_state"))
    wanted = np.minimum(FULL_ROW * seen / leaving.clip(lower=1), seen)
    full[sums] = own + full[sums].mul((wanted - total(own["moves"])).clip(lower=0) / seen, axis=0)
    return full.assign(probability=full["moves"] / total(full["moves"]))


def square(cells: pd.DataFrame, value: str = "probability") -> pd.DataFrame:
    """One matrix's cells with a row for each starting state and a column for each destination."""
    matrix = cells.pivot(index="from_state", columns="to_state", values=value)
    return matrix.loc[ordered(matrix.index), ordered(matrix.columns)]


def _validated(matrix: pd.DataFrame) -> pd.DataFrame:
    matrix = matrix.rename(index=str, columns=str).dropna(how="all").fillna(0.0)
    # Published matrices are rounded, so their rows miss 1 by a little.
    wrong = (matrix < 0).any(axis=1) | ((matrix.sum(axis=1) - 1).abs() > 0.01)
    if wrong.any():
        raise InputError(
            f"Row {wrong.idxmax()} of the matrix must hold fractions that sum to 1, "
            f"but sums to {matrix.sum(axis=1)[wrong.idxmax()]:g}."
        )
    return matrix


def matrix_power(matrix: pd.DataFrame, months: int) -> pd.DataFrame:
    """Where loans stand after `months` steps of a monthly matrix.

    Rows are starting states and columns destinations. The exits `settled`, `matured`, `vt` and
    `written_off` absorb. With no row of its own, `part_prepaid` moves on as bucket `0` does.
    What must move on from any other state with no row goes to the column `unknown`.

    >>> monthly = pd.DataFrame([[0.9, 0.1]], index=["0"], columns=["0", "settled"])
    >>> matrix_power(monthly, 2).loc["0"].round(2).tolist()
    [0.81, 0.19]
    """
    if months < 1:
        raise InputError(f"A matrix's power needs at least 1 month, not {months}.")
    matrix = _validated(matrix)
    states = ordered([*matrix.index, *matrix.columns, UNKNOWN])
    step = matrix.reindex(index=states, columns=states, fill_value=0.0)
    for state in (state for state in states if state not in matrix.index):
        if state == "part_prepaid" and "0" in matrix.index:
            step.loc[state] = step.loc["0"]
        else:
            step.loc[state, state if state in EXITS else UNKNOWN] = 1.0
    power = pd.DataFrame(np.linalg.matrix_power(step.to_numpy(), months), states, states)
    power = power.loc[matrix.index]
    return power if power[UNKNOWN].any() else power.drop(columns=UNKNOWN)


def default_chances(matrix: pd.DataFrame, bucket: int, months: int) -> pd.Series:
    """By arrears bucket, the chance of reaching `bucket` or of a write-off within `months`."""
    lost = [state for state in matrix.columns if _is_past(state, bucket) or state == "written_off"]
    # As write-offs they are absorbed, so a loan counts even if it cures afterwards.
    step = matrix.drop(columns=lost).assign(written_off=matrix[lost].sum(axis=1))
    step = step.loc[[state for state in step.index if not _is_past(state, bucket)]]
    power = matrix_power(step, months)
    chances = power["written_off"].mask(power.get(UNKNOWN, 0 * power["written_off"]) > 0)
    return pd.Series({**chances.rename(bucket_of), bucket: 1.0})


def _is_past(state: str, bucket: int) -> bool:
    return state == "default" or (bucket_of(state) or 0) >= bucket


def payment_chances(matrix: pd.DataFrame, top: int | None = None) -> pd.Series:
    """The chance of any payment in a month, by arrears bucket from 1.

    A loan that pays nothing rolls to a worse bucket, stays in the `top` one, or ends unpaid.
    """
    matrix = _validated(matrix)
    overdue = {state: bucket_of(state) for state in [*matrix.index, *matrix.columns]}
    if top is None:
        top = max(bucket or 0 for bucket in overdue.values())
    chances = {}
    for state in matrix.index:
        if bucket := overdue[state]:
            unpaid = [
                to
                for to in matrix.columns
                if to in ("default", "vt", "written_off")
                or (overdue[to] or 0) >= min(bucket + 1, top)
            ]
            chances[bucket] = max(0.0, 1 - matrix.loc[state, unpaid].sum())
    return pd.Series(chances, dtype=float).sort_index()


def instance_of_default(matrix: pd.DataFrame, threshold: float = 0.1) -> int | None:
    """The first arrears bucket whose monthly chance of any payment is below `threshold`.

    Rows are starting states and columns destinations. Buckets are labelled by instalments
    overdue, and the highest is taken as open-ended. A move to `default`, `vt` or `written_off`
    is no payment; a move to any other named state is one. None if no bucket qualifies.

    >>> states = ["0", "1", "2+"]
    >>> rows = [[0.97, 0.03, 0], [0.5, 0.2, 0.3], [0.02, 0.03, 0.95]]
    >>> instance_of_default(pd.DataFrame(rows, states, states))
    2
    """
    return first_below(payment_chances(matrix), threshold)


def first_below(chances: pd.Series, threshold: float) -> int | None:
    """The first bucket with a chance below the threshold, rounding error aside."""
    below = chances.index[chances < threshold - 1e-12]
    return int(below[0]) if len(below) else None


def bucket_payments(cells: pd.DataFrame) -> pd.DataFrame:
    """Each subgroup's chance of any payment by bucket, from one period's cells."""
    seen = [*cells["from_state"], *cells["to_state"]]
    top = max((bucket_of(state) or 0 for state in seen), default=0)
    rows = []
    for subgroup, own in cells.groupby("subgroup"):
        moves = own.groupby("from_state")["moves"].sum().rename(bucket_of)
        for bucket, chance in payment_chances(square(own), top).items():
            rows.append((subgroup, bucket, moves.loc[bucket], chance))
    table = pd.DataFrame(rows, columns=["subgroup", "bucket", "moves", "payment_chance"]).astype(
        {"subgroup": "str", "bucket": "int64", "moves": "int64", "payment_chance": float}
    )
    table["lower"], table["upper"] = wilson(
        table["payment_chance"].to_numpy(), table["moves"].to_numpy()
    )
    return table


def powers(cells: pd.DataFrame, horizons: Iterable[int]) -> pd.DataFrame:
    """Each subgroup's multi-month matrices, by count, from one period's cells."""
    parts = [
        matrix_power(square(own), months)
        .rename_axis(index="from_state", columns="to_state")
        .stack()
        .reset_index(name="probability")
        .assign(subgroup=subgroup, months=months)
        for subgroup, own in cells.groupby("subgroup")
        for months in sorted(set(horizons))
    ]
    table = pd.concat(parts, ignore_index=True)
    return table[["subgroup", "months", "from_state", "to_state", "probability"]]


def roll_rates(counts: pd.DataFrame) -> pd.DataFrame:
    """Month by month, the share of each bucket that got worse and the share that got better."""
    start = buckets(counts["from_state"])
    end = buckets(counts["to_state"].replace("part_prepaid", "0"))
    worse = (end > start) | counts["to_state"].isin(["default", "written_off"])
    better = (end < start) | (counts["to_state"].isin(PAID_EXITS) & (start > 0))
    sums = (
        counts.assign(
            bucket=start,
            roll_rate=counts["moves"] * worse,
            improve_rate=counts["moves"] * better,
            balance_roll_rate=counts["opening_balance"] * worse,
        )
        .groupby(["subgroup", "month", "bucket"], as_index=False)[
            ["moves", "opening_balance", "roll_rate", "improve_rate", "balance_roll_rate"]
        ]
        .sum()
    )
    sums["roll_rate"] /= sums["moves"]
    sums["improve_rate"] /= sums["moves"]
    sums["balance_roll_rate"] /= sums["opening_balance"].where(sums["opening_balance"] > 0)
    return sums.astype({"bucket": "int64"})


def entries(counts: pd.DataFrame, bucket: int) -> int:
    """The moves that take a loan to this bucket or past it."""
    states = {*counts["from_state"], *counts["to_state"]}
    past = [state for state in states if _is_past(state, bucket)]
    return int(
        counts["moves"][counts["to_state"].isin(past) & ~counts["from_state"].isin(past)].sum()
    )
