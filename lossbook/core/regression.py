"""Newton's method, by which every likelihood here is maximised.

A model works out its own full step, since each has a structure that makes this cheap. With the
expected information in place of the observed, the method is Fisher scoring.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lossbook.errors import InputError

Floats = NDArray[np.float64]

_MOST_STEPS, _MOST_HALVINGS = 200, 20


class FitFailure(InputError):
    """A fit cannot be trusted. The message says why."""


class Newton(NamedTuple):
    """What a model knows at one set of parameters."""

    step: Floats
    settled: bool
    """Whether the step is too small to matter."""
    curvature: NDArray[Any]
    """The information, in the form in which the model wants it after the fit."""
    value: float | None = None
    """The log-likelihood. If it is given, a step that does not raise it is halved."""


def maximise(
    newton: Callable[[Floats], Newton],
    start: Floats,
    longest_step: float = 2.0,
    failure: str = "the fit did not converge",
) -> tuple[Floats, Newton]:
    """The parameters at the maximum, and `newton` there. Its last, small step is not taken."""
    theta, here = start, newton(start)
    for _ in range(_MOST_STEPS):
        if not np.isfinite(here.step).all():
            break
        if here.settled:
            return theta, here
        # Far from the maximum a full step overshoots for rare events.
        step = here.step / max(1.0, np.abs(here.step).max() / longest_step)
        for _ in range(_MOST_HALVINGS):
            there = newton(theta + step)
            if there.value is None or here.value is None or there.value > here.value:
                break
            step = step / 2
        else:  # What is left to gain is lost in rounding.
            return theta, here._replace(step=np.zeros_like(step))
        theta, here = theta + step, there
    raise FitFailure(failure)
