"""A deal's tables, from each model's simulated losses."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lossbook.securitisation import _tranches as tranches
from lossbook.securitisation._copula import herfindahl, simulate_subgroups
from lossbook.securitisation._settings import SecuritisationSettings, Tranche
from lossbook.simulation._statistics import Distribution

# Losses as shares of the pool's balance, by (model, "credit" or "total").
Losses = Mapping[tuple[str, str], Distribution]
# A model's name, PD, correlation and credit losses.
Bridged = tuple[str, float, float, Distribution]

EXAMPLE_TRANCHES = (
    Tranche(name="Junior", attachment=0.0, detachment=0.03, sold=False),
    Tranche(name="Mezzanine", attachment=0.03, detachment=0.08),
    Tranche(name="Senior", attachment=0.08, detachment=1.0),
)
_BINS = 80


def simulate(
    laws: pd.DataFrame, law: str, between: NDArray | float, settings: SecuritisationSettings
) -> NDArray:
    """Losses (scenario, subgroup) under the subgroups' `default`, `vt` or `stock` laws."""
    weight = laws[f"{law}_weight"].to_numpy()
    # VTs can gain, and have draws of their own.
    return np.sign(weight) * simulate_subgroups(
        laws[f"{law}_pd"],
        laws[f"{law}_correlation"],
        np.abs(weight),
        between,
        loans=laws[f"{law}_loans"] if settings.finite_pool else None,
        scenarios=settings.scenarios,
        seed=2 * settings.seed + (law == "vt"),
    )


def mean_of(laws: pd.DataFrame, law: str, name: str) -> float:
    """A parameter's mean over the subgroups: PD by loans, correlation by expected loss."""
    weights = laws["loans"] if name == "pd" else laws[f"{law}_weight"] * laws[f"{law}_pd"]
    return float(np.average(laws[f"{law}_{name}"], weights=weights if weights.any() else None))


def tables(
    losses: Losses, deal: Sequence[Tranche], settings: SecuritisationSettings
) -> dict[str, pd.DataFrame]:
    """The pool's `losses`, its `tranches`, the `enhancement` and the loss `distribution`."""
    level = settings.tail_level
    sold = [(tranche.attachment, tranche.detachment) for tranche in deal if tranche.sold]
    edges = np.linspace(
        min(0.0, *(each.values.min() for each in losses.values())),
        max(1e-6, *(each.quantile(0.9995).value for each in losses.values())),
        _BINS + 1,
    )
    rows: dict[str, list[dict]] = {
        name: [] for name in ("losses", "tranches", "enhancement", "distribution")
    }
    for (model, loss), law in losses.items():
        key = {"model": model, "loss": loss}
        rows["losses"].append(
            key
            | {"scenarios": len(law.values), "tail_level": level}
            | tranches.pool_figures(law, level)
            | tranches.risk_transfer(law, sold, level)
        )
        rows["tranches"] += [
            key
            | {"tranche": tranche.name, **tranche.model_dump(exclude={"name"})}
            | tranches.tranche_figures(law, tranche.attachment, tranche.detachment, level)
            for tranche in deal
        ]
        rows["enhancement"] += [
            key | {"target_probability": target} | tranches.enhancement(law, target)
            for target in sorted(set(settings.target_probabilities), reverse=True)
        ]
        shares = np.histogram(law.values, edges, weights=law.weight)[0]
        rows["distribution"] += [
            key | {"low": low, "high": high, "probability": share}
            for low, high, share in zip(edges, edges[1:], shares, strict=False)
        ]
    return {name: pd.DataFrame(each) for name, each in rows.items()}


def bridge(steps: Sequence[Bridged], level: float) -> pd.DataFrame:
    """Each model's PD, correlation and credit loss, with the tail as a multiple of the mean."""
    table = pd.DataFrame(
        {"model": model, "pd": chance, "correlation": correlation}
        | tranches.pool_figures(losses, level)
        for model, chance, correlation, losses in steps
    )
    mean = table["expected_loss"]
    return table.assign(tail_multiple=table["tail_loss"] / mean.where(mean > 0))


def profile(loans: pd.DataFrame) -> pd.DataFrame:
    """The pool's size, and the Herfindahl indices of its balance by subgroup and by loan."""
    by_subgroup = loans.groupby("subgroup")["balance"].sum()
    row = {
        "loans": len(loans),
        "balance": loans["balance"].sum(),
        "subgroups": len(by_subgroup),
        "herfindahl": herfindahl(by_subgroup),
        "loan_herfindahl": herfindahl(loans["balance"]),
    }
    return pd.DataFrame([row])
