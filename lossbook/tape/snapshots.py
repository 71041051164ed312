"""The months between snapshots, such as a quarterly tape's.

A loan's state is its arrears or its status. A monthly Markov chain is fitted by EM to the moves
between snapshots, and each interval's months are drawn from it, given the states at both ends.
Events then fall within their interval as they would on a monthly tape. An interval uses only the
snapshots up to its own end, and its draws depend on the loan and month alone.
"""

import numpy as np
import pandas as pd

from lossbook.sql import query_text
from lossbook.tape._schema import STATUSES
from lossbook.tape._sql import Connection

# States 0 to _DEEPEST are arrears in months. The statuses other than `active` follow.
_DEEPEST, _BAD = 6, 3
_STATUSES = [status for status in STATUSES if status != "active"]
_DEFAULT, _SETTLED, _VT, _WRITTEN_OFF, _HANDED_BACK = (
    _DEEPEST + 1 + _STATUSES.index(name)
    for name in ("default", "settled", "vt", "written_off", "handed_back")
)
_STATES = _DEEPEST + 1 + len(_STATUSES)
_IS_BAD = np.isin(np.arange(_STATES), [*range(_BAD, _DEFAULT + 1), _WRITTEN_OFF])
_LONGEST = 24  # months; a longer interval stays a gap
_UNLIKELY = 1e-9


def rebuild(db: Connection) -> list[str]:
    """Makes the table `rebuilt_months`, empty unless the tape has snapshots, and gives notes."""
    given = {"deepest": _DEEPEST, "statuses": _STATUSES}
    db.execute(f"CREATE TEMP VIEW observed AS {query_text('observed')}")
    db.execute("CREATE TEMP TABLE rebuilt_months AS FROM observed LIMIT 0")
    if not db.execute("FROM tape_shape WHERE shape = 'snapshots'").fetchall():
        return []
    steps_query = f"CREATE TEMP TABLE snapshot_steps AS {query_text('snapshot_steps')}"
    db.execute(steps_query, given | {"longest": _LONGEST})
    steps = db.execute(
        """SELECT step, end_month, months, state AS start, coalesce(next.state, -1) AS "end", seed,
            to_maturity, coalesce(to_cash, 0) AS to_cash, has_balloon
        FROM snapshot_steps ORDER BY step"""
    ).df()
    db.register("snapshot_states", draw_states(steps))
    rows_query = f"CREATE OR REPLACE TEMP TABLE rebuilt_months AS {query_text('rebuilt_months')}"
    db.execute(rows_query, given | {"bad": _BAD})
    [(rows,)] = db.execute("SELECT count(*) FROM rebuilt_months").fetchall()
    notes = [
        f"The tape has only snapshots, so {rows:,} loan-months between them were rebuilt. Each"
        " event is known only to its interval, and its month was drawn. A default that was cured"
        " between two snapshots is not seen."
    ]
    if unseen := int((steps["end"] < 0).sum()):
        notes.append(
            f"{unseen:,} loans leave between two snapshots with no closing row. They are taken to"
            " have closed as others did that had the same arrears and, or not, later recoveries."
        )
    return notes


