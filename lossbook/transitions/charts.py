"""The chart of a transition matrix, for the model and the report."""

import pandas as pd

from lossbook import charts

_STATES = {
    "part_prepaid": "Prepaid",
    "default": "Default",
    "settled": "Settled",
    "matured": "Matured",
    "vt": "VT",
    "written_off": "Write-off",
    "unknown": "Unknown",
}


def named(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with its states as a reader sees them."""
    states = [name for name in frame if name.endswith("state")]
    return frame.assign(**{name: frame[name].replace(_STATES) for name in states})


def matrix_chart(
    cells: pd.DataFrame,
    title: str = "Monthly transition matrix, by count",
    read: str = "Each row sums to 100%: it shows where that bucket's loans stood a month later. "
    "A loan that keeps its bucket paid one instalment, except in the top bucket. Prepaid means in "
    "part.",
    by_balance: bool = False,
) -> charts.Chart:
    """A heat map of the whole book's rows of `cells`."""
    return charts.heat_map(
        title,
        named(cells[cells["subgroup"] == "all"]),
        x="to_state",
        y="from_state",
        value="balance_probability" if by_balance else "probability",
        x_label="Instalments overdue at the end, or the exit",
        y_label="Instalments overdue at the start",
        value_label="Share of balance" if by_balance else "Share of loans",
        read=read,
        wide=True,
    )
