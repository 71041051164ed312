"""The securitised pool, its loss under both models, its tranches and its monthly vectors."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lossbook.assets._runtime import Check, Step, stage
from lossbook.assets.cash import TIMING_READS, recovery_timing
from lossbook.assets.simulation_inputs import ENGINE_READS, ENGINE_SETTINGS, engine_inputs
from lossbook.core.ids import is_in
from lossbook.errors import ConfigError

if TYPE_CHECKING:
    from lossbook.securitisation import SubgroupModel
    from lossbook.securitisation.deal import LoanLevel
    from lossbook.simulation import Pool
    from lossbook.simulation._dependence import Cycle

_FLAT = ", with rates that do not vary with a loan's age"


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


def _read(step: Step, path: Path, labels: list[str], numbers: Sequence[str] = ()) -> pd.DataFrame:
    from lossbook.tape.side_files import labelled, read_file

    notes: list[str] = []
    frame = read_file(step.file(path), labelled(labels, numbers), notes)
    for name in {"subgroup", "other"}.intersection(labels):
        # Published files guard such text against spreadsheets.
        frame[name] = frame[name].str.replace(r"^'([=+@-])", r"\1", regex=True)
    for text in notes:
        step.note("assumption", f"{path.name}: {text}")
    frame.attrs["source"] = path.name
    return frame


def _listed_loans(step: Step, path: Path, performing: pd.Series) -> np.ndarray:
    ids = _read(step, path, ["loan_id"])["loan_id"].drop_duplicates()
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
    from lossbook.core.conditions import evaluate, with_loan_columns

    step.db.register("_pool", pool)
    answer = evaluate(text, with_loan_columns(step.db.table("_pool"), step.db.table("loans")))
    if undecided := int(answer["chosen"].isna().sum()):
        step.note(
            "warning",
            f"{undecided:,} loans lack a value that the pool's filter needs, and are left out.",
        )
    return is_in(pool["loan_id"], answer["loan_id"][answer["chosen"].fillna(False).astype(bool)])


@stage(
    group="securitisation",
    reads=tuple(
        dict.fromkeys(
            (
                *("securitisation_loans", "subgroup_parameters", "subgroup_correlations"),
                *("subgroup_seasoning", *TIMING_READS),
                *ENGINE_READS,
            )
        )
    ),
    settings=tuple(
        dict.fromkeys(("securitisation", "transitions", "assumptions", *ENGINE_SETTINGS))
    ),
    tables={
        "securitisation_pool": "The securitised pool's size, life and concentration.",
        "securitisation_subgroups": "Each subgroup's Vasicek law, and its share of the tail.",
        "securitisation_losses": "The pool's loss by model, and the share that is transferred.",
        "securitisation_tranches": "Each tranche's loss by model, with and without VT.",
        "securitisation_enhancement": "The attachment point for each target probability of loss.",
        "securitisation_distribution": "The distribution of the pool's loss, in bins.",
        "securitisation_bridge": "Credit loss, step by step from the stock share to the engine.",
        "securitisation_vectors": "Expected defaults, recoveries and prepayments by month ahead.",
        "securitisation_reverse_stress": "The mildest path of default rates to hit each tranche.",
    },
    exports=("securitisation_vectors", "securitisation_tranches", "securitisation_enhancement"),
    checks={
        "subgroup_mean_is_exact": Check(
            "securitisation_losses", "The subgroup model's simulated mean meets its exact one."
        ),
        "models_agree_on_expected_loss": Check(
            "securitisation_losses",
            "On the book's own mean rates, the two models' expected losses are within 25%.",
        ),
        "pool_runs_off": Check(
            "securitisation_vectors", "The vectors repay or lose the pool's whole balance."
        ),
    },
    summary=("securitisation",),
)
def securitisation(step: Step) -> None:
    """Simulates the pool's lifetime loss with both models, and allocates it to the tranches."""
    from lossbook.securitisation.deal import LoanLevel

    settings, loans = step.config.securitisation, step.frame("securitisation_loans")
    if not settings.parameters and (reason := step.skipped("subgroup_parameters")):
        step.skip(reason)
    engine = engine_inputs(step, loans["loan_id"], for_life=True) if step.has("pool") else None
    if engine and engine.no_losses:
        step.skip(engine.no_losses)
    pool = engine.pool if engine else _pool_without_history(step, loans)
    model, loan_level = _model(step), None
    # With no parameters the curves have seen no default, and so would lose nothing.
    if engine and step.has("subgroup_parameters"):
        recoveries = recovery_timing(step)
        loan_level = LoanLevel(engine.simulate(), engine.dependence, step.month, recoveries)
    else:
        reason = (
            "The tape has no history of defaults, so the loan-level engine cannot value the pool."
        )
        step.omit("securitisation_vectors", reason)
        step.note("fallback", f"{reason} Tranche losses come from the subgroup model alone.")
    found = model.deal(loans, settings, pool=pool, loan_level=loan_level)
    laws = found.tables["securitisation_subgroups"]
    if laws["vt_pd"].any() and not laws["vt_weight"].any() and step.config.assumptions.lgvt is None:
        raise ConfigError(
            "The subgroup parameters have VTs, but this tape gives no loss on one. Set lgvt under "
            "[assumptions], or take annual_vt_rate out of the file."
        )
    step.keep(found)
    _reverse_stress(step, loan_level, engine.cycle if engine else None)
    _summarise(step, found.tables)


