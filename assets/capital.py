"""Capital: the simulation's, beside that of each other method."""

from typing import TYPE_CHECKING

import pandas as pd

from lossbook.assets._runtime import Check, Step, stage
from lossbook.assets.emv import EMV_TABLES, emv_pool
from lossbook.core.ids import rows_of
from lossbook.emv import EmvModel
from lossbook.errors import Skipped

if TYPE_CHECKING:
    from lossbook.provisions import CapitalModel

_COLLATERAL = ("asset_value", "fuel_type", "vehicle_type", "vehicle_condition")


@stage(
    group="provisions",
    reads=(
        *("provision_loans", "simulation_year_ahead", "simulation_portfolios", "lgd_parameters"),
        *("emv_loans", "emv_portfolios", "emv_portfolio_correlations", *EMV_TABLES),
        *("pool", "loan_subgroups", "subgroup_parameters", "subgroup_seasoning"),
        *("subgroup_correlations", "loans", "cashflows"),
    ),
    settings=("capital", "assumptions"),
    tables={
        "capital_economic": "One-year loss quantiles and capital by each method, with the reason "
        "for its gap from the headline.",
        "capital_irb": "Basel's capital for other retail exposures, at downturn LGD with margin.",
        "capital_portfolios": "Each portfolio's capital alone, and its share of the whole's.",
    },
    checks={
        "diversification_is_a_benefit": Check(
            "capital_portfolios", "Portfolios need no more capital together than apart."
        )
    },
    summary=("capital",),
)
def capital(step: Step) -> None:
    """Works out one-year capital."""
    from lossbook.provisions import CapitalModel

    columns = ["loan_id", "stage", "balance", "pd_12m", "pd_12m_ttc", "lgd_12m"]
    book, prudence = step.frame("provision_loans", columns), {}
    book["secured"] = _secured(step, book["loan_id"])
    if step.has("lgd_parameters") and step.config.assumptions.lgd is None:
        prudence = step.frame("lgd_parameters", ["margin", "downturn_factor"]).to_dict("records")[0]
    else:
        step.note(
            "fallback",
            "The LGD is set by hand, so Basel capital adds no downturn factor or margin to it.",
        )
    performing = book[book["stage"] < 3]
    model = CapitalModel(step.config.capital)
    model.fit(book, _shocks(step, performing["loan_id"]), **prudence)
    model.compare(step.frame("simulation_year_ahead"), _by_subgroup(step, performing))
    table = model.share(step.frame("simulation_portfolios"), _own_cycles(step, model))
    step.keep(model.findings)

    methods, irb = model.summary().set_index("method"), model.tables["capital_irb"]
    figures = {
        "economic": (methods["capital"]["simulation"], "capital_economic.capital"),
        "all_losses": (methods["capital"]["all_losses"], "capital_economic.capital"),
        "level": (methods["level"]["simulation"], "capital_economic.level"),
        "correlation": (methods["correlation"]["simulation"], "capital_economic.correlation"),
        "irb": (irb["capital"].sum(), "capital_irb.capital"),
        "rwa": (irb["rwa"].sum(), "capital_irb.rwa"),
        "aggregated": (table["contribution"].sum(), "capital_portfolios.contribution"),
        "diversification": (table["diversification"].sum(), "capital_portfolios.diversification"),
    }
    for key, (value, source) in figures.items():
        step.summary(f"capital.{key}", value, source)
    step.metric("capital_economic", "economic_capital", figures["economic"][0])
    step.metric("capital_irb", "irb_capital", figures["irb"][0])


def _secured(step: Step, loan_ids: pd.Series) -> pd.Series:
    """Loans that describe their collateral, or if none does, all those of a book that sells any."""
    loans = rows_of(step.frame("loans", ["loan_id", *_COLLATERAL]), loan_ids)
    described = (loans["asset_value"] > 0) | loans[list(_COLLATERAL[1:])].notna().any(axis=1)
    sells = not described.any() and "sale" in step.frame("cashflows", ["kind"])["kind"].array
    return (described | sells).set_axis(loan_ids.index)


def _shocks(step: Step, loan_ids: pd.Series) -> pd.DataFrame | None:
    """The EMV model's one-year shocks, for the large-portfolio laws."""
    try:
        return EmvModel.from_results(step).shocks(emv_pool(step, loan_ids))
    except Skipped:
        return None


def _by_subgroup(step: Step, loans: pd.DataFrame) -> tuple[float, float, float] | None:
    from lossbook.securitisation.lifetime import one_year

    try:
        parameters, seasoning = map(step.frame, ("subgroup_parameters", "subgroup_seasoning"))
        terms = rows_of(
            step.frame("pool", ["loan_id", "age_months", "term_months"]), loans["loan_id"]
        )
        terms["subgroup"] = rows_of(step.frame("loan_subgroups"), loans["loan_id"])[
            "subgroup"
        ].array
        terms["loss"] = (loans["balance"] * loans["lgd_12m"]).array
        pairs = step.frame("subgroup_correlations")
        return one_year(terms, parameters, seasoning, pairs, step.config.capital.level)
    except Skipped:
        return None


def _own_cycles(step: Step, model: "CapitalModel") -> pd.DataFrame | None:
    """The portfolios' capital if each had a cycle of its own."""
    try:
        cycles = step.frame("emv_portfolios"), step.frame("emv_portfolio_correlations")
        sigma_e = step.frame("emv_parameters", ["sigma_e"])["sigma_e"][0]
        return model.aggregate(step.frame("emv_loans", ["loan_id", "portfolio"]), *cycles, sigma_e)
    except Skipped:
        return None
