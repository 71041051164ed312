"""How far a macro scenario moves default rates: the history's evidence, under a prior.

A series with an expected sign always acts with that sign, at a strength that moves smoothly from
the prior's to the history's own. Its lags and forms are averaged by how well each fits.
"""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from lossbook.emv._cycle import Exogenous, fit_cycle
from lossbook.emv._links import Floats
from lossbook.emv._macro import MacroModel, Term, expected_sign
from lossbook.emv._scenarios import Scenario
from lossbook.emv._settings import EmvSettings
from lossbook.errors import Skipped

# The first pattern that matches a name gives the series' share in a recession's doubling of
# default rates, and the fraction by which it moves in one if it is an index.
_KINDS = (
    (r"unemp|unrate|jobless|claimant|insolvenc", 1.0, 1.0),
    (r"gdp|income|earning|wage|employment", 0.7, 0.05),
    (r"inflation|cpi|rpi|rate|interest|fed_?funds|sonia", 0.1, 0.05),
    (r"", 0.3, 0.15),
)
# The prior of a strength is log-normal: these multiples of its median, with these weights.
_MULTIPLES = np.geomspace(0.03, 30, 200)
_PRIOR = -((np.log(_MULTIPLES) / 0.8) ** 2) / 2
_USUAL_FORM = 0.9
# However calm a history, it is read as if a slow cycle of this size could hide in it.
_LEAST_CYCLE, _ITS_PERSISTENCE = 0.1, 0.96
_ROUNDS, _SWEEPS = 2, 10


def _in_a_recession(name: str, values: pd.Series) -> tuple[float, float, str]:
    """A series' share of the rise in defaults, its move, and the form in which it usually acts."""
    share, fraction = next(kind[1:] for kind in _KINDS if re.search(kind[0], name.lower()))
    if fraction == 1:
        return share, float(values.abs().mean()) or 1.0, "level"
    if values.min() > 20:  # An index drifts, so it is its change that matters.
        return share, fraction * values.iloc[-1], "change"
    return share, 0.04 if values.abs().max() < 0.3 else 4.0, "level"


def filled(macro: pd.DataFrame, scenarios: Sequence[Scenario], months: range) -> pd.DataFrame:
    """The scenarios' series over these months. One with no history has stood where they start."""
    start = sum(each.weight * each.series.bfill().iloc[0] for each in scenarios)
    history = macro.reindex(index=months, columns=scenarios[0].series.columns)
    return history.interpolate(limit_direction="both").fillna(start)


def sensitivities(
    seen: Exogenous,
    macro: pd.DataFrame,
    own: MacroModel | None,
    settings: EmvSettings,
    scale: float,
) -> tuple[MacroModel, pd.DataFrame]:
    """The model that scenarios act through, and a row for each series with an expected sign.

    `macro` has no gaps. `own` is the data's own model, whose terms with no expected sign are kept.
    `scale` takes an effect to the logarithm of the rate.
    """
    signs = {name: expected_sign(name, settings.macro_signs) for name in macro}
    given = [Term(term.series, term.transform, term.lag) for term in settings.macro_terms]
    every = [Term(s, t, k) for s in macro for t in ("level", "change") for k in settings.macro_lags]
    terms = [term for term in given or every if signs.get(term.series)]
    pairs = zip(own.terms, own.coefficients, strict=True) if own else ()
    free = {term: value for term, value in pairs if not signs[term.series]}
    if not terms:
        raise Skipped("No series of the macro scenarios has an expected sign.")
    design = np.column_stack([term.values(macro, seen.months) for term in (*terms, *free)])
    means, design = design.mean(axis=0), design - design.mean(axis=0)
    coefficients, variances = np.r_[np.zeros(len(terms)), [*free.values()]], np.zeros(len(means))
    # Terms that were named all act. Otherwise a series acts through one of its candidates.
    groups = pd.Series(range(len(terms))).groupby([str(t if given else t.series) for t in terms])
    recession = {name: _in_a_recession(name, macro[name]) for name in {t.series for t in terms}}
    total = max(sum(recession[terms[group[0]].series][0] for group in groups.indices.values()), 1)
    rows, ones = {}, np.ones(len(design))
    for _ in range(_ROUNDS):
        cycle = fit_cycle(Exogenous(seen.months, seen.effect - design @ coefficients, seen.noise))
        slow = (_LEAST_CYCLE / scale) ** 2 * _ITS_PERSISTENCE**seen.lags
        weight = np.linalg.inv(
            seen.noise + slow + cycle.sigma**2 * cycle.autocorrelation(seen.lags)
        )
        weight -= np.outer(weight @ ones, weight @ ones) / (ones @ weight @ ones)  # any intercept
        for key, group in [*groups.indices.items()] * _SWEEPS:
            name = terms[group[0]].series
            share, move, form = recession[name]
            median = signs[name] * np.log(2) * share / total / move / scale
            coefficients[group] = 0
            usual = np.array([terms[i].transform == form for i in group])
            chances = _posterior(
                design[:, group], seen.effect - design @ coefficients, weight, median, usual
            )
            coefficients[group] = median * chances @ _MULTIPLES
            variances[group] = median**2 * chances @ _MULTIPLES**2 - coefficients[group] ** 2
            doubts = (chances.sum(axis=0), special.softmax(_PRIOR))
            left = np.divide(*(np.cov(np.log(_MULTIPLES), aweights=w, ddof=0) for w in doubts))
            rows[key] = vars(terms[group[chances.sum(axis=1).argmax()]]) | {
                "move": signs[name] * move,
                "prior_effect": 2 ** (share / total),
                "effect": np.exp(abs(coefficients[group].sum()) * move * scale),
                "prior_weight": min(float(left), 1.0),
            }
    rest = Exogenous(seen.months, seen.effect - design @ coefficients, seen.noise)
    cycle, whole = fit_cycle(rest), seen.sigma()
    r_squared = max(0.0, 1 - (cycle.sigma / whole) ** 2) if whole else 0.0
    weights = np.linalg.solve(seen.noise + cycle.sigma**2 * np.diag(ones), ones)
    fitted = design, means, coefficients, np.diag(variances), weights @ rest.effect / weights.sum()
    model = MacroModel([*terms, *free], seen, *fitted, cycle, r_squared)
    return model, pd.DataFrame(rows.values()).assign(r_squared=r_squared)


def _posterior(
    design: Floats, effect: Floats, weight: np.ndarray, median: float, usual: np.ndarray
) -> Floats:
    """The chance of each candidate (a column of `design`) acting at each multiple of `median`."""
    strengths, weighted = median * _MULTIPLES, design.T @ weight
    fit = np.outer(weighted @ effect, strengths)
    fit -= np.outer((weighted * design.T).sum(axis=1), strengths**2 / 2)
    return special.softmax(
        fit + _PRIOR + np.log(np.where(usual, _USUAL_FORM, 1 - _USUAL_FORM))[:, None]
    )
