"""The LGD models: their drivers, the league table and the champion."""

import re
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lossbook.assets._runtime import Check, Step, stage
from lossbook.assets.lgd_pool import VALUE_COLUMNS, price_series
from lossbook.errors import ConfigError

if TYPE_CHECKING:
    from lossbook.lgd import LgdModel

# Nothing here describes the person: a borrower's sex or age is a driver only if the config says.
STANDARD_DRIVERS = (
    "apr",
    "credit_score",
    "borrower_type",
    "vehicle_condition",
    "vehicle_type",
    "fuel_type",
    "product",
    "portfolio",
    "region",
)
OUTCOME = ("completed_lgd", "cure_probability", "exposure")
_PRICE_INDEX = re.compile(r"(car|vehicle|auto).*price", re.IGNORECASE)
# Columns that sit beside the drivers in the frames of defaults, of the pool and of debts.
_RESERVED = (
    *("indexed_value", "mature", "holdout", "out_of_time", "excluded"),
    *("balance", "age_months", "lgd"),
    *("debt", "months", "collector", "sold", "collected"),
)


def _drivers(step: Step, taken: list[str]) -> list[str]:
    from lossbook.lgd._collateral import DERIVED

    settings, kinds = step.config.lgd, step.columns("loans")
    named = [*(settings.drivers or ()), *settings.extra_drivers]
    for name in (name for name in named if name not in DERIVED):
        if name not in kinds:
            known = ", ".join([*DERIVED, *kinds])
            raise ConfigError(f"[lgd] names the driver {name!r}, which is not one of: {known}.")
        if name in (*taken, *_RESERVED) or kinds[name].startswith(("DATE", "TIME")):
            raise ConfigError(
                f"[lgd] names the driver {name!r}, which is a date or has the name of a column "
                "that the LGD tables use. Make it a number or a category, under another name."
            )
    if settings.drivers is None:
        named = [*DERIVED, *(d for d in STANDARD_DRIVERS if step.has_values("loans", d)), *named]
    # Size bands divide on exposure.
    return list(dict.fromkeys(named + ["exposure"] * bool(settings.size_bands)))


def _price_index(step: Step) -> str | None:
    name = step.config.lgd.price_index
    if name is None:
        found = [c for c in step.columns("macro") if _PRICE_INDEX.search(c)]
        return found[0] if len(found) == 1 and _is_index(step, found[0]) else None
    if name and not _is_index(step, name):
        raise ConfigError(f"[lgd] price_index is {name!r}, but macro has no such positive series.")
    return name or None


def _is_index(step: Step, name: str) -> bool:
    prices = price_series(step, name) if step.has_values("macro", name) else None
    return prices is not None and prices.dtype.kind in "if" and bool((prices > 0).all())


