"""Reconciles the tape to the control totals of the general ledger."""

import datetime as dt
from pathlib import Path

import numpy as np
import pandas as pd

from lossbook.core.model import Findings
from lossbook.errors import InputError
from lossbook.tape._schema import Field
from lossbook.tape.side_files import read_file

MEASURES = {
    "balance": "the balance",
    "loans": "the number of loans",
    "advances": "new lending",
    "recoveries": "cash recovered",
}
_FIELDS = (
    Field("month", "month", required=True),
    Field("portfolio", "id"),
    Field("loans", "integer", minimum=0),
    *(Field(name, "money") for name in ("balance", "advances", "recoveries")),
)
_SHOWN = 6


def read_control_totals(path: Path, notes: list[str]) -> pd.DataFrame:
    """A row for each total: `line`, `month`, `portfolio` (if any), `measure` and `ledger`."""
    rows = read_file(path, _FIELDS, notes)
    measures = [name for name in MEASURES if name in rows and rows[name].notna().any()]
    if not measures:
        raise InputError(
            f"{path.name} holds no control total. Beside month, it needs one or more of the "
            f"columns {', '.join(MEASURES)}."
        )
    if others := [name for name in rows if name not in {field.name for field in _FIELDS}]:
        notes.append(f"The columns {', '.join(others)} are not control totals, and are not used.")
    rows = rows.reindex(columns=["month", "portfolio", *measures]).reset_index()
    if (twice := rows.duplicated(["month", "portfolio"])).any():
        line, month = rows.loc[twice.idxmax(), ["line", "month"]]
        raise InputError(f"{path.name}, line {line}: {month:%Y-%m} is given twice. Keep one row.")
    totals = rows.melt(["line", "month", "portfolio"], measures, "measure", "ledger").dropna(
        subset="ledger"
    )
    return totals.astype({"portfolio": "string", "ledger": float})


def reconcile(
    totals: pd.DataFrame,
    tape: pd.DataFrame,
    as_of: dt.date,
    tolerance: float,
    relative_tolerance: float,
    source: str,
) -> Findings:
    """The table `ledger_check` and its check. `tape` has the measures by month and portfolio."""
    months = tape.loc[tape["on_tape"], "month"]
    last = min(pd.Timestamp(as_of), months.max())
    table = totals[totals["month"].between(months.min(), last)].sort_values("line", kind="stable")
    own = tape.melt(["month", "portfolio"], list(MEASURES), "measure", "tape")
    own["portfolio"] = own["portfolio"].astype("string").str.casefold()
    whole = own.groupby(["month", "measure"], as_index=False)["tape"].sum().assign(portfolio="")
    keys = table.assign(portfolio=table["portfolio"].str.casefold().fillna(""))
    matched = keys.merge(pd.concat([own, whole]), "left", ["month", "portfolio", "measure"])
    table = table.assign(tape=matched["tape"].astype(float).fillna(0).round(2).to_numpy())
    table["difference"] = (table["tape"] - table["ledger"]).round(2)
    # A tolerance in money says nothing of a count.
    allowed = np.where(table["measure"] == "loans", 0, tolerance)
    table["tolerance"] = np.maximum(allowed, relative_tolerance * table["ledger"].abs()).round(2)
    table["agrees"] = table["difference"].abs() <= table["tolerance"]

    found = Findings({"ledger_check": table.drop(columns="line").reset_index(drop=True)})
    if not table["month"].eq(last).any():
        found.note(
            "warning",
            f"{source} has no control total for {last:%Y-%m}, so this month's tape is not "
            "reconciled to the ledger.",
        )
    if len(table):
        breaks = table[~table["agrees"]]
        message = f"All {len(table):,} control totals of {source} agree with the tape."
        if len(breaks):
            message = _breaks_in_words(breaks, len(table), source)
        found.check("agrees_with_ledger", breaks.empty, message, breaks=len(breaks))
    return found


def _breaks_in_words(breaks: pd.DataFrame, totals: int, source: str) -> str:
    lines = [f"The tape differs from {len(breaks):,} of the {totals:,} control totals of {source}:"]
    for row in breaks.sort_values("month", kind="stable").tail(_SHOWN).to_dict("records"):
        form = ",.0f" if row["measure"] == "loans" else ",.2f"
        part = "" if pd.isna(row["portfolio"]) else f", portfolio {row['portfolio']}"
        lines.append(
            f"  line {row['line']}, {row['month']:%Y-%m}{part}: {MEASURES[row['measure']]} is "
            f"{row['tape']:{form}} on the tape and {row['ledger']:{form}} in the ledger, a "
            f"difference of {row['difference']:{form}} where {row['tolerance']:{form}} is allowed."
        )
    lines.append("Correct the tape or the totals, or raise tolerance under [ledger].")
    return "\n".join(lines)
