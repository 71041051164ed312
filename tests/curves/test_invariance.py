"""Ways of writing down the same book, none of which may move a headline figure."""

import numpy as np
import pandas as pd
import pytest
from support import compute

from lossbook.demo import generate_book

MONEY = {
    "loans": ["amount_financed", "instalment", "balloon", "deposit", "asset_value"],
    "performance": ["balance", "payment"],
    "cashflows": ["amount"],
}


def some(rows, rng):
    return rng.random(len(rows)) < 0.6


def post_sales(tape, rng):
    """A closing row shows what is left after a sale that is dated within a month of it."""
    rows, sales = tape["performance"], tape["cashflows"].query("kind == 'sale'")
    sales = sales.drop_duplicates("loan_id", keep=False)
    sale = rows[["loan_id"]].merge(sales, how="left").set_axis(rows.index)
    left = rows.groupby("loan_id")["balance"].shift() - sale["amount"]
    near = (sale["date"] - rows["month"]).dt.days.between(-25, 55)
    posted = rows["status"].isin(["vt", "written_off"]) & near & (left > 100) & some(rows, rng)
    assert set(rows["status"][posted]) == {"vt", "written_off"}
    rows.loc[posted, "balance"] = left.round(2)


def add_trailing_rows(tape, rng):
    rows = tape["performance"]
    closed = rows[~rows["status"].isin(["active", "default"]) & some(rows, rng)]
    later = pd.concat(
        closed.assign(month=closed["month"] + pd.DateOffset(months=n), balance=0.0, payment=0.0)
        for n in (1, 2, 3)
    )
    later = later[later["month"] <= rows["month"].max()]
    tape["performance"] = pd.concat([rows, later], ignore_index=True)


def leave_repaid_loans_active(tape, rng):
    rows, loans = tape["performance"], tape["loans"]["loan_id"]
    chosen = (rows["status"] == "settled") & rows["loan_id"].isin(loans[some(loans, rng)])
    rows.loc[chosen, "status"] = "active"


def shuffle(tape, rng):
    tape |= {name: table.sample(frac=1, random_state=rng) for name, table in tape.items()}


def in_hundredths(tape, rng):
    for name, columns in MONEY.items():
        tape[name] = tape[name].assign(**(tape[name].filter(columns) * 100).round())


def headlines(folder, tape, unit):
    folder.mkdir()
    for name, table in tape.items():
        table.to_parquet(folder / f"{name}.parquet", index=False)
    results = compute(folder, ["provision_loans", "lgd_parameters"])
    stages = results.frame("provision_loans").groupby("stage")
    money = stages[["balance", "ecl", "loss_undiscounted", "vt_loss"]].sum().stack() / unit
    figures = {"defaults": stages["pd_12m"].sum().sum(), **results.summary["lgvt"]}
    return money.to_dict() | figures | {"lgd": results.summary["lgd"]["mean_realised"]}


@pytest.mark.long
def test_how_a_book_is_written_down_moves_no_headline_figure(tmp_path):
    book, rng = generate_book(loans=2500, months=48, seed=5), np.random.default_rng(5)
    tape = {name: getattr(book, name).copy() for name in MONEY}
    expected = headlines(tmp_path / "plain", tape, 1)
    for change in (
        post_sales,
        add_trailing_rows,
        leave_repaid_loans_active,
        in_hundredths,
        shuffle,
    ):
        change(tape, rng)
    assert headlines(tmp_path / "changed", tape, 100) == pytest.approx(expected, rel=1e-3)
