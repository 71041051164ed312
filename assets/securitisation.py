"""The securitised pool's loss under both models, its tranches, and its monthly vectors."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lossbook.assets._runtime import Check, Step, stage
from lossbook.assets.securitisation_pool import subgroup_inputs
from lossbook.assets.simulation_inputs import (
    ENGINE_READS,
    ENGINE_SETTINGS,
    engine_inputs,
)
from lossbook.errors import ConfigError

if TYPE_CHECKING:
    from lossbook.securitisation._deal import Bridged
    from lossbook.simulation import Pool
    from lossbook.simulation._statistics import Distribution
    from lossbook.simulation.inputs import EngineInputs

_LONGEST_RECOVERY = 60
_AGREEMENT = 0.25
_FEW_SCENARIOS = 10


@stage(
    group="securitisation",
    reads=tuple(
        dict.fromkeys(
            (
                *("securitisation_loans", "subgroup_parameters", "subgroup_correlations"),
                *("subgroup_seasoning", "events", "cashflows"),
                *ENGINE_READS,
            )
        )
    ),
    settings=tuple(
        dict.fromkeys(("securitisation", "transitions", "assumptions", *ENGINE_SETTINGS))
    ),
    tables={
        "securitisation_pool": "The securitised pool's size, life and concentration.",
        "securitisation_subgroups": "Each subgroup's Vasicek law, and its share of the tail.",
        "securitisation_losses": "The pool's loss by model, and the share that is transferred.",
        "securitisation_tranches": "Each tranche's loss by model, with and without VT.",
        "securitisation_enhancement": "The attachment point for each target probability of loss.",
        "securitisation_distribution": "The distribution of the pool's loss, in bins.",
        "securitisation_bridge": "Credit loss, step by step from the stock share to the engine.",
        "securitisation_vectors": "Expected defaults, recoveries and prepayments by month ahead.",
    },
    exports=("securitisation_vectors", "securitisation_tranches", "securitisation_enhancement"),
    checks={
        "subgroup_mean_is_exact": Check(
            "securitisation_losses", "The subgroup model's simulated mean meets its exact one."
        ),
        "models_agree_on_expected_loss": Check(
            "securitisation_losses",
            "On the book's own mean rates, the two models' expected losses are within 25%.",
        ),
        "pool_runs_off": Check(
            "securitisation_vectors", "The vectors repay or lose the pool's whole balance."
        ),
    },
    summary=("securitisation",),
)
def securitisation(step: Step) -> None:
    """Simulates the pool's lifetime loss with both models, and allocates it to the tranches."""
    from threadpoolctl import threadpool_limits

    from lossbook.securitisation import _deal, _lifetime

    settings, loans = step.config.securitisation, step.frame("securitisation_loans")
    life = _lifetime.remaining_life(loans)
    if not settings.parameters and (reason := step.skipped("subgroup_parameters")):
        step.skip(reason)
    engine = None
    if step.has("pool"):
        engine = engine_inputs(step, loans["loan_id"], max(life, step.config.simulation.horizon))
    pool = engine.pool if engine else _pool_without_history(step, loans)
    if not step.has(
        "subgroup_parameters"
    ):  # Its curves have seen no default, so would lose nothing.
        engine = None

    losses: dict[tuple[str, str], Distribution] = {}
    bridge: list[Bridged] = []
    # Threaded linear algebra rounds differently with the number of threads.
    with threadpool_limits(1):
        _subgroup_model(step, loans, pool, engine, losses, bridge)
    if engine:
        _loan_level(step, engine, losses, bridge)
    else:
        reason = (
            "The tape has no history of defaults, so the loan-level engine cannot value the pool."
        )
        step.omit("securitisation_vectors", reason)
        step.note("fallback", f"{reason} Tranche losses come from the subgroup model alone.")

    if not settings.tranches:
        step.note(
            "assumption",
            "The tranches are an example. List a deal's own under [[securitisation.tranches]].",
        )
    tables = _deal.tables(losses, settings.tranches or _deal.EXAMPLE_TRANCHES, settings)
    tables["bridge"] = _deal.bridge(bridge, settings.tail_level)
    tables["pool"] = _deal.profile(loans).assign(months=life)
    for name, table in tables.items():
        step.write(f"securitisation_{name}", table)
    _judge(step, tables)
    _summarise(step, tables)


