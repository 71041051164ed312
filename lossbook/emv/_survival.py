"""The survival form: how long today's arrears and behaviour score go on mattering.

Loans are observed in a month and followed. The hazard j months later is the forecast model's, for
that age and calendar month, plus a shift that depends on j and on the state when observed.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from lossbook.core.months import month_number
from lossbook.emv._glm import Regression, collapse
from lossbook.emv._links import Floats, Ints
from lossbook.emv._paths import Coefficients, Paths

# A score's eight bands, and one for no score.
BANDS = 9
TOP_ARREARS = 5
STATES = (TOP_ARREARS + 1) * BANDS
PERIODS = np.array([1, 2, 3, 4, 7, 13, 19, 25])
FOLLOW_UP = 36
OFFSET_STEP = 0.04


def state_of(arrears: Ints, behaviour_band: Ints) -> Ints:
    return np.clip(arrears, 0, TOP_ARREARS) * BANDS + behaviour_band + 1


def person_periods(months: Ints, defaulted: Ints) -> Iterator[tuple[int, Ints, Ints]]:
    """For each month since observation: the spells still at risk, and which default in it.

    Only a defaulter's last month is an event.
    """
    rows = np.arange(len(months))
    for since in range(1, int(months.max(initial=0)) + 1):
        rows = rows[months[rows] >= since]
        yield since, rows, defaulted[rows] * (months[rows] == since)


def _cells(spells: pd.DataFrame, model: Coefficients) -> tuple[list[Ints], list[Floats]]:
    """Person-months and defaults by period, state, application band and the model's predictor."""
    month, age = month_number(spells["month"]), spells["age"].to_numpy(np.int64)
    band = spells["application_band"].to_numpy(np.int64)
    state = state_of(spells["arrears"].to_numpy(), spells["behaviour_band"].to_numpy())
    loans, fixed = spells["loans"].to_numpy(float), model.at_origination(month - age, band)
    maturity = model.effect("m", np.arange(age.max() + FOLLOW_UP + 1))
    month, calendar = month - month.min(), np.arange(month.min(), month.max() + FOLLOW_UP + 1)
    exogenous = model.effect("e", calendar)
    fitted = np.isin(calendar, model.effects["e"][0])

    parts = []
    for since, rows, event in person_periods(
        spells["months"].to_numpy(), spells["defaulted"].to_numpy(np.int64)
    ):
        later = month[rows] + since
        eta = fixed[rows] + maturity[age[rows] + since] + exogenous[later]
        step = np.rint((np.clip(eta, -20, 5) + 20) / OFFSET_STEP).astype(np.int64)
        counted = loans[rows] * fitted[later]
        codes, sums = collapse([state[rows], band[rows] + 1, step], counted, counted * event)
        period = np.full(len(sums[0]), np.searchsorted(PERIODS, since, side="right") - 1)
        parts.append([period, *codes, *sums])
    *keys, at_risk, events = (np.concatenate(column) for column in zip(*parts, strict=True))
    return collapse(keys, at_risk, events)


def _factors(period: Ints, state: Ints, band: Ints) -> list[Ints]:
    """By period: the arrears, and each score's band for loans with and without arrears."""
    arrears, behaviour = np.divmod(state, BANDS)
    by = (arrears, behaviour + (arrears > 0) * BANDS, band + (arrears > 0) * BANDS)
    return [np.asarray(code * len(PERIODS) + period, np.int64) for code in by]


def fit_survival(spells: pd.DataFrame, model: Coefficients, spacing: int) -> pd.DataFrame:
    """The shift for each state, application band and period since observation.

    `spells` has `month`, `age`, `application_band`, `behaviour_band` and `arrears` when observed,
    the `months` followed, whether the spell `defaulted` in the last, and a count of `loans`.
    Observations are `spacing` months apart.
    """
    (period, state, band, step), (at_risk, events) = _cells(spells, model)
    # A default is seen from every observation in a period, and must count as evidence only once.
    repeats = np.maximum(np.diff(PERIODS, append=FOLLOW_UP + 1) / spacing, 1)[period]
    sizes = [n * len(PERIODS) for n in (TOP_ARREARS + 1, 2 * BANDS, 2 * BANDS)]
    # Normal priors, in probit units, draw thin states to the forecast model. Arrears may matter
    # enormously at first; the application band only corrects what the state already says.
    first_months = np.tile(PERIODS <= 3, TOP_ARREARS + 1)
    spread = np.concatenate(
        [np.where(first_months, 3, 0.5), np.full(sizes[1], 0.25), np.full(sizes[2], 0.1)]
    )
    spread *= 1 if model.link.name == "probit" else 2.5
    regression = Regression(
        _factors(period, state, band),
        sizes,
        at_risk / repeats,
        events / repeats,
        model.link,
        basis=np.eye(1 + sum(sizes))[:, 1:],
        offset=step * OFFSET_STEP - 20,
    )
    beta = regression.fit(np.zeros(1 + sum(sizes)), np.append(0, spread**-2.0), tolerance=1e-4)

    shape = (STATES, BANDS, len(PERIODS))
    states, bands, periods = np.indices(shape).reshape(3, -1)
    # Arrears deeper than any seen take the shift of the deepest seen.
    deepest = state[at_risk > 0].max(initial=0) // BANDS
    nearest = np.minimum(states // BANDS, deepest) * BANDS + states % BANDS
    codes = _factors(periods, nearest, bands)
    cell = np.ravel_multi_index((state, band, period), shape)
    return pd.DataFrame(
        {
            "arrears": states // BANDS,
            "behaviour_band": states % BANDS - 1,
            "application_band": bands - 1,
            "months_from": PERIODS[periods],
            "at_risk": np.bincount(cell, at_risk, len(states)).astype(np.int64),
            "events": np.bincount(cell, events, len(states)).astype(np.int64),
            "shift": sum(beta[b][code] for b, code in zip(regression.blocks, codes, strict=True)),
        }
    )


def loan_paths(
    loans: pd.DataFrame, model: Coefficients, survival: pd.DataFrame | None, now: int, horizon: int
) -> Paths:
    """`loans` has `age`, `application_band`, `behaviour_band` and `arrears` in month `now`."""
    state = state_of(loans["arrears"].to_numpy(), loans["behaviour_band"].to_numpy())
    keys = (loans["age"].to_numpy(np.int64), loans["application_band"].to_numpy() + 1, state)
    shape = (int(keys[0].max(initial=0)) + 1, BANDS, STATES)
    unique, index = np.unique(np.ravel_multi_index(keys, shape), return_inverse=True)
    age, band, state = np.unravel_index(unique, shape)
    ahead = np.arange(1, horizon + 1)
    neutral = model.at_origination(now - age, band - 1)[:, None]
    neutral = neutral + model.effect("m", age[:, None] + ahead)
    behaviour = np.zeros_like(neutral)
    if survival is not None:
        shift = survival["shift"].to_numpy().reshape(STATES, BANDS, len(PERIODS))
        period = np.searchsorted(PERIODS, ahead, side="right") - 1
        behaviour = shift[state, band][:, period] * (ahead <= FOLLOW_UP)
    return Paths(model.link, index, age, neutral, behaviour)
