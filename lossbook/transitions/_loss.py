"""TM-LGD: lifetime write-offs, by carrying balances through a transition matrix."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lossbook.core.model import Findings
from lossbook.errors import Skipped
from lossbook.securitisation.lifetime import scheduled_balances
from lossbook.transitions._matrix import WHOLE_BOOK, ordered, square, with_whole_book

# How long arrears are followed after the last scheduled instalment.
_WORKOUT_MONTHS = 240


def carry(cells: pd.DataFrame, schedule: NDArray) -> pd.DataFrame:
    """What becomes of one unit of balance that starts in each state.

    `cells` is one matrix, with `opening_balance` and `closing_balance` (for a write-off, the
    amount written off). `schedule` is the pool's scheduled balance today and after each month.
    A balance in arrears shrinks or grows as it did in history. One that is up to date runs off
    as the pool's does: history's pace is that of a book kept young by new lending.

    Returns by `state` the shares `written_off` and `unresolved`, which is what is still open
    at the end or has reached a state with no row.
    """
    opening, closing = square(cells, "opening_balance"), square(cells, "closing_balance")
    total = opening.sum(axis=1)
    states = ordered(total.index[total > 0])
    opening, closing = (
        matrix.loc[states].div(total[states], axis=0) for matrix in (opening, closing)
    )

    def column(matrix: pd.DataFrame, *names: str) -> NDArray:
        return matrix.reindex(columns=list(names), fill_value=0.0).sum(axis=1).to_numpy()

    current = (np.array(states) == "0").astype(float)
    moves = closing.reindex(columns=states, fill_value=0.0).to_numpy() * (1 - current)
    moves += np.outer(column(closing, "part_prepaid"), current)
    # Maturity is in the schedule already. A cure pays its arrears as well as its instalment.
    on_schedule = np.where(current > 0, column(opening, "0", "matured"), 0.0)
    cured = np.where(current > 0, 0.0, column(closing, "0"))
    ends = {"settled", "matured", "vt", "written_off", *states}
    if current.any():
        ends.add("part_prepaid")
    no_row = column(closing, *(state for state in closing.columns if state not in ends))
    write_offs = column(closing, "written_off")

    kept = np.zeros(len(schedule) + _WORKOUT_MONTHS)
    np.divide(schedule[1:], schedule[:-1], out=kept[: len(schedule) - 1], where=schedule[:-1] > 0)
    balance = np.eye(len(states))
    lost, unresolved = np.zeros(len(states)), np.zeros(len(states))
    for share in kept:
        lost += balance @ write_offs
        unresolved += balance @ no_row
        balance = balance @ (moves + np.outer(on_schedule * share + cured, current))
    return pd.DataFrame(
        {"state": states, "written_off": lost, "unresolved": unresolved + balance.sum(axis=1)}
    )


def findings(
    cells: pd.DataFrame, today: pd.DataFrame, pool: pd.DataFrame, severity: float
) -> Findings:
    """Today's balances, carried through each subgroup's matrix to their end."""
    if not cells["closing_balance"][cells["to_state"] == "written_off"].any():
        raise Skipped("TM-LGD needs loans with the status written_off in the calibration window.")
    today = with_whole_book(today, ["state"])
    schedules = {name: scheduled_balances(own) for name, own in pool.groupby("subgroup")}
    schedules[WHOLE_BOOK] = pd.DataFrame(map(pd.Series, schedules.values())).sum().to_numpy()
    parts = []
    for subgroup, own in cells.groupby("subgroup"):
        if subgroup in schedules:
            shares = carry(own, schedules[subgroup])
            held = today[today["subgroup"] == subgroup].drop(columns="subgroup")
            states = pd.DataFrame({"state": ordered([*shares["state"], *held["state"]])})
            part = states.merge(held, how="left").merge(shares, how="left")
            parts.append(part.assign(subgroup=subgroup))
    table = pd.concat(parts).fillna({"loans": 0, "balance": 0, "unresolved": 1})
    table = table[["subgroup", "state", "loans", "balance", "written_off", "unresolved"]]
    table = table.astype({"loans": "int64"}).assign(
        write_off_loss=severity,
        loss_rate=table["written_off"] * severity,
        expected_write_offs=table["written_off"] * table["balance"],
        expected_loss=table["written_off"] * table["balance"] * severity,
    )
    found = Findings({"transition_losses": table.reset_index(drop=True)})
    book = table[table["subgroup"] == WHOLE_BOOK]
    left = float(np.average(book["unresolved"], weights=book["balance"]))
    found.check(
        "balances_resolve",
        left <= 0.01,
        f"{left:.2%} of today's balance never leaves arrears, or reaches a state that no loan has "
        "been seen to leave. TM-LGD counts no loss on it.",
    )
    return found
