"""A simulation as the tables and summary that `run` and `simulate` both publish."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lossbook.core.model import Findings
from lossbook.simulation._dependence import Dependence
from lossbook.simulation._result import LEVELS, LOSSES, Simulation, losses_of, year_ends
from lossbook.simulation._statistics import Estimate
from lossbook.simulation._subsample import Subsamples

CONTRIBUTION_LEVEL = 0.99
BAND_LEVELS = (0.0005, 0.005, 0.01, 0.025, 0.05, 0.25, 0.5, 0.75, 0.95, 0.975, 0.99, 0.995, 0.9995)
EVENTS = {"credit_loss": "defaults", "vt_loss": "vts", "hand_back_loss": "hand_backs"}
_BINS = 60
# Standard errors by which the simulated mean may miss the exact one.
_TOLERANCE = 5


def build_tables(
    result: Simulation | Subsamples, dependence: Dependence, levels: Sequence[float] = LEVELS
) -> dict[str, pd.DataFrame]:
    """The tables `summary`, `losses`, `by_month`, `by_year`, `risk` and `histogram`."""
    pool, by_month = result.pool, result.expected.by_month
    if isinstance(result, Simulation):
        risk = result.risk(levels, range(1, pool.horizon + 1), losses_of(pool))
        means = {measure: result.mean(measure) for measure in losses_of(pool)}
        outcomes = {measure: result.outcomes(measure) for measure in means}
    else:
        risk, means, outcomes = result.risk, result._means, result._outcomes
    about = {
        "loans": len(pool),
        "balance": round(float(pool.balance.sum()), 2),
        "scenarios": result.scenarios,
        "horizon": pool.horizon,
        "closing_balance": by_month["balance"].iloc[-1],
        "cpr": float(pool.exposure.cpr),
        "correlation": np.nan if dependence.cycle else float(dependence.correlation),
        "dependence": describe(dependence, len(pool._factors)),
    }
    return {
        "summary": pd.DataFrame([about]),
        "losses": _losses(by_month, means),
        "by_month": by_month,
        "by_year": _by_year(by_month, risk),
        "risk": risk,
        "histogram": pd.concat([_histogram(*each) for each in outcomes.items()], ignore_index=True),
    }


def describe(dependence: Dependence, factors: int) -> str:
    """The copula, in words."""
    if dependence.cycle:
        return (
            "Default and VT rates follow monthly paths around the forecast. Each scenario draws "
            "the size and persistence of the credit cycle, the forecast's level and mean severity."
        )
    freedom = dependence.degrees_of_freedom
    text = (
        f"a Student-t copula ({freedom:g} degrees of freedom)" if freedom else "a Gaussian copula"
    )
    if dependence.loan_matrix is not None:
        text += " with a loan-by-loan correlation matrix"
    else:
        text += " with one factor" if factors == 1 else f" with {factors} factors"
        text += f" and an asset correlation of {dependence.correlation * 100:.3g}%"
        if own := dependence.factor_correlations:
            text += f" ({', '.join(f'{name} {value * 100:.3g}%' for name, value in own.items())})"
    text = f"Defaults follow {text}. "
    if dependence.persistence is not None:
        text += (
            "The correlation acts on each month's hazard, through a factor whose monthly "
            f"autocorrelation is {dependence.persistence:g}. "
        )
    if dependence.vt_correlation:
        text += (
            f"VTs have an asset correlation of {dependence.vt_correlation * 100:.3g}%, and their "
            f"factor a correlation of {dependence.vt_default_correlation:g} with that of defaults."
        )
    else:
        text += "VTs are independent."
    if dependence.lgd_volatility:
        text += (
            f" LGD has a standard deviation of {dependence.lgd_volatility * 100:.3g} points, with "
            f"{dependence.lgd_correlation:.0%} of its variance from the default factor."
        )
    return text


def _losses(by_month: pd.DataFrame, means: Mapping[str, Estimate]) -> pd.DataFrame:
    kinds = list(means)[:-1]
    losses, events = by_month[kinds].sum(), by_month[[EVENTS[kind] for kind in kinds]].sum()
    return pd.DataFrame(
        {
            "measure": list(means),
            "expected_loss": [*losses, sum(losses)],
            "expected_events": [*events, sum(events)],
            "simulated_mean": [mean.value for mean in means.values()],
            "standard_error": [mean.standard_error for mean in means.values()],
        }
    )


def _by_year(by_month: pd.DataFrame, risk: pd.DataFrame) -> pd.DataFrame:
    """The paper's Figure 4, in money."""
    years = by_month.groupby((by_month["month"] + 11) // 12)
    flows = ["defaults", "vts", "credit_loss", "vt_loss", "default_exposure", "vt_exposure"]
    table = years[[*flows, *by_month.filter(like="hand_back"), "principal_repaid"]].sum()
    table["balance"] = years["balance"].last()
    tail = risk[risk["level"] == 0.999].pivot(index="month", columns="measure", values="quantile")
    measures = risk["measure"].unique()
    for measure in measures[:-1]:
        table[f"cumulative_{measure}"] = table[measure].cumsum()
    for measure in measures:
        table[f"{measure}_999"] = tail.loc[year_ends(len(by_month)), measure].to_numpy()
    return table.rename_axis("year").reset_index()


def _histogram(measure: str, values: np.ndarray) -> pd.DataFrame:
    """Bins between the 0.01% and 99.97% quantiles. The end bins also hold what lies beyond."""
    low, high = np.quantile(values, [0.0001, 0.9997])
    counts, edges = np.histogram(values.clip(low, high), _BINS if high - low > 0.01 else 1)
    return pd.DataFrame(
        {"measure": measure, "low": edges[:-1], "high": edges[1:], "share": counts / len(values)}
    )


def bands(result: Simulation) -> pd.DataFrame:
    """Quantiles of each cumulative measure at each month, for backtests."""
    ranks = np.ceil(np.array(BAND_LEVELS) * result.scenarios - 1e-9).astype(int) - 1
    measures = [*LOSSES, "defaults", "vts", "default_exposure", "vt_exposure"]
    measures += list(result.expected.by_month.filter(like="hand_back"))
    values = [np.sort(result.paths(measure).T, axis=1)[:, ranks] for measure in measures]
    index = pd.MultiIndex.from_product(
        [measures, range(1, result.pool.horizon + 1), BAND_LEVELS],
        names=["measure", "month", "level"],
    )
    return pd.DataFrame({"quantile": np.ravel(values)}, index).reset_index()


def agreement(result: Simulation) -> tuple[bool, str, dict[str, float]]:
    """Whether the simulated means meet the exact expectation, in words, and each miss."""
    pool, exact = result.pool, result.expected.by_month.sum()
    # Events too rare to have been drawn leave no standard error, so allow for a few of them.
    loss = pool.balance.max() * max(1, np.abs(pool._lgvt).max(), pool._lgd.max())
    # A cycle's levels are solved on a few groups of scenarios, to about this precision.
    misses, precision = {}, 1e-6 if getattr(result._draws, "nodes", None) is None else 1e-3
    kinds = losses_of(pool)[:-1]
    for measure, one in (dict.fromkeys(kinds, loss) | {EVENTS[kind]: 1 for kind in kinds}).items():
        value, error = result.mean(measure)
        error = max(error, 2 * one / result.scenarios, precision * abs(exact[measure]), 1e-12)
        misses[measure] = (value - exact[measure]) / error
    worst = max(misses, key=lambda measure: abs(misses[measure]))
    passed = bool(abs(misses[worst]) <= _TOLERANCE)
    text = (
        f"The simulated means lie within {abs(misses[worst]):.1f} standard errors of the exact "
        "expected losses and counts."
        if passed
        else f"The simulated mean of {worst} is {result.mean(worst).value:,.2f} and its exact "
        f"expectation {exact[worst]:,.2f}: {abs(misses[worst]):.1f} standard errors apart. Do not "
        "rely on the quantiles. Run more scenarios, and report a fault if the gap stays."
    )
    return passed, text, misses


def cautions(tables: Mapping[str, pd.DataFrame]) -> list[str]:
    """What a reader of these figures should know."""
    about, level = tables["summary"].iloc[0], tables["risk"]["level"].max()
    found = []
    if about["closing_balance"] > 0.001 * about["balance"]:
        found.append(
            f"The simulation ends after {about['horizon']} months, when "
            f"{about['closing_balance'] / about['balance']:.1%} of the balance is still owed. "
            "Later losses are left out: lengthen the horizon to include them."
        )
    if about["scenarios"] * (1 - level) < 4.99:
        found.append(
            f"{about['scenarios']:,} scenarios are too few for a firm {level * 100:g}% quantile or "
            f"its standard error. Use at least {5 / (1 - level):,.0f}."
        )
    return found


def summarise(tables: Mapping[str, pd.DataFrame]) -> dict[str, tuple[Any, str]]:
    """The dotted keys of summary.json, each with its value and its `table.column`."""
    about, risk = tables["summary"].to_dict("records")[0], tables["risk"]
    keys = {key: (about[key], f"summary.{key}") for key in ("loans", "balance", "scenarios")}
    for row in tables["losses"].to_dict("records"):
        name = row["measure"].removesuffix("_loss")
        for column in ("expected_loss", "expected_events", "simulated_mean", "standard_error"):
            keys[f"{name}.{column}"] = (row[column], f"losses.{column}")
        final = risk[(risk["measure"] == row["measure"]) & (risk["month"] == about["horizon"])]
        for column in ("quantile", "quantile_error", "shortfall", "shortfall_error"):
            values = dict(zip(map(str, final["level"]), final[column].tolist(), strict=True))
            keys[f"{name}.{column}s"] = (values, f"risk.{column}")
    years = tables["by_year"].filter(["year", *EVENTS.values(), *EVENTS])
    keys["by_year"] = (years.to_dict("records"), "by_year")
    keys["horizon"] = (about["horizon"], "summary.horizon")
    return keys


def without_losses(
    found: Findings, figures: Mapping[str, tuple[Any, str]], reason: str
) -> dict[str, tuple[Any, str]]:
    """Blanks every loss in the tables of a pool that has no severities. Gives the figures left."""
    for name in ("risk", "histogram", "segments", "scenarios"):
        del found.tables[f"simulation_{name}"]
        found.omitted[f"simulation_{name}"] = reason
    for name in ("losses", "by_month", "by_year", "loans"):
        table = found.tables[f"simulation_{name}"]
        losses = table.filter(regex="_loss|^simulated_mean$|^standard_error$")
        found.tables[f"simulation_{name}"] = table.assign(**losses * np.nan)
    found.tables["simulation_bands"] = found.tables["simulation_bands"].query(
        "not measure.str.endswith('_loss')"
    )
    found.note("warning", reason)
    kept = {key: figure for key, figure in figures.items() if "." not in key}
    years = found.tables["simulation_by_year"][list(figures["by_year"][0][0])]
    kept["by_year"] = (years.to_dict("records"), "by_year")
    for name in found.tables["simulation_losses"]["measure"].str.removesuffix("_loss"):
        events = figures[f"{name}.expected_events"][0]
        kept[name] = (
            {"expected_events": events, "expected_loss": None, "skipped": reason},
            "losses",
        )
    return kept
