"""The charts of collateral that both the model's `plot` and the report draw."""

import pandas as pd

from lossbook import charts
from lossbook.charts import Chart

_MOST_LINES, _OLDEST = 6, 60


def depreciation_lines(depreciation: pd.DataFrame, segments: pd.DataFrame) -> Chart:
    largest = segments.nlargest(_MOST_LINES, "loans")["segment"]
    return charts.lines(
        "Depreciation",
        depreciation[depreciation["segment"].isin(largest)].query(f"age_months <= {_OLDEST}"),
        x="age_months",
        y="value_share",
        by="segment",
        x_label="Months since origination",
        y_label="% of the value at origination",
        y_format="percent",
        read="The mean value at steady prices, for the largest segments. Cars that come back are "
        "worth less than this.",
    )
