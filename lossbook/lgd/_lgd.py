"""The LGD model of a book: the contest between the model forms, and its champion."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import fields
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lossbook import charts
from lossbook.core.model import Findings, Model
from lossbook.core.months import month_number
from lossbook.core.regression import Floats
from lossbook.lgd._binning import finite, weights
from lossbook.lgd._chaid import Chaid
from lossbook.lgd._model import LgdModel, MeanLgd, load_model
from lossbook.lgd._recent import recent_level
from lossbook.lgd._settings import LgdSettings
from lossbook.lgd.drivers import as_categories, valuation_table
from lossbook.lgd.league import SAMPLES, choose, compare, contenders, with_samples
from lossbook.lgd.projection import Projection, follows_vehicle_values


def _fit(model: LgdModel, defaults: pd.DataFrame) -> LgdModel:
    return model.fit(defaults, "completed_lgd", cured="cure_probability", weight="exposure")


def _follow_recent(model: LgdModel, defaults: pd.DataFrame, found: Findings) -> None:
    misses = finite(defaults, "completed_lgd") - model.predict(defaults)
    months = month_number(defaults["default_month"])
    level = recent_level(misses, weights(defaults, "exposure"), months)
    model._values["recent_level"] = level
    if abs(level) >= 0.0005:
        found.note(
            "assumption",
            f"Recent defaults are losing {'more' if level > 0 else 'less'} than the LGD model's "
            f"history implies, so every LGD is moved by {100 * level:+.1f} points.",
        )


class LossGivenDefault(Model):
    """Fits eight models to past defaults, and predicts with the best of them out of sample.

    `drivers` names the columns that may explain loss. `settings` are those of `[lgd]`.

    >>> rng = np.random.default_rng(0)
    >>> ltv, cured = rng.uniform(0.5, 1.5, 1000), rng.random(1000) < 0.3
    >>> defaults = pd.DataFrame({
    ...     "loan_id": range(1000), "default_month": pd.date_range("2020-01", periods=1000),
    ...     "exposure": 8000.0, "ltv": ltv, "cure_probability": cured,
    ...     "completed_lgd": ~cured * rng.beta(3 * ltv**2, 3),
    ... })
    >>> model = LossGivenDefault(["ltv"]).fit(defaults)
    >>> model.predict(pd.DataFrame({"ltv": [0.6, 1.2]})).round(1)
    array([0.2, 0.4])
    """

    def __init__(self, drivers: Sequence[str], **settings: Any) -> None:
        self.settings = LgdSettings(drivers=drivers, **settings)  # type: ignore[arg-type]
        self.drivers = list(dict.fromkeys([*drivers, *self.settings.extra_drivers]))

    def fit(
        self,
        defaults: pd.DataFrame,
        *,
        as_of: dt.date | str | None = None,
        valuation: pd.DataFrame | None = None,
        lag: float = 0.0,
        cpr: float = 0.0,
        sale_share: float = 1.0,
    ) -> Self:
        """Fits on a row for each default, such as a run's `lgd_defaults`.

        A row has `loan_id`, `default_month`, `exposure`, `completed_lgd`, `cure_probability` and
        the drivers. With `as_of`, only defaults that are `maturity_months` old by then are
        compared. A frame that has a run's sample columns keeps its samples.

        The rest describes how a performing loan would default: a run's `lgd_valuation`, the months
        for which the balance stands still first, the yearly rate of partial prepayment, and the
        share of recoveries that comes from selling the vehicle.
        """
        settings, found = self.settings, Findings()
        if as_of is not None or not {"mature", *SAMPLES} <= set(defaults):
            defaults = with_samples(defaults, as_of, settings)
        defaults = as_categories(defaults, self.drivers)
        models, name, reason = self._contest(found, defaults[defaults["mature"]])
        # The mean needs no mature sample, so it is the one in the summary.
        models["mean"] = _fit(MeanLgd(), defaults)
        champion = models[name]
        if settings.recent_level:
            _follow_recent(champion, defaults, found)

        valuation = valuation_table(settings) if valuation is None else valuation
        depreciation, source, index = valuation[["depreciation", "source", "price_index"]].iloc[0]
        follows = follows_vehicle_values(champion, defaults, sale_share)
        projection = Projection(champion, follows, depreciation, index, lag, cpr, sale_share)
        context = {each.name: getattr(projection, each.name) for each in fields(projection)[1:]}
        rows = [
            {"model": key, "notes": " ".join(model.notes), "json": model.to_json()}
            | (
                {"champion": True, "reason": reason, **context}
                if key == name
                else {"champion": False}
            )
            for key, model in models.items()
        ]
        kinds = {"price_index": "string", "follows_vehicle_values": "boolean"}
        found.tables["lgd_models"] = pd.DataFrame(rows).astype(kinds)
        terms = [model.table().assign(model=key) for key, model in models.items()]
        found.tables["lgd_terms"] = pd.concat(terms, ignore_index=True)
        reloaded = load_model(champion.to_json())
        gap = np.abs(reloaded.predict(defaults) - champion.predict(defaults)).max()
        found.check(
            "stored_champion_scores_alike", gap < 1e-12, f"Scores differ by at most {gap:.1g}."
        )
        for note in champion.notes:
            found.note("fallback", f"LGD model {name}: {note}")
        if "ltv" in champion._used():
            found.note(
                "assumption",
                f"For loan-to-value, vehicles lose {depreciation:.1%} a year ({source})"
                + ("." if pd.isna(index) else f" and follow {index}, level after the as-of month."),
            )
        self._defaults, self._findings = defaults, found
        return self

    def _contest(
        self, found: Findings, mature: pd.DataFrame
    ) -> tuple[dict[str, LgdModel], str, str]:
        """Every model fitted on all mature defaults, the champion's name, and the reason."""
        settings = self.settings
        if len(mature) < settings.min_defaults:
            reason = (
                f"Other models need {settings.min_defaults} defaults at least "
                f"{settings.maturity_months} months old ([lgd] min_defaults), and the tape has "
                f"{len(mature)}."
            )
            found.note("fallback", f"LGD is the mean for every loan. {reason}")
            found.omitted = dict.fromkeys(("lgd_scores", "lgd_trees"), reason)
            found.check("champion_beats_mean", True, "The champion is the mean.")
            return {}, "mean", reason
        tests = {sample: mature[sample].to_numpy() for sample in SAMPLES}
        scores = found.tables["lgd_scores"] = compare(
            mature, self.drivers, tests, settings, "completed_lgd", "cure_probability", "exposure"
        )
        if "out_of_time" not in set(scores["sample"]):
            found.note(
                "fallback", "Defaults span too few months to compare LGD models out of time."
            )
        name, reason = choose(scores)
        if settings.champion:
            name, reason = settings.champion, f"The config pins it. The league would pick {name}."
        fit = scores.loc[scores["model"] == name, "r_squared"].mean()
        found.check(
            "champion_beats_mean",
            not fit < -1e-6,
            f"Over its samples, the LGD champion has a mean R² of {fit:.3f} against the mean.",
            r_squared=fit,
        )
        models = {
            key: _fit(each, mature) for key, each in contenders(self.drivers, settings).items()
        }
        parts = models["cure_trees"]._parts.items()
        trees = [tree.table().assign(tree=key) for key, tree in parts if isinstance(tree, Chaid)]
        found.tables["lgd_trees"] = pd.concat(trees, ignore_index=True)
        return models, name, reason

    @property
    def champion(self) -> str:
        """The name of the model that predicts."""
        return str(self.tables["lgd_models"].query("champion")["model"].iloc[0])

    def predict(self, defaults: pd.DataFrame, vehicle_value_fall: float = 0.0) -> Floats:
        """The LGD of each row, from its drivers at default."""
        return Projection.of(self.tables["lgd_models"]).predict(defaults, vehicle_value_fall)

    def predict_by_month(
        self, pool: pd.DataFrame, horizon: int, vehicle_value_fall: float = 0.0
    ) -> NDArray[np.float32]:
        """Each performing loan's LGD if it defaults in month 1 to `horizon`: (loans, horizon).

        `pool` has `balance`, `apr`, `term_months`, `age_months`, `balloon`, `indexed_value` (the
        vehicle's price at origination, moved by any price index) and the loan's own drivers.
        """
        return Projection.of(self.tables["lgd_models"]).by_month(pool, horizon, vehicle_value_fall)

    def summary(self) -> pd.DataFrame:
        """Each model's R² against the mean on each test sample, with the champion marked."""
        models = self.tables["lgd_models"][["model", "champion"]]
        if "lgd_scores" not in self.tables:
            return models
        fits = self.tables["lgd_scores"].pivot(index="model", columns="sample", values="r_squared")
        return models.join(fits.add_prefix("r_squared_"), on="model")

    def plot(self) -> charts.Chart:
        """Actual against predicted LGD, by tenth of the predictions."""
        title = f"Actual and predicted LGD: {self.champion}"
        predicted, exposure = self.predict(self._defaults), self._defaults["exposure"].to_numpy()
        tenth = np.searchsorted(np.quantile(predicted, np.arange(1, 10) / 10), predicted)
        rates = {
            "predicted": predicted,
            "actual": self._defaults["completed_lgd"].to_numpy(),
            "all": 1,
        }
        sums = pd.DataFrame(rates).mul(exposure, axis=0).groupby(tenth).sum()
        return charts.lines(
            title,
            sums.div(sums["all"], axis=0),
            x="predicted",
            y="actual",
            points=["actual"],
            diagonal=True,
            x_label="Predicted LGD, % of exposure",
            y_label="Actual LGD, % of exposure",
            x_format="percent",
            y_format="percent",
            read="Each dot is a tenth of the fitted defaults. A good fit lies along the diagonal.",
        )