def _pool_without_history(step: Step, loans: pd.DataFrame) -> "Pool":
    """The loans with the severities and lags of [assumptions], since none can be measured."""
    from lossbook.securitisation._lifetime import riskless_pool
    from lossbook.simulation import Exposure

    given = step.config.assumptions
    if given.lgd is None:
        raise ConfigError("A pool with no history needs lgd under [assumptions], as a fraction.")
    lags = given.model_dump(include={"clean_lag", "dirty_lag", "dirty_share"}, exclude_none=True)
    terms = Exposure(
        cpr=given.cpr or 0.0,
        **{f"{event}_{name}": value for name, value in lags.items() for event in ("default", "vt")},
    )
    step.note(
        "assumption",
        f"With no history, exposures in the securitised pool assume a CPR of {terms.cpr:.0%} and "
        f"lags of {terms.default_clean_lag:g} and {terms.default_dirty_lag:g} months, "
        f"{terms.default_dirty_share:.0%} of them the longer. [assumptions] sets these.",
    )
    return riskless_pool(loans.assign(lgd=max(given.lgd, 0), lgvt=given.lgvt or 0.0), terms)


def _subgroup_model(
    step: Step,
    loans: pd.DataFrame,
    pool: "Pool",
    engine: "EngineInputs | None",
    losses: dict[tuple[str, str], "Distribution"],
    bridge: list["Bridged"],
) -> None:
    from lossbook.securitisation import _deal, _lifetime, _tranches

    settings, groups = step.config.securitisation, loans.groupby("subgroup")
    sizes = groups["balance"].agg(loans="size", balance="sum")
    rates, seasoning, between = subgroup_inputs(step, sizes["balance"])
    if (
        rates["annual_vt_rate"].any()
        and step.config.assumptions.lgvt is None
        and not pool._lgvt.any()
    ):
        raise ConfigError(
            "The subgroup parameters have VTs, but this tape gives no loss on one. Set lgvt under "
            "[assumptions], or take annual_vt_rate out of the file."
        )
    laws = pd.DataFrame(
        [_lifetime.laws(pool, groups.indices[n], rates.loc[n], seasoning) for n in sizes.index],
        sizes.index,
    ).join(sizes)

    def share(amounts: np.ndarray) -> "Distribution":
        return _tranches.equally_likely(amounts.sum(axis=1) / sizes["balance"].sum())

    def bridged(name: str, laws: pd.DataFrame, law: str, between: np.ndarray | float) -> np.ndarray:
        amounts = _deal.simulate(laws, law, between, settings)
        means = (_deal.mean_of(laws, law, "pd"), _deal.mean_of(laws, law, "correlation"))
        bridge.append((name, *means, share(amounts)))
        return amounts

    if laws[["stock_pd", "stock_correlation"]].notna().all(axis=None):
        bridged("stock_share", laws, "stock", between)
    credit = bridged("subgroup", laws, "default", between)
    total = credit + _deal.simulate(laws, "vt", 1.0, settings)
    losses["subgroup", "credit"], losses["subgroup", "total"] = share(credit), share(total)
    if engine and engine.dependence.loan_matrix is None and engine.dependence.correlation < 1:
        alike = laws.assign(default_correlation=engine.dependence.correlation)
        bridged("subgroup_at_engine_correlation", alike, "default", 1.0)

    table = (
        rates[["parameters_of", "notches", "annual_default_rate"]]
        .rename_axis("subgroup")
        .join(laws)
    )
    table["balance_share"] = table["balance"] / table["balance"].sum()
    table["credit_loss"] = laws["default_pd"] * laws["default_weight"]
    table["vt_loss"] = laws["vt_pd"] * laws["vt_weight"]
    for name, values in (("credit", credit), ("total", total)):
        parts = _tranches.tail_contributions(values, settings.tail_level)
        table[f"{name}_tail_share"] = parts / parts.sum() if parts.sum() else np.nan
    step.write("securitisation_subgroups", table.reset_index())
    exact, drawn = (table["credit_loss"] + table["vt_loss"]).sum(), total.sum(axis=1)
    step.check(
        "subgroup_mean_is_exact",
        abs(drawn.mean() - exact) <= 5 * drawn.std() / np.sqrt(len(drawn)) + 1e-9 * abs(exact),
        f"The simulated mean loss is {drawn.mean():,.0f} and the exact one {exact:,.0f}.",
    )