@stage(
    group="lgd",
    reads=("loans", "macro", "workouts", "lgd_parameters"),
    settings=("lgd",),
    tables={
        "lgd_defaults": "The workouts that the models use, with their drivers at default and the "
        "samples they are in.",
        "lgd_drivers": "Each candidate driver, with its information value for cure and for loss.",
        "lgd_univariate": "Cure rate and loss given non-cure in each bin of each driver, with WOE.",
        "lgd_valuation": "The depreciation and price index behind loan-to-value.",
    },
)
def lgd_drivers(step: Step) -> None:
    from lossbook.lgd import _collateral as collateral
    from lossbook.lgd._league import holdout_by_loan, latest
    from lossbook.lgd._woe import cure_and_loss

    step.stored("lgd_parameters")
    settings = step.config.lgd
    defaults = step.frame("workouts").query("excluded.isna()").drop(columns="excluded")
    drivers, index = _drivers(step, list(defaults.columns)), _price_index(step)
    own = [name for name in drivers if name not in collateral.DERIVED]
    loans = step.frame("loans", dict.fromkeys(["loan_id", "term_months", *VALUE_COLUMNS, *own]))
    loans = defaults[["loan_id"]].merge(loans, how="left").set_axis(defaults.index)
    value = collateral.indexed_value(
        loans, defaults["default_month"].to_numpy(), price_series(step, index)
    )
    exposure, age, sales = (defaults[name].to_numpy(float) for name in ("exposure", "age", "sales"))

    depreciation, source = settings.depreciation, "set in the config"
    if depreciation is None:
        depreciation = collateral.fit_depreciation(sales, value, age, exposure)
        source = "fitted to the tape's sales"
    if depreciation is None:
        depreciation, source = collateral.USUAL_DEPRECIATION, "assumed, for want of sales to fit"
    if np.isnan(value).all():
        step.note(
            "fallback", "LGD has no loan-to-value driver: add asset_value or deposit to loans."
        )

    term = loans["term_months"].to_numpy(float)
    defaults = defaults.assign(
        **collateral.at_default(exposure, value, age, term, depreciation), indexed_value=value
    ).join(loans[own])
    cutoff = pd.Timestamp(step.month) - pd.DateOffset(months=settings.maturity_months)
    mature = defaults["mature"] = defaults["default_month"] <= cutoff
    defaults["holdout"] = holdout_by_loan(defaults["loan_id"], settings.test_share, settings.seed)
    defaults["out_of_time"] = False
    defaults.loc[mature, "out_of_time"] = latest(
        defaults["default_month"][mature], settings.test_share
    )
    step.write("lgd_defaults", defaults)
    bins, values = cure_and_loss(defaults[mature], drivers)
    step.write("lgd_drivers", values)
    step.write("lgd_univariate", bins)
    valuation = {"depreciation": [depreciation], "source": source}
    step.write(
        "lgd_valuation", pd.DataFrame(valuation | {"price_index": pd.array([index], "string")})
    )


def modelling_frame(step: Step) -> tuple[pd.DataFrame, list[str]]:
    """`lgd_defaults` with its text drivers as categories, which fit faster, and the drivers."""
    defaults, drivers = step.frame("lgd_defaults"), step.frame("lgd_drivers")["driver"].tolist()
    text = [name for name in drivers if defaults[name].dtype.kind == "O"]
    return defaults.astype(dict.fromkeys(text, "category")), drivers


def _fit(model: "LgdModel", defaults: pd.DataFrame) -> "LgdModel":
    return model.fit(defaults, "completed_lgd", cured="cure_probability", weight="exposure")


def _context(step: Step) -> dict[str, Any]:
    """What scoring a performing loan takes besides the model."""
    valuation, found = (
        step.frame("lgd_valuation").iloc[0],
        step.frame("exposure_parameters").iloc[0],
    )
    clean, dirty, share = (found[f"default_{n}"] for n in ("clean_lag", "dirty_lag", "dirty_share"))
    return {
        "depreciation": valuation["depreciation"],
        "price_index": valuation["price_index"],
        "lag": clean + share * (dirty - clean),
        "cpr": found["cpr"],
        "sale_share": step.frame("lgd_parameters")["sale_share"].iloc[0],
    }


