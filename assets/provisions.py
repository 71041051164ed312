"""IFRS 9 provisions for every loan on the book."""

from dataclasses import fields
from functools import cache
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lossbook.assets._runtime import Check, Step, stage
from lossbook.assets.emv_curves import EMV_TABLES, PoolModel
from lossbook.assets.lgd_pool import POOL_LGD_READS, POOL_LGD_SETTINGS, pool_lgd
from lossbook.provisions._movement import movement, pence

if TYPE_CHECKING:
    from lossbook.provisions._ecl import Forecast
    from lossbook.simulation import Pool

AMOUNTS = (
    *("balance", "ecl_12m", "ecl_lifetime", "ecl", "ecl_neutral"),
    *("vt_loss", "vt_loss_lifetime"),
)
TOLERANCE = 1e-4
RECONCILED_LOANS = 5000


def _cumulative(hazard: np.ndarray) -> np.ndarray:
    return np.pad(1 - np.cumprod(1 - hazard, axis=1), ((0, 0), (1, 0)))


def _pool(
    step: Step,
    loans: pd.DataFrame,
    horizon: int,
    lgd: np.ndarray | None = None,
    paths: tuple[np.ndarray, np.ndarray] | None = None,
) -> "Pool":
    from lossbook.simulation import Exposure, build_pool

    terms = step.frame("exposure_parameters", [each.name for each in fields(Exposure)]).iloc[0]
    return build_pool(
        loans.assign(lgd=0.0),
        step.frame("curves", ["curve", "month", "cum_pd", "cum_vt", "cum_settled"]),
        horizon=horizon,
        exposure=Exposure(**terms.to_dict()),
        additive=step.config.curves.additive,
        lgd=lgd,
        default_paths=paths,
    )


def _forecast(step: Step, loans: pd.DataFrame, pool: "Pool", model: PoolModel | None) -> "Forecast":
    from lossbook.provisions._ecl import Economy, Forecast
    from lossbook.simulation._chunks import seasoned_curves

    lgd = cache(lambda fall: pool_lgd(step, loans, pool.horizon, fall))
    lgvt = loans["lgvt"].to_numpy()

    def economy(weight: float, cum_pd: np.ndarray, fall: float = 0.0) -> Economy:
        return Economy(weight, cum_pd, lgd(fall), lgvt + fall * (1 - lgvt))

    if model is None:
        cohort, (cum_pd, _, _) = seasoned_curves(pool, np.arange(len(pool)))
        return Forecast(cohort, [economy(1, cum_pd)], economy(1, cum_pd), cum_pd, cum_pd)
    paths, average = model.paths, model.outlook(None)
    blend = paths.blend(step.config.provisions.application_half_life)
    scenarios, blended = [], np.zeros((len(paths.age), pool.horizon + 1))
    for name, row in model.scenarios.iterrows():
        outlook = model.outlook(str(name))
        cum_pd = _cumulative(paths.hazard(outlook))
        scenarios.append(economy(row["weight"], cum_pd, row["vehicle_value_fall"]))
        blended += row["weight"] * _cumulative(paths.hazard(outlook, blend))
    neutral = economy(1, _cumulative(paths.hazard(average)))
    return Forecast(paths.index, scenarios, neutral, blended, _cumulative(paths.hazard(average, 0)))


