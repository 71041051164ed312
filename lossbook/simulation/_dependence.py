"""How the loans' events depend on one another."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from lossbook.core.correlation import nearest_correlation, root
from lossbook.errors import InputError
from lossbook.simulation._pool import Pool, require_between

LARGEST_MATRIX = 5000
_TOLERANCE = 1e-8


@dataclass(frozen=True, eq=False)
class Process:
    """Monthly series whose joint law is normal with mean 0, and is itself drawn by `weights`.

    `loadings(law, months)` gives each series as a matrix of (month, independent shock). Shocks are
    in order of time, so that more months only add columns. The series `default` and `vt` are added
    to the logarithm of the pool's rate of that event. `news` is the running sum of the standard
    shocks to the credit cycle, with which prices are correlated.
    """

    weights: np.ndarray
    loadings: Callable[[int, int], dict[str, np.ndarray]]


@dataclass(frozen=True, eq=False)
class Cycle:
    """Paths around the pool's own chances and severities, which stay the mean."""

    processes: tuple[Process, ...]
    """They are independent, and add up. Scenarios are stratified on the first one's `default`."""
    severity_doubt: Mapping[str, float] = field(default_factory=dict)
    """By event, the standard deviation of the logarithm of its mean severity."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Dependence:
    """The copula. By default, one Gaussian factor for defaults, and independent VTs."""

    correlation: float = 0.05
    """Asset correlation of defaults between two loans on the same factor."""
    factor_correlations: Mapping[str, float] = field(default_factory=dict)
    """`correlation` for the factors named here."""
    factor_matrix: pd.DataFrame | None = None
    """Correlation between the factors, labelled by the values of the pool's `factor` column."""
    loan_matrix: pd.DataFrame | None = None
    """Asset correlation between every two loans, labelled by `loan_id`, in place of factors."""
    vt_correlation: float = 0.0
    """Asset correlation of VTs."""
    vt_default_correlation: float = 0.0
    """Correlation between a loan's VT factor and its default factor."""
    degrees_of_freedom: float | None = None
    """Makes the copula of defaults a Student-t."""
    lgd_volatility: float = 0.0
    """Standard deviation of a normal shock added to each default's LGD."""
    lgd_correlation: float = 0.0
    """Share of that shock's variance that comes from the default factor."""
    repair: bool = False
    """Replace an invalid matrix by the nearest valid one, and report the change."""
    persistence: float | None = None
    """Gives each factor a monthly path with this autocorrelation, in place of one lasting draw.
    The correlations then act on each month's hazard."""
    cycle: Cycle | None = None
    """The paths that `lossbook run` measures from a book, in place of everything above."""

    @property
    def has_paths(self) -> bool:
        return self.persistence is not None or self.cycle is not None

    def __post_init__(self) -> None:
        for name in ("correlation", "vt_correlation", "lgd_volatility", "lgd_correlation"):
            require_between(name, getattr(self, name), 0, 1)
        for name, value in self.factor_correlations.items():
            require_between(f"The correlation of factor '{name}'", value, 0, 1)
        require_between("vt_default_correlation", self.vt_default_correlation, -1, 1)
        if self.degrees_of_freedom is not None:
            require_between("degrees_of_freedom", self.degrees_of_freedom, 2, 1000)
        if self.vt_default_correlation and not self.vt_correlation:
            raise InputError(
                "vt_default_correlation has no effect while vt_correlation is 0, because VTs "
                "then have no factor. Set both, or neither."
            )
        if self.lgd_correlation and not self.lgd_volatility:
            raise InputError("lgd_correlation has no effect while lgd_volatility is 0. Set both.")
        if self.loan_matrix is not None and (
            self.factor_matrix is not None
            or self.factor_correlations
            or self.vt_default_correlation
            or self.lgd_correlation
        ):
            raise InputError(
                "A loan-by-loan matrix leaves no default factor, so it cannot be used with "
                "factor_matrix, factor_correlations, vt_default_correlation or lgd_correlation."
            )
        if self.persistence is not None:
            self._check_persistence(self.persistence)

    def _check_persistence(self, persistence: float) -> None:
        require_between("persistence", persistence, 0, 1)
        if self.loan_matrix is not None or self.degrees_of_freedom:
            raise InputError(
                "persistence gives Gaussian factors a path, so it cannot be used with loan_matrix "
                "or degrees_of_freedom."
            )
        # Beyond these, the exact expectation would need too many nodes.
        most = 0.6 if self.vt_correlation else 0.9
        if max(self.correlation, self.vt_correlation, *self.factor_correlations.values()) > most:
            raise InputError(
                "With persistence, correlations act on each month's hazard, and can be at most "
                "0.9, or 0.6 if VTs have one too."
            )


