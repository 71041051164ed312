"""Splits a change in expected loss and in the provision by cause."""

from typing import Any

import pandas as pd

from lossbook.audit._causes import Causes, Side, causes_between
from lossbook.audit._diff import LOSSES, loss_by_cause
from lossbook.provisions import movement
from lossbook.store import Store
from lossbook.store.graph import Graph
from lossbook.store.records import Manifest
from lossbook.store.results import Results

_LOCK = "diff"
_BY_LOAN, _PROVIDED = "simulation_loans", "provision_loans"
_PARAMETER_TABLES = ("exposure_parameters", "lgd_parameters")


def explain(graph: Graph, store: Store, old: Manifest, new: Manifest) -> dict[str, Any]:
    """`expected_loss` and `provision` by cause, or why not, and the `caveats` on them."""
    sides = Side.published(store, old), Side.published(store, new)
    before, after = (side.results for side in sides)
    found: dict[str, Any] = {"caveats": []}
    wanted = {"expected_loss": _BY_LOAN, "provision": _PROVIDED}
    for key, table in list(wanted.items()):
        if reason := before.skipped(table) or after.skipped(table) or _no_losses(before, after):
            found[key] = {"skipped": reason}
            del wanted[key]
    if "provision" in wanted and old.month > new.month:
        found["provision"] = {"skipped": "A movement runs forwards: name the earlier month first."}
        del wanted["provision"]
    if "provision" in wanted and _opens_with(after, new, old):
        found["provision"] = _rows(after.frame("provision_movement"))
        found["caveats"] += [n.text for n in new.records["provision_movement"].notes]
        del wanted["provision"]
    if not wanted:
        return found
    with (
        store.lock(_LOCK),
        store.scratch(_LOCK) as scratch,
        causes_between(graph, scratch, *sides, list(wanted.values())) as causes,
    ):
        if "expected_loss" in wanted:
            found["expected_loss"] = _loss_steps(before, after, causes).to_dict("records")
        if "provision" in wanted:
            table = movement.movement(provision_entries(before, after, causes)).set_index("cause")
            found["provision"] = _rows((table / 100).reset_index())
    found["caveats"] = list(dict.fromkeys([*found["caveats"], *causes.caveats]))
    return found


def provision_entries(old: Results, new: Results, causes: Causes) -> pd.DataFrame:
    def loans(results: Results) -> pd.DataFrame:
        return results.frame(_PROVIDED, movement.COLUMNS)

    return movement.entries(
        loans(old),
        loans(new),
        (loans(causes.before), loans(causes.now)),
        new.sql("provision_exits", since=old.month).set_index("loan_id")["status"],
        causes.held and loans(causes.held),
        [movement.Shift(cause, loans(one), loans(other)) for cause, one, other in causes.shifts],
    )


def _loss_steps(old: Results, new: Results, causes: Causes) -> pd.DataFrame:
    return loss_by_cause(
        (_by_loan(old), _by_loan(new)),
        (_by_loan(causes.before), _by_loan(causes.now)),
        causes.held and _by_loan(causes.held),
        [(cause, _by_loan(one), _by_loan(other)) for cause, one, other in causes.shifts],
    )


def _no_losses(*months: Results) -> str | None:
    unknown = (results for results in months if not results.has_values(_BY_LOAN, "credit_loss"))
    return next((f"No loss was computed for {results.month:%Y-%m}." for results in unknown), None)


def _opens_with(results: Results, manifest: Manifest, earlier: Manifest) -> bool:
    """Whether the version's own movement starts from the earlier one."""
    return (
        results.has("provision_charge")
        and f"{results.frame('provision_charge')['since'][0]:%Y-%m}" == earlier.month
        and manifest.history[earlier.month] == earlier.version
    )


def _rows(table: pd.DataFrame) -> list[dict]:
    return table[["cause", *movement.STAGES, "ecl", "vt_loss"]].to_dict("records")


def parameters_of(results: Results) -> dict[str, Any]:
    """The calibrated figures that are not in summary.json."""
    found = {t: results.frame(t).iloc[0].to_dict() for t in _PARAMETER_TABLES if results.has(t)}
    if results.has("curves"):
        curves = results.frame("curves", ["level", "month", "cum_pd", "cum_vt", "cum_settled"])
        book = curves[(curves["level"] == 0) & curves["month"].isin((12, 36))]
        found["curves"] = book.set_index("month").drop(columns="level").to_dict()
    return {
        table: {
            key: value for key, value in row.items() if isinstance(value, dict) or pd.notna(value)
        }
        for table, row in found.items()
    }


def _by_loan(results: Results) -> pd.DataFrame:
    """Release 0.1.0 forecast no hand-backs."""
    stored = [name for name in LOSSES if name in results.columns(_BY_LOAN)]
    losses = results.frame(_BY_LOAN, ["loan_id", *stored]).set_index("loan_id")
    return losses.reindex(columns=LOSSES, fill_value=0.0)
