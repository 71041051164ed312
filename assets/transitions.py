"""Subgroups, transition matrices, vintage curves, TM-LGD and the subgroups' Vasicek laws."""

import numpy as np
import pandas as pd

from lossbook.assets._runtime import Check, Step, stage
from lossbook.errors import ConfigError
from lossbook.transitions import TransitionModel
from lossbook.transitions.subgroups import USUAL_COLUMNS, cluster_names, combinations


@stage(
    group="transitions",
    reads=("loans", "loan_months", "calibration_months"),
    settings=("transitions",),
    tables={
        "loan_subgroups": "Each loan's subgroup.",
        "subgroup_cells": "The combinations of column values that make up each subgroup.",
    },
)
def subgroups(step: Step) -> None:
    """Puts each loan in a subgroup, by its columns or by clustering their values."""
    settings, loans = step.config.transitions, step.frame("loans", ["loan_id"])
    columns = {name: step.frame("loans", [name])[name] for name in _columns(step)}
    cell, names = combinations(pd.DataFrame(columns, loans.index), settings)
    cells = pd.DataFrame({"subgroup": names, "cell": names, "loans": np.bincount(cell)})
    if settings.clusters:
        counts = step.sql("cell_defaults", cells=loans.assign(cell=cell))
        cells["subgroup"] = cluster_names(counts, len(names), settings.clusters)
    step.write("subgroup_cells", cells.sort_values(["subgroup", "cell"]))
    step.write("loan_subgroups", loans.assign(subgroup=cells["subgroup"].array.take(cell)))


def _columns(step: Step) -> list[str]:
    wanted, on_tape = step.config.transitions.subgroups, step.columns("loans")
    if wanted is None:
        usable = (c for c in USUAL_COLUMNS if 2 <= step.frame("loans", [c])[c].nunique() <= 12)
        return [column] if (column := next(usable, None)) else []
    for column in wanted:
        if not step.has_values("loans", column):
            filled = ", ".join(name for name in on_tape if step.has_values("loans", name))
            raise ConfigError(
                f"[transitions] subgroups has {column}, which is not a column of loans with "
                f"values. Those are: {filled}."
            )
    return wanted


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
    step.keep(TransitionModel(settings).fit(counts, window).findings)


def _stored_model(step: Step, *tables: str) -> TransitionModel:
    frames = {table: step.frame(table) for table in tables}
    return TransitionModel.from_tables(frames, step.config.transitions)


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
    model = _stored_model(step, "transition_counts", "transition_payments")
    names = step.frame("subgroup_cells")["subgroup"]
    buckets = model.default_buckets(names, step.config.events.default_instalments)
    stock = step.sql("arrears_stock", buckets=buckets, book_bucket=int(buckets["bucket"][0]))
    found = model.vintages(stock, buckets, step.frame("calibration_months")["month"], step.month)
    step.keep(found)
    book = found.tables["transition_defaults"].iloc[0]
    source = "transition_defaults.default_bucket"
    step.summary("transitions.default_bucket", book["default_bucket"], source)
    step.metric("transition_defaults", "pd_mean", book["pd_mean"])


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
    model = _stored_model(step, "transition_matrices")
    today = step.sql("arrears_today", as_of=step.month, top_bucket=model.settings.top_bucket)
    severity = model.settings.write_off_loss
    if severity is None and step.has("workouts"):
        measured = step.sql("write_off_loss").iloc[0]
        if measured["written_off"] > 0:
            severity = float(measured["loss"] / measured["written_off"])
    found = model.write_offs(today, step.sql("subgroup_pool"), severity)
    step.keep(found)
    book = found.tables["transition_losses"].query("subgroup == 'all'")
    step.metric("transition_losses", "expected_write_offs", book["expected_write_offs"].sum())


@stage(
    group="transitions",
    reads=(
        *("loans", "loan_months", "implied_defaults", "calibration_months"),
        *("loan_subgroups", "transition_stock"),
    ),
    settings=("transitions", "curves"),
    tables={
        "subgroup_history": "Each subgroup's loans at risk and events, by month.",
        "subgroup_seasoning": "How default, VT and settlement rates vary over a loan's life.",
        "subgroup_parameters": "Each subgroup's annual rates, and the correlation within it.",
        "subgroup_correlations": "The correlation between each two subgroups' factors.",
    },
    exports=("subgroup_parameters", "subgroup_correlations", "subgroup_seasoning"),
    checks={
        "correlations_are_consistent": Check(
            "subgroup_correlations", "The pairwise estimates need little repair to hold together."
        )
    },
)
def subgroup_calibration(step: Step) -> None:
    """Estimates each subgroup's rates, and correlations within and between subgroups."""
    from lossbook.securitisation import SubgroupModel

    counts = step.sql("subgroup_events", skip_months=step.config.curves.skip_months_after_entry)
    stock = step.frame("transition_stock") if step.has("transition_stock") else None
    model = SubgroupModel(step.config.transitions).fit(counts, stock)
    step.keep(model.findings)
    for name in ("annual_default_rate", "monthly_correlation"):
        step.metric("subgroup_parameters", name, model.summary()[name].iloc[0])
