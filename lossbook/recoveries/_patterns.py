"""What payment histories look like, in groups: no row here is one debtor's."""

import numpy as np
import pandas as pd

from lossbook.recoveries._hazards import SpellHazard
from lossbook.recoveries._history import CLEARED, DebtHistory

_MONTHS, _PATTERNS, _FEWEST = 24, 10, 5


def common_patterns(history: DebtHistory) -> pd.DataFrame:
    """The commonest sequences of spells in a debt's first two years, with mean spell lengths."""
    age, calendar = history["months_open"], history.calendar
    span = min(_MONTHS, int(np.median(calendar.max() - calendar[age == 0])) + 1)
    seen = (age < span) & (calendar - age + span - 1 <= calendar.max())
    ending = np.select([history.exits(CLEARED), history.months["exit"].notna()], [1, 2], 0)
    rows = pd.DataFrame(
        {
            "debt": history.owner,
            "spell": 2 * (history["spell_number"] - 1) + history["paying"],
            "ending": ending,
        }
    )[seen]
    by_debt = rows.groupby("debt")
    rows["last"], rows["ending"] = (by_debt[name].transform("max") for name in ("spell", "ending"))
    counts = rows.groupby(["last", "ending"])["debt"].nunique()
    common = counts[counts >= _FEWEST].sort_values(ascending=False, kind="stable")[:_PATTERNS]
    months = rows.groupby(["last", "ending", "spell"]).size()
    strips = []
    for (last, end), debts in common.sort_index().items():
        spells = (last + 1) // 2
        name = f"{spells} paying spell{'s' * (spells > 1)}" if spells else "never paid"
        name += ("", ", paid off", ", sold or given up")[end]
        if spells and not end:
            name += ", still paying" if last % 2 else ", then stopped"
        edges = np.cumsum([0, *(months[last, end] / debts)])
        for spell in range(last + 1):
            state = "paying" if spell % 2 else "not paying"
            strips.append((name, debts, debts / counts.sum(), state, *edges[spell : spell + 2]))
    return pd.DataFrame(strips, columns=["pattern", "debts", "share", "state", "start", "end"])


def spell_curves(start: SpellHazard, stop: SpellHazard) -> pd.DataFrame:
    """The observed chance that a spell ends, beside the model's for the same debtors and months."""
    parts = [start.observed.assign(paying=False), stop.observed.assign(paying=True)]
    table = pd.concat(parts, ignore_index=True).astype({"ended": int})
    table["spell"] = np.where(table["later"], "later", "first")
    table["observed"] = table["ended"] / table["at_risk"]
    table["fitted"] = table["expected"] / table["at_risk"]
    return table[["paying", "spell", "duration", "at_risk", "ended", "observed", "fitted"]]
