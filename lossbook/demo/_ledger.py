"""Where the generator's rows collect before they become frames."""

from collections import defaultdict

import numpy as np
import pandas as pd
import pyarrow as pa

from lossbook.demo._economy import LAST_MONTH

STATUSES = ("active", "default", "vt", "settled", "written_off", "removed", "handed_back")
ACTIVE, DEFAULT, VT, SETTLED, WRITTEN_OFF, REMOVED, HANDED_BACK = range(7)
KINDS = ("payment", "sale", "debt_sale", "cost")
PAYMENT, SALE, DEBT_SALE, COST = range(4)
COLLECTORS = ("in_house", "third_party")
REASONS = (None, "arrears", "insolvency", "fraud")
ARREARS, INSOLVENCY, FRAUD = 1, 2, 3

Columns = dict[str, np.ndarray]


def pick(columns: Columns, keep: np.ndarray) -> Columns:
    return {name: values[keep] for name, values in columns.items()}


def labels(names: tuple[str | None, ...] | pd.Series, codes: np.ndarray) -> pd.Series:
    return pa.array(names, pa.large_string()).take(codes).to_pandas()


class Ledger:
    """Rows by table. What falls outside the tape's months is not kept."""

    def __init__(self, first: int) -> None:
        self.first = first
        self._tables: dict[str, dict[str, list[np.ndarray]]] = defaultdict(
            lambda: defaultdict(list)
        )

    def add(self, table: str, month: np.ndarray, **columns: np.ndarray | float) -> None:
        keep = (month >= self.first) & (month <= LAST_MONTH)
        for name, values in {"month": month, **columns}.items():
            kept = np.broadcast_to(values, month.shape)[keep]
            narrow = kept.astype(np.int32) if kept.dtype.kind == "i" else kept
            self._tables[table][name].append(narrow)

    def cash(
        self,
        loan: np.ndarray,
        month: np.ndarray,
        amount: np.ndarray | float,
        kind: int,
        agency: np.ndarray | bool = False,
    ) -> None:
        pennies = np.broadcast_to(np.round(amount, 2), loan.shape)
        some = pennies != 0
        self.add(
            "cashflows",
            month[some],
            loan=loan[some],
            amount=pennies[some],
            kind=kind,
            collector=np.broadcast_to(agency, loan.shape)[some].astype(int),
        )

    def take(self, table: str) -> Columns:
        """The table in order of loan and month. The ledger lets go of it."""
        parts = self._tables.pop(table)
        columns = {name: np.concatenate(parts.pop(name)) for name in list(parts)}
        key = columns["loan"].astype(np.int64) * (LAST_MONTH + 1) + columns["month"]
        order = np.argsort(key, kind="stable")
        return {name: columns.pop(name)[order] for name in list(columns)}
