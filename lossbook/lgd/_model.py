"""What the LGD models share: fitting on a frame, scoring, and storage as JSON."""

import json
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lossbook.core.regression import FitFailure, Floats
from lossbook.errors import InputError
from lossbook.lgd._binning import column, finite, weights
from lossbook.lgd._chaid import Chaid
from lossbook.lgd._equation import Equation
from lossbook.lgd._terms import candidates

Part = Chaid | Equation

FORMAT = 1
TERM_COLUMNS = {
    "part": "string",
    "link": "string",
    "driver": "string",
    "term": "string",
    "coefficient": float,
    "low": float,
    "high": float,
    "p_value": float,
}


@dataclass(frozen=True)
class Sample:
    """Defaults to fit on. `cured` is a probability where a workout is still open."""

    frame: pd.DataFrame
    lgd: Floats
    cured: Floats
    weight: Floats

    def __len__(self) -> int:
        return len(self.lgd)

    def where(self, keep: NDArray[np.bool_]) -> "Sample":
        return Sample(self.frame[keep], self.lgd[keep], self.cured[keep], self.weight[keep])


class LgdModel(ABC):
    """An LGD model. Only the columns named in `drivers` are used to predict."""

    _kinds: ClassVar[dict[str, type["LgdModel"]]] = {}

    def __init_subclass__(cls) -> None:
        LgdModel._kinds[cls.__name__] = cls

    def __init__(
        self, drivers: Sequence[str], *, alpha: float = 0.05, max_depth: int = 3, min_leaf: int = 50
    ) -> None:
        if isinstance(drivers, str):
            raise InputError(f"drivers is a list of columns: write [{drivers!r}].")
        self.drivers = list(dict.fromkeys(drivers))
        self.notes: list[str] = []
        """Where the fit fell back to something simpler, and why."""
        self._alpha = alpha
        self._growth: dict[str, Any] = {"max_depth": max_depth, "min_leaf": min_leaf}
        self._parts: dict[str, Part] = {}
        self._values: dict[str, Any] = {}

    def fit(
        self,
        frame: pd.DataFrame,
        lgd: str = "lgd",
        *,
        cured: str | None = None,
        weight: str | None = None,
    ) -> Self:
        """Fits on a row for each default.

        `cured` names a column of 0 and 1; without it, a default that lost nothing is a cure.
        `weight` names the exposure, if predictions are to add up to the money lost.
        """
        if leaked := {lgd, cured} & set(self.drivers):
            raise InputError(f"{leaked.pop()!r} is an outcome, so it cannot be a driver.")
        y = finite(frame, lgd)
        cures = finite(frame, cured) if cured else (y <= 0).astype(float)
        if ((cures < 0) | (cures > 1)).any():
            raise InputError(f"Column {cured!r} must lie between 0 and 1.")
        drivers = pd.DataFrame({name: column(frame, name) for name in self.drivers}, frame.index)
        sample = Sample(drivers, y, cures, weights(frame, weight))
        self.notes, self._parts = [], {}
        self._values = {"cure_rate": float(cures.mean()), "scale": 1.0}
        self._fit(sample)
        # Stages fitted apart need not multiply back to the mean.
        lost, predicted = y @ sample.weight, self._predict(drivers) @ sample.weight
        if min(lost, predicted) > 0:
            self._values["scale"] = float(lost / predicted)
        return self

    def predict(self, frame: pd.DataFrame) -> Floats:
        """The expected LGD of each row."""
        self._require_fit()
        return self._values["scale"] * self._predict(frame) + self._values.get("recent_level", 0)

    def predict_cure(self, frame: pd.DataFrame) -> Floats:
        """The chance that each row cures. A model with no cure stage gives the cure rate."""
        self._require_fit()
        return self._cure(frame)

    def table(self) -> pd.DataFrame:
        """The model as rows: its constants, each equation's terms and each tree's nodes."""
        self._require_fit()
        rows: list[dict[str, Any]] = [
            {"part": "constants", "term": name, "coefficient": value}
            for name, value in self._values.items()
            if isinstance(value, float)
        ]
        for name, part in self._parts.items():
            rows += [{"part": name, **row} for row in part_rows(part)]
        return pd.DataFrame(rows, columns=list(TERM_COLUMNS)).astype(TERM_COLUMNS)

    def to_json(self) -> str:
        """Text from which `load_model` rebuilds the fitted model."""
        self._require_fit()
        parts = {
            name: {"tree": part._to_dict()} if isinstance(part, Chaid) else asdict(part)
            for name, part in self._parts.items()
        }
        head = {"format": FORMAT, "kind": type(self).__name__, "settings": self._settings()}
        return json.dumps(head | {"notes": self.notes, "values": self._values, "parts": parts})

    def _settings(self) -> dict[str, Any]:
        return {"drivers": self.drivers, "alpha": self._alpha, **self._growth}

    def _require_fit(self) -> None:
        if not self._values:
            raise InputError("The model is not fitted: call fit first.")

    def _used(self) -> list[str]:
        """The drivers that scoring needs."""
        used = set()
        for part in self._parts.values():
            used |= set(part._binnings if isinstance(part, Chaid) else part.drivers)
        return sorted(used)

    def _tree(
        self, frame: pd.DataFrame, y: Floats, w: Floats, binary: bool, **growth: Any
    ) -> Chaid:
        tree = Chaid(list(frame.columns), alpha=self._alpha, **(self._growth | growth))
        return tree._fit(frame, y, w, binary)

    def _add_equation(
        self, name: str, frame: pd.DataFrame, y: Floats, w: Floats, binary: bool
    ) -> None:
        """A logistic equation, or a tree where that cannot be fitted."""
        try:
            terms = candidates(frame, list(frame.columns))
            self._parts[name] = Equation.fit(terms, y, w, True, self._alpha)
        except FitFailure as failure:
            self.notes.append(f"A tree replaces the equation for {name}, because {failure}.")
            self._parts[name] = self._tree(frame, y, w, binary)

    def _cure(self, frame: pd.DataFrame) -> Floats:
        return np.full(len(frame), self._values["cure_rate"])

    @abstractmethod
    def _fit(self, sample: Sample) -> None: ...

    @abstractmethod
    def _predict(self, frame: pd.DataFrame) -> Floats: ...


