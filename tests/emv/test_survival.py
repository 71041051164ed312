import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

from lossbook.core.months import month_number
from lossbook.emv._links import PROBIT
from lossbook.emv._paths import Coefficients
from lossbook.emv._rates import ScoreLine
from lossbook.emv._scenarios import Outlook
from lossbook.emv._survival import fit_survival, loan_paths, person_periods

NOW = int(month_number("2020-01-01"))
AHEAD = np.arange(1, 37)


def test_only_a_defaulters_last_month_is_an_event():
    """The eight records of the source's example."""
    months, defaulted = np.array([7, 2, 3, 6, 1, 2, 5, 1]), np.array([0, 1, 1, 0, 1, 1, 0, 1])
    periods = list(person_periods(months, defaulted))
    assert sum(len(rows) for _, rows, _ in periods) == 27
    events = sorted((row, since) for since, rows, event in periods for row in rows[event == 1])
    assert events == [(1, 2), (2, 3), (4, 1), (5, 2), (7, 1)]


def test_recovers_an_effect_that_fades_net_of_the_calendar():
    rng = np.random.default_rng(1)
    calendar = 0.2 * np.sin(np.arange(40) / 4)
    model = Coefficients(PROBIT, -2.2, {"e": (NOW + np.arange(40), calendar)})
    planted = {(0, 0): 0.5 * (AHEAD <= 12), (3, 0): -0.2 * (AHEAD <= 6), (3, 1): 1.2 * (AHEAD <= 2)}
    parts = []
    for (band, arrears), shift in planted.items():
        hit = rng.random((40_000, 36)) < ndtr(-2.2 + calendar[1:37] + shift)
        spells = {"months": np.where(hit.any(1), hit.argmax(1) + 1, 36), "defaulted": hit.any(1)}
        parts.append(pd.DataFrame(spells).assign(behaviour_band=band, arrears=arrears))
    known = {"month": pd.Timestamp("2020-01"), "age": 10, "application_band": -1}
    table = fit_survival(pd.concat(parts).assign(loans=1, **known), model, spacing=12)

    loans = pd.DataFrame([*planted, (3, 4)], columns=["behaviour_band", "arrears"]).assign(**known)
    paths = loan_paths(loans, model, table, NOW, 48)
    found = paths.behaviour[paths.index]
    np.testing.assert_allclose(found[:3, :36], list(planted.values()), atol=0.06)
    assert (found[:, 36:] == 0).all()
    np.testing.assert_array_equal(found[3], found[2])


def test_staging_gives_behaviour_no_weight_at_origination_and_more_with_age():
    loans = pd.DataFrame(
        {"age": [0, 6, 12], "application_band": 0, "behaviour_band": 0, "arrears": 0}
    )
    paths = loan_paths(loans, Coefficients(PROBIT, -2.5, {}), None, NOW, 12)
    assert paths.blend(6)[paths.index, 0].tolist() == [0, 0.5, 0.75]


@pytest.mark.parametrize("direction", [-1, 1])
def test_the_cutoff_offsets_the_economy(direction):
    scores = np.array([500.0, 600, 700, 800])
    model = Coefficients(PROBIT, -2.8, {"a": (np.arange(4), direction * 0.002 * (scores - 650))})
    bands = pd.DataFrame({"band": range(4), "mean_score": scores, "loans": 100})
    bands = bands.assign(lowest_score=scores - 50, highest_score=scores + 50)
    line, none = ScoreLine(model, bands, NOW), np.zeros(24)
    target = 1 - (1 - ndtr(-2.8)) ** 12
    cutoffs = [line.cutoffs(Outlook(none + e, none, none), target, 1)[0] for e in (0, 0.1, 2)]
    np.testing.assert_allclose(cutoffs, [650, 650 - direction * 50, np.nan], atol=0.1)
    assert line.riskiest(0.25)[0] == 650 + direction * 100
