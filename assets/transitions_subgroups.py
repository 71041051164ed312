"""Subgroups of like loans, and the parameters of each one's Vasicek law."""

import numpy as np
import pandas as pd

from lossbook.assets._runtime import Check, Step, stage
from lossbook.curves._bands import band_labels
from lossbook.errors import ConfigError
from lossbook.transitions._matrix import WHOLE_BOOK, with_whole_book

_USUAL_COLUMNS = ("portfolio", "vehicle_type", "product")
_MOST_SUBGROUPS, _MOST_CELLS = 100, 2000
_FEW_DEFAULTS = 100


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
    clusters = step.config.transitions.clusters
    loans = step.frame("loans", ["loan_id"])
    cell, names = _cells(step, _columns(step), len(loans))
    limit = _MOST_CELLS if clusters else _MOST_SUBGROUPS
    if len(names) > limit:
        raise ConfigError(
            f"[transitions] subgroups gives {len(names):,} combinations, and the limit is "
            f"{limit:,}. Name fewer or coarser columns{'' if clusters else ', or set clusters'}."
        )
    subgroup = (
        _clustered(step, loans.assign(cell=cell), len(names), clusters) if clusters else names
    )
    cells = pd.DataFrame({"subgroup": subgroup, "cell": names, "loans": np.bincount(cell)})
    step.write("subgroup_cells", cells.sort_values(["subgroup", "cell"]))
    step.write("loan_subgroups", loans.assign(subgroup=cells["subgroup"].array.take(cell)))


def _columns(step: Step) -> list[str]:
    wanted, on_tape = step.config.transitions.subgroups, step.columns("loans")
    if wanted is None:
        usable = (c for c in _USUAL_COLUMNS if 2 <= step.frame("loans", [c])[c].nunique() <= 12)
        return [column] if (column := next(usable, None)) else []
    for column in wanted:
        if not step.has_values("loans", column):
            filled = ", ".join(name for name in on_tape if step.has_values("loans", name))
            raise ConfigError(
                f"[transitions] subgroups has {column}, which is not a column of loans with "
                f"values. Those are: {filled}."
            )
    return wanted


def _cells(step: Step, columns: list[str], loans: int) -> tuple[np.ndarray, list[str]]:
    """Each loan's position among the combinations of the columns' values, and their names."""
    cell, parts = np.zeros(loans, np.int64), list[list[str]]([[]])
    for column in columns:
        values, edges = step.frame("loans", [column])[column], step.config.transitions.edges
        numeric = pd.api.types.is_numeric_dtype(values)
        if column in edges and not numeric:
            raise ConfigError(f"[transitions] edges are given for {column}, which is not numeric.")
        if pd.api.types.is_datetime64_any_dtype(values):
            values = values.dt.strftime("%Y")
        bands = band_labels(values, edges.get(column))
        labels = [
            f"{column} {label}" if numeric or label == WHOLE_BOOK else label
            for label in bands.categories
        ]
        seen, cell = np.unique(cell * len(labels) + bands.codes, return_inverse=True)
        parts = [[*parts[key // len(labels)], labels[key % len(labels)]] for key in seen]
    return cell, [" | ".join(part) or WHOLE_BOOK for part in parts]


def _clustered(step: Step, cells: pd.DataFrame, count: int, clusters: int) -> list[str]:
    from lossbook.transitions._clusters import cluster

    counts = step.sql("cell_defaults", cells=cells)
    if not counts["defaults"].any():
        raise ConfigError(
            "[transitions] clusters needs a history of defaults, and the calibration window has "
            "none. Remove it, and the columns in subgroups are used as they are."
        )
    defaults, at_risk = (
        counts.pivot(index="cell", columns="year", values=name).reindex(range(count)).fillna(0)
        for name in ("defaults", "at_risk")
    )
    numbers = cluster(defaults.to_numpy(), at_risk.to_numpy(), clusters)
    return [f"cluster {number:0{len(str(clusters))}}" for number in numbers]


@stage(
    group="transitions",
    reads=("loans", "loan_months", "calibration_months", "loan_subgroups", "transition_stock"),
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
    from threadpoolctl import threadpool_limits

    from lossbook.securitisation import _parameters, _seasoning

    settings = step.config.transitions
    counts = step.sql("subgroup_events", skip_months=step.config.curves.skip_months_after_entry)
    if not counts["default"].any():
        step.skip(
            "The calibration window has no defaults from which to estimate subgroup parameters. "
            "[securitisation] peer or parameters would supply them."
        )
    seasoning = _seasoning.fit(counts)
    history = with_whole_book(_seasoning.standardised(counts, seasoning), ["month"])
    stock = step.frame("transition_stock") if step.has("transition_stock") else None
    # Threaded linear algebra rounds differently with the number of threads.
    with threadpool_limits(1):
        parameters = _parameters.estimate(history, settings)
        parameters = _parameters.with_stock(parameters, stock, settings)
        pairs, repair = _parameters.between_subgroups(history, parameters, settings)
    plural = {"default": "defaults", "vt": "vts", "settled": "settlements"}
    step.write("subgroup_history", history.rename(columns=plural))
    step.write("subgroup_seasoning", seasoning)
    step.write("subgroup_parameters", parameters)
    step.write("subgroup_correlations", pairs)
    step.check(
        "correlations_are_consistent",
        repair <= 0.2,
        f"Making the correlations between subgroups a valid matrix moved one by {repair:.2f}.",
    )
    for name in ("annual_default_rate", "monthly_correlation"):
        step.metric("subgroup_parameters", name, parameters[name].iloc[0])
    _note_fallbacks(step, parameters, pairs)


def listed(names: pd.Series | pd.Index | list[str]) -> str:
    """The first few names, for a sentence."""
    names = list(names)
    more = f" and {len(names) - 5} more" if len(names) > 5 else ""
    return ", ".join(names[:5]) + more


def _note_fallbacks(step: Step, parameters: pd.DataFrame, pairs: pd.DataFrame) -> None:
    settings, book = step.config.transitions, parameters.iloc[0]
    needs = f"{settings.correlation_months} months and {settings.correlation_events} defaults"
    if book["defaults"] < _FEW_DEFAULTS:
        step.note(
            "warning",
            f"The subgroup rates rest on {book['defaults']} defaults, so they are uncertain by "
            "about "
            f"{2 / np.sqrt(book['defaults']):.0%} of their size. Tranche losses leave that out.",
        )
    if book["correlation_source"] == "fallback":
        step.note(
            "fallback",
            f"A correlation needs {needs}, and the book has {book['months']} and "
            f"{book['defaults']:,}. The subgroup model takes a lifetime asset correlation of "
            f"{settings.fallback_correlation:.1%} ([transitions] fallback_correlation), with all "
            "subgroups on one factor.",
        )
    else:
        if len(short := parameters.query("correlation_source == 'book'")["subgroup"]):
            step.note(
                "fallback",
                f"Subgroups without {needs} take the whole book's correlation: {listed(short)}.",
            )
        if unknown := int((pairs["source"] == "fallback").sum()) // 2:
            step.note(
                "fallback",
                f"For {unknown:,} of {(pairs['source'] != 'same').sum() // 2:,} pairs of "
                "subgroups, "
                "history is too short or noisy to show a correlation. They move with the rest of "
                "the book, with no credit for diversification.",
            )
    if len(thin := parameters[parameters["own_weight"] < 1]["subgroup"].drop(0, errors="ignore")):
        step.note(
            "fallback",
            f"Subgroups with few defaults borrow from the whole book's rate: {listed(thin)}.",
        )
