"""The EMV fit on grouped counts against statsmodels on the same rows. Prints a Markdown table.

    python benchmarks/emv.py

Times are CPU seconds on one thread. The counts are synthetic.
"""

import time

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import ndtr
from threadpoolctl import threadpool_limits

from lossbook.emv import fit_emv

FACTORS = {"month": 60, "age": 20, "application_band": 8}
LOANS_IN_A_CELL = 10


def counts(loans: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    codes = np.indices(tuple(FACTORS.values())).reshape(len(FACTORS), -1)
    eta = -2 + sum(rng.normal(0, 0.15, code.max() + 1)[code] for code in codes)
    cells = pd.DataFrame(dict(zip(FACTORS, codes, strict=True)))
    cells["month"] = cells["month"].to_numpy().astype("datetime64[M]").astype("datetime64[s]")
    return cells.assign(at_risk=loans, events=rng.binomial(loans, ndtr(eta)))


def main() -> None:
    cells = counts(LOANS_IN_A_CELL)
    rows = cells.loc[cells.index.repeat(cells["at_risk"])]
    event = (rows.groupby(level=0).cumcount() < rows["events"]).to_numpy(float)
    dummies = pd.get_dummies(rows[list(FACTORS)].astype(str), drop_first=True, dtype=float)
    design = sm.add_constant(dummies.to_numpy())
    family = sm.families.Binomial(sm.families.links.Probit())
    larger = counts(100 * LOANS_IN_A_CELL)
    fits = [
        ("statsmodels, ungrouped", len(rows), lambda: sm.GLM(event, design, family).fit().aic),
        ("lossbook", len(rows), lambda: fit_emv(cells, "ema").aic),
        ("lossbook", 100 * len(rows), lambda: fit_emv(larger, "ema").aic),
    ]
    print("| fit | loan-months | AIC | CPU seconds | statsmodels' time ÷ this |")
    print("|---|---|---|---|---|")
    baseline = None
    for name, size, fit in fits:
        start = time.process_time()
        aic = fit()
        seconds = time.process_time() - start
        baseline = baseline or seconds
        print(f"| {name} | {size:,} | {aic:,.2f} | {seconds:.3f} | {baseline / seconds:,.0f} |")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
