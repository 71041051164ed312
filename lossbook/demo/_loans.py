"""The loans as they are written, and their true hazards."""

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

from lossbook.core.amortisation import balance_after, level_instalment
from lossbook.demo._economy import LAST_MONTH, Economy, to_dates
from lossbook.demo._parameters import (
    CLEAN_LAG,
    DIRTY_LAG,
    FUELS,
    LTV_MEAN,
    PORTFOLIOS,
    SCORE_MEAN,
    SCORE_SD,
    Parameters,
)

_REGIONS = {
    "London": 0.11,
    "South": 0.24,
    "East": 0.1,
    "Midlands": 0.17,
    "North": 0.24,
    "Scotland": 0.09,
    "Wales": 0.05,
}
_KINDS_OF_CAR = 100_003


def make_loans(
    count: int, first_id: int, first: int, economy: Economy, p: Parameters, rng: np.random.Generator
) -> pd.DataFrame:
    months = np.arange(first - 46, LAST_MONTH + 1)
    # Fewer of the older vintages are still live when the tape starts.
    weight = np.exp(p.growth * (months - first) / 12 - (np.maximum(first - months, 0) / 32) ** 2)
    opened = np.sort(rng.choice(months, count, p=weight / weight.sum()))
    broker = rng.random(count) < 0.4
    new = rng.random(count) < np.where(broker, 0.15, 0.4)
    van = rng.random(count) < 0.12
    pcp = ~van & (rng.random(count) < np.where(new, 0.5, 0.2))
    term = np.where(
        pcp,
        rng.choice([36, 48], count, p=[0.4, 0.6]),
        rng.choice([24, 36, 48, 60], count, p=[0.07, 0.2, 0.33, 0.4]),
    )
    term = np.where(opened + term <= first + 1, 48, term)
    score = np.clip(rng.normal(np.where(broker, 610, 677), 73), 350, 950).round()
    price = np.where(new, 21000, 11000) * rng.lognormal(0, 0.35, count)
    price = np.maximum(price, 3000).round(-1)
    deposit = (price * rng.beta(1.6, 9.5, count) * (rng.random(count) > 0.08)).round(-1)
    financed = price - deposit
    apr = 0.075 + economy.bank_rate[opened] / 100 + 0.02 * ~new + rng.normal(0, 0.008, count)
    apr = np.clip(apr - 0.02 * (score - SCORE_MEAN) / SCORE_SD, 0.029, 0.249).round(3)
    balloon = (pcp * np.minimum(price * (0.7 - 0.0075 * term), 0.6 * financed)).round(-1)
    if p.pcp_equity:
        guaranteed = p.guarantee * price * (1 - p.depreciation) ** (term / 12)
        balloon = (pcp * np.minimum(guaranteed, 0.8 * financed)).round(-1)
    fuel = np.where(
        van,
        rng.choice(FUELS, count, p=[0.1, 0.8, 0.03, 0.07]),
        rng.choice(FUELS, count, p=[0.5, 0.24, 0.14, 0.12]),
    )
    company = rng.random(count) < np.where(van, 0.55, 0.08)
    return pd.DataFrame(
        {
            "loan_id": np.char.add(
                "L", np.char.zfill((first_id + np.arange(count)).astype(str), 8)
            ),
            "origination_date": to_dates(opened, rng.integers(0, 28, count)),
            "term_months": term,
            "amount_financed": financed,
            "apr": apr,
            "instalment": level_instalment(financed, apr / 12, term, balloon).round(2),
            "balloon": balloon,
            "deposit": deposit,
            "asset_value": price,
            "credit_score": pd.array(np.where(rng.random(count) < 0.015, np.nan, score), "Int64"),
            "fuel_type": fuel,
            "product": np.where(pcp, "pcp", "hp"),
            "portfolio": np.array(PORTFOLIOS)[broker.astype(int)],
            "region": rng.choice(list(_REGIONS), count, p=list(_REGIONS.values())),
            "vehicle_type": np.where(van, "commercial", "car"),
            "vehicle_condition": np.where(new, "new", "used"),
            "borrower_type": np.where(company, "company", "individual"),
            "borrower_age": np.minimum(19 + rng.gamma(4, 5.8, count), 80).astype(int),
        }
    )


