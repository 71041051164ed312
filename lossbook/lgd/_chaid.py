"""CHAID: merge each driver's bins, split on the most significant driver, and stop (Kass 1980)."""

import math
from collections.abc import Sequence
from dataclasses import asdict
from functools import cache
from itertools import combinations, pairwise
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from lossbook.core.regression import Floats
from lossbook.errors import InputError
from lossbook.lgd._binning import Binning, column, finite, weights


class Group(NamedTuple):
    """Some bins of a driver, with the sums that the tests need."""

    bins: tuple[int, ...]
    rows: float
    w: float
    ww: float
    wy: float
    wyy: float

    def joined(self, other: "Group") -> "Group":
        return Group(*(a + b for a, b in zip(self, other, strict=True)))  # type: ignore[operator]


def p_value(groups: Sequence[Group], binary: bool) -> float:
    """Pearson's chi-squared or the F test of equal means, on each group's effective size."""
    size = total = squares = within = 0.0
    for group in groups:
        n, mean = group.w * group.w / group.ww, group.wy / group.w
        size += n
        total += n * mean
        squares += n * mean * mean
        within += n * (group.wyy / group.w - mean * mean)
    mean, k = total / size, len(groups)
    between = squares - total * mean
    if between <= 1e-12 * squares or size <= k:
        return 1.0
    if binary:
        return float(special.chdtrc(k - 1, between / (mean * (1 - mean))))
    return float(
        special.fdtrc(k - 1, size - k, between / (k - 1) * (size - k) / max(within, 1e-99))
    )


@cache
def bonferroni(bins: int, groups: int, ordered: bool, floating: bool) -> int:
    """The ways to merge `bins` into `groups`. A floating bin, the missing one, may join any."""
    if not ordered:
        terms = ((-1) ** i * math.comb(groups, i) * (groups - i) ** bins for i in range(groups))
        return sum(terms) // math.factorial(groups)
    if floating:
        return math.comb(bins - 2, groups - 2) + groups * math.comb(bins - 2, groups - 1)
    return math.comb(bins - 1, groups - 1)


def bin_groups(codes: NDArray[np.intp], y: Floats, w: Floats) -> list[Group]:
    """A group for each bin that holds a row."""
    sums = np.array([np.bincount(codes, v) for v in (None, w, w * w, w * y, w * y * y)]).T
    return [Group((i,), *row) for i, row in enumerate(sums.tolist()) if row[0]]


def merge(
    groups: list[Group], binning: Binning, binary: bool, alpha: float, min_leaf: int
) -> list[Group]:
    """Joins the most alike pair until all pairs differ and no group is too small."""
    groups, floating = list(groups), (binning.size,)

    @cache
    def likeness(pair: tuple[Group, Group]) -> float:
        return p_value(pair, binary)

    while len(groups) > 1:
        if binning.kind == "nominal":
            pairs = list(combinations(groups, 2))
        elif groups[-1].bins == floating:
            pairs = [*pairwise(groups[:-1]), *((group, groups[-1]) for group in groups[:-1])]
        else:
            pairs = list(pairwise(groups))
        pair = max(pairs, key=likeness)
        if likeness(pair) <= alpha:
            smallest = min(groups, key=lambda group: group.rows)
            if smallest.rows >= min_leaf:
                break
            pair = max((pair for pair in pairs if smallest in pair), key=likeness)
        groups[groups.index(pair[0])] = pair[0].joined(pair[1])
        groups.remove(pair[1])
    return groups


