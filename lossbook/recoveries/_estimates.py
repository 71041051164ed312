"""A fitted model's estimates, and their uncertainty."""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import ndtr

if TYPE_CHECKING:
    from lossbook.recoveries._model import CollectionsModel


def estimates(model: "CollectionsModel") -> pd.DataFrame:
    names = [term.name for term in model._drivers] + ["agency"] * model.compares_collectors
    scales = [term.scale for term in model._drivers] + [1.0] * model.compares_collectors
    debtor = list(zip(names, scales, strict=True))
    both = debtor + [(term.name, term.scale) for term in model._series]
    payer, amounts, terms = model._payer, model._payer.amounts, model._terms
    with_intercept = [("intercept", 1.0), *debtor, *[("log first wait", 1.0)] * payer.by_wait]
    rows: list[tuple[str, str, float | None, float | None]] = []
    for part, labels, estimates, covariance in (
        ("starting", both, model._start.effects, model._start.covariance),
        ("stopping", both, model._stop.effects, model._stop.covariance),
        ("log payment", with_intercept, amounts.coefficients, amounts.covariance),
        ("lump sum", with_intercept, payer.lump_sum, payer.lump_covariance),
    ):
        errors = np.sqrt(np.diag(covariance))[len(covariance) - len(labels) :]
        for (name, scale), estimate, error in zip(labels, estimates, errors, strict=True):
            rows.append((part, name, estimate / scale, error / scale))
    plain: dict[str, dict[str, float | None]] = {
        f"{name} curve": {
            f"{curve.shape} level": curve.level,
            f"{curve.shape} slope": curve.slope,
            "flat from": curve.flat_from,
            "flat": curve.flat,
        }
        for name, curve in model.curves.items()
    }
    plain["log payment"] = {
        "debtor volatility": amounts.debtor_variance**0.5,
        "monthly volatility": amounts.monthly_variance**0.5,
    }
    plain["centres"] = {t.name: t.centre for t in model._drivers + model._series if t.centre}
    plain["past terms"] = {
        "in-house monthly cost": terms.monthly_cost[0],
        "in-house commission": terms.commission[0],
        "agency monthly cost": terms.monthly_cost[1] if model.uses_agency else None,
        "agency commission": terms.commission[1] if model.uses_agency else None,
        "sale price": terms.sale_price,
        "reversed share": terms.reversed_share,
    }
    rows += [(part, *item, None) for part, found in plain.items() for item in found.items()]
    table = pd.DataFrame(rows, columns=["model", "term", "estimate", "standard_error"])
    table = table.astype({"estimate": float, "standard_error": float}).dropna(subset="estimate")
    return table.assign(p_value=2 * ndtr(-np.abs(table["estimate"] / table["standard_error"])))


def nudged(model: "CollectionsModel", step: float) -> Iterator["CollectionsModel"]:
    """Copies, each moved by `step` standard errors in one of a set of independent directions.

    The squares of the changes that they make to a forecast add up to step² times its variance.
    """

    def moves(covariance: np.ndarray) -> np.ndarray:
        variances, directions = np.linalg.eigh(covariance)
        return step * (directions * np.sqrt(np.maximum(variances, 0))).T

    def having(name: str, value: object) -> "CollectionsModel":
        other = copy(model)
        setattr(other, name, value)
        return other

    for name, hazard in (("_start", model._start), ("_stop", model._stop)):
        for move in moves(hazard.covariance):
            yield having(name, replace(hazard, theta=hazard.theta + move))
    payer, amounts = model._payer, model._payer.amounts
    for move in moves(amounts.covariance):
        moved = replace(amounts, coefficients=amounts.coefficients + move)
        yield having("_payer", replace(payer, amounts=moved))
    for move in moves(payer.lump_covariance):
        yield having("_payer", replace(payer, lump_sum=payer.lump_sum + move))
