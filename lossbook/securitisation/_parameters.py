"""Each subgroup's rates and correlations, from its monthly history."""

from itertools import combinations

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lossbook.core.correlation import repaired
from lossbook.core.model import Findings
from lossbook.securitisation import _correlation as correlation
from lossbook.securitisation import _seasoning
from lossbook.securitisation._given import listed
from lossbook.securitisation._seasoning import annual
from lossbook.transitions._matrix import WHOLE_BOOK, with_whole_book
from lossbook.transitions._settings import TransitionSettings
from lossbook.transitions._vintage import ESTIMATORS, estimate_pd, month_numbers

Series = tuple[NDArray, NDArray, NDArray]
# A subgroup with fewer defaults than this is made up to it at the whole book's rate.
CREDIBLE_DEFAULTS = 10
# Below this share of systematic variance a correlation with another subgroup is mostly noise.
_MIN_RELIABILITY = 0.25
_FEW_DEFAULTS = 100


def findings(
    counts: pd.DataFrame, stock: pd.DataFrame | None, settings: TransitionSettings
) -> Findings:
    """The `subgroup_` tables, and a note on each estimate that had too little history."""
    seasoning = _seasoning.fit(counts)
    history = with_whole_book(_seasoning.standardised(counts, seasoning), ["month"])
    parameters = with_stock(estimate(history, settings), stock, settings)
    pairs, repair = between_subgroups(history, parameters, settings)
    plural = {"default": "defaults", "vt": "vts", "settled": "settlements"}
    found = Findings(
        {
            "subgroup_history": history.rename(columns=plural),
            "subgroup_seasoning": seasoning,
            "subgroup_parameters": parameters,
            "subgroup_correlations": pairs,
        }
    )
    found.check(
        "correlations_are_consistent",
        repair <= 0.2,
        f"Making the correlations between subgroups a valid matrix moved one by {repair:.2f}.",
    )
    _note_fallbacks(found, settings)
    return found


def _series(rows: pd.DataFrame, events: str, loans: str) -> Series:
    rows = rows[rows[loans] > 0]
    hits = rows[events].to_numpy(float)
    return month_numbers(rows["month"]), hits, np.maximum(rows[loans].to_numpy(float), hits)


def _enough(series: Series, settings: TransitionSettings) -> bool:
    months, events, loans = series
    return bool(
        len(months) >= settings.correlation_months
        and settings.correlation_events <= events.sum() < loans.sum()
    )


def _rates(own: pd.DataFrame, book: pd.DataFrame, settings: TransitionSettings) -> dict[str, float]:
    def estimates(rows: pd.DataFrame, event: str) -> dict[str, float]:
        return estimate_pd(*_series(rows, event, f"{event}_at_risk"), settings.half_life_months)

    def filled(event: str) -> float:
        """No event of this kind may be the truth, so a subgroup large enough to show it stands."""
        rate, usual = estimates(own, event)["mean"], estimates(book, event)["mean"]
        weight = min(own[f"{event}_at_risk"].sum() * usual / CREDIBLE_DEFAULTS, 1)
        return float(annual(usual + weight * (rate - usual) if weight > 0 else usual))

    mine, all_loans = estimates(own, "default"), estimates(book, "default")
    expected = own["default_at_risk"].sum() * all_loans["mean"]
    trust = expected / (expected + max(CREDIBLE_DEFAULTS - own["default"].sum(), 0))
    blended = {
        name: float(annual(trust * mine[name] + (1 - trust) * all_loans[name]))
        for name in ESTIMATORS
    }
    return {
        "own_weight": trust,
        **{f"annual_default_rate_{name}": rate for name, rate in blended.items()},
        "annual_default_rate": blended[settings.estimator],
        "annual_vt_rate": filled("vt"),
        "annual_settlement_rate": filled("settled"),
    }


def estimate(history: pd.DataFrame, settings: TransitionSettings) -> pd.DataFrame:
    """A row of parameters for each subgroup of `history`, which includes the whole book's rows."""
    book = history[history["subgroup"] == WHOLE_BOOK]
    defaults, vts = _series(book, "default", "default_at_risk"), _series(book, "vt", "vt_at_risk")
    known = _enough(defaults, settings)
    phi = correlation.persistence(*defaults) if known else np.nan
    book_fit = correlation.within(*defaults, phi) if known else (np.nan,) * 3
    vt_phi = correlation.persistence(*vts) if _enough(vts, settings) else 0.0
    vt_rho = correlation.within(*vts, vt_phi)[0] if _enough(vts, settings) else 0.0
    rows = []
    for subgroup, own in history.groupby("subgroup", sort=False):
        series = _series(own, "default", "default_at_risk")
        source = "own" if _enough(series, settings) else "book" if known else "fallback"
        refit = source == "own" and subgroup != WHOLE_BOOK
        rho, lower, upper = correlation.within(*series, phi) if refit else book_fit
        rows.append(
            {
                "subgroup": subgroup,
                "months": len(series[0]),
                "loan_months": own["at_risk"].sum(),
                "defaults": own["default"].sum(),
                **_rates(own, book, settings),
                "monthly_correlation": rho,
                "monthly_correlation_lower": lower,
                "monthly_correlation_upper": upper,
                "persistence": phi,
                "lifetime_correlation": np.nan if known else settings.fallback_correlation,
                "correlation_source": source,
                "vt_monthly_correlation": vt_rho,
                "vt_persistence": vt_phi,
            }
        )
    return pd.DataFrame(rows)


