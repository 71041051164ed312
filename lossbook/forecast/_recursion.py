"""From the odds of each move to each loan's chance of leaving in each month."""

from collections.abc import Mapping

import numpy as np

from lossbook.forecast._states import BEHIND, Floats, Ints
from lossbook.simulation._simd import kernel

# In the order in which they are tried: each move when up to date, and when behind.
_TURNS = (
    ("default", "default_when_behind"),
    ("vt", "vt"),
    ("miss", "roll"),
    ("settle", "catch_up"),
)
_DEFAULT, _VT, _WORSE, _BETTER, _SAME = range(5)
_MATURE = 2 * len(_TURNS)
_BLOCK = 64  # loans at a time, so that their states stay in cache


def first_exits(
    odds: Mapping[str, Floats],
    by_state: Mapping[str, Floats],
    destinations: Mapping[str, Floats],
    state: Ints,
    left: Ints,
    life: Ints,
) -> Floats:
    """The chance of default, VT and settlement, of shape (exit, loan, month).

    A move's odds are `odds` (month, loan) times `by_state`. `left` counts the instalments to come.
    Whatever is still open in month `life` settles then.
    """
    months, loans = odds["default"].shape
    states, moves = len(by_state["default"]), [move for turn in _TURNS for move in turn]
    exits = np.zeros((3, loans, months))
    _recur(
        tuple(np.require(odds[move], float, ["C", "W"]) for move in (*moves, "mature")),
        np.array([by_state[move] for move in moves], float),
        np.array([destinations[kind] for kind in ("worse", "better", "same")], float),
        np.array([state, left, life], np.int64),
        np.zeros((_SAME + 1, states + 1, _BLOCK)),
        np.zeros((3, _BLOCK)),
        exits,
    )
    return exits


@kernel
def _recur(
    odds: tuple[Floats, ...],
    by_state: Floats,
    destinations: Floats,
    loans: Ints,
    flows: Floats,
    leaving: Floats,
    exits: Floats,
) -> None:
    """`flows` is (move, state, loan). What a loan does not move by stays in `flows[_SAME]`."""
    states, here, arrived = by_state.shape[1], flows[_SAME], flows[_DEFAULT]
    for first in range(0, loans.shape[1], _BLOCK):
        size = min(_BLOCK, loans.shape[1] - first)
        left, life, closing, longest = loans[1, first:], loans[2, first:], leaving[2], 0
        for i in range(size):
            longest = max(longest, life[i])
            for state in range(states):
                here[state, i] = state == loans[0, first + i]
        for month in range(min(longest, exits.shape[2])):
            for i in range(size):
                leaving[_DEFAULT, i] = leaving[_VT, i] = closing[i] = 0
            mature = odds[_MATURE][month, first:]
            for state in range(states):
                mass, behind = here[state], state >= BEHIND
                for turn in range(_SAME):
                    own, factor = (
                        odds[2 * turn + behind][month, first:],
                        by_state[2 * turn + behind],
                    )
                    flow, weight, maturing = flows[turn, state], factor[state], turn == _BETTER
                    maturing = maturing and not behind
                    for i in range(size):
                        chance = mature[i] if maturing & (left[i] <= month + 1) else own[i] * weight
                        flow[i] = mass[i] * chance / (1 + chance)
                        mass[i] -= flow[i]
                for event in (_DEFAULT, _VT):
                    for i in range(size):
                        leaving[event, i] += flows[event, state, i]
                better = flows[_BETTER, state]
                for i in range(size):
                    # With no instalment to come, to pay up is to close.
                    closed = better[i] if left[i] <= month + 1 else 0.0
                    closing[i] += closed
                    better[i] -= closed
            for target in range(states + 1):
                total = arrived[target]
                for i in range(size):
                    total[i] = 0
                for kind in range(3):
                    for state in range(states):
                        share, flow = destinations[kind, state, target], flows[_WORSE + kind, state]
                        for i in range(size if share else 0):
                            total[i] += share * flow[i]
            for state in range(states + 1):
                mass, total = here[state], arrived[state]
                for i in range(size):
                    closed = total[i] if (state == states) | (life[i] == month + 1) else 0.0
                    closing[i] += closed
                    mass[i] = total[i] - closed
            for event in range(3):
                for i in range(size):
                    exits[event, first + i, month] = leaving[event, i]