def _reverse_stress(step: Step, engine: "LoanLevel | None", cycle: "Cycle | None") -> None:
    from lossbook.securitisation.deal import EXAMPLE_TRANCHES
    from lossbook.simulation.reverse import reverse_stress

    deal = step.config.securitisation.tranches or EXAMPLE_TRANCHES
    if not (engine and cycle):
        step.omit("securitisation_reverse_stress", "It needs a history of defaults.")
        return
    balance = engine.simulation.pool.balance.sum()
    targets = {tranche.name: tranche.attachment * balance for tranche in deal}
    step.write("securitisation_reverse_stress", reverse_stress(engine.simulation, cycle, targets))


def _model(step: Step) -> "SubgroupModel":
    """With the parameters of the files that the config names, or else the book's own."""
    from lossbook.securitisation import SubgroupModel
    from lossbook.securitisation.deal import PARAMETER_NUMBERS

    settings, pairs, seasoning = step.config.securitisation, None, None
    if settings.correlations:
        pairs = _read(step, settings.correlations, ["subgroup", "other"], ["correlation"])
    if not settings.parameters:
        parameters, seasoning = step.frame("subgroup_parameters"), step.frame("subgroup_seasoning")
        parameters.attrs["source"] = "This book's history"
        pairs = step.frame("subgroup_correlations") if pairs is None else pairs
    elif step.config.transitions.clusters:
        raise ConfigError(
            "Clusters belong to the book they were found in, so they cannot take parameters from "
            "a file. Remove [transitions] clusters, or [securitisation] parameters and peer."
        )
    else:
        parameters = _read(step, settings.parameters, ["subgroup"], PARAMETER_NUMBERS)
        if settings.seasoning:
            seasoning = _read(step, settings.seasoning, ["event"], ["start", "relative_rate"])
        step.note(
            "assumption",
            f"The subgroup model takes its parameters from {settings.parameters.name}, not from "
            f"this book{'' if settings.seasoning else _FLAT}.",
        )
    return SubgroupModel.from_parameters(parameters, pairs, seasoning, step.config.transitions)


def _pool_without_history(step: Step, loans: pd.DataFrame) -> "Pool":
    """The loans with the severities and lags of [assumptions], since none can be measured."""
    from lossbook.securitisation.lifetime import to_maturity
    from lossbook.simulation import Exposure

    given = step.config.assumptions
    if given.lgd is None:
        raise ConfigError("A pool with no history needs lgd under [assumptions], as a fraction.")
    lags = given.model_dump(include={"clean_lag", "dirty_lag", "dirty_share"}, exclude_none=True)
    terms = Exposure(
        cpr=given.cpr or 0.0,
        **{f"{event}_{name}": value for name, value in lags.items() for event in ("default", "vt")},
    )
    step.note(
        "assumption",
        f"With no history, exposures in the securitised pool assume a CPR of {terms.cpr:.0%} and "
        f"lags of {terms.default_clean_lag:g} and {terms.default_dirty_lag:g} months, "
        f"{terms.default_dirty_share:.0%} of them the longer. [assumptions] sets these.",
    )
    return to_maturity(loans.assign(lgd=max(given.lgd, 0), lgvt=given.lgvt or 0.0), terms)


def _summarise(step: Step, tables: dict[str, pd.DataFrame]) -> None:
    pool = tables["securitisation_pool"].iloc[0]
    for name, kind in (("balance", float), ("herfindahl", float), ("loans", int)):
        step.summary(f"securitisation.{name}", kind(pool[name]), f"securitisation_pool.{name}")
    level = step.config.securitisation.tail_level
    step.summary("securitisation.tail_level", level, "securitisation_losses.tail_level")
    measures = ["expected_loss", "probability_of_loss", "tail_loss"]
    transferred = ["expected_loss_transferred", "unexpected_loss_transferred"]
    for _, row in tables["securitisation_losses"].iterrows():
        key = f"securitisation.{row['model']}.{row['loss']}"
        for name in ("expected_loss", "tail_loss", *transferred):
            step.summary(f"{key}.{name}", row[name], f"securitisation_losses.{name}")
        for name, columns in (
            ("tranches", ["tranche", *measures]),
            ("enhancement", ["target_probability", "enhancement"]),
        ):
            table = tables[f"securitisation_{name}"]
            own = table[(table["model"] == row["model"]) & (table["loss"] == row["loss"])]
            step.summary(f"{key}.{name}", own[columns].to_dict("records"), f"securitisation_{name}")
        step.metric("securitisation_losses", f"{row['model']}_{row['loss']}_tail", row["tail_loss"])
