"""LGD = P(cure) × cost of a cure + (1 − P(cure)) × loss given non-cure (Heeres 2009)."""

from abc import abstractmethod

import numpy as np
import pandas as pd

from lossbook.core.regression import Floats
from lossbook.lgd._binning import is_continuous
from lossbook.lgd._chaid import Chaid
from lossbook.lgd._model import LgdModel, Sample, node_paths, part_rows

CURE, LOSS = "cure", "loss given non-cure"
# A segment must carry an equation, so it needs more rows than a leaf.
LEAVES_PER_SEGMENT = 4


class _CureLoss(LgdModel):
    def _fit(self, sample: Sample) -> None:
        sure = sample.cured >= 1
        cost = (
            float(np.average(sample.lgd[sure], weights=sample.weight[sure])) if sure.any() else 0.0
        )
        self._values["cost_of_cure"] = cost
        self._fit_stage(CURE, sample.frame, sample.cured, np.ones(len(sample)), True)
        # An open workout's LGD mixes both outcomes: take the cure's part out of it.
        lost = sample.where(sample.cured < 0.99)
        if len(lost):
            share = 1 - lost.cured
            loss = (lost.lgd - lost.cured * cost) / share
            self._fit_stage(LOSS, lost.frame, loss, lost.weight * share, False)
        else:
            self.notes.append("Every default cured, so there is no loss given non-cure.")

    def _cure(self, frame: pd.DataFrame) -> Floats:
        return self._stage(CURE, frame)

    def _predict(self, frame: pd.DataFrame) -> Floats:
        cure = self._cure(frame)
        loss = self._stage(LOSS, frame) if LOSS in self._parts else 0
        return cure * self._values["cost_of_cure"] + (1 - cure) * loss

    @abstractmethod
    def _fit_stage(
        self, name: str, frame: pd.DataFrame, y: Floats, w: Floats, binary: bool
    ) -> None: ...

    def _stage(self, name: str, frame: pd.DataFrame) -> Floats:
        return self._parts[name].predict(frame)


class CureTrees(_CureLoss):
    """A CHAID tree for cure, times one for loss given non-cure."""

    def _fit_stage(
        self, name: str, frame: pd.DataFrame, y: Floats, w: Floats, binary: bool
    ) -> None:
        self._parts[name] = self._tree(frame, y, w, binary)


class CureSegments(_CureLoss):
    """Cure times loss given non-cure, each in segments with a logistic equation inside.

    Segments are the first CHAID split on the categorical drivers, so no number has a cliff.
    They stay only if their equations beat one equation for all, by BIC.
    """

    def _fit_stage(
        self, name: str, frame: pd.DataFrame, y: Floats, w: Floats, binary: bool
    ) -> None:
        categorical = frame[[d for d in frame.columns if not is_continuous(frame[d])]]
        smallest = LEAVES_PER_SEGMENT * self._growth["min_leaf"]
        tree = self._parts[name] = self._tree(
            categorical, y, w, binary, max_depth=1, min_leaf=smallest
        )
        ends = tree.apply(frame)
        # The root's equation, on every row, scores categories that no segment has seen.
        for node, path in enumerate(node_paths(tree)):
            rows = (ends == node) | (node == 0)
            self._add_equation(f"{name}, {path}", frame[rows], y[rows], w[rows], binary)
        root, *segments = (f"{name}, {path}" for path in node_paths(tree))
        pooled, apart = self._parts[root].predict(frame), self._stage(name, frame)
        extra = sum(len(part_rows(self._parts[key])) for key in segments)
        extra -= len(part_rows(self._parts[root]))
        penalty = len(y) ** (max(extra, 1) / len(y))
        if segments and w @ (y - pooled) ** 2 <= penalty * (w @ (y - apart) ** 2):
            self._parts[name] = self._tree(frame[[]], y, w, binary)
            for key in segments:
                del self._parts[key]
            self.notes = [note for note in self.notes if not any(k in note for k in segments)]

    def _stage(self, name: str, frame: pd.DataFrame) -> Floats:
        tree = self._parts[name]
        assert isinstance(tree, Chaid)
        ends, result = tree.apply(frame), np.empty(len(frame))
        for node, path in enumerate(node_paths(tree)):
            if len(rows := np.flatnonzero(ends == node)):
                result[rows] = self._parts[f"{name}, {path}"].predict(frame.take(rows))
        return result
