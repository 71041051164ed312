"""What a module of stages needs from `lossbook.store`, which runs them."""

from lossbook.store.results import Results
from lossbook.store.stage import Check, Stage, stage
from lossbook.store.step import Step

__all__ = ["Check", "Results", "Stage", "Step", "stage"]
