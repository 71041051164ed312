"""Weight of evidence and information value."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from lossbook.core.regression import Floats
from lossbook.lgd._binning import Binning, column, finite


def evidence(events: Floats, others: Floats) -> tuple[Floats, Floats]:
    """Each bin's WOE and its part of the information value, from its counts of the two classes."""
    if min(events.sum(), others.sum()) <= 0:
        return np.zeros(len(events)), np.zeros(len(events))
    # Half a case on each side keeps the odds of a one-class bin finite.
    extra = 0.5 * (np.minimum(events, others) < 0.5)
    event_share, other_share = (events + extra) / events.sum(), (others + extra) / others.sum()
    woe = np.log(event_share / other_share)
    return woe, (event_share - other_share) * woe


def univariate(
    frame: pd.DataFrame, y: Floats, event: Floats, drivers: Sequence[str]
) -> pd.DataFrame:
    rows: list[tuple[str, str, int, float, float, float, float]] = []
    for name in drivers:
        binning = Binning.fit(column(frame, name))
        codes = binning.codes(frame)
        bins = np.flatnonzero(np.bincount(codes))
        count, events, total = (np.bincount(codes, v)[bins] for v in (None, event, y))
        woe, parts = evidence(events.astype(float), (count - events).astype(float))
        rows += [
            (name, binning.describe([int(i)]), n, e, t / n, value, parts.sum())
            for i, n, e, t, value in zip(bins, count, events, total, woe, strict=True)
        ]
    names = ["driver", "bin", "rows", "events", "mean", "woe", "information_value"]
    kinds = ["string", "string", int, float, float, float, float]
    return pd.DataFrame(rows, columns=names).astype(dict(zip(names, kinds, strict=True)))


def weight_of_evidence(frame: pd.DataFrame, target: str, drivers: Sequence[str]) -> pd.DataFrame:
    """A row for each bin of each driver, with its WOE and the driver's information value.

    The event is a target above its mean, which for a binary target is a 1. Numbers are cut into
    deciles, and missing values have a bin of their own. Moore's figures are these times 100.

    >>> frame = pd.DataFrame({"van": [False] * 4 + [True] * 4, "lost": [0, 0, 0, 1, 0, 1, 1, 1]})
    >>> weight_of_evidence(frame, "lost", ["van"])["woe"].round(2).tolist()
    [-1.1, 1.1]
    """
    y = finite(frame, target)
    return univariate(frame, y, (y > y.mean()).astype(float), drivers)


def cure_and_loss(defaults: pd.DataFrame, drivers: Sequence[str]) -> dict[str, pd.DataFrame]:
    """The bins of a run's drivers for both targets, and each driver's information values."""
    cure = defaults["cure_probability"].to_numpy()
    lost = defaults[cure < 0.5]
    loss = lost["completed_lgd"].to_numpy()
    above = (loss * len(loss) > loss.sum()).astype(float)
    tables = {
        "cure": univariate(defaults, cure, cure, drivers),
        "loss": univariate(lost, loss, above, drivers),
    }
    values = pd.DataFrame({"driver": pd.array(drivers, "string")})
    for target, table in tables.items():
        by_driver = table.groupby("driver")["information_value"].first()
        values[f"{target}_information_value"] = by_driver.reindex(drivers).to_numpy(float)
    bins = pd.concat([t.assign(target=name) for name, t in tables.items()], ignore_index=True)
    return {"lgd_drivers": values, "lgd_univariate": bins}
