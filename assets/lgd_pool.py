"""The champion's LGD for performing loans, for every stage that needs one."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from lossbook.assets._runtime import Results, Step, stage
from lossbook.assets.collateral import COLLATERAL_TABLES, values_of
from lossbook.core.ids import rows_of
from lossbook.errors import ConfigError
from lossbook.lgd.drivers import VALUE_COLUMNS
from lossbook.lgd.projection import Projection, after_fall

# What a stage that calls `pool_lgd` must declare.
POOL_LGD_READS = ("loans", "macro", "lgvt", "lgd_parameters", "lgd_models", *COLLATERAL_TABLES)
POOL_LGD_SETTINGS = ("assumptions",)


def _with_drivers(step: Results, pool: pd.DataFrame, champion: Projection) -> pd.DataFrame:
    wanted = {"loan_id", *VALUE_COLUMNS, *champion.own_drivers}
    loans = step.frame("loans", [name for name in step.columns("loans") if name in wanted])
    loans = rows_of(loans, pool["loan_id"]).reset_index(drop=True)
    return champion.with_drivers(pool, loans, step.frame("macro"), step.month, values_of(step))


def missing_severity(step: Results, pool: pd.DataFrame, strict: bool = True) -> str | None:
    """Why no loss can be forecast for these rows of `pool`, if that is so.

    If `strict`, a missing LGVT is an error.
    """
    if step.config.assumptions.lgd is None and (reason := step.skipped("lgd_models")):
        return (
            f"Losses need an LGD, or loss given default. {reason} To go on without it, set lgd "
            "under [assumptions] in the config, as a fraction."
        )
    if pool["lgvt"].hasnans:
        reason = (
            f"The forecast has VTs but the tape gives no LGVT. {step.skipped('lgvt')} "
            "Or set lgvt under [assumptions]."
        )
        if strict:
            raise ConfigError(reason)
        return reason
    return None


class PoolLgd:
    """Gives the LGD of each row of a pool if it defaults in month 1 to `horizon`."""

    def __init__(self, step: Results) -> None:
        self._step, self._pool, self._drivers = step, pd.DataFrame(), pd.DataFrame()

    def __call__(
        self, pool: pd.DataFrame, horizon: int, vehicle_value_fall: ArrayLike = 0.0
    ) -> NDArray[np.float32]:
        """Of shape (loans, horizon). The fall is one for all months, or one for each."""
        step, falls = self._step, np.broadcast_to(vehicle_value_fall, horizon)
        flat = step.config.assumptions.lgd
        if flat is None:
            champion = Projection.of(step.frame("lgd_models"))
            if len(pool) and not champion.is_flat:
                if pool is not self._pool:  # A provision asks again for each scenario.
                    self._pool, self._drivers = pool, _with_drivers(step, pool, champion)
                return champion.by_month(self._drivers, horizon, falls)
            flat = champion.predict(pd.DataFrame(index=[0]), 0)[0] if champion.is_flat else 0.0
        return np.full((len(pool), horizon), after_fall(flat, falls, sale_share(step)), np.float32)


def pool_lgd(
    step: Results, pool: pd.DataFrame, horizon: int, vehicle_value_fall: ArrayLike = 0.0
) -> NDArray[np.float32]:
    return PoolLgd(step)(pool, horizon, vehicle_value_fall)


def sale_share(step: Results) -> float:
    """The share of what a default recovers that comes from selling the collateral."""
    if not step.has("lgd_parameters"):
        return 1.0
    return float(step.frame("lgd_parameters", ["sale_share"]).iloc[0, 0])


def loans_in_default(step: Results) -> pd.DataFrame:
    """`lgd_best_estimates`, with the `vehicle_proceeds` still expected of cars not yet sold."""
    loans = step.frame("lgd_best_estimates")
    if loans.empty:
        return loans.assign(vehicle_proceeds=0.0)
    sales = step.frame("workouts", ["loan_id", "sales"]).groupby("loan_id")["sales"].last()
    unsold = ~(loans["loan_id"].map(sales) > 0)
    to_come = (loans["balance"] - loans["expected_loss"]).clip(lower=0)
    return loans.assign(vehicle_proceeds=sale_share(step) * unsold * to_come)


def score_defaults(earlier: Results, later: Results) -> pd.DataFrame:
    """The later month's new defaults, with the earlier champion's `predicted_lgd` and `_cure`."""
    champion, defaults = Projection.of(earlier.frame("lgd_models")), later.frame("lgd_defaults")
    return champion.score(defaults[defaults["default_month"] > pd.Timestamp(earlier.month)])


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
    champion = Projection.of(step.frame("lgd_models"))
    pool = step.frame("pool", ["loan_id", "balance", "apr", "term_months", "age_months", "balloon"])
    if pool.empty:
        step.skip("No loan is performing.")
    loans = _with_drivers(step, pool, champion)
    step.write("lgd_loans", champion.next_month(loans))
    step.write("lgd_by_month", champion.profile(loans))
