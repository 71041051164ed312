"""Published values from Moore's thesis, chapter 6."""

import numpy as np
import pytest

from lossbook.errors import InputError
from lossbook.recoveries import ClosedForm, SpellCurve
from lossbook.recoveries._closed_form import chance_reached

FIRST = SpellCurve("linear", 0.2014, -0.0128, flat_from=6, flat=0.11)
LATER = SpellCurve("power", 0.6193, -1.32, flat_from=10, flat=0.025)
MOORE = ClosedForm(0.727, 0.88, 0.95, FIRST, LATER)


def test_spell_lengths():
    assert round(FIRST.mean_length(), 2) == 7.25
    assert round(LATER.mean_length(), 3) == 9.679


def test_her_formulas_flatten_a_month_later_than_her_arithmetic():
    assert round(SpellCurve("linear", 0.2014, -0.0128, 7, 0.11).mean_length(), 2) != 7.25
    assert round(SpellCurve("power", 0.6193, -1.32, 11, 0.025).mean_length(), 3) != 9.679


def test_expected_recovery():
    assert np.round(MOORE.months_paid(), 2).tolist() == [5.27, 35.87]


def test_debtor_d():
    first = 10 ** (
        1.20541
        + np.dot(
            [0.94, 8985.89, 9000, 1, 36, 5.4, 1190],
            [0.00025313, -0.00015795, 0.000236, 0.05552, 0.00292, 0.00992, 0.00016674],
        )
    )
    later = 10 ** (1.7253 + np.dot([9000, 36, 1190], [0.0000171252, 0.00748, 0.00009003]))
    # Her figure comes from the multipliers as printed, to two decimals.
    assert round(np.round(MOORE.months_paid(), 2) @ [first, later], 2) == 7573.66
    assert MOORE.recovery(first, later) == pytest.approx(7573.66, rel=5e-4)


def test_the_chance_of_an_eleventh_non_paying_spell():
    starts = [0.727, 0.837, 0.862, 0.887, 0.878, 0.895, 0.903, 0.911, 0.896, 0.883]
    stops = [0.957, 0.958, 0.956, 0.949, 0.951, 0.951, 0.947, 0.941, 0.931, 0.935]
    reached = chance_reached(np.column_stack([starts, stops]).ravel())
    assert round(reached[2], 3) == 0.696
    assert round(reached[20], 3) == 0.139


def test_the_closed_form_agrees_with_itself_from_any_state():
    first, later = MOORE.months_paid(1, True, 1)
    assert np.multiply(0.727, [first + 1, later]) == pytest.approx(MOORE.months_paid())
    assert 0.88 * (MOORE.months_paid(2, True, 1)[1] + 1) == pytest.approx(MOORE.months_paid(2)[1])
    assert FIRST.mean_length(30) == pytest.approx(1 / 0.11)


def test_impossible_inputs_are_refused():
    with pytest.raises(InputError, match="infinite"):
        ClosedForm(0.7, 1.0, 1.0, FIRST, LATER)
    with pytest.raises(InputError, match="outside 0 to 1"):
        SpellCurve("linear", 0.2, -0.1, 6, 0.1)
