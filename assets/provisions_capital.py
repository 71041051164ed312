"""Economic and regulatory capital, from the same PDs and LGDs as the provision."""

import numpy as np
import pandas as pd

from lossbook.assets._runtime import Check, Step, stage
from lossbook.assets.emv_curves import EMV_TABLES, PoolModel
from lossbook.emv import asset_correlation
from lossbook.emv._links import CLOGLOG, PROBIT, Floats
from lossbook.provisions._capital import (
    Portfolio,
    aggregate,
    basel_correlation,
    irb_risk_weight,
    log_log_normal_quantile,
)
from lossbook.securitisation._vasicek import vasicek_quantile

YEAR = 12


def _measured(step: Step, loans: pd.DataFrame) -> PoolModel | None:
    """The EMV model, if capital is to take its correlation."""
    if step.config.capital.correlation is not None:
        return None
    reason = step.skipped("emv_forecast")
    if reason is None:
        model = PoolModel(step, loans["loan_id"], YEAR)
        if model.cycle_is_measured:
            return model
        reason = "The book's own credit cycle cannot be told from sampling noise."
    step.note(
        "fallback",
        f"Economic capital takes Basel's asset correlation. {reason} To choose another, set "
        "[capital] correlation.",
    )
    return None


def _economic(
    step: Step, loans: pd.DataFrame, model: PoolModel | None
) -> tuple[list[dict[str, object]], Floats | float]:
    """A row for each loss law and basis, and σ of the one-year shock through the cycle."""
    level, severity = step.config.capital.level, (loans["balance"] * loans["lgd_12m"]).to_numpy()
    ttc, rows = loans["pd_12m_ttc"].to_numpy(), []

    def add(method: str, basis: str, pds: Floats, rho: Floats | float, tail: Floats) -> None:
        expected, loss = float(np.sum(severity * pds)), float(np.sum(severity * tail))
        mean = float(np.sum(severity * pds * rho) / expected) if expected else float(np.mean(rho))
        rows.append(
            {"method": method, "basis": basis, "level": level, "correlation": mean}
            | {"expected_loss": expected, "quantile": loss, "capital": loss - expected}
        )

    if model is None:
        rho = step.config.capital.correlation or basel_correlation(ttc)
        add("vasicek", "ttc", ttc, rho, vasicek_quantile(ttc, rho, level))
        return rows, np.sqrt(rho / (1 - rho))
    hazard = model.paths.hazard(model.outlook(None))
    bases = {"ttc": ttc, "pit": loans["pd_12m"].to_numpy()}
    for basis, pds in bases.items():
        sigma, log_sigma = (
            model.sigma(hazard, YEAR, basis == "pit", to) for to in (PROBIT, CLOGLOG)
        )
        rho = asset_correlation(sigma)
        add("vasicek", basis, pds, rho, vasicek_quantile(pds, rho, level))
        add("log_log_normal", basis, pds, rho, log_log_normal_quantile(pds, log_sigma, level))
    sigma = model.sigma(hazard, YEAR, point_in_time=False)
    for end in ("low", "high"):
        rho = asset_correlation(
            sigma * model.parameters[f"sigma_e_{end}"] / model.parameters["sigma_e"]
        )
        add("vasicek", f"ttc_{end}", ttc, rho, vasicek_quantile(ttc, rho, level))
    return rows, sigma


def _irb(step: Step, book: pd.DataFrame) -> pd.DataFrame:
    """Basel's figures for performing loans and for those in default."""
    settings, margin, downturn = step.config.capital, 1.0, 1.0
    if step.has("lgd_parameters") and step.config.assumptions.lgd is None:
        margin, downturn = step.frame("lgd_parameters", ["margin", "downturn_factor"]).iloc[0]
    else:
        step.note(
            "fallback",
            "The LGD is set by hand, so Basel capital adds no downturn factor or margin to it.",
        )
    in_default, balance = book["stage"] == 3, book["balance"]
    lgd = np.maximum(book["lgd_12m"] * margin * downturn, settings.lgd_floor)
    pds = np.maximum(book["pd_12m_ttc"], settings.pd_floor)
    # A loan in default holds capital for the excess of downturn LGD over its best estimate.
    weight = np.where(in_default, 12.5 * (lgd - book["lgd_12m"]), irb_risk_weight(pds, lgd))
    amounts = {
        "exposure": balance,
        "pd": pds * balance,
        "lgd": lgd * balance,
        "expected_loss": np.where(in_default, book["lgd_12m"], pds * lgd) * balance,
        "rwa": weight * balance,
    }
    table = pd.DataFrame(amounts).groupby(np.where(in_default, "in_default", "performing")).sum()
    table = table.sort_index(ascending=False).rename_axis("loans").reset_index()
    table[["pd", "lgd"]] = table[["pd", "lgd"]].div(table["exposure"], axis=0)
    return table.assign(
        risk_weight=table["rwa"] / table["exposure"],
        capital=table["rwa"] / 12.5,
        downturn_factor=downturn,
        margin=margin,
    )


