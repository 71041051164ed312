"""A synthetic PCP book, made forwards from each customer's own equity.

Its rules are not the model's: choices are logistic, a car's own value wanders, depreciation is
steepest at first, and some customers hand the car back whatever it is worth.
"""

import numpy as np
import pandas as pd
from forward_book import month
from scipy.special import expit

from lossbook.core.amortisation import balance_after, level_instalment

COST = 300


def kept(age, electric):
    return np.exp(-0.1 * (1 - np.exp(-age / 6)) - (0.011 + 0.003 * electric) * age)


def write_pcp_book(folder, size, prices, seed=0):
    """`prices` is the index in each month of the tape."""
    rng, months = np.random.default_rng(seed), len(prices)
    start, term = rng.integers(0, months, size), rng.choice([24, 36, 48], size)
    price, electric = rng.lognormal(9.9, 0.3, size).round(), rng.random(size) < 0.25
    amount, apr = (
        (price * rng.uniform(0.8, 1, size)).round(),
        rng.uniform(0.05, 0.12, size).round(3),
    )
    balloon = (price * kept(term, 0) * rng.uniform(0.8, 0.98, size)).round()
    own, live, rows, cash = rng.normal(0, 0.09, size), np.ones(size, bool), [], []
    instalment = level_instalment(amount, apr / 12, term, balloon)
    halves = (instalment * term + balloon - (price - amount)) / 2 / instalment
    for now in range(months):
        age, draws = now - start, rng.random((4, size))
        own += rng.normal(0, 0.012, size) * (age > 0)
        value = price * kept(age.clip(0), electric) * prices[now] / prices[start] * np.exp(own)
        owed = balance_after(amount, apr / 12, term, balloon, np.clip(age, 0, term - 1))
        owed = np.where(age >= term, balloon, owed).round(2)
        gap, running = np.log(owed / value), (age > 0) & (age < term)
        vt = 0.0005 + 0.03 * expit(12 * gap) * (age >= np.minimum(halves, term - 12))
        status = np.select(
            [
                running & (draws[0] < 0.002),
                running & (draws[1] < vt),
                running & (draws[2] < 0.004 + 0.02 * expit(-8 * gap - 1)),
                (age == term) & (draws[3] < 0.03 + 0.92 * expit(30 * gap)),
                age == term,
            ],
            ["written_off", "vt", "settled", "handed_back", "settled"],
            "active",
        )
        here = np.flatnonzero(live & (age >= 0))
        columns = {"balance": (owed * (status != "settled"))[here], "status": status[here]}
        rows.append(pd.DataFrame({"loan_id": here, "month": month(now), **columns}))
        live[here] = status[here] == "active"
        back, sold = here[~np.isin(status[here], ["active", "settled"])], min(now + 1, months - 1)
        sale = value[back] * prices[sold] / prices[now] * rng.lognormal(-0.02, 0.05, len(back))
        sale *= np.where(status[back] == "written_off", 0.7, 1)
        for kind, paid in (("sale", sale.round(2)), ("cost", COST)):
            cash.append(pd.DataFrame({"loan_id": back, "date": f"{month(sold)}-20", "kind": kind}))
            cash[-1]["amount"] = paid
    loans = {
        "loan_id": range(size),
        "origination_date": np.array([f"{month(n)}-15" for n in range(months)])[start],
        "term_months": term,
        "amount_financed": amount,
        "apr": apr,
        "balloon": balloon,
        "deposit": price - amount,
        "asset_value": price,
        "product": "Select",
        "fuel_type": np.where(electric, "electric", "petrol"),
    }
    folder.mkdir(parents=True, exist_ok=True)
    tables = {"loans": pd.DataFrame(loans), "performance": pd.concat(rows)}
    for name, table in (tables | {"cashflows": pd.concat(cash)}).items():
        table.astype({"loan_id": str}).to_parquet(folder / f"{name}.parquet", index=False)
    macro = {"month": [month(n) for n in range(months)], "used_car_price_index": prices}
    pd.DataFrame(macro).to_csv(folder / "macro.csv", index=False)
    return folder
