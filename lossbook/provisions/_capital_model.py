"""Economic and regulatory capital, from the same PDs and LGDs as the provision."""

from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import optimize

from lossbook.charts import Chart, losses
from lossbook.core.formats import money
from lossbook.core.model import Findings, Model
from lossbook.emv import asset_correlation
from lossbook.emv._links import Floats
from lossbook.errors import InputError, Skipped
from lossbook.provisions._capital import (
    BASEL_LEVEL,
    Portfolio,
    aggregate,
    basel_correlation,
    irb_risk_weight,
    log_log_normal_quantile,
)
from lossbook.provisions._settings import CapitalSettings
from lossbook.securitisation._vasicek import vasicek_quantile

# Basel's input floors for other retail exposures (CRE32).
_SECURED_FLOOR, _UNSECURED_FLOOR = 0.15, 0.3
_LARGE = "It takes the book as very large, exposure as today's balance and LGD as known."
_REASONS = {
    "simulation": "The headline: the simulation's credit loss in the next twelve months.",
    "all_losses": "The same scenarios, with the losses on VTs and hand-backs added.",
    "vasicek": f"It has average PDs, and this history's own cycle, with no prior. {_LARGE}",
    "config": f"It has average PDs, at the correlation in the config. {_LARGE}",
    "no_cycle": f"The book's own cycle cannot be measured, so it has Basel's correlation. {_LARGE}",
    "pit": "As Vasicek's, with today's PDs, and with the macro forecast taken as certain.",
    "ttc_low": "As Vasicek's, with the least cycle that the history allows.",
    "ttc_high": "As Vasicek's, with the greatest cycle that the history allows.",
    "log_log_normal": "As Vasicek's on the same basis, with a law whose tail is longer.",
    "subgroup": "Each subgroup has its own mean rate and cycle, with no prior and no regard to "
    f"arrears, and the subgroups diversify one another. {_LARGE}",
    "basel": "The correlation is prescribed, LGD has a downturn factor, a margin and a floor, and "
    "loans in default hold capital too.",
}


