"""From the odds of each move to each loan's chance of leaving in each month."""

from collections.abc import Mapping

import numpy as np

from lossbook.forecast._states import BEHIND, Floats, Ints


def first_exits(
    odds: Mapping[str, Floats],
    by_state: Mapping[str, Floats],
    destinations: Mapping[str, Floats],
    state: Ints,
    left: Ints,
    life: Ints,
) -> Floats:
    """The chance of default, VT and settlement, of shape (exit, month, loan).

    A move's odds are `odds` (month, loan) times `by_state`. `left` counts the instalments to come.
    Whatever is still open in month `life` settles then.
    """
    months, loans = odds["default"].shape
    states = len(by_state["default"])
    here = (np.arange(states)[:, None] == state).astype(float)
    exits = np.zeros((3, months, loans))
    up, behind = slice(0, BEHIND), slice(BEHIND, None)
    onward = np.vstack([destinations[kind] for kind in ("worse", "better", "same")]).T
    flows = np.zeros((3, states, loans))
    worse, better, same = flows
    chance = np.empty((states, loans))

    def leaving(month: int, up_to_date: str, when_behind: str) -> Floats:
        np.multiply(by_state[up_to_date][up, None], odds[up_to_date][month], out=chance[up])
        np.multiply(
            by_state[when_behind][behind, None], odds[when_behind][month], out=chance[behind]
        )
        flow = here * chance / (1 + chance)
        np.subtract(here, flow, out=here)
        return flow

    for month in range(months):
        exits[0, month] = leaving(month, "default", "default_when_behind").sum(axis=0)
        exits[1, month] = leaving(month, "vt", "vt").sum(axis=0)
        worse[:] = leaving(month, "miss", "roll")
        before, ended = here[up].copy(), left <= month + 1
        better[:] = leaving(month, "settle", "catch_up")
        same[:] = here
        if ended.any():
            # With no instalment to come, to pay up is to close.
            mature = odds["mature"][month, ended]
            same[up, ended] = before[:, ended] / (1 + mature)
            closing = (before[:, ended] - same[up, ended]).sum(axis=0)
            exits[2, month, ended] = closing + better[behind, ended].sum(axis=0)
            better[:, ended] = 0
        arrived = onward @ flows.reshape(-1, loans)
        here[:] = arrived[:-1]
        last = life == month + 1
        exits[2, month] += arrived[-1] + last * here.sum(axis=0)
        here[:, last] = 0
    return exits
