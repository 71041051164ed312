"""The EMV model in its other forms: every subset of components, each link, and each portfolio."""

from contextlib import suppress

import numpy as np
import pandas as pd

from lossbook.core.model import Findings
from lossbook.emv._links import LINKS
from lossbook.emv._model import fit_emv, rank_models
from lossbook.emv._portfolios import factor_correlations
from lossbook.emv._settings import EmvSettings
from lossbook.emv._targets import available, cells_of, fit_options, fit_target
from lossbook.errors import InputError, Skipped

MAX_PORTFOLIOS = 20
# With fewer, the only cycles that show are those that chance has exaggerated.
MIN_DEFAULTS = 250


def specifications(cells: pd.DataFrame, components: str, settings: EmvSettings) -> Findings:
    """Compares other specifications of the default rate with the one that has `components`."""
    cells, options = cells_of(cells, "default"), fit_options(settings)
    found = Findings({"emv_ranking": rank_models(cells, available(cells, "emvba"), **options)})
    others = {key: value for key, value in options.items() if key != "link"}
    fits = {link: fit_emv(cells, components, link=link, **others) for link in LINKS}
    rows = [(name, fit.aic, fit.gini, fit.sigmas["exogenous"]) for name, fit in fits.items()]
    found.tables["emv_links"] = pd.DataFrame(rows, columns=["link", "aic", "gini", "sigma_e_raw"])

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
        found.tables["emv_forms"] = pd.concat(forms, ignore_index=True)
    else:
        found.omitted["emv_forms"] = refusal
    return found


def portfolios(book: pd.DataFrame, sigma_e: float, settings: EmvSettings) -> Findings:
    """Each portfolio's own credit cycle. One that is too thin takes the book's `sigma_e`."""
    groups = book.groupby("portfolio")
    if not 2 <= len(groups) <= MAX_PORTFOLIOS:
        raise Skipped(
            f"Aggregation needs 2 to {MAX_PORTFOLIOS} portfolios in the loans' "
            f"{settings.portfolio} column, which has {len(groups)}."
        )
    rows, cycles = [], []
    for name, cells in groups:
        fit, defaults = None, int(cells["default_events"].sum())
        if defaults >= MIN_DEFAULTS:
            with suppress(Skipped):
                fit = fit_target(cells, "default", settings)
        own = fit if fit and fit.sigma_e_interval[0] > 0 else None
        rows.append((name, defaults, own.sigma_e if own else sigma_e, own is not None))
        cycles.append(own._smoothed.exogenous if own else None)
    table = pd.DataFrame(rows, columns=["portfolio", "defaults", "sigma_e", "own_cycle"])
    names = table["portfolio"].to_numpy()
    pairs = {"portfolio": np.repeat(names, len(names)), "other": np.tile(names, len(names))}
    correlations = pd.DataFrame(pairs).assign(correlation=factor_correlations(cycles).ravel())
    found = Findings({"emv_portfolios": table, "emv_portfolio_correlations": correlations})
    if thin := table.loc[~table["own_cycle"], "portfolio"].tolist():
        found.note(
            "fallback",
            f"No credit cycle of its own can be measured for {', '.join(thin)}. Capital takes the "
            "book's, moving with the other portfolios.",
        )
    return found
