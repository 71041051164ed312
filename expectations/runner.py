"""Runs expectations on frames, in memory, with nothing sent anywhere."""

import gc
import logging
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import pandas as pd

from lossbook.errors import ConfigError
from lossbook.tape._settings import Expectation

_COLUMN_ARGUMENTS = ("column", "column_A", "column_B")


@dataclass(frozen=True)
class Outcome:
    passed: bool
    checked: int
    failed: int
    positions: list[int]  # of some rows that broke it
    observed: Any = None  # for an expectation of the table or a whole column


def columns_needed(expectation: Expectation) -> list[str] | None:
    """The columns that it reads; None if it may read any."""
    kwargs = expectation.kwargs
    named = [kwargs[key] for key in _COLUMN_ARGUMENTS if key in kwargs]
    named += kwargs.get("column_list", []) if "table" not in (expectation.type or "") else []
    if "row_count" in (expectation.type or "") and "row_condition" not in kwargs:
        return []
    return None if "row_condition" in kwargs or not named else [str(name) for name in named]


@contextmanager
def _quiet() -> Iterator[None]:
    os.environ["GX_ANALYTICS_ENABLED"] = "false"
    logging.getLogger("great_expectations").setLevel(logging.CRITICAL)
    collecting = gc.isenabled()
    gc.disable()  # the import makes so many objects that collecting takes a quarter of its time
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        if collecting:
            gc.enable()


def validate(
    frame: pd.DataFrame, expectations: Sequence[Expectation], examples: int
) -> list[Outcome]:
    needed = [columns_needed(each) for each in expectations]
    if None not in needed and any(needed):  # Great Expectations hashes all that it is given.
        frame = frame[[name for name in frame if any(name in each for each in needed if each)]]
    with _quiet():
        import great_expectations as gx
        from great_expectations.data_context.types.base import ProgressBarsConfig

        context = gx.get_context(mode="ephemeral")
        context.variables.progress_bars = ProgressBarsConfig(globally=False)
        batch = (
            context.data_sources.add_pandas("tape")
            .add_dataframe_asset("table")
            .add_batch_definition_whole_dataframe("all")
            .get_batch({"dataframe": frame})
        )
        form = {"result_format": "SUMMARY", "partial_unexpected_count": examples}
        return [
            _outcome(batch.validate(_build(each), result_format=form), each)
            for each in expectations
        ]


def _build(expectation: Expectation) -> Any:
    from great_expectations.exceptions import GreatExpectationsError
    from great_expectations.expectations.registry import get_expectation_impl

    try:
        return get_expectation_impl((expectation.type or "").lower())(**expectation.kwargs)
    except (GreatExpectationsError, ValueError, TypeError) as error:
        reason = " ".join(str(error).split())
        raise ConfigError(f"The expectation {expectation.name} is not valid: {reason}") from None


def _outcome(validated: Any, expectation: Expectation) -> Outcome:
    info = validated.exception_info or {}
    for raised in (info, *(each for each in info.values() if hasattr(each, "get"))):
        if raised.get("raised_exception"):
            reason = raised.get("exception_message")
            raise ConfigError(f"The expectation {expectation.name} could not be run: {reason}")
    result = validated.result
    if "unexpected_count" not in result:
        failed = int(not validated.success)
        return Outcome(bool(validated.success), 1, failed, [], result.get("observed_value"))
    checked = result["element_count"] - (result.get("missing_count") or 0)
    positions = result.get("partial_unexpected_index_list") or []
    return Outcome(bool(validated.success), checked, result["unexpected_count"], positions)
