"""The provision in sentences, for the first screen and the committee's page."""

from collections.abc import Iterator

from lossbook.core.formats import listed, show, some_of
from lossbook.store.results import Results

STANDARDS = {"ifrs9": "IFRS 9", "cecl": "CECL"}
# What is told of as one, and the causes of the movement behind it.
DRIVERS = {
    "New loans": ("new_loans",),
    "Loans that left": ("repaid", "terminated", "removed"),
    "Loans written off": ("written_off",),
    "Moves between stages": ("transfers", "stage_change"),
    "Changes in performing loans": ("balance", "lgd", "pd"),
    "Loans that stayed in default": ("in_default",),
    "Recalibration": ("recalibration",),
    "Economic outlook": ("economy",),
    "Changed settings": ("settings",),
    "New software": ("software",),
    "Restated data": ("restated_data",),
}
_TABLES = {"loans": "loan terms", "performance": "performance", "cashflows": "cash flows"}


def booked(ecl: dict) -> float | None:
    """A month that was published before there were overlays has only the model's figure."""
    return ecl.get("booked", ecl.get("total"))


def drivers(results: Results) -> dict[str, float]:
    """The change in the booked provision, by driver. Those with no effect are left out."""
    table = results.frame("provision_movement").set_index("cause")
    causes = table["ecl"].copy()
    causes["in_default"] = table["stage_3"][["balance", "lgd"]].sum()
    causes["lgd"] -= causes["in_default"]
    found = {label: causes[list(names)].sum() for label, names in DRIVERS.items()}
    found["Overlays"] = results.frame("provision_charge")["overlay_change"][0]
    return {label: amount for label, amount in found.items() if abs(amount) >= 0.005}


def remeasured(results: Results) -> float:
    """The part of the movement that comes from settings, software and restated data."""
    causes = results.summary.get("ecl", {}).get("movement", {})
    return sum(causes.get(name, 0.0) for name in ("settings", "software", "restated_data"))


def changes_of_basis(results: Results) -> list[str]:
    """Each change since the last published month in anything but the book itself."""
    if results.previous is None:
        return []
    since, changed = show(results.previous.month, "month"), dict(results.changes)
    if results.has("restated_months") and len(months := results.frame("restated_months")):
        spans = months.groupby("table", sort=False)["month"].agg(["min", "max"])
        changed["restated_data"] = [
            f"{_TABLES.get(str(table), 'macro series')} of "
            + " to ".join(dict.fromkeys(show(month, "month") for month in span))
            for table, span in spans.iterrows()
        ]
    leads = {
        "settings": f"Settings have changed since {since}",
        "software": f"The software has changed since {since}",
        "restated_data": f"Data that {since} rested on has been restated",
        "scenarios": f"The macro scenarios have changed since {since}",
    }
    causes, texts = results.summary.get("ecl", {}).get("movement", {}), []
    for kind in (kind for kind in leads if kind in changed or causes.get(kind)):
        text = leads[kind] + (f": {some_of(changed[kind])}." if kind in changed else ".")
        if amount := causes.get(kind):
            way = "raises" if amount > 0 else "lowers"
            text += f" That {way} the provision by {show(abs(amount), 'short')}."
        texts.append(text)
    return texts


def level(results: Results) -> str:
    ecl = results.summary["ecl"]
    text = (
        f"The provision under {STANDARDS[ecl['standard']]} is {show(ecl['booked'], 'short')}, or "
        f"{show(ecl['booked'] / ecl['balance'], 'percent')} of the "
        f"{show(ecl['balance'], 'short')} that is owed."
    )
    if added := ecl["overlays"]:
        way = "add" if added > 0 else "release"
        text += (
            f" The model gives {show(ecl['total'], 'short')}, and overlays {way} "
            f"{show(abs(added), 'short')}."
        )
    return text


def what_moved(results: Results) -> Iterator[str]:
    """Raises `Skipped` in a month with no movement."""
    period = results.frame("provision_charge").to_dict("records")[0]
    change, since = period["closing"] - period["opening"], show(period["since"], "month")
    text = f"The provision {_has_moved(change)} since {since}, from "
    text += f"{show(period['opening'], 'short')} to {show(period['closing'], 'short')}."
    if abs(basis := remeasured(results)) >= 0.5:
        text += (
            f" Without the changes of settings, software and past data, it "
            f"{_has_moved(change - basis)}."
        )
    yield text
    ranked = sorted(drivers(results).items(), key=lambda driver: -abs(driver[1]))
    for sign, way in ((1, "raised"), (-1, "lowered")):
        causes = [f"{name.lower()} ({show(x, '+short')})" for name, x in ranked if sign * x > 0]
        if causes:
            yield f"It was {way}{' most' * (len(causes) > 3)} by {listed(causes[:3])}."
    text = f"Write-offs came to {show(period['write_offs'], 'short')}, and "
    if results.summary["ecl"]["recoveries"] is None:
        text += "the tape has no cash flows to show recoveries on earlier ones."
    else:
        text += f"recoveries on earlier ones to {show(period['recoveries'], 'short')}."
    kind = "charge" if period["charge"] >= 0 else "release"
    yield (
        f"{text} With the change in the provision, that makes an impairment {kind} of "
        f"{show(abs(period['charge']), 'short')}, and a cost of risk of "
        f"{show(period['cost_of_risk'], 'percent')} a year."
    )


def _has_moved(change: float) -> str:
    if abs(change) < 0.5:
        return "has not moved"
    return f"has {'risen' if change > 0 else 'fallen'} by {show(abs(change), 'short')}"
