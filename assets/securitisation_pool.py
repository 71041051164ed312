"""The securitised pool, and the parameters that its subgroups take."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lossbook._duck import identifier
from lossbook.assets._runtime import Step, stage
from lossbook.assets.transitions_subgroups import listed
from lossbook.core.ids import is_in
from lossbook.errors import ConfigError

if TYPE_CHECKING:
    from lossbook.simulation._frames import Table


@stage(
    group="securitisation",
    reads=("pool", "loans", "loan_months", "loan_subgroups"),
    settings=("securitisation",),
    tables={"securitisation_loans": "The securitised loans, with their subgroups and terms."},
)
def securitised_pool(step: Step) -> None:
    """Picks the performing loans that the ID list and the filter admit."""
    settings = step.config.securitisation
    pool = (
        step.frame("pool") if step.has("pool") else step.sql("performing_loans", as_of=step.month)
    )
    if pool.empty:
        step.skip("No loan is performing.")
    performing = len(pool)
    if settings.pool_ids:
        pool = pool[_listed_loans(step, settings.pool_ids, pool["loan_id"])]
    if settings.pool_filter is not None and len(pool):
        pool = pool[_filtered(step, settings.pool_filter, pool)]
    if pool.empty:
        raise ConfigError(
            f"[securitisation] pool_ids and pool_filter admit none of the {performing:,} loans "
            f"performing at {step.month:%Y-%m}."
        )
    pool = pool.merge(step.frame("loan_subgroups"), how="left", on="loan_id")
    terms = ["balance", "apr", "term_months", "age_months", "balloon"]
    step.write("securitisation_loans", pool[["loan_id", "subgroup", *terms]])


def _read(step: Step, path: Path, labels: list[str], numbers: Sequence[str] = ()) -> "Table":
    from lossbook.simulation._frames import Table
    from lossbook.tape._schema import Field
    from lossbook.tape.side_files import read_file

    fields = [Field(name, "id", required=True) for name in labels]
    notes: list[str] = []
    frame = read_file(step.file(path), [*fields, *(Field(n, "number") for n in numbers)], notes)
    for name in {"subgroup", "other"}.intersection(labels):
        # Published files guard such text against spreadsheets.
        frame[name] = frame[name].str.replace(r"^'([=+@-])", r"\1", regex=True)
    for text in notes:
        step.note("assumption", f"{path.name}: {text}")
    return Table(frame, path.name)


def _listed_loans(step: Step, path: Path, performing: pd.Series) -> np.ndarray:
    ids = _read(step, path, ["loan_id"]).frame["loan_id"].drop_duplicates()
    unknown = ~is_in(ids, step.frame("loans", ["loan_id"])["loan_id"])
    for rows, why in (
        (unknown, f"are not on the tape by {step.month:%Y-%m}"),
        (~is_in(ids, performing) & ~unknown, "are closed or in default"),
    ):
        if rows.any():
            step.note(
                "warning",
                f"{rows.sum():,} of the {len(ids):,} loans in {path.name} {why}, and are left out "
                "of the securitised pool and its losses.",
            )
    return is_in(performing, ids)


def _filtered(step: Step, text: str, pool: pd.DataFrame) -> np.ndarray:
    from lossbook.securitisation._filter import evaluate

    others = [f"loans.{identifier(name)}" for name in step.columns("loans") if name not in pool]
    step.db.register("_pool", pool)
    loans = step.db.sql(
        f"SELECT _pool.*, {', '.join(others)} FROM _pool JOIN loans USING (loan_id)"
    )
    answer = evaluate(text, loans)
    if undecided := int(answer["chosen"].isna().sum()):
        step.note(
            "warning",
            f"{undecided:,} loans lack a value that the pool's filter needs, and are left out.",
        )
    return is_in(pool["loan_id"], answer["loan_id"][answer["chosen"].fillna(False).astype(bool)])


def subgroup_inputs(
    step: Step, balances: pd.Series
) -> tuple[pd.DataFrame, pd.DataFrame, np.ndarray]:
    """Parameters, seasoning and the correlation matrix for the subgroups that index `balances`."""
    from lossbook.securitisation import _correlation, _given
    from lossbook.simulation._frames import Table

    settings, names = step.config.securitisation, list(balances.index)
    pairs = None
    if settings.correlations:
        pairs = _read(step, settings.correlations, ["subgroup", "other"], ["correlation"])
    if settings.parameters:
        if step.config.transitions.clusters:
            raise ConfigError(
                "Clusters belong to the book they were found in, so they cannot take parameters "
                "from a file. Remove [transitions] clusters, or [securitisation] parameters and "
                "peer."
            )
        source = settings.parameters.name
        known = _given.parameters(_read(step, settings.parameters, ["subgroup"], _given.NUMBERS))
        seasoning = _given.NO_SEASONING
        if settings.seasoning:
            seasoning = _given.seasoning(
                _read(step, settings.seasoning, ["event"], ["start", "relative_rate"])
            )
        step.note(
            "assumption",
            f"The subgroup model takes its parameters from {source}, not from this book"
            + ("." if settings.seasoning else ", with rates that do not vary with a loan's age."),
        )
    else:
        source, known = "This book's history", step.frame("subgroup_parameters")
        seasoning = step.frame("subgroup_seasoning")
        pairs = pairs or Table(step.frame("subgroup_correlations"), "subgroup_correlations")
    rows = _given.notched(_given.rows_for(names, known, source), settings)
    if len(borrowed := rows.index[rows["parameters_of"] != rows.index]):
        step.note(
            "fallback",
            f"{source} has no parameters for these subgroups, which take its whole book's: "
            f"{listed(borrowed)}.",
        )
    if rows["notches"].any() or settings.correlation_notches:
        low, high = rows["notches"].min(), rows["notches"].max()
        step.note(
            "assumption",
            f"The subgroup model's default rates are notched by {low:+g}"
            f"{f' to {high:+g}' if high > low else ''} and its correlations by "
            f"{settings.correlation_notches:+g}, at {settings.notch_size:.0%} a notch. The "
            "loan-level engine is not notched.",
        )
    matrix, named = (
        _given.matrix(pairs, names) if pairs else (np.eye(0), np.zeros(len(names), bool))
    )
    if len(names) > 1 and not named.all():
        step.note(
            "fallback",
            "No correlation with other subgroups is given for these, so they move with the rest of "
            f"the pool: {listed(balances.index[~named])}.",
        )
    return rows, seasoning, _correlation.extended(matrix, named, balances.to_numpy()[named])