def loadings(pool: Pool, dependence: Dependence) -> np.ndarray:
    """The asset correlation on each of the pool's factors."""
    own = dependence.factor_correlations
    if unknown := sorted(set(own) - set(pool._factors)):
        raise InputError(
            f"factor_correlations names {', '.join(unknown)}, but the pool's factors are "
            f"{', '.join(pool._factors)}."
        )
    return np.array([own.get(name, dependence.correlation) for name in pool._factors])


def matrix_root(pool: Pool, dependence: Dependence) -> tuple[np.ndarray, tuple[str, ...]]:
    """L with L Lᵀ the correlation of the factors, or of the loans; and a note on any repair."""
    if dependence.loan_matrix is not None:
        if len(pool) > LARGEST_MATRIX:
            raise InputError(
                f"A loan-by-loan matrix serves up to {LARGEST_MATRIX:,} loans, and the pool has "
                f"{len(pool):,}. Use factors by segment."
            )
        return _root(dependence.loan_matrix, list(pool.loan_id), "loan", dependence.repair)
    if dependence.factor_matrix is not None:
        return _root(dependence.factor_matrix, list(pool._factors), "factor", dependence.repair)
    if len(pool._factors) > 1:
        raise InputError(
            f"The pool has {len(pool._factors)} factors. Give factor_matrix, the correlation "
            "between them, or put every loan on one factor."
        )
    return np.ones((1, 1)), ()


def _root(
    frame: pd.DataFrame, labels: list[str], kind: str, repair: bool
) -> tuple[np.ndarray, tuple[str, ...]]:
    name = frame.attrs.get("source", f"The {kind} matrix")
    frame = frame.rename(index=str, columns=str)
    for side, axis in (("row", frame.index), ("column", frame.columns)):
        if axis.has_duplicates:
            raise InputError(f"{name} has two {side}s for '{axis[axis.duplicated()][0]}'.")
        if missing := [label for label in labels if label not in axis]:
            raise InputError(f"{name} has no {side} for {kind} '{missing[0]}'. Add one.")
    matrix = frame.loc[labels, labels].apply(pd.to_numeric, errors="coerce").to_numpy(float)
    if not np.isfinite(matrix).all():
        row, column = np.argwhere(~np.isfinite(matrix))[0]
        raise InputError(f"{name}, row '{labels[row]}', column '{labels[column]}': give a number.")
    notes: tuple[str, ...] = ()
    # Threaded linear algebra rounds differently with the number of threads.
    with threadpool_limits(1):
        if fault := _fault(matrix, labels):
            if not repair:
                raise InputError(
                    f"{name} is not a correlation matrix: {fault}. Correct it, or ask for the "
                    "nearest valid matrix with the repair option."
                )
            given, matrix = matrix, nearest_correlation(matrix)
            row, column = np.unravel_index(np.abs(matrix - given).argmax(), matrix.shape)
            notes = (
                f"The {kind} matrix was replaced by the nearest correlation matrix, because "
                f"{fault}. The largest change is from {given[row, column]:.4f} to "
                f"{matrix[row, column]:.4f}, and the Frobenius norm of the changes is "
                f"{np.linalg.norm(matrix - given):.4f}.",
            )
        try:
            return np.linalg.cholesky(matrix), notes
        except np.linalg.LinAlgError:  # valid but singular, as with a correlation of 1
            return root(matrix), notes


def _fault(matrix: np.ndarray, labels: list[str]) -> str | None:
    faults = {
        "is on the diagonal, which must be 1": np.diag(np.abs(np.diag(matrix) - 1) > _TOLERANCE),
        "lies outside -1 to 1": np.abs(matrix) > 1 + _TOLERANCE,
        "is not symmetric with its mirror image": np.abs(matrix - matrix.T) > _TOLERANCE,
    }
    for fault, cells in faults.items():
        if cells.any():
            row, column = np.argwhere(cells)[0]
            return f"{matrix[row, column]:g} at ('{labels[row]}', '{labels[column]}') {fault}"
    smallest = np.linalg.eigvalsh(matrix)[0]
    if smallest < -_TOLERANCE:
        return f"it is not positive semi-definite (its smallest eigenvalue is {smallest:.4g})"
    return None
