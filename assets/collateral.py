"""Collateral values, and the paths of their prices under the macro scenarios."""

from pathlib import Path
from typing import TYPE_CHECKING, Any
from weakref import WeakValueDictionary

import pandas as pd

from lossbook.assets._runtime import Results, Step, stage
from lossbook.assets.emv import load_scenarios
from lossbook.collateral.values import Values
from lossbook.core.months import month_number

if TYPE_CHECKING:
    from lossbook.collateral import CollateralModel

# What a stage that calls `collateral_of` or `values_of` must declare.
COLLATERAL_TABLES = (
    *("collateral_parameters", "collateral_loans", "collateral_valuations"),
    *("collateral_depreciation", "collateral_segments", "collateral_index"),
)
_MOST_LOANS_KEPT = 1_000_000
_in_use: WeakValueDictionary[tuple[str, ...], Values] = WeakValueDictionary()
_last: list[Values] = []


def collateral_of(results: Results) -> "CollateralModel | None":
    from lossbook.collateral import CollateralModel

    if not results.has("collateral_parameters"):
        return None
    return CollateralModel.from_tables({table: results.frame(table) for table in COLLATERAL_TABLES})


def values_of(results: Results) -> Values | None:
    """Several stages ask, some many times, so the last answer is kept unless it is large."""
    if not results.has("collateral_parameters"):
        return None
    results.uses(COLLATERAL_TABLES)
    key = tuple(results.stored(table).sha256 for table in COLLATERAL_TABLES)
    if (values := _in_use.get(key)) is None:
        values = _in_use[key] = Values({t: results.frame(t) for t in COLLATERAL_TABLES})
    _last[:] = [values] if len(values.opened) < _MOST_LOANS_KEPT else []
    return values


@stage(
    group="collateral",
    reads=(
        "loans",
        "macro",
        "loan_months",
        "cashflows",
        "vt_cash",
        "hand_back_cash",
        "book_months",
    ),
    settings=("collateral", "lgd", "curves"),
    tables={
        "collateral_cases": "The defaults, VTs and balloons that show what collateral was worth.",
        "collateral_parameters": "The hand-back rule, sale proceeds and the risk of prices.",
        "collateral_loans": "Each loan's first value and segment, and if it can be handed back.",
        "collateral_valuations": "The valuations of single loans that the config gives.",
        "collateral_depreciation": "The share of its first value that each segment keeps, by age.",
        "collateral_segments": "The segments, with what a VT recovers in each.",
        "collateral_index": "The index of collateral prices.",
    },
)
def collateral(step: Step) -> None:
    """Fits depreciation, the hand-back rule and sale proceeds."""
    from lossbook.collateral import CollateralModel

    settings, lgd = step.config.collateral, step.config.lgd
    step.write_sql("collateral_cases", as_of=step.month, wait=step.config.curves.vt_closing_months)
    index = lgd.price_index if settings.price_index is None else settings.price_index
    depreciation, valuations = _files(step)
    model = CollateralModel(settings, price_index=index).fit(
        *map(step.frame, ("loans", "collateral_cases", "macro")),
        as_of=step.month,
        depreciation=lgd.depreciation if depreciation is None else depreciation,
        valuations=valuations,
        book=step.frame("book_months", ["month", "at_risk", "defaults"]),
    )
    step.keep(model.findings)
    for name in ("yearly_depreciation", "price_volatility"):
        step.metric("collateral_parameters", name, model.tables["collateral_parameters"][name][0])


def _files(step: Step) -> list[pd.DataFrame | None]:
    from lossbook.tape.side_files import DEPRECIATION, VALUATIONS, read_file

    def read(path: Path, fields: Any) -> pd.DataFrame:
        notes: list[str] = []
        frame = read_file(step.file(path), fields, notes)
        for text in notes:
            step.note("assumption", f"{path.name}: {text}")
        return frame

    settings = step.config.collateral
    files = ((settings.depreciation, DEPRECIATION), (settings.valuations, VALUATIONS))
    return [read(path, fields) if path else None for path, fields in files]


@stage(
    group="collateral",
    reads=("collateral_parameters", "collateral_depreciation", "macro"),
    settings=("emv",),
    tables={"collateral_prices": "The fall in collateral prices since today, in each scenario."},
)
def collateral_prices(step: Step) -> None:
    """Takes each macro scenario's path for the index, or else its immediate fall."""
    from lossbook.collateral.index import log_prices, scenario_falls

    series = step.frame("collateral_parameters")["price_index"][0]
    longest = int(step.frame("collateral_depreciation", ["age_months"])["age_months"].max())
    prices, now = log_prices(step.frame("macro"), series), int(month_number(step.month))
    step.write(
        "collateral_prices", scenario_falls(load_scenarios(step), prices, series, now, longest)
    )
