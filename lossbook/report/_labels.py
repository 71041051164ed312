"""Identifiers, as a reader would say them."""

from lossbook.core.formats import in_words
from lossbook.store.records import CheckResult


def label_of(check: CheckResult) -> str:
    """A check's name says what should hold, and a light's check stands for the light."""
    if check.name.endswith("_not_red"):
        return f"{in_words(check.name.removesuffix('_not_red'))} backtest"
    return in_words(check.name)