def node_paths(tree: Chaid) -> list[str]:
    """The rules that lead to each node."""
    paths: list[str] = []
    for node in tree._nodes:
        above = f"{paths[node['parent']]}; " if node["parent"] else ""
        paths.append(above + node["rule"])
    return paths


def part_rows(part: Part) -> list[dict[str, Any]]:
    if isinstance(part, Equation):
        return part.rows()
    return [
        {"link": "tree", "driver": node.get("split_on"), "term": path}
        | {"coefficient": node["value"], "p_value": node.get("p_value")}
        for node, path in zip(part._nodes, node_paths(part), strict=True)
    ]


class MeanLgd(LgdModel):
    """The same LGD for every loan: the model to beat."""

    def __init__(self) -> None:
        super().__init__([])

    def _settings(self) -> dict[str, Any]:
        return {}

    def _fit(self, sample: Sample) -> None:
        self._values["mean"] = float(np.average(sample.lgd, weights=sample.weight))

    def _predict(self, frame: pd.DataFrame) -> Floats:
        return np.full(len(frame), self._values["mean"])


def load_model(text: str) -> LgdModel:
    """The model that `to_json` wrote, or that a run stored in `lgd_models`.

    >>> text = MeanLgd().fit(pd.DataFrame({"lgd": [0.25, 0.75]})).to_json()
    >>> load_model(text).predict(pd.DataFrame(index=["a loan"]))
    array([0.5])
    """
    # A kind of model is known once its module is imported.
    from lossbook.lgd import _cure_loss, _two_stage  # noqa: F401

    try:
        stored = json.loads(text)
        if stored["format"] != FORMAT:
            raise InputError(
                f"The model has format {stored['format']}, and this release reads {FORMAT}."
            )
        model = LgdModel._kinds[stored["kind"]](**stored["settings"])
        model.notes, model._values = stored["notes"], stored["values"]
        model._parts = {
            name: Chaid._from_dict(part["tree"]) if "tree" in part else Equation.from_dict(part)
            for name, part in stored["parts"].items()
        }
    except (json.JSONDecodeError, KeyError, TypeError) as error:
        raise InputError(f"The text is not a stored LGD model ({error!r}).") from None
    return model
