"""A synthetic book made forwards, a month at a time, by rules that no model here shares.

Each borrower has a hidden frailty. Hardship comes and goes unseen, and only shows as missed
instalments, so arrears are not a Markov chain. Three instalments overdue is a default.
"""

import numpy as np
import pandas as pd

from lossbook.core.amortisation import level_instalment

START = pd.Period("2018-01", "M")


def month(number):
    return str(START + number)


def write_forward_book(
    folder, size, months, seed=0, cycle=None, lending=None, balloon_missed=0.05, accrues=False
):
    """`cycle` multiplies the rate of hardship in each month. Loans are made in the first `lending`.

    With `accrues`, the interest of a missed instalment is added to the balance.
    """
    rng = np.random.default_rng(seed)
    cycle = np.ones(months) if cycle is None else cycle
    start, term = rng.integers(0, lending or months, size), rng.choice([24, 36, 48], size)
    quality, amount = rng.normal(size=size), rng.lognormal(9, 0.4, size).round(2)
    apr = (0.1 - 0.025 * quality + rng.normal(0, 0.02, size)).clip(0.01).round(4)
    balloon = np.where(rng.random(size) < 0.3, 0.35 * amount, 0).round(2)
    instalment = level_instalment(amount, apr / 12, term, balloon)
    frailty = np.exp(-0.6 * quality + rng.normal(0, 0.5, size))
    owed, paid, added = amount.copy(), np.zeros(size, int), np.zeros(size)
    hardship, live, rows = np.zeros(size, bool), np.ones(size, bool), []
    for now in range(months):
        age, draws = now - start, rng.random((6, size))
        here, running = live & (age >= 0), live & (age > 0)
        onset = 0.005 * frailty * cycle[now] * (0.6 + 0.6 * age / 12 * np.exp(1 - age / 12))
        onset = onset + balloon_missed * ((age == term) & (balloon > 0))
        hardship = running & np.where(hardship, draws[0] > 0.2, draws[0] < onset)
        paying = running & ~hardship & (draws[1] > 0.01 * frailty)
        due = np.minimum(age, term)
        goal = np.where(paying, np.where(draws[2] < 0.6, due, np.minimum(paid + 1, due)), paid)
        while (more := paid < goal).any():
            owed, paid = np.where(more, owed * (1 + apr / 12) - instalment, owed), paid + more
        overdue = (age - paid).clip(0)
        added = np.where(overdue > 0, added + accrues * ~paying * owed * apr / 12, 0)
        status = np.select(
            [
                paid == term,
                overdue >= 3,
                running & (overdue == 0) & (draws[3] < 0.006 + 0.02 * age / term),
                running & (2 * age > term) & (draws[4] < 0.004),
            ],
            ["settled", "default", "settled", "vt"],
            "active",
        )
        settled = status == "settled"
        balance, overdue = np.where(settled, 0, owed + added).round(2), overdue * ~settled
        columns = {"balance": balance, "status": status, "instalments_overdue": overdue}
        columns = {name: values[here] for name, values in columns.items()}
        rows.append(pd.DataFrame({"loan_id": np.flatnonzero(here), "month": month(now), **columns}))
        live &= ~here | (status == "active")
    loans = {
        "loan_id": range(size),
        "origination_date": np.array([f"{month(n)}-15" for n in range(months)])[start],
        "term_months": term,
        "amount_financed": amount,
        "apr": apr,
        "balloon": balloon,
        "credit_score": (650 + 60 * quality + rng.normal(0, 30, size)).round(),
        "branch": rng.choice(list("ABCDE"), size),
        "borrower_age": (45 - 8 * np.log(frailty)).round(),
    }
    folder.mkdir(parents=True, exist_ok=True)
    for name, table in (("loans", pd.DataFrame(loans)), ("performance", pd.concat(rows))):
        table.astype({"loan_id": str}).to_parquet(folder / f"{name}.parquet", index=False)
    return folder
