"""Provisions for every loan on the book."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import pandas as pd

from lossbook.charts import Chart, losses
from lossbook.core.formats import money
from lossbook.core.model import Findings, Model
from lossbook.emv import EmvModel
from lossbook.errors import ConfigError, InputError
from lossbook.forecast import ForecastModel, challengers
from lossbook.forecast.sources import Forecast, MultiState
from lossbook.lgd.projection import after_fall
from lossbook.provisions._ecl import Fall, Provided, Sample, provide
from lossbook.provisions._settings import ProvisionSettings
from lossbook.provisions._staging import days_past_due
from lossbook.provisions.movement import AMOUNTS, pence
from lossbook.simulation import expect
from lossbook.simulation._frames import Table
from lossbook.simulation._stress import MONTHS_TO_SALE

TOLERANCE = 1e-4


def _own_lgd(loans: pd.DataFrame, horizon: int, fall: Fall) -> np.ndarray:
    table = Table(loans, "The pool")
    table.require("lgd")
    return after_fall(table.numbers("lgd")[:, None], np.broadcast_to(fall, horizon), sale_share=1)


class ProvisionModel(Model):
    """Stages each loan, and provides for its expected credit loss (ECL).

    The keywords are those of `[provisions]` in the config. The second loan here is 30 days past
    due, so its provision covers its whole life:

    >>> curves = pd.DataFrame({"curve": "all", "month": range(37), "cum_vt": 0.0})
    >>> curves["cum_pd"] = 1 - 0.997 ** curves["month"]
    >>> loans = pd.DataFrame({"loan_id": ["A", "B"], "days_past_due": [0, 30], "curve": "all"})
    >>> loans = loans.assign(balance=9000, apr=0.1, term_months=36, age_months=0, lgd=0.5, lgvt=0)
    >>> ProvisionModel().fit(loans, curves).summary()
       stage      reason  loans  balance     ecl  vt_loss
    0      1  performing      1   9000.0  140.69      0.0
    1      2    past_due      1   9000.0  248.24      0.0
    """

    def __init__(self, settings: ProvisionSettings | None = None, **changes: Any) -> None:
        if "overlays" in changes:
            raise ConfigError("Overlays are for a run: this model gives the figure before them.")
        self.settings = ProvisionSettings(**dict(settings or ()) | changes)

    def fit(
        self,
        loans: pd.DataFrame,
        forecast: ForecastModel | pd.DataFrame | Forecast,
        *,
        emv: EmvModel | None = None,
        lgd: Callable[[pd.DataFrame, int, Any], np.ndarray] = _own_lgd,
        in_default: pd.DataFrame | None = None,
        loans_at_once: int | None = None,
    ) -> Self:
        """Provide for a book.

        `loans` are as `build_pool` takes them, and may have `days_past_due` or `arrears`, the flags
        `forborne` and `watch_list`, an `effective_rate`, the `pd_lifetime_origination` that was
        once expected for the rest of the term, and for probation `months_since_trigger`.
        `forecast` is a fitted `ForecastModel`, or a table of curves. `emv` adds its macro scenarios
        to the first, and takes the place of the default curves of the second.
        `lgd(loans, horizon, vehicle_value_fall)` gives LGD by loan and month, in place of the
        column. `in_default` has `loan_id`, `balance`, `best_estimate_lgd` and `expected_loss`,
        and may have `vehicle_proceeds`, the part of its recovery that falls with vehicle values.
        With `loans_at_once`, `lgd` is asked for that many loans at a time, which saves memory.
        """
        if loans_at_once is not None and loans_at_once < 1:
            raise InputError(f"loans_at_once is {loans_at_once}: give 1 or more.")
        if isinstance(forecast, ForecastModel):
            forecast = MultiState(forecast.tables, emv.outlook() if emv else None)
        elif isinstance(forecast, pd.DataFrame) and emv:
            half_life = self.settings.application_half_life
            forecast = challengers.Emv(emv, half_life=half_life, curves=forecast)
        elif isinstance(forecast, pd.DataFrame):
            forecast = challengers.Curves(forecast)
        self._forecast, self._lgd, self._at_once = forecast, lgd, loans_at_once
        found = Findings()
        table, scenarios, by_month, _ = self._provide(loans, found)
        found.tables["provision_months"] = pd.DataFrame(
            {"months_ahead": np.arange(1, len(by_month) + 1), "credit_loss": by_month}
        )
        if in_default is not None:
            proceeds = in_default.get("vehicle_proceeds", 0 * in_default["balance"])
            weighted, *falls = (
                forecast.price_falls(MONTHS_TO_SALE, name).mean()
                for name in (None, *forecast.scenarios.index)
            )
            defaulted = _stage_3(in_default, weighted * proceeds)
            table = pd.concat([table, defaulted], ignore_index=True)
            neutral = defaulted["ecl_neutral"]
            scenarios["ecl"] += [(neutral + fall * proceeds).clip(lower=0).sum() for fall in falls]
        found.tables["provision_loans"] = _to_the_penny(table)
        found.tables["provision_scenarios"] = scenarios.round(dict.fromkeys(AMOUNTS, 2))
        self._findings = found
        return self

    def predict(self, loans: pd.DataFrame) -> pd.DataFrame:
        """The stage, PDs, LGD and ECL of any performing loans, under the book's models."""
        columns = self.tables["provision_loans"].columns
        return _to_the_penny(self._provide(loans, Findings())[0])[columns]

    def summary(self) -> pd.DataFrame:
        """The provision by stage and the reason for it."""
        stages = self.tables["provision_loans"].assign(loans=1).groupby(["stage", "reason"])
        return stages[["loans", "balance", "ecl", "vt_loss"]].sum().round(2).reset_index()

    def plot(self) -> Chart:
        """The provision by stage."""
        return losses.provision_by_stage(self.summary())

    def _provide(self, loans: pd.DataFrame, found: Findings) -> Provided:
        given = Table(loans, "The pool")
        given.require("term_months", "age_months")
        terms = {"term_months": 1, "age_months": 0}
        loans = loans.assign(**{name: given.months(name, low) for name, low in terms.items()})
        if days_past_due(loans).isna().all() and self.settings.standard == "ifrs9":
            found.note(
                "warning",
                "The tape has no arrears, so the days-past-due backstop cannot be applied, and "
                "stage 2 and the provision are likely to be understated.",
            )
        provided = provide(self._forecast, loans, self._lgd, self.settings, self._at_once)
        self._reconcile(loans, provided.sample, found)
        return provided

    def _reconcile(self, loans: pd.DataFrame, sample: Sample, found: Findings) -> None:
        """The engine is given the same forecast and LGDs, and finds the expected loss its way."""
        rows, lgds, own = sample
        pool = self._forecast.pool(loans.iloc[rows], lgds.shape[1], lgd=lgds)
        engine = expect(pool).by_loan["credit_loss"].to_numpy()
        found.check(
            "agrees_with_engine",
            np.abs(own - engine).sum() <= TOLERANCE * engine.sum() + 0.005,
            f"On {len(rows):,} of {len(loans):,} loans, undiscounted lifetime credit loss is "
            f"{money(own.sum(), 2)} in provisions and {money(engine.sum(), 2)} in the engine.",
            provisions=own.sum(),
            engine=engine.sum(),
        )


def _to_the_penny(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(**{name: pence(table[name]) / 100 for name in AMOUNTS})


def _stage_3(loans: pd.DataFrame, added: pd.Series) -> pd.DataFrame:
    lgd = loans["best_estimate_lgd"].clip(lower=0)
    loss = loans["expected_loss"].clip(lower=0)
    ecl = (loss + added).clip(lower=0)
    return loans[["loan_id", "balance"]].assign(
        stage=3,
        reason="default",
        **dict.fromkeys(("pd_12m", "pd_12m_ttc", "pd_lifetime"), 1.0),
        lgd=lgd + ((ecl - loss) / loans["balance"]).fillna(0),
        lgd_12m=lgd,
        **dict.fromkeys(("ecl_12m", "ecl_lifetime", "ecl"), ecl),
        ecl_neutral=loss,
        **dict.fromkeys(("vt_loss", "vt_loss_lifetime", "hand_back_loss"), 0.0),
    )
