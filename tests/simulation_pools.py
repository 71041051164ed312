"""Small pools, and a brute-force simulation that shares no code with the engine."""

import numpy as np
import pandas as pd
from scipy import special, stats

from lossbook.simulation import Exposure


def curve(name, default, vt=0.0, settled=0.0, months=72):
    """Constant monthly hazards, or arrays of them."""
    rates = {"cum_pd": default, "cum_vt": vt, "cum_settled": settled}
    cumulative = {k: 1 - np.cumprod(1 - np.broadcast_to(v, months)) for k, v in rates.items()}
    return pd.DataFrame({"curve": name, "month": np.arange(1, months + 1), **cumulative})


def loans(count=1, **columns):
    usual = {"balance": 1200.0, "apr": 0.0, "term_months": 12, "age_months": 0, "curve": "a"}
    usual |= {"lgd": 0.5, "lgvt": 0.25, "loan_id": [f"L{i}" for i in range(count)]}
    return pd.DataFrame(usual | columns, index=range(count))


def mixed(count, seed=0, scale=1.0):
    """Loans of every kind on curves with humps."""
    rng = np.random.default_rng(seed)
    term = rng.choice([12, 24, 48, 72], count)
    balance = rng.lognormal(9, 0.6, count).round(2)
    pool = loans(
        count,
        balance=balance,
        apr=rng.choice([0, 0.07, 0.3], count),
        term_months=term,
        age_months=rng.integers(0, term),
        balloon=balance * rng.choice([0, 0, 0.4], count),
        lgd=rng.uniform(0.2, 1.2, count),
        lgvt=rng.uniform(-0.1, 0.5, count),
        curve=rng.choice(list("abc"), count),
    )
    hump = scale * (1 + np.sin(np.arange(72) / 5))
    curves = [
        curve("a", 0.001 * hump, 0.004 * hump[::-1], 0.01),
        curve("b", 0.02 * hump, 0.01 * hump, 0.03),
        curve("c", 0.005 * hump, 0.0),
    ]
    return pool, pd.concat(curves, ignore_index=True)


def _balances(loan):
    left, rate = loan.term_months - loan.age_months, loan.apr / 12
    discount = (1 + rate) ** -np.arange(1.0, left + 1)
    instalment = (loan.balance - getattr(loan, "balloon", 0) * discount[-1]) / discount.sum()
    owed = [loan.balance]
    for _ in range(left - 1):
        owed.append(owed[-1] * (1 + rate) - instalment)
    return np.array(owed)


def _autoregressive(rng, matrix, dependence, scenarios, months):
    path, phi = (
        rng.multivariate_normal(0 * matrix[0], matrix, (months, scenarios)),
        dependence.persistence,
    )
    for month in range(1, months):
        path[month] = phi * path[month - 1] + np.sqrt(1 - phi**2) * path[month]
    return path


def reference(pool, curves, dependence, horizon=60, terms=None, scenarios=20_000, seed=1):
    """Cumulative paths of each measure, and the mean closing balance, by brute force."""
    rng, d, terms = np.random.default_rng(seed), dependence, terms or Exposure()
    names = list(d.factor_matrix.index) if d.factor_matrix is not None else ["all"]
    matrix = np.eye(1) if d.factor_matrix is None else d.factor_matrix.to_numpy()
    default_factor, other = rng.multivariate_normal(np.zeros(len(names)), matrix, (2, scenarios))
    link = d.vt_default_correlation
    vt_factor = link * default_factor + np.sqrt(1 - link**2) * other
    if d.loan_matrix is not None:
        joint = rng.multivariate_normal(np.zeros(len(pool)), d.loan_matrix.to_numpy(), scenarios)
    nu = d.degrees_of_freedom
    law = stats.t(nu) if nu else stats.norm()
    divisor = np.sqrt(rng.chisquare(nu, scenarios) / nu) if nu else 1
    if d.persistence is not None:
        default_paths, other = (_autoregressive(rng, matrix, d, scenarios, horizon) for _ in "dv")
        vt_paths = link * default_paths + np.sqrt(1 - link**2) * other
    measures = ("credit_loss", "vt_loss", "defaults", "vts", "default_exposure", "vt_exposure")
    paths = {name: np.zeros((scenarios, horizon)) for name in measures}
    closing = np.zeros(horizon)
    for i, loan in enumerate(pool.itertuples()):
        name = getattr(loan, "factor", "all")
        z, v = default_factor[:, names.index(name)], vt_factor[:, names.index(name)]
        rho, noise = d.factor_correlations.get(name, d.correlation), rng.normal(size=(3, scenarios))
        x = np.sqrt(rho) * z + np.sqrt(1 - rho) * noise[0] if d.loan_matrix is None else joint[:, i]
        y = np.sqrt(d.vt_correlation) * v + np.sqrt(1 - d.vt_correlation) * noise[1]
        draws = ((x / divisor, law), (y, stats.norm), (rng.random(scenarios), stats.uniform))
        months, times = min(loan.term_months - loan.age_months, horizon), []
        own = curves[curves["curve"] == loan.curve]
        for column, (draw, margin) in zip(("cum_pd", "cum_vt", "cum_settled"), draws, strict=True):
            f = np.append(0, own[column])[loan.age_months : loan.age_months + months + 1]
            times.append(1 + np.searchsorted(margin.ppf((f[1:] - f[0]) / (1 - f[0])), draw))
        if d.persistence is not None:
            z, v = (each[:months, :, names.index(name)] for each in (default_paths, vt_paths))
            for e, (factor, share) in enumerate(((z, rho), (v, d.vt_correlation))):
                f = np.append(0, own[("cum_pd", "cum_vt")[e]])[loan.age_months :][: months + 1]
                level = special.ndtri(np.diff(f) / (1 - f[:-1]))[:, None]
                hazard = special.ndtr((level - np.sqrt(share) * factor) / np.sqrt(1 - share))
                times[e] = 1 + (np.cumprod(1 - hazard, axis=0) > rng.random(scenarios)).sum(axis=0)
            z = z[np.minimum(times[0], months) - 1, np.arange(scenarios)]
        kind, month = np.argmin(times, axis=0), np.min(times, axis=0)
        owed = _balances(loan)
        owed *= (1 - terms.cpr) ** (np.arange(len(owed)) / 12)
        for t in range(1, min(len(owed), horizon + 1)):
            closing[t - 1] += owed[t] * (month > t).mean()
        shock = np.sqrt(1 - d.lgd_correlation) * noise[2] - np.sqrt(d.lgd_correlation) * z
        severities = (loan.lgd + d.lgd_volatility * shock, loan.lgvt)
        for e, event in enumerate(("default", "vt")):
            share, dirty, clean = (
                getattr(terms, f"{event}_{key}")
                for key in ("dirty_share", "dirty_lag", "clean_lag")
            )
            lag = np.where(rng.random(scenarios) < share, dirty, clean)
            exposure = np.interp(month - lag - 1, np.arange(len(owed)), owed)
            hit = np.flatnonzero((kind == e) & (month <= months))
            amounts = (exposure * severities[e], np.ones(scenarios), exposure)
            for measure, amount in zip(measures[e::2], amounts, strict=True):
                paths[measure][hit, month[hit] - 1] += amount[hit]
    paths["total_loss"] = paths["credit_loss"] + paths["vt_loss"]
    return {name: path.cumsum(axis=1) for name, path in paths.items()}, closing
