"""A pool's lifetime loss under the subgroup model and the loan-level engine, and its tranches."""

import datetime as dt
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lossbook.core.formats import money
from lossbook.core.model import Findings
from lossbook.securitisation import _given, _vectors, lifetime
from lossbook.securitisation import _tranches as tranches
from lossbook.securitisation._copula import herfindahl, simulate_subgroups
from lossbook.securitisation._settings import SecuritisationSettings, Tranche
from lossbook.securitisation._vasicek import asset_correlation
from lossbook.simulation import Dependence, Exposure, Pool, Simulation
from lossbook.simulation._statistics import Distribution

# The columns of a file of parameters that hold numbers.
PARAMETER_NUMBERS = _given.NUMBERS
EXAMPLE_TRANCHES = (
    Tranche(name="Junior", attachment=0.0, detachment=0.03, sold=False),
    Tranche(name="Mezzanine", attachment=0.03, detachment=0.08),
    Tranche(name="Senior", attachment=0.08, detachment=1.0),
)
_BINS = 80
_AGREEMENT = 0.25
_FEW_SCENARIOS = 10


@dataclass(frozen=True, eq=False)
class LoanLevel:
    """The engine's run over the pool's life, and the cash that has followed past events."""

    simulation: Simulation
    dependence: Dependence
    as_of: dt.date
    recoveries: pd.DataFrame
    """By `event` and `lag` in months, what was `recovered` and the `exposure` seen that long."""

    @cached_property
    def correlation(self) -> float:
        """With paths, the one that would give the number of defaults the same variance."""
        if not self.dependence.has_paths:
            return self.dependence.correlation if self.dependence.loan_matrix is None else np.nan
        chances = self.simulation.expected.by_loan["defaults"].to_numpy()
        law, mean = self.simulation._distribution("defaults", None), chances.mean()
        shared = law.weight @ (law.values - chances.sum()) ** 2 - chances @ (1 - chances)
        if not 0 < mean < 1:
            return np.nan
        return asset_correlation(
            mean, np.clip(shared / len(chances) ** 2 / mean / (1 - mean), 0, 0.99)
        )


