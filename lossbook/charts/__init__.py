"""The charts of the report, and of each model's `plot`.

Inside lossbook, a chart is made from a title, its data, labels that give the units, and `read`.
`y` names one column, or maps several columns to their labels. `by` splits a long frame into a
series for each value of a column, in order of appearance. Dates on the x axis are recognised.
Missing values leave gaps. Charts stand two abreast unless they are `wide`.
"""

from lossbook.charts._bars import bars as bars
from lossbook.charts._bars import histogram as histogram
from lossbook.charts._bars import stacked_bars as stacked_bars
from lossbook.charts._bars import strips as strips
from lossbook.charts._bars import waterfall as waterfall
from lossbook.charts._chart import Chart
from lossbook.charts._diagrams import Node as Node
from lossbook.charts._diagrams import graph as graph
from lossbook.charts._diagrams import heat_map as heat_map
from lossbook.charts._diagrams import tree as tree
from lossbook.charts._lines import lines as lines
from lossbook.charts._lines import scatter as scatter

__all__ = ["Chart"]