@stage(
    group="lgd",
    reads=("lgd_defaults", "lgd_drivers", "lgd_valuation", "lgd_parameters", "exposure_parameters"),
    settings=("lgd",),
    tables={
        "lgd_models": "Each fitted model as JSON, with the champion marked and the reason.",
        "lgd_terms": "Each model's constants, coefficients and tree nodes.",
        "lgd_trees": "The nodes of the CHAID trees for cure and for loss given non-cure.",
        "lgd_scores": "Each model's errors on the holdout and out of time.",
    },
    checks={
        "champion_beats_mean": Check("lgd_models", "The champion is no worse than the mean."),
        "stored_champion_scores_alike": Check(
            "lgd_models", "The champion scores the same after it is reloaded.", blocking=True
        ),
    },
    summary=("lgd",),
)
def lgd_models(step: Step) -> None:
    from lossbook.lgd import MeanLgd

    settings, (defaults, drivers) = step.config.lgd, modelling_frame(step)
    mature = defaults[defaults["mature"]]
    models: dict[str, LgdModel] = {}
    if len(mature) >= settings.min_defaults:
        models, name, reason = _contest(step, mature, drivers)
    else:
        name = "mean"
        reason = (
            f"Other models need {settings.min_defaults} defaults at least "
            f"{settings.maturity_months} months old ([lgd] min_defaults), and the tape has "
            f"{len(mature)}."
        )
        step.note("fallback", f"LGD is the mean for every loan. {reason}")
        step.omit("lgd_scores", reason)
        step.omit("lgd_trees", reason)
        step.check("champion_beats_mean", True, "The champion is the mean.")
    # The mean needs no mature sample, so it is the one in the summary.
    models["mean"] = _fit(MeanLgd(), defaults)
    _store(step, models, name, reason, defaults)
    for note in models[name].notes:
        step.note("fallback", f"LGD model {name}: {note}")
    if "ltv" in models[name]._used():
        depreciation, source, index = step.frame("lgd_valuation").iloc[0]
        step.note(
            "assumption",
            f"For loan-to-value, vehicles lose {depreciation:.1%} a year ({source})"
            + ("." if pd.isna(index) else f" and follow {index}, level after the as-of month."),
        )
    step.summary("lgd.champion", name, "lgd_models.champion")


def _contest(
    step: Step, mature: pd.DataFrame, drivers: list[str]
) -> tuple[dict[str, "LgdModel"], str, str]:
    """Every model fitted on all mature defaults, the champion's name, and the reason."""
    from lossbook.lgd import Chaid
    from lossbook.lgd._league import SAMPLES, choose, compare, contenders

    settings = step.config.lgd
    tests = {sample: mature[sample].to_numpy() for sample in SAMPLES}
    scores = compare(mature, drivers, tests, settings, *OUTCOME)
    step.write("lgd_scores", scores)
    if "out_of_time" not in set(scores["sample"]):
        step.note("fallback", "Defaults span too few months to compare LGD models out of time.")
    name, reason = choose(scores)
    if settings.champion:
        name, reason = settings.champion, f"The config pins it. The league would pick {name}."
    worst = scores.loc[scores["model"] == name, "r_squared"].min()
    step.check(
        "champion_beats_mean",
        not worst < -1e-6,
        f"On its worse sample, the LGD champion has an R² of {worst:.3f} against the mean.",
        r_squared=worst,
    )
    models = {key: _fit(model, mature) for key, model in contenders(drivers, settings).items()}
    parts = models["cure_trees"]._parts.items()
    trees = [tree.table().assign(tree=key) for key, tree in parts if isinstance(tree, Chaid)]
    step.write("lgd_trees", pd.concat(trees, ignore_index=True))
    return models, name, reason


def _store(
    step: Step, models: dict[str, "LgdModel"], name: str, reason: str, defaults: pd.DataFrame
) -> None:
    from lossbook.lgd import load_model
    from lossbook.lgd._projection import follows_vehicle_values

    context, weight = _context(step), defaults["exposure"].to_numpy()
    follows = follows_vehicle_values(models[name], defaults, weight, context["sale_share"])
    chosen = {"champion": True, "reason": reason, "follows_vehicle_values": follows, **context}
    rows = [
        {"model": key, "notes": " ".join(model.notes), "json": model.to_json()}
        | (chosen if key == name else {"champion": False})
        for key, model in models.items()
    ]
    kinds = {"price_index": "string", "follows_vehicle_values": "boolean"}
    step.write("lgd_models", pd.DataFrame(rows).astype(kinds))
    terms = [model.table().assign(model=key) for key, model in models.items()]
    step.write("lgd_terms", pd.concat(terms, ignore_index=True))
    stored = load_model(step.frame("lgd_models").query("champion")["json"].iloc[0])
    gap = np.abs(stored.predict(defaults) - models[name].predict(defaults)).max()
    step.check("stored_champion_scores_alike", gap < 1e-12, f"Scores differ by at most {gap:.1g}.")
