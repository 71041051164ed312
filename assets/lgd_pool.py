"""The champion's LGD for performing loans, for every stage that needs one."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lossbook.assets._runtime import Results, Step, stage
from lossbook.errors import ConfigError, Skipped

if TYPE_CHECKING:
    from lossbook.lgd._projection import Projection

# What a stage that calls `pool_lgd` must declare.
POOL_LGD_READS = ("loans", "macro", "lgd_parameters", "lgd_models")
POOL_LGD_SETTINGS = ("assumptions",)

VALUE_COLUMNS = ("origination_date", "asset_value", "amount_financed", "deposit")


def price_series(results: Results, name: Any) -> pd.Series | None:
    if pd.isna(name):
        return None
    return results.frame("macro", ["month", name]).dropna().set_index("month")[name].sort_index()


def _champion(results: Results) -> tuple["Projection", Any]:
    from lossbook.lgd import load_model
    from lossbook.lgd._projection import Projection

    row = results.frame("lgd_models").query("champion").iloc[0]
    context = row[["depreciation", "lag", "cpr", "sale_share", "follows_vehicle_values"]]
    return Projection(load_model(row["json"]), *context), row["price_index"]


def _with_drivers(
    step: Results, pool: pd.DataFrame, projection: "Projection", price_index: Any
) -> pd.DataFrame:
    from lossbook.lgd._collateral import DERIVED, indexed_value

    own = [name for name in projection.model._used() if name not in DERIVED]
    chunk = pd.DataFrame({"_loan_id": pool["loan_id"].array, "_place": np.arange(len(pool))})
    loans = step.sql("lgd_loan_columns", chunk=chunk, names=[*VALUE_COLUMNS, *own])
    value = indexed_value(loans, step.month, price_series(step, price_index))
    contracts = pool.drop(columns=own, errors="ignore").reset_index(drop=True)
    return pd.concat([contracts, loans[own]], axis=1).assign(indexed_value=value)


def pool_lgd(
    step: Results, pool: pd.DataFrame, horizon: int, vehicle_value_fall: float = 0.0
) -> NDArray[np.float32]:
    """The LGD of each row of `pool` if it defaults in month 1 to `horizon`: (loans, horizon)."""
    from lossbook.lgd._projection import after_fall

    flat = step.config.assumptions.lgd
    if flat is None:
        if reason := step.skipped("lgd_models"):
            raise ConfigError(
                f"The run needs a loss given default. {reason} To go on without it, set lgd under "
                "[assumptions] in the config, as a fraction."
            )
        projection, price_index = _champion(step)
        if projection.model._used() and len(pool):
            loans = _with_drivers(step, pool, projection, price_index)
            return projection.by_month(loans, horizon, vehicle_value_fall)
        flat = max(step.frame("lgd_parameters", ["mean_lgd"]).iloc[0, 0], 0)
    share = 1.0
    if step.has("lgd_parameters"):
        share = step.frame("lgd_parameters", ["sale_share"]).iloc[0, 0]
    lgd = after_fall(flat, vehicle_value_fall, share)
    return np.full((len(pool), horizon), lgd, np.float32)


def score_defaults(earlier: Results, later: Results) -> pd.DataFrame:
    """The later month's new defaults, with the earlier champion's `predicted_lgd` and `_cure`."""
    from lossbook.lgd._collateral import loan_to_value

    projection, _ = _champion(earlier)
    defaults = later.frame("lgd_defaults")
    defaults = defaults[defaults["default_month"] > pd.Timestamp(earlier.month)]
    ltv = loan_to_value(
        defaults["exposure"], defaults["indexed_value"], defaults["age"], projection.depreciation
    )
    drivers = defaults.assign(ltv=ltv)
    if absent := [name for name in projection.model._used() if name not in drivers]:
        raise Skipped(f"The earlier LGD model uses {', '.join(absent)}, no longer a driver.")
    return defaults.assign(
        predicted_lgd=projection.predict(drivers, 0),
        predicted_cure=projection.model.predict_cure(drivers),
    ).reset_index(drop=True)


@stage(
    group="lgd",
    reads=("pool", *POOL_LGD_READS),
    tables={
        "lgd_loans": "Each performing loan's drivers, chance of cure and LGD under the champion, "
        "were it to default next month.",
        "lgd_by_month": "The pool's loan-to-value and LGD by month of default, with and without "
        "a 20% fall in vehicle values.",
    },
)
def lgd_loans(step: Step) -> None:
    projection, price_index = _champion(step)
    pool = step.frame("pool", ["loan_id", "balance", "apr", "term_months", "age_months", "balloon"])
    if pool.empty:
        step.skip("No loan is performing.")
    loans = _with_drivers(step, pool, projection, price_index)
    drivers = projection.drivers(loans, np.arange(len(loans)), np.ones(len(loans)))
    scores = {"cure_probability": projection.model.predict_cure(drivers)}
    scores["lgd"] = projection.predict(drivers, 0)
    step.write("lgd_loans", pd.concat([loans[["loan_id"]], drivers], axis=1).assign(**scores))
    step.write("lgd_by_month", projection.profile(loans))