def _reconcile(
    step: Step, loans: pd.DataFrame, forecast: "Forecast", table: pd.DataFrame, by_emv: bool
) -> None:
    """The engine is given the same curves and LGDs, and works out the expected loss its own way."""
    from lossbook.simulation import expect

    rows = np.arange(0, len(loans), -(-len(loans) // RECONCILED_LOANS))
    engine = np.zeros(len(rows))
    for each in forecast.scenarios:
        if each.weight:
            paths = (each.cum_pd, forecast.path[rows]) if by_emv else None
            pool = _pool(step, loans.iloc[rows], each.lgd.shape[1], each.lgd[rows], paths)
            engine += each.weight * expect(pool).by_loan["credit_loss"].to_numpy()
    own = table["loss_undiscounted"].to_numpy()[rows]
    step.check(
        "agrees_with_engine",
        np.abs(own - engine).sum() <= TOLERANCE * engine.sum() + 0.005,
        f"On {len(rows):,} of {len(loans):,} loans, undiscounted lifetime credit loss is "
        f"{own.sum():,.2f} in provisions and {engine.sum():,.2f} in the engine.",
        provisions=own.sum(),
        engine=engine.sum(),
    )


def _performing(step: Step, loans: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    from lossbook.provisions._ecl import provide

    horizon = int(max((loans["term_months"] - loans["age_months"]).max(), 12))
    model = None
    if step.config.provisions.pd_source == "emv":
        if reason := step.skipped("emv_forecast"):
            step.note(
                "fallback",
                f"Provisions take their PDs from the default curves. {reason} They therefore "
                "ignore the economy and arrears, and only days past due put a loan in stage 2.",
            )
        else:
            model = PoolModel(step, loans["loan_id"], horizon)
    days = loans["days_past_due"].astype(float).fillna(30 * loans["arrears"].astype(float))
    if days.isna().all():
        step.note(
            "warning",
            "The tape has no arrears, so the days-past-due backstop cannot be applied, and stage 2 "
            "and the provision are likely to be understated.",
        )
    pool = _pool(step, loans, horizon)
    forecast = _forecast(step, loans, pool, model)
    table, totals = provide(pool, forecast, days.to_numpy(), step.config.provisions)
    _reconcile(step, loans, forecast, table, model is not None)
    scenarios = pd.DataFrame(
        totals, columns=["ecl", "vt_loss", "defaults_12m", "defaults_lifetime"]
    )
    scenarios.insert(0, "weight", [each.weight for each in forecast.scenarios])
    scenarios.insert(0, "scenario", list(model.scenarios.index) if model else ["base"])
    return table.assign(pd_source="emv" if model else "curves"), scenarios


def _in_default(step: Step) -> pd.DataFrame:
    loans = step.frame("lgd_best_estimates")
    lgd = loans["best_estimate_lgd"].clip(lower=0)
    loss = loans["expected_loss"].clip(lower=0)
    return loans[["loan_id", "balance"]].assign(
        stage=3,
        reason="default",
        **dict.fromkeys(("pd_12m", "pd_12m_ttc", "pd_lifetime"), 1.0),
        **dict.fromkeys(("lgd", "lgd_12m"), lgd),
        **dict.fromkeys(("ecl_12m", "ecl_lifetime", "ecl", "ecl_neutral"), loss),
        **dict.fromkeys(("vt_loss", "vt_loss_lifetime"), 0.0),
    )


@stage(
    group="provisions",
    reads=(
        *("pool", "curves", "exposure_parameters", "lgd_best_estimates"),
        *POOL_LGD_READS,
        *EMV_TABLES,
    ),
    settings=("provisions", "curves", *POOL_LGD_SETTINGS),
    tables={
        "provision_loans": "Each loan's stage, PDs, LGD, expected credit loss and VT loss.",
        "provision_stages": "The provision by stage and the reason for it.",
        "provision_scenarios": "The provision under each macro scenario, with stages held fixed.",
    },
    checks={
        "agrees_with_engine": Check(
            "provision_loans",
            "Loan by loan, undiscounted lifetime credit loss is the engine's expected loss.",
            blocking=True,
        )
    },
    summary=("ecl",),
)
def provisions(step: Step) -> None:
    """Stages every loan and provides for its expected credit loss."""
    loans = step.frame("pool")
    if loans.empty:
        step.skip("No loan is performing. The best estimates hold the loss on those in default.")
    performing, scenarios = _performing(step, loans)
    defaulted = _in_default(step)
    table = pd.concat([performing, defaulted], ignore_index=True)
    table = table.assign(**{name: pence(table[name]) for name in AMOUNTS})
    step.write_sql("provision_loans", provided=table)
    step.write_sql("provision_stages")
    scenarios["ecl"] += defaulted["ecl"].sum()
    step.write("provision_scenarios", scenarios.round({"ecl": 2, "vt_loss": 2}))

    totals = table[list(AMOUNTS)].sum() / 100
    for key, column in {"total": "ecl", "vt": "vt_loss", "balance": "balance"}.items():
        step.summary(f"ecl.{key}", totals[column], f"provision_stages.{column}")
    step.summary("ecl.coverage", totals["ecl"] / totals["balance"], "provision_stages")
    step.summary("ecl.pd_source", table["pd_source"].iloc[0], "provision_loans.pd_source")
    for number in (1, 2, 3):
        rows = table[table["stage"] == number]
        figures = {"loans": len(rows), **(rows[["balance", "ecl"]].sum() / 100).to_dict()}
        step.summary(f"ecl.stage_{number}", figures, "provision_stages")
        step.metric("provision_stages", f"stage_{number}_ecl", figures["ecl"])
    step.metric("provision_stages", "ecl", totals["ecl"])


@stage(
    group="provisions",
    reads=("provision_loans", "loan_months"),
    history=True,
    tables={"provision_movement": "From the last published provision to this one, by cause."},
    checks={
        "movement_adds_up": Check(
            "provision_movement",
            "The opening provision and the causes add up to the closing one, to the penny.",
            blocking=True,
        )
    },
)
def provision_movement(step: Step) -> None:
    """Explains the change since the last published month."""
    columns = ["loan_id", "stage", "balance", "lgd", "ecl", "ecl_neutral", "vt_loss"]
    now = step.frame("provision_loans", columns)
    earlier = (
        month
        for month in reversed(list(step.history))
        if step.history[month].has("provision_loans")
    )
    if (month := next(earlier, None)) is None:
        step.skip(
            "No earlier month's provision has been published, so there is no movement to show. "
            "Run last month first, with --as-of, and then this one."
        )
    exits = step.sql("provision_exits", since=month).set_index("loan_id")["status"]
    table = movement(step.history[month].frame("provision_loans", columns), now, exits)
    step.write_sql("provision_movement", moved=table.reset_index(names="position"), since=month)
    amounts = table.set_index("cause")
    missing = int((amounts.drop("closing").sum() - amounts.loc["closing"]).abs().max())
    step.check(
        "movement_adds_up",
        missing == 0,
        f"The movement since {month:%Y-%m} leaves {missing / 100:,.2f} unexplained.",
    )
