"""The curves of how well a model ranks, for the backtest and the report."""

import pandas as pd

from lossbook import charts

# Each curve's horizontal axis, its label, and how to read it.
CURVES = {
    "CAP": (
        "share_of_cases",
        "Cases, highest prediction first, %",
        "The further a curve rises above the diagonal, the better its model picks out the cases "
        "that had the event.",
    ),
    "ROC": (
        "share_of_non_events",
        "Cases without the event that are flagged, %",
        "Hits against false alarms at each cut-off. The area under a curve is its concordance.",
    ),
}


def ranking_chart(points: pd.DataFrame, curve: str) -> charts.Chart:
    """A line for each model of `backtest_ranking`."""
    x, x_label, read = CURVES[curve]
    return charts.lines(
        f"{curve} curves", points, x=x, y="share_of_events", by="model", diagonal=True, read=read,
        x_label=x_label, y_label="Events caught, %", x_format="percent", y_format="percent",
    )  # fmt: skip