def _loan_level(
    step: Step,
    engine: "EngineInputs",
    losses: dict[tuple[str, str], "Distribution"],
    bridge: list["Bridged"],
) -> None:
    from lossbook.securitisation._vectors import vectors
    from lossbook.simulation._statistics import Distribution

    result, pool = engine.simulate(), engine.pool
    expected, balance = result.expected, pool.balance.sum()
    for name in ("credit", "total"):
        # Weighted, since the engine adds scenarios in the tail, where senior tranches lose.
        law = result._distribution(f"{name}_loss", None)
        losses["loan_level", name] = Distribution(law.values / balance, law.weight)
    credit = losses["loan_level", "credit"]
    correlation = engine.dependence.correlation if engine.dependence.loan_matrix is None else np.nan
    bridge.append(("loan_level", expected.by_loan["defaults"].mean(), correlation, credit))

    table = vectors(expected.by_month, balance, _timings(step, expected.by_month))
    months = pd.date_range(step.month, periods=len(table) + 1, freq="MS")[1:]
    step.write("securitisation_vectors", table.assign(month=months)[["month", *table.columns]])
    gone = table[["scheduled_principal", "prepayments", "defaults", "vts"]].to_numpy().sum()
    step.check(
        "pool_runs_off",
        abs(gone - balance) <= 1e-6 * balance,
        f"Of {balance:,.0f}, {gone:,.0f} is repaid, defaults or is terminated within "
        f"{pool.horizon} months. Any rest needs a longer [simulation] horizon.",
    )


def _timings(step: Step, expected: pd.DataFrame) -> dict[str, np.ndarray]:
    from lossbook.securitisation._vectors import timing

    if (lag := step.config.securitisation.recovery_lag) is not None:
        return dict.fromkeys(("default", "vt"), np.eye(lag + 1)[lag])
    history = step.sql("recovery_timing", as_of=step.month, longest=_LONGEST_RECOVERY)
    timings = {}
    for event, name in (("default", "default"), ("vt", "VT")):
        found = timing(history[history["event"] == event])
        timings[event] = np.ones(1) if found is None else found
        if found is None and expected[f"{event}_exposure"].any():
            step.note(
                "fallback",
                f"The tape has no cash after a {name}, so the securitisation vectors put "
                "recoveries "
                f"in the month of the {name}. [securitisation] recovery_lag delays them.",
            )
    return timings


def _judge(step: Step, tables: dict[str, pd.DataFrame]) -> None:
    settings, bridge = step.config.securitisation, tables["bridge"].set_index("model")
    thin = tables["enhancement"].query(f"scenarios_beyond < {_FEW_SCENARIOS}")
    if len(thin):
        step.note(
            "warning",
            f"The enhancement for a {100 * thin['target_probability'].max():g}% chance of loss "
            f"rests on fewer than {_FEW_SCENARIOS} scenarios, and is left blank if on none. Raise "
            "scenarios under [simulation] or [securitisation].",
        )
    if not {"subgroup", "loan_level"} <= set(bridge.index):
        return
    own, engine = bridge.loc["subgroup"], bridge.loc["loan_level"]
    if own["correlation"] < engine["correlation"] / 2:
        step.note(
            "warning",
            f"The subgroup model's lifetime correlation, {own['correlation']:.1%}, is under half "
            f"the engine's, {engine['correlation']:.1%}. A history shows only the cycles it has "
            "been through: do not size enhancement on the subgroup model alone.",
        )
    adjusted = settings.parameters or settings.notches or settings.subgroup_notches
    if not adjusted and step.config.transitions.estimator == "mean":
        step.check(
            "models_agree_on_expected_loss",
            abs(own["expected_loss"] - engine["expected_loss"])
            <= _AGREEMENT * engine["expected_loss"],
            f"Expected credit loss is {own['expected_loss']:.2%} of the pool by subgroup and "
            f"{engine['expected_loss']:.2%} loan by loan. They part when the pool's loans are not "
            "typical of their subgroups, or history cannot tell seasoning from the cycle.",
        )


def _summarise(step: Step, tables: dict[str, pd.DataFrame]) -> None:
    pool = tables["pool"].iloc[0]
    figures = {name: pool[name] for name in ("balance", "herfindahl")} | {
        "loans": int(pool["loans"])
    }
    for name, value in figures.items():
        step.summary(f"securitisation.{name}", value, f"securitisation_pool.{name}")
    level = step.config.securitisation.tail_level
    step.summary("securitisation.tail_level", level, "securitisation_losses.tail_level")
    measures = ["expected_loss", "probability_of_loss", "tail_loss"]
    transferred = ["expected_loss_transferred", "unexpected_loss_transferred"]
    for _, row in tables["losses"].iterrows():
        key = f"securitisation.{row['model']}.{row['loss']}"
        for name in ("expected_loss", "tail_loss", *transferred):
            step.summary(f"{key}.{name}", row[name], f"securitisation_losses.{name}")
        for name, columns in (
            ("tranches", ["tranche", *measures]),
            ("enhancement", ["target_probability", "enhancement"]),
        ):
            table = tables[name]
            own = table[(table["model"] == row["model"]) & (table["loss"] == row["loss"])]
            step.summary(f"{key}.{name}", own[columns].to_dict("records"), f"securitisation_{name}")
        step.metric("securitisation_losses", f"{row['model']}_{row['loss']}_tail", row["tail_loss"])
