"""Declares and runs stages. Dagster is wrapped around this in `lossbook.assets._dagster`."""

from lossbook.assets._runtime.results import Results
from lossbook.assets._runtime.stage import Check, Stage, stage
from lossbook.assets._runtime.step import Step

__all__ = ["Check", "Results", "Stage", "Step", "stage"]