class CapitalModel(Model):
    """The capital that covers one year's credit loss, beside Basel's figure.

    The keywords are those of `[capital]` in the config.

    >>> loans = pd.DataFrame({"stage": [1], "balance": 1e6, "pd_12m_ttc": 0.01, "lgd_12m": 0.45})
    >>> model = CapitalModel(correlation=0.05).fit(loans)
    >>> model.predict(loans).round()
       expected_loss  capital
    0         4500.0  16510.0
    """

    def __init__(self, settings: CapitalSettings | None = None, **changes: Any) -> None:
        self.settings = CapitalSettings(**dict(settings or ()) | changes)

    def fit(
        self,
        loans: pd.DataFrame,
        shocks: pd.DataFrame | None = None,
        *,
        margin: float = 1.0,
        downturn_factor: float = 1.0,
    ) -> Self:
        """Work out a book's capital.

        `loans` has `stage`, `balance`, `pd_12m_ttc` and `lgd_12m`, as `provision_loans` does.
        The correlation is the one set, or else that of `shocks` (see `EmvModel.shocks`), or else
        Basel's. With `shocks`, `loans` also needs `pd_12m`. The keywords multiply Basel's LGD,
        whose floor is lower for the loans that a column `secured` marks.
        """
        self._shocks = shocks = None if self.settings.correlation else shocks
        self._sampling_error = 0.0
        _validate(loans, "stage", *(() if shocks is None else ("pd_12m",)))
        self._loans = loans[loans["stage"] < 3].reset_index(drop=True)
        source = "config" if self.settings.correlation else "basel" if shocks is None else "emv"
        economic = pd.DataFrame(self._economic()).assign(correlation_from=source)
        plain = {"config": "config", "basel": "no_cycle", "emv": "vasicek"}[source]
        keys = economic["basis"].replace("ttc", plain).where(economic["method"] == "vasicek")
        economic["reason"] = keys.fillna(economic["method"]).map(_REASONS)
        irb = _irb(loans, margin, downturn_factor, self.settings)
        self._findings = Findings({"capital_economic": economic, "capital_irb": irb})
        return self

    def compare(
        self, simulated: pd.DataFrame, subgroups: tuple[float, float, float] | None = None
    ) -> pd.DataFrame:
        """Make the simulation's figure the headline, and give every other its `gap` from it.

        `simulated` is the table `simulation_year_ahead`. `subgroups` has the subgroup model's
        correlation, expected loss and quantile.
        """
        level, irb = self.settings.level, self.tables["capital_irb"].sum(numeric_only=True)
        tail = simulated[simulated["level"] == level].set_index("measure")
        credit, total = tail.loc[["credit_loss", "total_loss"], ["expected", "quantile"]].to_numpy()
        self._sampling_error = tail.loc["credit_loss"].get("quantile_error", 0.0)
        correlation = self.settings.correlation or self._implied(*credit)
        rows = [
            ("simulation", "forecast", level, correlation, *credit),
            ("all_losses", "forecast", level, np.nan, *total),
            *([("subgroup", "ttc", level, *subgroups)] if subgroups else []),
            ("basel", "ttc", BASEL_LEVEL, np.nan, irb["expected_loss"], irb["expected_loss"]),
        ]
        others = self.tables["capital_economic"]
        table = pd.DataFrame(rows, columns=others.columns[:6])
        table.loc[table["method"] == "basel", "quantile"] += irb["capital"]
        table["capital"] = table["quantile"] - table["expected_loss"]
        table["correlation_from"] = table["method"].replace("all_losses", "simulation")
        table["reason"] = table["method"].map(_REASONS)
        table = pd.concat([table[:2], others, table[2:]], ignore_index=True)
        self.tables["capital_economic"] = table.assign(gap=table["capital"] - table["capital"][0])
        return self.summary()

    def share(self, simulated: pd.DataFrame, own_cycles: pd.DataFrame | None) -> pd.DataFrame:
        """Make `capital_portfolios` the simulation's, beside what `aggregate` gave, if anything."""
        columns = ["portfolio", "normal_standalone", "normal_contribution", "contribution"]
        beside = pd.DataFrame(columns=columns) if own_cycles is None else own_cycles[columns]
        beside = beside.set_index("portfolio").astype(float)
        beside = beside.rename(columns={"contribution": "own_cycle_contribution"})
        return self._keep_portfolios(simulated.join(beside, on="portfolio"), self._sampling_error)

    def aggregate(
        self,
        portfolios: pd.DataFrame,
        cycles: pd.DataFrame,
        correlations: pd.DataFrame,
        sigma_e: float,
    ) -> pd.DataFrame:
        """Each portfolio's capital alone and within the whole, if each has a cycle of its own.

        `portfolios` has `loan_id` and `portfolio`. `cycles` and `correlations` are the tables
        `emv_portfolios` and `emv_portfolio_correlations`, and `sigma_e` is the whole book's.
        """
        own = cycles.set_index("portfolio")
        relative = (own["sigma_e"] / sigma_e).where(own["own_cycle"] & (sigma_e > 0), 1.0)
        rho = self._correlation(self._loans["pd_12m_ttc"].to_numpy())
        sigma = np.sqrt(rho / (1 - rho)) if self._shocks is None else self._shocks["probit"]["ttc"]
        loans = self._loans.assign(sigma=sigma).merge(portfolios[["loan_id", "portfolio"]])
        if len(loans) != len(self._loans):
            raise InputError("Every performing loan needs one row in portfolios.")
        if unseen := ", ".join(sorted(set(loans["portfolio"]) - set(own.index))):
            raise Skipped(f"The calibration window has no loans of {unseen}.")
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
        matrix = correlations.pivot(index="portfolio", columns="other", values="correlation")
        table = aggregate(parts, matrix.loc[names, names].to_numpy(), self.settings.level)
        table.insert(1, "balance", loans.groupby("portfolio")["balance"].sum().round(2).to_numpy())
        table["diversification"] = table["standalone"] - table["contribution"]
        return self._keep_portfolios(table)

    def _keep_portfolios(self, table: pd.DataFrame, error: float = 0.0) -> pd.DataFrame:
        found = self.findings
        found.tables["capital_portfolios"] = table
        alone, together = table["standalone"].sum(), table["contribution"].sum()
        # Large portfolios on one cycle save next to nothing, so chance decides the gap's sign.
        found.check(
            "diversification_is_a_benefit",
            together - alone <= max(0.005 * alone, 3 * error),
            f"The portfolios need {money(together)} of capital together, and {money(alone)} apart."
            + (f" The first figure has a sampling error of {money(error)}." if error else ""),
        )
        return table

    def predict(self, loans: pd.DataFrame) -> pd.DataFrame:
        """What each performing loan adds to Vasicek's expected loss and capital."""
        level = self.tables["capital_economic"]["level"][0]
        _validate(loans)
        pds, severity = loans["pd_12m_ttc"].to_numpy(), loans["balance"] * loans["lgd_12m"]
        tail = vasicek_quantile(pds, self._correlation(pds), level)
        return pd.DataFrame({"expected_loss": severity * pds, "capital": severity * (tail - pds)})

    def summary(self) -> pd.DataFrame:
        """Economic capital by loss law and basis. The first row is the headline."""
        return self.tables["capital_economic"]

    def plot(self) -> Chart:
        """Economic capital by loss law and basis, against Basel's."""
        return losses.capital(self.summary(), self.tables["capital_irb"]["capital"].sum())

    def _correlation(self, pds: Floats) -> Floats | float:
        """For one year, through the cycle."""
        if self._shocks is None:
            return self.settings.correlation or basel_correlation(pds)
        return asset_correlation(self._shocks["probit"]["ttc"])

    def _implied(self, expected: float, quantile: float) -> float:
        """The correlation at which Vasicek's quantile is the same multiple of its mean."""
        loans = self._loans.iloc[:: 1 + len(self._loans) // 5000]
        pds, severity = loans["pd_12m"].to_numpy(), (loans["balance"] * loans["lgd_12m"]).to_numpy()

        def gap(rho: float) -> float:
            tail = vasicek_quantile(pds, rho, self.settings.level)
            return float(severity @ (tail * expected - pds * quantile))

        return optimize.brentq(gap, 0, 0.8, xtol=1e-6) if gap(0) < 0 < gap(0.8) else np.nan

    def _economic(self) -> list[dict[str, object]]:
        """A row for each loss law and basis."""
        loans, level = self._loans, self.settings.level
        severity = (loans["balance"] * loans["lgd_12m"]).to_numpy()
        ttc, rows = loans["pd_12m_ttc"].to_numpy(), []

        def add(method: str, basis: str, pds: Floats, rho: Floats | float, tail: Floats) -> None:
            expected, loss = float(np.sum(severity * pds)), float(np.sum(severity * tail))
            mean = float(np.sum(severity * pds * rho) / expected if expected else np.mean(rho))
            rows.append(
                {"method": method, "basis": basis, "level": level, "correlation": mean}
                | {"expected_loss": expected, "quantile": loss, "capital": loss - expected}
            )

        if self._shocks is None:
            rho = self._correlation(ttc)
            add("vasicek", "ttc", ttc, rho, vasicek_quantile(ttc, rho, level))
            return rows
        for basis, sigma, log_sigma in self._shocks[["probit", "cloglog"]].itertuples():
            pds, rho = (
                loans["pd_12m"].to_numpy() if basis == "pit" else ttc,
                asset_correlation(sigma),
            )
            add("vasicek", basis, pds, rho, vasicek_quantile(pds, rho, level))
            if not np.isnan(log_sigma):
                add(
                    "log_log_normal",
                    basis,
                    pds,
                    rho,
                    log_log_normal_quantile(pds, log_sigma, level),
                )
        return rows


def _validate(loans: pd.DataFrame, *others: str) -> None:
    for name in ("balance", "pd_12m_ttc", "lgd_12m", *others):
        if name not in loans or not np.isfinite(loans[name].astype(float)).all():
            raise InputError(f"Capital needs a number in {name} for every loan.")
        if name.startswith("pd") and not loans[name].between(0, 1).all():
            raise InputError(f"{name} must be a fraction from 0 to 1.")


def _irb(
    book: pd.DataFrame, margin: float, downturn: float, settings: CapitalSettings
) -> pd.DataFrame:
    """Basel's figures for performing loans and for those in default."""
    in_default, balance = book["stage"] == 3, book["balance"]
    floor = np.where(book.get("secured", False), _SECURED_FLOOR, _UNSECURED_FLOOR)
    floor = floor if settings.lgd_floor is None else np.array(settings.lgd_floor)
    lgd = np.maximum(book["lgd_12m"] * margin * downturn, floor)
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
