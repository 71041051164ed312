"""The movement of the provision between two months, by cause, in whole pence.

Every frame of loans here is `provision_loans`, as it was or as it would have been.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lossbook.core.ids import places

AMOUNTS = (
    "balance",
    "ecl_12m",
    "ecl_lifetime",
    "ecl",
    "ecl_neutral",
    "vt_loss",
    "vt_loss_lifetime",
    "hand_back_loss",
)
COLUMNS = ("loan_id", "stage", "balance", "lgd", "ecl", "ecl_neutral", "vt_loss")
STAGES = ["stage_1", "stage_2", "stage_3"]
# Each cause, in order, with its line in the IFRS 7 tables.
_LINES = {
    "opening": "opening",
    "software": "basis",
    "restated_data": "basis",
    "new_loans": "new_loans",
    "repaid": "derecognised",
    "terminated": "derecognised",
    "written_off": "remeasured",
    "removed": "derecognised",
    "transfers": "transfers",
    "stage_change": "remeasured",
    "balance": "remeasured",
    "lgd": "remeasured",
    "pd": "remeasured",
    "recalibration": "models",
    "economy": "models",
    "settings": "basis",
    "closing": "closing",
}
CAUSES = tuple(_LINES)
_DISCLOSED = (
    *("opening", "to_stage_1", "to_stage_2", "to_stage_3", "new_loans", "derecognised"),
    *("remeasured", "models", "basis", "overlays", "written_off", "closing"),
)
EXITS = {
    "settled": "repaid",
    "vt": "terminated",
    "handed_back": "terminated",
    "written_off": "written_off",
}
_MEASURES = ("balance", "ecl", "vt_loss")


class Shift(NamedTuple):
    """One month's provision before and after a change of software, data or settings."""

    cause: str
    before: pd.DataFrame
    after: pd.DataFrame


def pence(amount: pd.Series | np.ndarray) -> np.ndarray:
    return np.rint(np.asarray(amount, float) * 100).astype(np.int64)


def _ratio(new: pd.Series, old: pd.Series) -> np.ndarray:
    return np.divide(
        new.to_numpy(), old.to_numpy(), out=np.ones(len(old)), where=old.to_numpy() > 0
    )


def _entry(cause: Any, loans: pd.DataFrame, to_stage: Any = 0, **amounts: Any) -> pd.DataFrame:
    """Pence by cause and stage. `to_stage` is where a transfer goes."""
    keys = {"cause": cause, "to_stage": to_stage, "stage": loans["stage"].to_numpy(np.int64)}
    rows = pd.DataFrame(keys | dict.fromkeys(_MEASURES, 0) | amounts)
    return rows.groupby(list(keys), as_index=False).sum()


def _whole(cause: Any, loans: pd.DataFrame, sign: int = 1, to_stage: Any = 0) -> pd.DataFrame:
    return _entry(cause, loans, to_stage, **{m: sign * pence(loans[m]) for m in _MEASURES})


def entries(
    opening: pd.DataFrame,
    closing: pd.DataFrame,
    book: tuple[pd.DataFrame, pd.DataFrame],
    exits: pd.Series,
    held: pd.DataFrame | None = None,
    shifts: Sequence[Shift] = (),
) -> pd.DataFrame:
    """Pence of balance, provision and VT loss by cause and stage.

    `book` is the two months on the same software, data and settings, and `shifts` lead to those
    from the published `opening` and on to the `closing`. `held` is the loans that performed in both
    months, as they now stand but on the earlier calibration. `exits` is the last status by loan_id.
    """
    parts = [_whole("opening", opening), _whole("closing", closing)]
    for cause, before, after in shifts:
        parts += [_whole(cause, before, -1), _whole(cause, after)]
    before, now = book
    position = places(before["loan_id"], now["loan_id"])
    stayed = np.zeros(len(now), bool)
    stayed[position[position >= 0]] = True
    gone = before[position < 0]
    left_as = exits.reindex(gone["loan_id"]).map(EXITS).fillna("removed").to_numpy()
    parts += [_whole("new_loans", now[~stayed]), _whole(left_as, gone, -1)]
    parts += _remeasured(before[position >= 0], now.iloc[position[position >= 0]], held)
    return pd.concat(parts).astype(dict.fromkeys(("stage", *_MEASURES), np.int64))


