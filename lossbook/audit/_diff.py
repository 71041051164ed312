"""What changed between two versions: expected loss by cause, and values side by side."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from lossbook.store.records import leaves


def loss_by_cause(
    old: pd.DataFrame, run_off: pd.DataFrame, recalibrated: pd.DataFrame, new: pd.DataFrame
) -> pd.DataFrame:
    """Steps that add up from the old expected loss to the new, changing one thing at a time.

    Each frame has `credit_loss` and `vt_loss` by loan. `run_off` is the loans that stayed, at their
    new balance and age on the old parameters. `recalibrated` is the new data on the old settings.
    """
    left, joined = old.drop(run_off.index), recalibrated.drop(run_off.index)
    steps = [
        ("start", "Expected loss before", old.sum()),
        ("pool", f"{len(left):,} loans left", -left.sum()),
        (
            "pool",
            f"{len(run_off):,} loans stayed: balance, age and arrears",
            run_off.sum() - old.loc[run_off.index].sum(),
        ),
        ("pool", f"{len(joined):,} loans joined", joined.sum()),
        (
            "parameters",
            "Recalibration, on the loans that stayed",
            recalibrated.loc[run_off.index].sum() - run_off.sum(),
        ),
        ("settings", "Changed settings", new.sum() - recalibrated.sum()),
        ("end", "Expected loss after", new.sum()),
    ]
    table = pd.DataFrame([{"cause": cause, "step": step, **loss} for cause, step, loss in steps])
    losses = table[["credit_loss", "vt_loss"]] + 0.0
    return table.assign(**losses, total_loss=losses.sum(axis=1))


def changes(old: Mapping[str, Any], new: Mapping[str, Any]) -> dict[str, tuple[Any, Any]]:
    """Each dotted key whose value differs, with the old and the new. An absent one is None."""
    before, after = dict(leaves(old)), dict(leaves(new))
    pairs = {key: (before.get(key), after.get(key)) for key in {**before, **after}}
    return {key: pair for key, pair in pairs.items() if pair[0] != pair[1]}
