"""Transition matrices, the instance of default, vintage curves and TM-LGD."""

import numpy as np
import pandas as pd

from lossbook.assets._runtime import Check, Step, stage
from lossbook.transitions import _matrix, _vintage
from lossbook.transitions._matrix import WHOLE_BOOK, with_whole_book

_FREQUENCIES = {"year": "Y", "quarter": "Q", "month": "M"}


@stage(
    group="transitions",
    reads=("loans", "loan_months", "loan_subgroups", "calibration_months"),
    settings=("transitions",),
    tables={
        "transition_counts": "One-month moves between arrears states, by subgroup and month.",
        "transition_matrices": "Monthly matrices by subgroup and period, by count and by balance.",
        "transition_powers": "Multi-month matrices: powers of the calibration window's matrix.",
        "transition_roll_rates": "The share of each bucket that got worse or better, by month.",
        "transition_payments": "The monthly chance of any payment from each arrears bucket.",
    },
    checks={
        "rows_sum_to_one": Check(
            "transition_matrices", "Every row of every matrix sums to 1.", blocking=True
        ),
        "arrears_rise_by_one": Check(
            "transition_counts", "Arrears seldom rise by more than one instalment in a month."
        ),
    },
)
def transitions(step: Step) -> None:
    """Counts moves between arrears buckets and turns them into matrices."""
    settings = step.config.transitions
    if not step.has_values("loan_months", "arrears"):
        step.skip(
            "The tape has no arrears. instalments_overdue or days_past_due in performance would "
            "switch the transition matrices on."
        )
    counts = step.sql("transition_counts", top_bucket=settings.top_bucket)
    window = step.frame("calibration_months")["month"]
    if not counts["month"].isin(window).any():
        step.skip("Transition matrices need a loan seen in two months running, in the window.")
    counts = with_whole_book(counts, ["month", "from_state", "to_state"])
    step.write("transition_counts", counts)
    periods = counts["month"].dt.to_period(_FREQUENCIES[settings.period]).astype(str)
    cells = _matrix.matrices(
        pd.concat(
            [
                counts[counts["month"].isin(window)].assign(period="all"),
                counts.assign(period=periods),
            ]
        )
    )
    pooled = cells[cells["period"] == "all"]
    step.write("transition_matrices", cells)
    step.write("transition_powers", _matrix.powers(pooled, settings.powers))
    step.write("transition_roll_rates", _matrix.roll_rates(counts))
    step.write("transition_payments", _matrix.bucket_payments(pooled))

    rows = cells.groupby(["subgroup", "period", "from_state"])
    miss = (rows[["probability", "balance_probability"]].sum(min_count=1) - 1).abs().max().max()
    step.check(
        "rows_sum_to_one", miss < 1e-9, f"The worst of {len(rows):,} rows is {miss:.1g} off."
    )
    book = pooled[pooled["subgroup"] == WHOLE_BOOK]
    start, end = (book[s].map(_matrix.bucket_of).astype(float) for s in ("from_state", "to_state"))
    jumps, rises = (int(book["moves"][end - start > size].sum()) for size in (1, 0))
    step.check(
        "arrears_rise_by_one",
        jumps <= 0.1 * rises,
        f"{jumps:,} of {rises:,} rises in arrears skip a bucket. Many would mean that instalments "
        "are not monthly, or that the arrears column is not in the stated unit.",
    )


@stage(
    group="transitions",
    reads=(
        "loan_months",
        "loan_subgroups",
        "subgroup_cells",
        "calibration_months",
        "transition_counts",
        "transition_payments",
    ),
    settings=("transitions", "events"),
    tables={
        "transition_vintages": "The share of loans at or past the instance of default, by age.",
        "transition_stock": "Q: that share among live loans of the minimum vintage, by month.",
        "transition_defaults": "Each subgroup's instance of default, minimum vintage and PDs.",
    },
    summary=("transitions",),
)
def vintages(step: Step) -> None:
    """Finds the instance of default and the minimum vintage, and estimates PD from them."""
    settings = step.config.transitions
    buckets = _buckets(step)
    book_bucket = int(buckets.loc[WHOLE_BOOK, "bucket"])
    stock = step.sql("arrears_stock", buckets=buckets.reset_index(), book_bucket=book_bucket)
    stock = with_whole_book(stock, ["month", "age"])
    book = stock["subgroup"] == WHOLE_BOOK
    stock["delinquent"] = stock["delinquent"].mask(book, stock["book_delinquent"])
    curves = _vintage.vintage_curves(stock, (step.month.year - 1970) * 12 + step.month.month - 1)
    window, counts = step.frame("calibration_months")["month"], step.frame("transition_counts")
    stock, counts = stock[stock["month"].isin(window)], counts[counts["month"].isin(window)]

    rows, shares, book_age = [], [], 0
    for subgroup, bucket in buckets["bucket"].items():
        curve = curves[(curves["subgroup"] == subgroup) & (curves["vintage"] == "all")]
        peak, fell = _vintage.minimum_vintage(curve)
        age = next(a for a in (settings.minimum_vintage, peak, book_age) if a is not None)
        book_age = age if subgroup == WHOLE_BOOK else book_age
        own = stock[stock["subgroup"] == subgroup]
        share = _vintage.stock_shares(own, age)
        pds = _vintage.estimate_pd(
            _vintage.month_numbers(share["month"]),
            share["delinquent"].to_numpy(),
            share["live"].to_numpy(),
            settings.half_life_months,
        )
        entries = _matrix.entries(counts[counts["subgroup"] == subgroup], bucket)
        shares.append(share)
        rows.append(
            {"peak_age": peak, "past_peak": fell, "minimum_vintage": age}
            | {f"pd_{name}": value for name, value in pds.items()}
            | {"months_in_stock": own["delinquent"].sum() / entries if entries else np.nan}
        )
    table = buckets.reset_index().join(pd.DataFrame(rows).astype({"peak_age": "Int64"}))
    step.write("transition_vintages", curves)
    step.write("transition_stock", pd.concat(shares, ignore_index=True))
    step.write("transition_defaults", table)
    found = table["default_bucket"].iloc[0]
    step.summary("transitions.default_bucket", found, "transition_defaults.default_bucket")
    step.metric("transition_defaults", "pd_mean", table["pd_mean"].iloc[0])
    if pd.isna(found):
        step.note(
            "fallback",
            f"No arrears bucket with {settings.minimum_moves} moves or more has a chance of "
            "payment "
            f"below {settings.payment_threshold:.0%}, so there is no instance of default. Vintage "
            f"curves and Q count loans from {book_bucket} instalments overdue, as the run does.",
        )


