"""Defaults that the tape never shows, because the loans left it in arrears.

A model that follows arrears needs nothing from here: it has already seen the loan fall behind.
One that sees only events would take these loans for good ones.
"""

import numpy as np
import pandas as pd


def chance_of_default(moves: pd.DataFrame, deepest: int) -> np.ndarray:
    """By instalments overdue, from 0, the chance of default before the loan is up to date.

    `moves` counts `moves` from `arrears` to `next_arrears`, where -1 is default.
    """
    counts = np.zeros((deepest + 1, deepest + 2))
    rows, columns = (moves[name].to_numpy(int) for name in ("arrears", "next_arrears"))
    np.add.at(counts, (rows, columns), moves["moves"].to_numpy())
    # One more loan rolls on from each state, so that a state that none was seen to leave does too.
    counts += np.eye(deepest + 1, deepest + 2, 1)
    onward = (counts / counts.sum(axis=1, keepdims=True))[1:]
    return np.r_[0, np.linalg.solve(np.eye(deepest) - onward[:, 1:-1], onward[:, -1])]


def implied_defaults(leavers: pd.DataFrame, moves: pd.DataFrame) -> pd.DataFrame:
    """Each leaver's `chance`, and which of them stand in for the defaults that those add up to."""
    deepest = int(np.r_[1, leavers["arrears"], moves["arrears"], moves["next_arrears"]].max())
    chance = chance_of_default(moves, deepest)[leavers["arrears"].to_numpy(int)]
    counted = np.diff(np.floor(chance.cumsum() + 0.5), prepend=0) > 0
    return leavers.assign(chance=chance, counted=counted)
