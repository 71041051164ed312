"""The exact expectation of what the simulation samples."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lossbook.simulation import _hand_backs
from lossbook.simulation._amortisation import BY_LOAN, BY_MONTH, tabulate
from lossbook.simulation._chunks import Chunk, rough_hazards, seasoned_curves, split
from lossbook.simulation._copula import chances_on_paths, monthly_chances
from lossbook.simulation._dependence import Dependence, loadings
from lossbook.simulation._pool import Pool


@dataclass(frozen=True, eq=False)
class Expectation:
    """Expected values, free of sampling error."""

    by_month: pd.DataFrame
    """`month` (from 1); in that month `defaults`, `vts`, `default_exposure`, `vt_exposure`,
    `credit_loss`, `vt_loss`, `settlements` (early), `prepayments` (partial and in full) and
    `principal_repaid` (with prepayments); at its end, `loans` and `balance`. A pool with
    hand-backs has `hand_backs`, `hand_back_exposure` and `hand_back_loss` here and by loan."""
    by_loan: pd.DataFrame
    """`loan_id`, and to the horizon `defaults` and `vts` (probabilities), `default_exposure`,
    `vt_exposure`, `credit_loss` and `vt_loss`. Rows are in the pool's order."""


def expect(pool: Pool, dependence: Dependence | None = None) -> Expectation:
    """Expected events, exposures, losses and balances, without simulating.

    `dependence` matters only if it has a persistence, or ties VTs or LGD to the default factor.
    """
    dependence = dependence or Dependence()
    correlations = loadings(pool, dependence)
    chunks = split(pool, rough_hazards(pool))

    def means(chunk: Chunk) -> tuple[np.ndarray, np.ndarray]:
        cohort, curves = seasoned_curves(pool, chunk.rows)
        terms = curves, correlations[chunk.factor], dependence, pool._settles_apart
        plain = dependence.persistence is None
        chances = monthly_chances(*terms) if plain else chances_on_paths(*terms)[0]
        return chunk_means(pool, chunk.rows, cohort, curves, chances)[:2]

    return gather(pool, chunks, map(means, chunks))


def chunk_means(
    pool: Pool,
    rows: np.ndarray,
    cohort: np.ndarray,
    curves: np.ndarray,
    chances: np.ndarray,
    unit: float = 1.0,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """What `tabulate` gives, with any hand-backs after its columns."""
    by_month, by_loan, owed = tabulate(pool, rows, cohort, chances, unit)
    if not pool._hand_backs.size:
        return by_month, by_loan, owed
    untouched = 1 - chances[:, :2].sum(axis=(1, 2))
    if not pool._settles_apart:  # Leave out the loans that would have had one but for settling.
        untouched = chances[:, 4, -1] / np.maximum(1 - curves[-1, :, -1], 1e-300)
    months, loans = _hand_backs.expected(pool, rows, untouched[cohort])
    return np.vstack([by_month, months]), np.hstack([by_loan, loans]), owed


def event_exposures(pool: Pool) -> np.ndarray:
    """Mean exposure if the event happens, of shape ([default, VT], loan, month), as float32."""
    rows, terms = np.arange(len(pool)), vars(pool.exposure)
    owed = tabulate(pool, rows, np.zeros_like(rows), np.zeros((1, 5, 0)))[2]
    if pool._profile is not None:
        return owed[..., :-1]
    owed, exposures = owed[0], np.zeros((2, len(pool), pool.horizon), np.float32)
    for exposure, event in zip(exposures, ("default", "vt"), strict=True):
        dirty = terms[f"{event}_dirty_share"]
        for kind, share in (("clean", 1 - dirty), ("dirty", dirty)):
            paid = (np.arange(pool.horizon) - terms[f"{event}_{kind}_lag"]).clip(0)
            whole, part = paid.astype(int), (paid % 1).astype(np.float32)
            exposure += share * (owed[:, whole] * (1 - part) + owed[:, whole + 1] * part)
    return exposures * (np.arange(pool.horizon) < pool._life[:, None])


def gather(
    pool: Pool, chunks: list[Chunk], means: Iterable[tuple[np.ndarray, np.ndarray]]
) -> Expectation:
    """Add up the chunks in their own order, so that rounding never varies."""
    more = _hand_backs.COLUMNS if pool._hand_backs.size else ()
    months = np.zeros((len(BY_MONTH + more), pool.horizon))
    loans = np.empty((len(pool), len(BY_LOAN + more)))
    for chunk, (by_month, by_loan) in zip(chunks, means, strict=True):
        months += by_month
        loans[chunk.rows] = by_loan
    columns = dict(zip(BY_MONTH + more, months, strict=True))
    fall = -np.diff(columns["balance"], prepend=pool.balance.sum())
    fall -= columns.get("hand_back_exposure", 0)
    columns["principal_repaid"] = fall - columns["default_exposure"] - columns["vt_exposure"]
    each = pd.DataFrame(loans, columns=BY_LOAN + more, copy=False)
    each.insert(0, "loan_id", pool.loan_id)
    return Expectation(pd.DataFrame({"month": np.arange(1, pool.horizon + 1), **columns}), each)
