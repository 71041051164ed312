"""The EMV model in its other forms: every subset of components, each link, and each portfolio."""

from contextlib import suppress

import numpy as np
import pandas as pd

from lossbook.assets._runtime import Step, stage
from lossbook.assets.emv import fit_target
from lossbook.assets.emv_cells import available, cells_of, fit_options
from lossbook.emv import fit_emv, rank_models
from lossbook.emv._links import LINKS
from lossbook.emv._portfolios import factor_correlations
from lossbook.errors import InputError, Skipped

MAX_PORTFOLIOS = 20
# With fewer, the only cycles that show are those that chance has exaggerated.
MIN_DEFAULTS = 250


@stage(
    group="emv",
    reads=("emv_cells", "emv_parameters"),
    settings=("emv",),
    tables={
        "emv_ranking": "Every subset of the components, by AIC, with its Gini coefficient.",
        "emv_links": "The forecast model under each link.",
        "emv_forms": "The components of the standard model and of the one extended with scores.",
    },
)
def emv_comparison(step: Step) -> None:
    """Compares specifications of the default rate."""
    components = step.frame("emv_parameters", ["components"])["components"][0]
    cells, options = cells_of(step.frame("emv_cells"), "default"), fit_options(step.config.emv)
    step.write("emv_ranking", rank_models(cells, available(cells, "emvba"), **options))

    others = {key: value for key, value in options.items() if key != "link"}
    fits = {link: fit_emv(cells, components, link=link, **others) for link in LINKS}
    rows = [(name, fit.aic, fit.gini, fit.sigmas["exogenous"]) for name, fit in fits.items()]
    step.write("emv_links", pd.DataFrame(rows, columns=["link", "aic", "gini", "sigma_e_raw"]))

    forms, refusal = [], ""
    for form, letters in {"standard": "emv", "extended": available(cells, "emba")}.items():
        try:
            fit = fit_emv(cells, letters, **options)
        except InputError as error:
            refusal = str(error)
            continue
        table = fit.components
        known = {"form": form, "mu": fit.mu, "sigma": table["component"].map(fit.sigmas)}
        forms.append(pd.DataFrame(known).join(table))
    if forms:
        step.write("emv_forms", pd.concat(forms, ignore_index=True))
    else:
        step.omit("emv_forms", refusal)


@stage(
    group="emv",
    reads=("emv_cells", "emv_parameters"),
    settings=("emv",),
    tables={
        "emv_portfolios": "Each portfolio's σ_E: its own, or the book's if it is too thin.",
        "emv_portfolio_correlations": "The correlation of portfolios' yearly exogenous components.",
    },
)
def emv_portfolios(step: Step) -> None:
    """Fits each portfolio's own credit cycle."""
    book = step.frame("emv_parameters").iloc[0]
    groups = step.frame("emv_cells").groupby("portfolio")
    if not 2 <= len(groups) <= MAX_PORTFOLIOS:
        step.skip(
            f"Aggregation needs 2 to {MAX_PORTFOLIOS} portfolios in the loans' "
            f"{step.config.emv.portfolio} column, which has {len(groups)}."
        )
    rows, cycles = [], []
    for name, cells in groups:
        fit, defaults = None, int(cells["default_events"].sum())
        if defaults >= MIN_DEFAULTS:
            with suppress(Skipped):
                fit = fit_target(step, cells, "default")
        own = fit if fit and fit.sigma_e_interval[0] > 0 else None
        sigma = own.sigma_e if own else book["sigma_e"]
        rows.append((name, defaults, sigma, own is not None))
        cycles.append(own._smoothed.exogenous if own else None)
    table = pd.DataFrame(rows, columns=["portfolio", "defaults", "sigma_e", "own_cycle"])
    step.write("emv_portfolios", table)
    names = table["portfolio"].to_numpy()
    pairs = {"portfolio": np.repeat(names, len(names)), "other": np.tile(names, len(names))}
    correlations = pd.DataFrame(pairs).assign(correlation=factor_correlations(cycles).ravel())
    step.write("emv_portfolio_correlations", correlations)
    if thin := table.loc[~table["own_cycle"], "portfolio"].tolist():
        step.note(
            "fallback",
            f"No credit cycle of its own can be measured for {', '.join(thin)}. Capital takes the "
            "book's, moving with the other portfolios.",
        )
