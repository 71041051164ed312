"""Parameters that the user brings, from a peer's run or by hand, and their notching."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lossbook.core.model import Findings
from lossbook.errors import ConfigError, InputError
from lossbook.securitisation._copula import loadings
from lossbook.securitisation._correlation import extended
from lossbook.securitisation._seasoning import EVENTS
from lossbook.securitisation._settings import SecuritisationSettings
from lossbook.simulation._frames import Table
from lossbook.transitions._matrix import WHOLE_BOOK

# What a blank stands for.
_OPTIONAL = {
    "annual_vt_rate": 0.0,
    "annual_settlement_rate": 0.0,
    "lifetime_correlation": np.nan,
    "monthly_correlation": np.nan,
    "persistence": np.nan,
    "vt_monthly_correlation": 0.0,
    "vt_persistence": 0.0,
    "stock_pd": np.nan,
    "stock_correlation": np.nan,
}
NUMBERS = ("annual_default_rate", *_OPTIONAL)
NO_SEASONING = pd.DataFrame({"event": [], "start": [], "relative_rate": []})


def listed(names: pd.Series | pd.Index | list[str]) -> str:
    """The first few names, for a sentence."""
    names = list(names)
    more = f" and {len(names) - 5} more" if len(names) > 5 else ""
    return ", ".join(names[:5]) + more


def table(frame: pd.DataFrame, name: str) -> Table:
    """Errors call a frame by its `attrs["source"]`, if it has one."""
    return Table(frame, frame.attrs.get("source", name))


def parameters(table: Table) -> pd.DataFrame:
    """A file of subgroup parameters, checked."""
    table.require("subgroup", "annual_default_rate")
    table.labels("subgroup")
    names = table.frame["subgroup"]
    table.refuse(names.duplicated().to_numpy(), "subgroup", "is repeated: keep one row")
    found = {"subgroup": names, "annual_default_rate": table.numbers("annual_default_rate", 0, 1)}
    for column, blank in _OPTIONAL.items():
        empty = table.frame[column].isna().to_numpy() if column in table.frame else True
        highest = 0.99 if column.endswith("correlation") else 1
        found[column] = np.where(empty, blank, table.numbers(column, 0, highest, blank=0.0))
    frame = pd.DataFrame(found)
    by_month = frame["monthly_correlation"].notna() & frame["persistence"].notna()
    table.refuse(
        (frame["lifetime_correlation"].isna() & ~by_month).to_numpy(),
        "subgroup",
        "has no correlation: give lifetime_correlation, or monthly_correlation and persistence",
    )
    return frame


def seasoning(table: Table) -> pd.DataFrame:
    """A file of relative rates by stage of life, checked."""
    table.require("event", "start", "relative_rate")
    table.lookup("event", pd.Index(list(EVENTS)), f"is not an event: use {', '.join(EVENTS)}")
    frame = table.frame[["event"]].assign(
        start=table.months("start", 0), relative_rate=table.numbers("relative_rate", 0)
    )
    repeated = frame.duplicated(["event", "start"]).to_numpy()
    table.refuse(repeated, "start", "is repeated for this event: keep one row")
    return frame


def rows_for(subgroups: list[str], known: pd.DataFrame, source: str) -> pd.DataFrame:
    """Each subgroup's row, or the whole book's. `parameters_of` says which."""
    rows = known.set_index("subgroup")
    missing = [name for name in subgroups if name not in rows.index]
    if missing and WHOLE_BOOK not in rows.index:
        raise ConfigError(
            f"{source} has no row for the pool's subgroup '{missing[0]}'. Add one, or a row "
            f"'{WHOLE_BOOK}' for the rest, or set [transitions] subgroups to match its "
            f"subgroups: {', '.join(rows.index)}."
        )
    chosen = [WHOLE_BOOK if name in missing else name for name in subgroups]
    return rows.loc[chosen].assign(parameters_of=chosen).set_axis(pd.Index(subgroups))


def matrix(table: Table, subgroups: list[str]) -> tuple[NDArray, NDArray]:
    """Correlations among those of `subgroups` that a table of pairs names, and which they are."""
    table.require("subgroup", "other", "correlation")
    values = table.numbers("correlation", -1, 1)
    pairs = list(zip(table.frame["subgroup"], table.frame["other"], strict=True))
    named = np.isin(subgroups, [name for pair in pairs for name in pair])
    place = {name: i for i, name in enumerate(np.array(subgroups)[named])}
    found = np.where(np.eye(len(place), dtype=bool), 1.0, np.nan)
    for (one, other), value in zip(pairs, values, strict=True):
        if one in place and other in place:
            i, j = place[one], place[other]
            if abs(found[i, j] - value) > 1e-6:
                raise InputError(
                    f"{table.name}: the correlation of {one} with {other} is "
                    f"{found[i, j]:g}, so it cannot also be {value:g}."
                )
            found[i, j] = found[j, i] = value
    if np.isnan(found).any():
        one, other = (list(place)[i] for i in np.argwhere(np.isnan(found))[0])
        raise InputError(f"{table.name} has no correlation of {one} with {other}. Add a row.")
    if len(found):
        try:
            loadings(found, len(found))
        except InputError as error:
            raise InputError(f"{table.name}: {error}") from None
    return found, named


def notched(rows: pd.DataFrame, settings: SecuritisationSettings) -> pd.DataFrame:
    """Default rates and correlations, with their odds multiplied once for each notch."""
    if unknown := sorted(set(settings.subgroup_notches) - set(rows.index)):
        raise ConfigError(
            f"[securitisation] subgroup_notches names '{unknown[0]}', but the pool's subgroups "
            f"are {', '.join(rows.index)}."
        )

    def moved(column: str, notches: NDArray | float) -> pd.Series:
        raised = rows[column] * (1 + settings.notch_size) ** notches
        return raised / (raised + 1 - rows[column])

    notches = np.array([settings.notches + settings.subgroup_notches.get(n, 0) for n in rows.index])
    rates = {name: moved(name, notches) for name in ("annual_default_rate", "stock_pd")}
    correlations = {
        name: moved(name, settings.correlation_notches)
        for name in ("monthly_correlation", "lifetime_correlation", "stock_correlation")
    }
    return rows.assign(notches=notches, **rates, **correlations)


def for_pool(
    tables: Mapping[str, pd.DataFrame],
    source: str,
    balances: pd.Series,
    settings: SecuritisationSettings,
    found: Findings,
) -> tuple[pd.DataFrame, NDArray]:
    """Notched parameters, and the correlation matrix, of the subgroups that index `balances`."""
    names = list(balances.index)
    rows = notched(rows_for(names, tables["subgroup_parameters"], source), settings)
    if len(borrowed := rows.index[rows["parameters_of"] != rows.index]):
        found.note(
            "fallback",
            f"{source} has no parameters for these subgroups, which take its whole book's: "
            f"{listed(borrowed)}.",
        )
    if rows["notches"].any() or settings.correlation_notches:
        low, high = rows["notches"].min(), rows["notches"].max()
        found.note(
            "assumption",
            f"The subgroup model's default rates are notched by {low:+g}"
            f"{f' to {high:+g}' if high > low else ''} and its correlations by "
            f"{settings.correlation_notches:+g}, at {settings.notch_size:.0%} a notch. The "
            "loan-level engine is not notched.",
        )
    between, named = np.eye(0), np.zeros(len(names), bool)
    if (pairs := tables.get("subgroup_correlations")) is not None:
        between, named = matrix(table(pairs, "The table of correlations"), names)
    if len(names) > 1 and not named.all():
        found.note(
            "fallback",
            "No correlation with other subgroups is given for these, so they move with the rest of "
            f"the pool: {listed(balances.index[~named])}.",
        )
    return rows, extended(between, named, balances.to_numpy()[named])
