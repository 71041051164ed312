"""Declarative charts. Each takes a title, its data, labels that give the units, and `read`.

`y` names one column, or maps several columns to their labels. `by` splits a long frame into a
series for each value of a column, in order of appearance. Dates on the x axis are recognised.
Missing values leave gaps. Charts stand two abreast unless they are `wide`.
"""

from lossbook.report._bars import bars, histogram, stacked_bars, strips, waterfall
from lossbook.report._diagrams import Node, graph, heat_map, tree
from lossbook.report._lines import lines, scatter

__all__ = [
    "Node",
    "bars",
    "graph",
    "heat_map",
    "histogram",
    "lines",
    "scatter",
    "stacked_bars",
    "strips",
    "tree",
    "waterfall",
]