def _buckets(step: Step) -> pd.DataFrame:
    """Each subgroup's instance of default, and the bucket it uses: the book's if it has none."""
    settings = step.config.transitions
    chances = step.frame("transition_payments")
    chances = chances[chances["moves"] >= settings.minimum_moves].set_index("bucket")
    names = dict.fromkeys([WHOLE_BOOK, *step.frame("subgroup_cells")["subgroup"]])
    found = pd.Series(
        {
            name: _matrix.first_below(
                chances["payment_chance"][chances["subgroup"] == name], settings.payment_threshold
            )
            for name in names
        },
        dtype="Int64",
    )
    book = found.fillna(step.config.events.default_instalments)[WHOLE_BOOK]
    table = pd.DataFrame({"default_bucket": found, "bucket": found.fillna(book).astype("int64")})
    return table.rename_axis("subgroup")


@stage(
    group="transitions",
    reads=("transition_matrices", "pool", "loan_subgroups", "loan_months", "defaults", "workouts"),
    settings=("transitions",),
    tables={"transition_losses": "TM-LGD: lifetime write-offs and loss from each arrears state."},
    checks={
        "balances_resolve": Check(
            "transition_losses", "At least 99% of the balance carried is repaid or written off."
        )
    },
)
def transition_losses(step: Step) -> None:
    """Carries today's balances through the matrices to their end."""
    from lossbook.securitisation._lifetime import scheduled_balances
    from lossbook.transitions._loss import carry

    settings = step.config.transitions
    cells = step.frame("transition_matrices").query("period == 'all'")
    if not cells["closing_balance"][cells["to_state"] == "written_off"].any():
        step.skip("TM-LGD needs loans with the status written_off in the calibration window.")
    today = step.sql("arrears_today", as_of=step.month, top_bucket=settings.top_bucket)
    today = with_whole_book(today, ["state"])
    pool = step.sql("subgroup_pool")
    schedules = {name: scheduled_balances(own) for name, own in pool.groupby("subgroup")}
    schedules[WHOLE_BOOK] = pd.DataFrame(map(pd.Series, schedules.values())).sum().to_numpy()
    parts = []
    for subgroup, own in cells.groupby("subgroup"):
        if subgroup in schedules:
            shares = carry(own, schedules[subgroup])
            held = today[today["subgroup"] == subgroup].drop(columns="subgroup")
            states = pd.DataFrame({"state": _matrix.ordered([*shares["state"], *held["state"]])})
            part = states.merge(held, how="left").merge(shares, how="left")
            parts.append(part.assign(subgroup=subgroup))
    table = pd.concat(parts).fillna({"loans": 0, "balance": 0, "unresolved": 1})
    table = table[["subgroup", "state", "loans", "balance", "written_off", "unresolved"]]
    severity = _write_off_loss(step)
    table = table.astype({"loans": "int64"}).assign(
        write_off_loss=severity,
        loss_rate=table["written_off"] * severity,
        expected_write_offs=table["written_off"] * table["balance"],
        expected_loss=table["written_off"] * table["balance"] * severity,
    )
    step.write("transition_losses", table.reset_index(drop=True))
    book = table[table["subgroup"] == WHOLE_BOOK]
    left = float(np.average(book["unresolved"], weights=book["balance"]))
    step.check(
        "balances_resolve",
        left <= 0.01,
        f"{left:.2%} of today's balance never leaves arrears, or reaches a state that no loan has "
        "been seen to leave. TM-LGD counts no loss on it.",
    )
    step.metric("transition_losses", "expected_write_offs", book["expected_write_offs"].sum())


def _write_off_loss(step: Step) -> float:
    if (given := step.config.transitions.write_off_loss) is not None:
        step.note("assumption", f"TM-LGD loses {given:.1%} of each written-off balance, as set.")
        return given
    if step.has("workouts"):
        measured = step.sql("write_off_loss").iloc[0]
        if measured["written_off"] > 0:
            return float(measured["loss"] / measured["written_off"])
    step.note(
        "warning",
        "TM-LGD gives write-offs but no loss, because no written-off loan has a measured LGD. "
        "Add cashflows, or set [transitions] write_off_loss.",
    )
    return np.nan
