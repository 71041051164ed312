"""The published results of earlier months."""

import datetime as dt
from collections.abc import Iterator, Mapping

from lossbook.core.months import parse_month
from lossbook.store import Store, month_key
from lossbook.store.results import Results


class History(Mapping[dt.date, Results]):
    """By month, oldest first. Each is opened on first use."""

    def __init__(self, store: Store, versions: Mapping[str, int]) -> None:
        self.versions = dict(sorted(versions.items()))
        self._store = store
        self._opened: dict[str, Results] = {}

    def __getitem__(self, month: dt.date) -> Results:
        key = month_key(month)
        if key not in self._opened:
            manifest = self._store.manifest(key, self.versions[key])
            self._opened[key] = Results.published(self._store, manifest)
        return self._opened[key]

    def __iter__(self) -> Iterator[dt.date]:
        return map(parse_month, self.versions)

    def __len__(self) -> int:
        return len(self.versions)