class Contracts:
    """A loans frame as arrays, with the planted functions of it. `i` picks loans by position."""

    def __init__(self, loans: pd.DataFrame, economy: Economy, p: Parameters) -> None:
        def number(column: str) -> np.ndarray:
            return loans[column].to_numpy(float, na_value=np.nan)

        self.economy, self.p = economy, p
        self.opened = loans["origination_date"].to_numpy().astype("datetime64[M]").astype(int)
        self.term = loans["term_months"].to_numpy(int)
        self.financed = number("amount_financed")
        self.rate = number("apr") / 12
        self.balloon = number("balloon")
        self.price = number("asset_value")
        self.borrower_age = number("borrower_age")
        self.score = np.nan_to_num((number("credit_score") - SCORE_MEAN) / SCORE_SD)
        self.fuel = pd.Index(FUELS).get_indexer(loans["fuel_type"])
        self.portfolio = pd.Index(PORTFOLIOS).get_indexer(loans["portfolio"])
        self.used = (loans["vehicle_condition"] == "used").to_numpy()
        self.commercial = (loans["vehicle_type"] == "commercial").to_numpy()
        self.company = (loans["borrower_type"] == "company").to_numpy()
        self.follows_equity = (loans["product"] == "pcp").to_numpy() & p.pcp_equity
        # By loan number, so that any selection of the loans has the same cars.
        draws = np.random.default_rng(0).standard_normal((2, _KINDS_OF_CAR))
        own, taste = draws[:, loans["loan_id"].str[1:].astype(int) % _KINDS_OF_CAR]
        self._own = np.exp(p.value_volatility * own - p.value_volatility**2 / 2)
        self._taste = np.exp(p.choice_volatility * taste)
        deposit, monthly = number("deposit"), number("instalment")
        ltv = self.financed / (self.financed + deposit) - LTV_MEAN
        payable = deposit + monthly * self.term + self.balloon
        self._halves = (payable / 2 - deposit) / monthly
        self._risk = (
            p.default_intercept + p.default_score_effect * self.score + p.default_ltv_effect * ltv
        )
        self._vt_peak = (
            p.vt_peak * np.array(p.vt_fuel_multipliers)[self.fuel] * np.exp(p.vt_ltv_effect * ltv)
        )

    def hazards(self, i: np.ndarray, age: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each event's own hazard: default; VT given no default; settlement given neither."""
        p, economy, term = self.p, self.economy, self.term[i]
        month = self.opened[i] + np.minimum(age, term)
        changed = economy.changed[month]
        x = age / p.default_peak_age
        systematic = economy.macro_effect[month] + economy.shock[self.portfolio[i], month]
        default = ndtr(self._risk[i] + p.default_age_effect * x * np.exp(1 - x) + systematic)
        default *= np.where(changed, p.default_multiplier, 1) * ((age >= 3) & (age <= term))
        hump = np.exp(-0.5 * ((age - self._halves[i] - 3) / p.vt_width) ** 2)
        vt = self._vt_peak[i] * (0.05 + 0.95 * hump) * np.where(changed, p.vt_multiplier, 1)
        if p.pcp_equity:
            paid = np.clip(age - CLEAN_LAG, 0, term - 1)
            owed = balance_after(self.financed[i], self.rate[i], term, self.balloon[i], paid)
            gap = np.log(owed / self.own_value(i, month))
            vt *= np.where(self.follows_equity[i], 3 * expit(p.vt_equity_effect * gap), 1)
        # No VT comes so early that its lag would reach back past origination.
        vt *= (age > DIRTY_LAG + 1) & (age <= term)
        settled = p.settlement_start + (p.settlement_end - p.settlement_start) * age / term
        return np.minimum(default, 1), np.minimum(vt, 1), settled * ((age >= 1) & (age < term))

    def price_change(self, i: np.ndarray, month: np.ndarray) -> np.ndarray:
        return self.economy.prices[month] / self.economy.prices[self.opened[i]]

    def vehicle_value(self, i: np.ndarray, month: np.ndarray) -> np.ndarray:
        years = (month - self.opened[i]) / 12
        return self.price[i] * (1 - self.p.depreciation) ** years * self.price_change(i, month)

    def own_value(self, i: np.ndarray, month: np.ndarray) -> np.ndarray:
        return self.vehicle_value(i, month) * np.where(self.follows_equity[i], self._own[i], 1)

    def hands_back(self, i: np.ndarray, balloon: np.ndarray) -> np.ndarray:
        """Whether each customer, at maturity, would rather give up the car than pay this."""
        worth = self.own_value(i, self.opened[i] + self.term[i]) * self._taste[i]
        return self.follows_equity[i] & (worth < balloon)

    def amortise(
        self, i: np.ndarray, balance: np.ndarray, paid_to: np.ndarray, to: np.ndarray
    ) -> np.ndarray:
        """The balance once instalments after `paid_to`, up to `to`, are paid."""
        rate, term = self.rate[i], self.term[i]
        # The balloon gives way only when prepayments leave too little to amortise.
        balloon = np.minimum(self.balloon[i], 0.98 * balance)
        owed = balance_after(balance, rate, np.maximum(term - paid_to, 1), balloon, to - paid_to)
        return np.where(to >= term, 0, owed).round(2)