def draw_states(steps: pd.DataFrame) -> pd.DataFrame:
    """The state in each month `ahead` of a step's first row, where the tape has no row."""
    counts = np.zeros((_LONGEST + 1, _STATES, _STATES))
    closings = np.zeros((6, _STATES))
    chain, drawn = None, [pd.DataFrame({"step": [], "ahead": [], "state": []}, dtype=np.int32)]
    for _, group in steps.groupby("end_month"):
        step, months, start, end, seed, to_maturity, to_cash = (
            group[name].to_numpy(np.int64)
            for name in ("step", "months", "start", "end", "seed", "to_maturity", "to_cash")
        )
        unseen = end < 0
        # A loan that is up to date and is gone after its last instalment ran its term.
        # If a sale follows and it had a balloon, the car was handed back.
        due = (start == 0) & (to_maturity >= 1) & (to_maturity <= months)
        sold = unseen & group["has_balloon"].to_numpy() & (to_cash >= to_maturity)
        handed_back = due & (sold | (end == _HANDED_BACK))
        matured = handed_back | (due & (to_cash == 0) & (unseen | (end == _SETTLED)))
        kind = 2 * np.digitize(start, [1, _BAD]) + (to_cash > 0)
        closed = (end > _DEFAULT) & ~matured
        np.add.at(closings, (kind[closed], end[closed]), 1)
        guessed = _choose(_closing_weights(closings)[kind], seed, 0)
        end = np.select([handed_back, matured, unseen], [_HANDED_BACK, _SETTLED, guessed], end)
        np.add.at(counts, (months[~matured], start[~matured], end[~matured]), 1)
        if (months == 1).all() and not unseen.any():
            continue
        chain = monthly_chain(counts, chain)
        # Recoveries follow their event, so where arrears do not date it they bound it.
        sudden = (end == _VT) | (_IS_BAD[end] & ~_IS_BAD[start] & ~counts[:, 1:_DEFAULT].any())
        reached = np.where(sudden & (to_cash > 0), np.minimum(to_cash, months), months)
        # No default is made up: a loan that is sound at both ends stays so.
        moves = np.stack([chain * ~_IS_BAD, chain])
        powers = np.stack([np.linalg.matrix_power(moves, n) for n in range(months.max())])
        troubled, state = (_IS_BAD[start] | _IS_BAD[end]).astype(int), start
        for ahead in range(1, months.max() + 1):
            left = np.maximum(reached - ahead, 0)
            weights = moves[troubled, state] * powers[left, troubled, :, end]
            now = np.where(left == 0, end, _choose(weights, seed, ahead))
            now = np.where(matured, np.where(ahead < to_maturity, 0, end), now)
            wanted = np.where(unseen, (ahead <= months) & (state <= _DEFAULT), ahead < months)
            drawn.append(pd.DataFrame({"step": step, "ahead": ahead, "state": now})[wanted])
            state = now
    return pd.concat(drawn).astype(np.int32)


def _closing_weights(closings: np.ndarray) -> np.ndarray:
    """How a loan with no closing row closed, by its arrears and whether recoveries followed."""
    usual = [_SETTLED, _VT if closings[:, _VT].any() else _WRITTEN_OFF] * 2 + [_WRITTEN_OFF] * 2
    # A tape that shows its losses and drops its settlements is no guide to the loans that vanish.
    typical = 3 * closings[:, _SETTLED].sum() >= closings.sum()
    return np.eye(_STATES)[usual] + closings * typical


def monthly_chain(counts: np.ndarray, start: np.ndarray | None = None) -> np.ndarray:
    """The monthly matrix that best explains `counts[months, from, to]`."""
    seen = counts.sum(axis=(0, 1)) + counts.sum(axis=(0, 2)) > 0
    seen[:_DEFAULT] |= seen[1:_DEFAULT].any()
    rows, columns = np.indices((_STATES, _STATES))
    live = rows <= _DEFAULT
    # Arrears cannot rise faster than time passes.
    allowed = (
        live & seen[columns] & ~((columns > rows + 1) & (columns <= _DEEPEST) & (rows <= _DEEPEST))
    )
    onward = (columns == rows + 1) & (columns <= _DEEPEST)
    prior = np.where(allowed, np.where(onward | (columns == 0), 0.2, 0.01), 0) + 0.2 * (
        rows == columns
    )
    floor = _UNLIKELY * (live & seen[columns])
    fresh = prior / prior.sum(axis=1, keepdims=True)
    chain = (fresh if start is None else 0.99 * start + 0.01 * fresh) + floor
    lengths = np.flatnonzero(counts.any(axis=(1, 2)))
    for _ in range(300):
        powers = [np.eye(_STATES)]
        for _ in range(lengths.max(initial=0)):
            powers.append(powers[-1] @ chain)
        moves = np.zeros_like(chain)
        for n in lengths:
            weights = counts[n] / np.maximum(powers[n], 1e-300)
            moves += sum(powers[k].T @ weights @ powers[n - 1 - k].T for k in range(n))
        expected = moves * chain * allowed + prior
        chain, before = expected / expected.sum(axis=1, keepdims=True) + floor, chain
        if np.abs(chain - before).max() < 1e-5:
            break
    return chain


def _choose(weights: np.ndarray, seeds: np.ndarray, turn: int) -> np.ndarray:
    """A column of each row, by SplitMix64 on the row's seed."""
    bits = (seeds.astype(np.uint64) * np.uint64(64) + np.uint64(turn + 1)) * np.uint64(
        0x9E3779B97F4A7C15
    )
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    edges = weights.cumsum(axis=1)
    uniform = (bits >> np.uint64(11)) / 2.0**53
    return (edges > uniform[:, None] * edges[:, -1:]).argmax(axis=1)
