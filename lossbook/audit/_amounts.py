"""The amounts that a figure of summary.json is made of, as a short tree."""

from collections.abc import Iterator, Mapping
from typing import Any

from lossbook.charts.losses import REASONS
from lossbook.store.records import leaves
from lossbook.store.results import Results

# A depth, a label and an amount.
Branch = tuple[int, str, Any]
_LOSSES = {"credit": "Credit loss", "vt": "VT loss", "hand_back": "Hand-back loss"}
_MOST = 12


def branches(results: Results, values: Mapping[str, Any], case: str) -> list[Branch]:
    """`values` are those that the figure names. Under each come its parts, where it has any."""
    figures = {
        key: value
        for record in results.records.values()
        if record.case in (None, case)
        for figure in record.figures
        for key, value in leaves(figure.value, figure.key)
    }
    if len(values) != 1:
        return [(0, key, value) for key, value in values.items()]
    [(key, value)] = values.items()
    return [(0, key, value), *(list(_parts(results, key, figures)) or _beside(key, figures))]


def _parts(results: Results, key: str, figures: Mapping[str, Any]) -> Iterator[Branch]:
    match key.split("."):
        case ["ecl", "total" | "vt" | "balance" as name]:
            yield from _stages(
                results,
                {"total": "ecl", "vt": "vt_loss", "hand_back": "hand_back_loss"}.get(name, name),
                1,
            )
            if name == "total":
                yield from _scenarios(results)
        case ["ecl", "stage_1" | "stage_2" | "stage_3" as stage, column]:
            yield from _stages(results, column, 1, only=int(stage[-1]))
        case ["ecl", "booked"]:
            yield 1, "Model's provision", figures["ecl.total"]
            yield from _stages(results, "ecl", 2)
            yield 1, "Overlays", figures["ecl.overlays"]
            yield from _overlays(results, 2)
        case ["ecl", "overlays"]:
            yield from _overlays(results, 1)
        case ["ecl", "charge"]:
            period = results.frame("provision_charge").iloc[0]
            yield 1, "Closing provision", period["closing"]
            yield 1, "Less the opening provision", -period["opening"]
            yield 1, "Write-offs", period["write_offs"]
            yield 1, "Less recoveries", -period["recoveries"]
        case ["total", "expected_loss"]:
            for loss, label in _LOSSES.items():
                if f"{loss}.expected_loss" in figures:
                    yield 1, label, figures[f"{loss}.expected_loss"]
                    yield from _years(loss, figures, 2)
        case [loss, "expected_loss"] if loss in _LOSSES:
            yield from _years(loss, figures, 1)


def _stages(results: Results, column: str, depth: int, only: int = 0) -> Iterator[Branch]:
    for row in results.frame("provision_stages").to_dict("records"):
        if only in (0, row["stage"]):
            about = f"{row['loans']:,} loan{'s' * (row['loans'] != 1)} owing {row['balance']:,.0f}"
            yield depth, f"{REASONS[row['reason']]} ({about})", row[column]


def _scenarios(results: Results) -> Iterator[Branch]:
    scenarios = results.frame("provision_scenarios").query("weight > 0")
    if len(scenarios) > 1:
        yield 0, "or, by macro scenario", ""
        for row in scenarios.to_dict("records"):
            label = f"{row['scenario']}: {100 * row['weight']:g}% of {row['ecl']:,.2f}"
            yield 1, label, row["weight"] * row["ecl"]


def _overlays(results: Results, depth: int) -> Iterator[Branch]:
    for row in results.frame("provision_overlays").to_dict("records"):
        yield depth, f"{row['overlay']} ({row['state'].replace('_', ' ')})", row["amount"]


def _years(loss: str, figures: Mapping[str, Any], depth: int) -> Iterator[Branch]:
    amounts = [
        x
        for key, x in figures.items()
        if key.startswith("by_year.") and key.endswith(f".{loss}_loss")
    ]
    if None not in amounts:
        yield from ((depth, f"Year {n}", amount) for n, amount in enumerate(amounts[:5], 1))
        if amounts[5:]:
            yield depth, "Later years", sum(amounts[5:])


def _beside(key: str, figures: Mapping[str, Any]) -> list[Branch]:
    """A figure that is no sum is shown with the others of its model."""
    section = key.partition(".")[0]
    others = [(1, k, x) for k, x in figures.items() if k.startswith(f"{section}.") and k != key]
    return [(0, "beside it", ""), *others[:_MOST]] if others else []