def with_stock(
    parameters: pd.DataFrame, shares: pd.DataFrame | None, settings: TransitionSettings
) -> pd.DataFrame:
    """Add the article's parameters: the PD from Q, and the correlation that Q's spread implies."""
    found = parameters.assign(stock_pd=np.nan, stock_correlation=np.nan).set_index("subgroup")
    if shares is None:
        return found.reset_index()
    book_pd, book_rho = np.nan, settings.fallback_correlation
    for subgroup in found.index:  # The whole book comes first.
        series = _series(shares[shares["subgroup"] == subgroup], "delinquent", "live")
        share = estimate_pd(*series, settings.half_life_months)[settings.estimator]
        rho = book_rho
        if found.loc[subgroup, "correlation_source"] == "own" and _enough(series, settings):
            rho = correlation.within(*series, correlation.persistence(*series))[0]
        if subgroup == WHOLE_BOOK:
            book_pd, book_rho = share, rho
        found.loc[subgroup, "stock_pd"] = book_pd if np.isnan(share) else share
        found.loc[subgroup, "stock_correlation"] = rho
    return found.reset_index()


def between_subgroups(
    history: pd.DataFrame, parameters: pd.DataFrame, settings: TransitionSettings
) -> tuple[pd.DataFrame, float]:
    """A row for each ordered pair of subgroups, and the most that repair moved an estimate."""
    if len(parameters) > 1:
        parameters = parameters[parameters["subgroup"] != WHOLE_BOOK]
    names = list(parameters["subgroup"])
    series = [
        _series(history[history["subgroup"] == n], "default", "default_at_risk") for n in names
    ]
    measured = np.array(
        [
            source == "own" and correlation.reliability(*own[1:]) >= _MIN_RELIABILITY
            for source, own in zip(parameters["correlation_source"], series, strict=True)
        ]
    )
    fits = np.full((3, len(names), len(names)), np.nan)
    for i, j in combinations(np.flatnonzero(measured), 2):
        months, first, second = np.intersect1d(series[i][0], series[j][0], return_indices=True)
        if len(months) >= settings.correlation_months:
            events, loans = (np.array([series[i][k][first], series[j][k][second]]) for k in (1, 2))
            fit = correlation.between(months, events, loans, parameters["persistence"].iloc[0])
            fits[:, i, j] = fits[:, j, i] = fit or np.nan
    raw = np.nan_to_num(fits[0], nan=1.0)[np.ix_(measured, measured)]
    valid = repaired(raw)
    matrix = correlation.extended(valid, measured, parameters["defaults"].to_numpy(float)[measured])
    source = np.where(np.isnan(fits[0]), "fallback", "own").astype(object)
    np.fill_diagonal(source, "same")
    table = pd.DataFrame(
        {
            "subgroup": np.repeat(names, len(names)),
            "other": np.tile(names, len(names)),
            "correlation": matrix.ravel(),
            "estimate": fits[0].ravel(),
            "lower": fits[1].ravel(),
            "upper": fits[2].ravel(),
            "source": source.ravel(),
        }
    )
    return table, float(np.abs(valid - raw).max(initial=0))


def _note_fallbacks(found: Findings, settings: TransitionSettings) -> None:
    parameters, pairs = found.tables["subgroup_parameters"], found.tables["subgroup_correlations"]
    book = parameters.iloc[0]
    needs = f"{settings.correlation_months} months and {settings.correlation_events} defaults"
    if book["defaults"] < _FEW_DEFAULTS:
        found.note(
            "warning",
            f"The subgroup rates rest on {book['defaults']} defaults, so they are uncertain by "
            f"about {2 / np.sqrt(book['defaults']):.0%} of their size. Tranche losses leave that "
            "out.",
        )
    if book["correlation_source"] == "fallback":
        found.note(
            "fallback",
            f"A correlation needs {needs}, and the book has {book['months']} and "
            f"{book['defaults']:,}. The subgroup model takes a lifetime asset correlation of "
            f"{settings.fallback_correlation:.1%} ([transitions] fallback_correlation), with all "
            "subgroups on one factor.",
        )
    else:
        if len(short := parameters.query("correlation_source == 'book'")["subgroup"]):
            found.note(
                "fallback",
                f"Subgroups without {needs} take the whole book's correlation: {listed(short)}.",
            )
        if unknown := int((pairs["source"] == "fallback").sum()) // 2:
            found.note(
                "fallback",
                f"For {unknown:,} of {(pairs['source'] != 'same').sum() // 2:,} pairs of "
                "subgroups, history is too short or noisy to show a correlation. They move with "
                "the rest of the book, with no credit for diversification.",
            )
    if len(thin := parameters[parameters["own_weight"] < 1]["subgroup"].drop(0, errors="ignore")):
        found.note(
            "fallback",
            f"Subgroups with few defaults borrow from the whole book's rate: {listed(thin)}.",
        )
