"""The change in expected loss between two versions, by cause."""

from collections.abc import Sequence

import pandas as pd

LOSSES = ["credit_loss", "vt_loss", "hand_back_loss"]
_SHIFTS = {
    "software": "New software",
    "restated_data": "Restated data",
    "settings": "Changed settings",
}


def loss_by_cause(
    ends: tuple[pd.DataFrame, pd.DataFrame],
    book: tuple[pd.DataFrame, pd.DataFrame],
    held: pd.DataFrame | None,
    shifts: Sequence[tuple[str, pd.DataFrame, pd.DataFrame]],
) -> pd.DataFrame:
    """Steps that add up from the old expected loss to the new, changing one thing at a time.

    Each frame has `LOSSES` by loan, in one of the cases of `causes_between`.
    """
    before, now = book
    stayed = before.index.intersection(now.index)
    left, joined = before.drop(stayed), now.drop(stayed)
    run_off = (now if held is None else held).loc[stayed].sum()

    def shift(cause: str) -> tuple[str, str, pd.Series]:
        parts = (new.sum() - old.sum() for name, old, new in shifts if name == cause)
        return cause, _SHIFTS[cause], sum(parts, 0 * run_off)

    steps = [
        ("start", "Expected loss before", ends[0].sum()),
        shift("software"),
        shift("restated_data"),
        ("pool", f"{len(left):,} loans left", -left.sum()),
        (
            "pool",
            f"{len(stayed):,} loans stayed: balance, age and arrears",
            run_off - before.loc[stayed].sum(),
        ),
        ("pool", f"{len(joined):,} loans joined", joined.sum()),
        ("parameters", "Recalibration, on the loans that stayed", now.loc[stayed].sum() - run_off),
        shift("settings"),
        ("end", "Expected loss after", ends[1].sum()),
    ]
    table = pd.DataFrame([{"cause": cause, "step": step, **loss} for cause, step, loss in steps])
    losses = table[LOSSES] + 0.0
    return table.assign(**losses, total_loss=losses.sum(axis=1))