class Deal:
    """Collects each model's losses, as shares of the pool's balance, and makes the tables."""

    def __init__(self, loans: pd.DataFrame, settings: SecuritisationSettings) -> None:
        table = _given.table(loans, "The table of loans")
        table.require("subgroup", "balance", "term_months", "age_months")
        table.labels("subgroup")
        self.loans, self.settings = loans.astype({"subgroup": "str"}), settings
        self.found = Findings()
        self.losses: dict[tuple[str, str], Distribution] = {}  # by model, and credit or total
        self.bridge: list[dict] = []

    def add_subgroups(
        self,
        tables: Mapping[str, pd.DataFrame],
        source: str,
        pool: Pool | None,
        loan_level: LoanLevel | None,
    ) -> None:
        if pool is None:
            pool = lifetime.to_maturity(self.loans, Exposure())
            self.found.note("assumption", f"Exposures assume {pool.exposure}.")
        groups = self.loans.groupby("subgroup")
        sizes = groups["balance"].agg(loans="size", balance="sum")
        rates, between = _given.for_pool(
            tables, source, sizes["balance"], self.settings, self.found
        )
        seasoning = tables["subgroup_seasoning"]
        laws = pd.DataFrame(
            [lifetime.laws(pool, groups.indices[n], rates.loc[n], seasoning) for n in sizes.index],
            sizes.index,
        ).join(sizes)

        def share(amounts: NDArray) -> Distribution:
            return tranches.equally_likely(amounts.sum(axis=1) / sizes["balance"].sum())

        def bridged(name: str, laws: pd.DataFrame, law: str, between: NDArray | float) -> NDArray:
            amounts, chance = self._simulate(laws, law, between), laws[f"{law}_pd"]
            correlation = _mean(laws[f"{law}_correlation"], laws[f"{law}_weight"] * chance)
            self._bridge(name, _mean(chance, laws["loans"]), correlation, share(amounts))
            return amounts

        if laws[["stock_pd", "stock_correlation"]].notna().all(axis=None):
            bridged("stock_share", laws, "stock", between)
        credit = bridged("subgroup", laws, "default", between)
        total = credit + self._simulate(laws, "vt", 1.0)
        self.losses |= {("subgroup", "credit"): share(credit), ("subgroup", "total"): share(total)}
        if loan_level and loan_level.correlation < 1:
            alike = laws.assign(default_correlation=loan_level.correlation)
            bridged("subgroup_at_engine_correlation", alike, "default", 1.0)

        table = rates[["parameters_of", "notches", "annual_default_rate"]].join(laws)
        table["balance_share"] = table["balance"] / table["balance"].sum()
        table["credit_loss"] = laws["default_pd"] * laws["default_weight"]
        table["vt_loss"] = laws["vt_pd"] * laws["vt_weight"]
        for name, values in (("credit", credit), ("total", total)):
            parts = tranches.tail_contributions(values, self.settings.tail_level)
            table[f"{name}_tail_share"] = parts / parts.sum() if parts.sum() else np.nan
        self.found.tables["securitisation_subgroups"] = table.reset_index(names="subgroup")
        exact, drawn = (table["credit_loss"] + table["vt_loss"]).sum(), total.sum(axis=1)
        self.found.check(
            "subgroup_mean_is_exact",
            abs(drawn.mean() - exact) <= 5 * drawn.std() / np.sqrt(len(drawn)) + 1e-9 * abs(exact),
            f"The simulated mean loss is {money(drawn.mean())} and the exact one {money(exact)}.",
        )

    def finish(self, loan_level: LoanLevel | None, mean_rates: bool) -> Findings:
        """`mean_rates` says that the subgroups' rates are means, as the engine's are."""
        if loan_level:
            self._add_loan_level(loan_level)
        if not self.settings.tranches:
            self.found.note(
                "assumption",
                "The tranches are an example. List a deal's own under [[securitisation.tranches]].",
            )
        bridge = pd.DataFrame(self.bridge)
        mean = bridge["expected_loss"]
        bridge["tail_multiple"] = bridge["tail_loss"] / mean.where(mean > 0)
        tables = self._tranches() | {"bridge": bridge, "pool": self._profile()}
        self.found.tables |= {f"securitisation_{name}": table for name, table in tables.items()}
        thin = tables["enhancement"].query(f"scenarios_beyond < {_FEW_SCENARIOS}")
        if len(thin):
            self.found.note(
                "warning",
                f"The enhancement for a {100 * thin['target_probability'].max():g}% chance of loss "
                f"rests on fewer than {_FEW_SCENARIOS} scenarios, and is left blank if on none. "
                "Raise scenarios under [simulation] or [securitisation].",
            )
        if loan_level:
            self._compare(bridge.set_index("model"), mean_rates)
        return self.found

    def _simulate(self, laws: pd.DataFrame, law: str, between: NDArray | float) -> NDArray:
        """Losses (scenario, subgroup) under the subgroups' `default`, `vt` or `stock` laws."""
        weight = laws[f"{law}_weight"].to_numpy()
        # VTs can gain, and have draws of their own.
        return np.sign(weight) * simulate_subgroups(
            laws[f"{law}_pd"],
            laws[f"{law}_correlation"],
            np.abs(weight),
            between,
            loans=laws[f"{law}_loans"] if self.settings.finite_pool else None,
            scenarios=self.settings.scenarios,
            seed=2 * self.settings.seed + (law == "vt"),
        )

    def _bridge(self, model: str, chance: float, correlation: float, credit: Distribution) -> None:
        row = {"model": model, "pd": chance, "correlation": correlation}
        self.bridge.append(row | tranches.pool_figures(credit, self.settings.tail_level))

    def _add_loan_level(self, engine: LoanLevel) -> None:
        result, expected = engine.simulation, engine.simulation.expected
        balance = result.pool.balance.sum()
        for name in ("credit", "total"):
            # Weighted, since the engine adds scenarios in the tail, where senior tranches lose.
            law = result._distribution(f"{name}_loss", None)
            self.losses["loan_level", name] = Distribution(law.values / balance, law.weight)
        chance = expected.by_loan["defaults"].mean()
        self._bridge("loan_level", chance, engine.correlation, self.losses["loan_level", "credit"])

        lag = self.settings.recovery_lag
        timings = _vectors.timings(expected.by_month, engine.recoveries, lag, self.found)
        rate = engine.recoveries["rate"].to_numpy().max(initial=0)
        table = _vectors.vectors(expected.by_month, balance, timings, rate)
        table.insert(0, "month", pd.date_range(engine.as_of, periods=len(table) + 1, freq="MS")[1:])
        self.found.tables["securitisation_vectors"] = table
        gone = table[_vectors.RUN_OFF].to_numpy().sum()
        self.found.check(
            "pool_runs_off",
            abs(gone - balance) <= 1e-6 * balance,
            f"Of {money(balance)}, {money(gone)} is repaid, defaults or is terminated within "
            f"{result.pool.horizon} months. Any rest needs a longer [simulation] horizon.",
        )

    def _tranches(self) -> dict[str, pd.DataFrame]:
        """The pool's `losses`, its `tranches`, the `enhancement` and the loss `distribution`."""
        settings, losses = self.settings, self.losses
        deal, level = settings.tranches or EXAMPLE_TRANCHES, settings.tail_level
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

    def _profile(self) -> pd.DataFrame:
        """The pool's size, and the Herfindahl indices of its balance by subgroup and by loan."""
        by_subgroup = self.loans.groupby("subgroup")["balance"].sum()
        row = {
            "loans": len(self.loans),
            "balance": self.loans["balance"].sum(),
            "subgroups": len(by_subgroup),
            "herfindahl": herfindahl(by_subgroup),
            "loan_herfindahl": herfindahl(self.loans["balance"]),
            "months": lifetime.remaining_life(self.loans),
        }
        return pd.DataFrame([row])

    def _compare(self, bridge: pd.DataFrame, mean_rates: bool) -> None:
        settings, own, engine = self.settings, bridge.loc["subgroup"], bridge.loc["loan_level"]
        if own["correlation"] < engine["correlation"] / 2:
            self.found.note(
                "warning",
                f"The subgroup model's lifetime correlation, {own['correlation']:.1%}, is under "
                f"half the engine's, {engine['correlation']:.1%}. A history shows only the cycles "
                "it has been through: do not size enhancement on the subgroup model alone.",
            )
        if mean_rates and not (
            settings.parameters or settings.notches or settings.subgroup_notches
        ):
            ours, theirs = own["expected_loss"], engine["expected_loss"]
            self.found.check(
                "models_agree_on_expected_loss",
                abs(ours - theirs) <= _AGREEMENT * theirs,
                f"Expected credit loss is {ours:.2%} of the pool by subgroup and {theirs:.2%} loan "
                "by loan. They part when the pool's loans are not typical of their subgroups, or "
                "history cannot tell seasoning from the cycle.",
            )


def _mean(values: pd.Series, weights: pd.Series) -> float:
    return float(np.average(values, weights=weights if weights.any() else None))