class Chaid:
    """A CHAID tree for a binary or a continuous target.

    Numeric drivers are cut into deciles, ordered categoricals are ordinal, and the rest nominal.
    Missing values are a bin that may join any other. A value that a node never saw stops there
    and takes the node's mean. P-values are adjusted for the merging and for the number of
    drivers, so that a node of pure noise splits with a chance of at most `alpha`.
    """

    def __init__(
        self, drivers: Sequence[str], *, alpha: float = 0.05, max_depth: int = 3, min_leaf: int = 50
    ) -> None:
        if not 0 < alpha < 1:
            raise InputError(f"alpha must lie between 0 and 1, not {alpha}.")
        self.drivers = list(drivers)
        self.alpha, self.max_depth, self.min_leaf = alpha, max_depth, min_leaf
        self._binnings: dict[str, Binning] = {}
        self._nodes: list[dict[str, Any]] = []

    def fit(self, frame: pd.DataFrame, target: str, weight: str | None = None) -> Self:
        """Grows the tree. A target of only 0 and 1 gets the chi-squared test, any other F."""
        y = finite(frame, target)
        return self._fit(frame, y, weights(frame, weight), bool(np.isin(y, (0, 1)).all()))

    def _fit(self, frame: pd.DataFrame, y: Floats, w: Floats, binary: bool) -> Self:
        self._binnings = {name: Binning.fit(column(frame, name)) for name in self.drivers}
        codes = {name: binning.codes(frame) for name, binning in self._binnings.items()}
        self._nodes = []

        def grow(rows: NDArray[np.intp], **place: Any) -> None:
            value = float(np.average(y[rows], weights=w[rows]))
            node = {"node": len(self._nodes), **place, "rows": len(rows), "value": value}
            self._nodes.append(node)
            if node["depth"] >= self.max_depth or len(rows) < 2 * self.min_leaf:
                return
            here = {name: values[rows] for name, values in codes.items()}
            if not (split := self._best_split(here, y[rows], w[rows], binary)):
                return
            node["p_value"], node["split_on"], children = split
            for bins in children:
                grow(
                    rows[np.isin(here[node["split_on"]], bins)],
                    parent=node["node"],
                    depth=node["depth"] + 1,
                    rule=f"{node['split_on']}: {self._binnings[node['split_on']].describe(bins)}",
                    bins=bins,
                )

        grow(np.arange(len(y)), parent=None, depth=0, rule="all")
        used = {node.get("split_on") for node in self._nodes}
        self._binnings = {name: b for name, b in self._binnings.items() if name in used}
        return self

    def _best_split(
        self, codes: dict[str, NDArray[np.intp]], y: Floats, w: Floats, binary: bool
    ) -> tuple[float, str, list[list[int]]] | None:
        found, tried = [], 0
        for name, values in codes.items():
            binning, start = self._binnings[name], bin_groups(values, y, w)
            tried += len(start) > 1
            groups = merge(start, binning, binary, self.alpha, self.min_leaf)
            if len(groups) < 2:
                continue
            floating = start[-1].bins == (binning.size,)
            ways = bonferroni(len(start), len(groups), binning.kind != "nominal", floating)
            # Kass takes the number of groups r as given, but merging chooses it too. Giving r
            # a share 2^(1-r) of alpha pays for that choice.
            ways *= 2 ** min(len(groups) - 1, len(start) - 2)
            # On a large book p-values round to 0, and the variance explained breaks the tie.
            explained = sum(group.wy**2 / group.w for group in groups)
            found.append((p_value(groups, binary) * ways, -explained, name, groups))
        if not found:
            return None
        p, _, name, groups = min(found, key=lambda split: split[:2])
        if p * tried > self.alpha:
            return None
        return p * tried, name, _cover(groups, self._binnings[name])

    def apply(self, frame: pd.DataFrame) -> NDArray[np.intp]:
        """The node in which each row ends."""
        if not self._nodes:
            raise InputError("The tree is not fitted: call fit first.")
        codes = {name: binning.codes(frame) for name, binning in self._binnings.items()}
        ends = np.zeros(len(frame), np.intp)
        # Parents come before their children.
        for node in self._nodes:
            if name := node.get("split_on"):
                # One place for the missing bin, and a last one that `UNSEEN` indexes.
                route = np.full(self._binnings[name].size + 2, node["node"])
                for child in self._nodes:
                    if child["parent"] == node["node"]:
                        route[child["bins"]] = child["node"]
                rows = np.flatnonzero(ends == node["node"])
                ends[rows] = route[codes[name][rows]]
        return ends

    def predict(self, frame: pd.DataFrame) -> Floats:
        """The mean of the target in each row's node."""
        ends = self.apply(frame)
        return np.array([node["value"] for node in self._nodes])[ends]

    def table(self) -> pd.DataFrame:
        """The nodes, each before its children."""
        names = ["node", "parent", "depth", "rule", "rows", "value", "split_on", "p_value"]
        kinds = {"parent": "Int64", "split_on": "string", "p_value": float}
        return pd.DataFrame(self._nodes, columns=names).astype(kinds)

    def __str__(self) -> str:
        return "\n".join(
            f"{'    ' * node['depth']}{node['rule']} -> {node['value']:.3f} (n = {node['rows']:,})"
            for node in self._nodes
        )

    def _to_dict(self) -> dict[str, Any]:
        return {"binnings": [asdict(b) for b in self._binnings.values()], "nodes": self._nodes}

    @classmethod
    def _from_dict(cls, stored: dict[str, Any]) -> Self:
        tree = cls([binning["driver"] for binning in stored["binnings"]])
        tree._binnings = {b["driver"]: Binning(**b) for b in stored["binnings"]}
        tree._nodes = stored["nodes"]
        return tree


def _cover(groups: list[Group], binning: Binning) -> list[list[int]]:
    """Each group's bins, an ordered driver's empty ones going to the next group up."""
    if binning.kind == "nominal":
        return [sorted(group.bins) for group in groups]
    held = [[i for i in group.bins if i < binning.size] for group in groups]
    tops = [max(bins) + 1 for bins in held if bins]
    spans = pairwise([0, *tops[:-1], binning.size])
    return [
        list(range(*next(spans)) if bins else ()) + [binning.size] * (binning.size in group.bins)
        for group, bins in zip(groups, held, strict=True)
    ]