def _portfolios(step: Step, loans: pd.DataFrame, sigma: Floats | float) -> None:
    if reason := step.skipped("emv_portfolios"):
        return step.omit("capital_portfolios", reason)
    own = step.frame("emv_portfolios").set_index("portfolio")
    book = step.frame("emv_parameters", ["sigma_e"]).iloc[0, 0]
    relative = (own["sigma_e"] / book).where(own["own_cycle"] & (book > 0), 1.0)
    loans = loans.assign(sigma=sigma).merge(step.frame("emv_loans", ["loan_id", "portfolio"]))
    if unseen := set(loans["portfolio"]) - set(own.index):
        reason = f"The calibration window has no loans of {', '.join(sorted(unseen))}."
        return step.omit("capital_portfolios", reason)
    parts = [
        Portfolio(
            str(name),
            rows["pd_12m_ttc"].to_numpy(),
            (rows["balance"] * rows["lgd_12m"]).to_numpy(),
            rows["sigma"].to_numpy() * relative[name],
        )
        for name, rows in loans.groupby("portfolio")
    ]
    names = [part.name for part in parts]
    matrix = step.frame("emv_portfolio_correlations").pivot(
        index="portfolio", columns="other", values="correlation"
    )
    table = aggregate(parts, matrix.loc[names, names].to_numpy(), step.config.capital.level)
    table.insert(1, "balance", loans.groupby("portfolio")["balance"].sum().round(2).to_numpy())
    table["diversification"] = table["standalone"] - table["contribution"]
    step.write("capital_portfolios", table)
    for key, column in {"aggregated": "contribution", "diversification": "diversification"}.items():
        step.summary(f"capital.{key}", table[column].sum(), f"capital_portfolios.{column}")
    alone, together = table["standalone"].sum(), table["contribution"].sum()
    return step.check(
        "diversification_is_a_benefit",
        together <= alone * 1.005,
        f"The portfolios need {together:,.0f} of capital together, and {alone:,.0f} apart.",
    )


@stage(
    group="provisions",
    reads=(
        *("provision_loans", "lgd_parameters", "emv_loans"),
        *("emv_portfolios", "emv_portfolio_correlations", *EMV_TABLES),
    ),
    settings=("capital", "assumptions"),
    tables={
        "capital_economic": "One-year loss quantiles and capital, by loss law and basis.",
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
    """Works out one-year credit capital."""
    columns = ["loan_id", "stage", "balance", "pd_12m", "pd_12m_ttc", "lgd_12m"]
    book = step.frame("provision_loans", columns)
    loans = book[book["stage"] < 3].reset_index(drop=True)
    model = _measured(step, loans)
    rows, sigma = _economic(step, loans, model)
    source = "emv" if model else "config" if step.config.capital.correlation else "basel"
    step.write("capital_economic", pd.DataFrame(rows).assign(correlation_from=source))
    step.write("capital_irb", irb := _irb(step, book))
    figures = {
        "economic": (rows[0]["capital"], "capital_economic.capital"),
        "level": (rows[0]["level"], "capital_economic.level"),
        "correlation": (rows[0]["correlation"], "capital_economic.correlation"),
        "irb": (irb["capital"].sum(), "capital_irb.capital"),
        "rwa": (irb["rwa"].sum(), "capital_irb.rwa"),
    }
    for key, (value, source) in figures.items():
        step.summary(f"capital.{key}", value, source)
    step.metric("capital_economic", "economic_capital", figures["economic"][0])
    step.metric("capital_irb", "irb_capital", figures["irb"][0])
    _portfolios(step, loans, sigma)
