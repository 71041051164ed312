"""The movement of the provision between two months, by cause, in whole pence."""

import numpy as np
import pandas as pd

AMOUNTS = (
    "balance",
    "ecl_12m",
    "ecl_lifetime",
    "ecl",
    "ecl_neutral",
    "vt_loss",
    "vt_loss_lifetime",
)
CAUSES = (
    "opening",
    "new_loans",
    "repaid",
    "terminated",
    "written_off",
    "removed",
    "transfers",
    "stage_change",
    "balance",
    "lgd",
    "pd",
    "economy",
    "closing",
)
EXITS = {"settled": "repaid", "vt": "terminated", "written_off": "written_off"}


def pence(amount: pd.Series | np.ndarray) -> np.ndarray:
    return np.rint(np.asarray(amount, float) * 100).astype(np.int64)


def _ratio(new: pd.Series, old: pd.Series) -> np.ndarray:
    return np.divide(
        new.to_numpy(), old.to_numpy(), out=np.ones(len(old)), where=old.to_numpy() > 0
    )


def movement(before: pd.DataFrame, now: pd.DataFrame, exits: pd.Series) -> pd.DataFrame:
    """Pence of `ecl` by cause and stage, with `vt_loss` by cause. Opening plus causes is closing.

    `before` and `now` are loan-level provisions, and `exits` the last status by loan_id. A loan
    that changes stage carries its opening provision across (`transfers`) and is then remeasured
    (`stage_change`). For one that does not, the neutral-economy provision is scaled by the change
    in balance and then in LGD; the rest of its change is `pd`.
    """
    before, now = before.set_index("loan_id"), now.set_index("loan_id")
    parts = []

    def add(cause: object, loans: pd.DataFrame, ecl: object, vt_loss: object) -> None:
        columns = {"cause": cause, "stage": loans["stage"].to_numpy(), "ecl": ecl, "vt": vt_loss}
        parts.append(pd.DataFrame(columns))

    def whole(cause: object, loans: pd.DataFrame, sign: int = 1) -> None:
        add(cause, loans, sign * pence(loans["ecl"]), sign * pence(loans["vt_loss"]))

    position = now.index.get_indexer(before.index)
    stayed = np.zeros(len(now), bool)
    stayed[position[position >= 0]] = True
    gone, old, new = before[position < 0], before[position >= 0], now.iloc[position[position >= 0]]
    whole("opening", before)
    whole("closing", now)
    whole("new_loans", now[~stayed])
    whole(exits.reindex(gone.index).map(EXITS).fillna("removed").to_numpy(), gone, -1)

    moved = old["stage"].to_numpy() != new["stage"].to_numpy()
    change = pence(new["ecl"]) - pence(old["ecl"])
    vt_change = pence(new["vt_loss"]) - pence(old["vt_loss"])
    whole("transfers", old[moved], -1)
    whole("transfers", old[moved].assign(stage=new["stage"].to_numpy()[moved]))
    add("stage_change", new[moved], change[moved], vt_change[moved])

    old, new, change, vt_change = old[~moved], new[~moved], change[~moved], vt_change[~moved]
    by_balance = _ratio(new["balance"], old["balance"])
    start, end = pence(old["ecl_neutral"]), pence(new["ecl_neutral"])
    resized = pence(old["ecl_neutral"] * by_balance)
    repriced = pence(old["ecl_neutral"] * by_balance * _ratio(new["lgd"], old["lgd"]))
    # A loan in default has no PD left to change.
    repriced = np.where(new["stage"] == 3, end, repriced)
    vt_resized = pence(old["vt_loss"] * by_balance) - pence(old["vt_loss"])
    add("balance", new, resized - start, vt_resized)
    add("lgd", new, repriced - resized, 0)
    add("pd", new, end - repriced, vt_change - vt_resized)
    add("economy", new, change - (end - start), 0)

    rows = pd.concat(parts).astype({"ecl": np.int64, "vt": np.int64, "stage": np.int64})
    table = rows.groupby(["cause", "stage"])["ecl"].sum().unstack(fill_value=0)
    table = table.reindex(index=list(CAUSES), columns=[1, 2, 3], fill_value=0).add_prefix("stage_")
    table["ecl"] = table.sum(axis=1)
    table["vt_loss"] = rows.groupby("cause")["vt"].sum().reindex(list(CAUSES), fill_value=0)
    return table.rename_axis(index="cause", columns=None).reset_index()