def _remeasured(
    old: pd.DataFrame, new: pd.DataFrame, held: pd.DataFrame | None
) -> Iterator[pd.DataFrame]:
    """The loans that stayed go from `old` to `like`, on the earlier calibration, and to `new`.

    One that changes stage carries its opening provision across, and is then remeasured. For one
    that does not, the average-economy provision is scaled by the change in balance and then in LGD,
    and the rest of its change is `pd`.
    """
    like = new.copy()
    if held is not None:
        held = held[held["stage"] < 3]
        found = places(new["loan_id"], held["loan_id"])
        for name in ("lgd", "ecl_neutral", "vt_loss"):
            like.loc[found >= 0, name] = held[name].to_numpy()[found[found >= 0]]

    def gap(name: str, later: pd.DataFrame, earlier: pd.DataFrame) -> np.ndarray:
        return pence(later[name]) - pence(earlier[name])

    refitted = gap("ecl_neutral", new, like)
    yield _entry("recalibration", new, ecl=refitted, vt_loss=gap("vt_loss", new, like))
    change, vt_change = gap("ecl", new, old) - refitted, gap("vt_loss", like, old)
    yield _entry("balance", new, balance=gap("balance", new, old))

    moved = old["stage"].to_numpy() != new["stage"].to_numpy()
    to_stage = new["stage"].to_numpy()[moved]
    yield _whole("transfers", old[moved], -1, to_stage)
    yield _whole("transfers", old[moved].assign(stage=to_stage), 1, to_stage)
    yield _entry("stage_change", new[moved], ecl=change[moved], vt_loss=vt_change[moved])

    old, like, change, vt_change = old[~moved], like[~moved], change[~moved], vt_change[~moved]
    by_balance = _ratio(like["balance"], old["balance"])
    start, end = pence(old["ecl_neutral"]), pence(like["ecl_neutral"])
    resized = pence(old["ecl_neutral"] * by_balance)
    repriced = pence(old["ecl_neutral"] * by_balance * _ratio(like["lgd"], old["lgd"]))
    # A loan in default has no PD left to change.
    repriced = np.where(like["stage"] == 3, end, repriced)
    vt_resized = pence(old["vt_loss"] * by_balance) - pence(old["vt_loss"])
    yield _entry("balance", like, ecl=resized - start, vt_loss=vt_resized)
    yield _entry("lgd", like, ecl=repriced - resized)
    yield _entry("pd", like, ecl=end - repriced, vt_loss=vt_change - vt_resized)
    yield _entry("economy", like, ecl=change - (end - start))


def _by_stage(rows: pd.DataFrame, by: str, measure: str, order: Sequence[str]) -> pd.DataFrame:
    table = rows.groupby([by, "stage"])[measure].sum().unstack(fill_value=0)
    table = table.reindex(index=list(order), columns=[1, 2, 3], fill_value=0)
    return table.set_axis(STAGES, axis=1).rename_axis(index=by)


def movement(rows: pd.DataFrame) -> pd.DataFrame:
    """From `entries`, pence of `ecl` by cause and stage, with `vt_loss` by cause."""
    table = _by_stage(rows, "cause", "ecl", CAUSES)
    table["ecl"] = table.sum(axis=1)
    table["vt_loss"] = rows.groupby("cause")["vt_loss"].sum().reindex(list(CAUSES), fill_value=0)
    return table.reset_index()


def disclosure(
    rows: pd.DataFrame, write_offs: pd.DataFrame, overlays: tuple[pd.DataFrame, pd.DataFrame]
) -> pd.DataFrame:
    """From `entries`, the IFRS 7 reconciliations of the gross balance and the booked allowance.

    `write_offs` has a `stage` and the amount `written_off`, which leaves both. `overlays` is the
    opening and closing `provision_portfolios`.
    """
    amounts = pence(write_offs["written_off"])
    parts = [
        rows.assign(line=rows["cause"].map(_LINES)),
        _entry("", write_offs, balance=-amounts, ecl=-amounts).assign(line="written_off"),
        _entry("", write_offs, balance=amounts, ecl=amounts).assign(line="remeasured"),
    ]
    for line, sign, groups in zip(("opening", "closing"), (-1, 1), overlays, strict=True):
        added = pence(groups["overlays"])
        parts.append(_entry("", groups, ecl=added).assign(line=line))
        parts.append(_entry("", groups, ecl=sign * added).assign(line="overlays"))
    lines = pd.concat(parts, ignore_index=True)
    lines["line"] = lines["line"].where(
        lines["line"] != "transfers", "to_stage_" + lines["to_stage"].astype(int).astype(str)
    )
    measures = {"gross_balance": "balance", "allowance": "ecl"}
    tables = {name: _by_stage(lines, "line", m, _DISCLOSED) for name, m in measures.items()}
    table = pd.concat(tables, names=["measure"]).astype(np.int64)
    return table.assign(total=table.sum(axis=1)).reset_index()


def unexplained(table: pd.DataFrame) -> int:
    """The most pence by which a column's rows fail to add up to its last."""
    amounts = table.select_dtypes("number")
    return int((amounts.iloc[:-1].sum() - amounts.iloc[-1]).abs().max())


def charge(disclosed: pd.DataFrame, recoveries: float | None, months: int) -> dict[str, Any]:
    """The impairment charge, in currency. `recoveries` is None if the tape cannot show them."""
    totals = disclosed.set_index(["measure", "line"])["total"] / 100
    allowance, gross = totals["allowance"], totals["gross_balance"]
    write_offs = 0 - allowance["written_off"]
    amount = round(allowance["closing"] - allowance["opening"] + write_offs - (recoveries or 0), 2)
    mean_balance = (gross["opening"] + gross["closing"]) / 2
    return {
        "months": months,
        "opening": allowance["opening"],
        "closing": allowance["closing"],
        "overlay_change": allowance["overlays"],
        "write_offs": write_offs,
        "recoveries": np.nan if recoveries is None else recoveries,
        "charge": amount,
        "cost_of_risk": amount * 12 / months / mean_balance if mean_balance else np.nan,
    }
