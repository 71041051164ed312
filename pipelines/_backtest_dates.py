"""Takes the pipeline back to each date of a backtest, on this machine or on a Dask cluster."""

import datetime as dt
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

from lossbook.assets import pipeline
from lossbook.assets.backtest import out_of_time
from lossbook.assets.backtest_dates import predictions
from lossbook.config import Config
from lossbook.simulation._cluster import cluster, require_release
from lossbook.store import Store
from lossbook.store.graph import DATED_BY
from lossbook.store.hindsight import Hindsight
from lossbook.store.records import Record
from lossbook.store.run import Run
from lossbook.validation.track_record import Prediction

Predictions = dict[str, Prediction | str]


def each_date(
    run: Run, dates: Sequence[dt.date], models: Sequence[str], months: int
) -> Iterator[tuple[dt.date, Predictions]]:
    """The forecasts of each date, in order. `run` has made the tables in `DATED_BY`."""
    with run.store.scratch(run.key) as scratch:
        for section in pipeline().maker("backtest_tests").settings:
            run.settings_digest(section)  # Finds the files that the config names.
        kept = [run.keep_file(Path(path), scratch) for path in list(run.files)]
    if not (address := run.config.simulation.scheduler):
        yield from ((date, _predict(run, date, models, months)) for date in dates)
        return
    records = [run.record(stage, None) for stage in set(map(run.graph.maker, DATED_BY))]
    given = {record.key: record for record in records if record}
    names = {*kept, *(name for record in given.values() for name in record.objects)}
    objects = {name: run.store.object(name).read_bytes() for name in names}
    parcel = _Parcel(version("lossbook"), run.month, run.config, given, run.files, objects)
    with cluster(address) as client:
        # Every worker gets a copy, so that the dates of one that dies can be run by another.
        sent = client.scatter(parcel, broadcast=True, hash=False)
        futures = [client.submit(_on_worker, sent, d, models, months, pure=False) for d in dates]
        yield from ((date, future.result()) for date, future in zip(dates, futures, strict=True))


@dataclass(frozen=True)
class _Parcel:
    """The stored tables and files that a date needs, since workers share no disk."""

    release: str
    month: dt.date
    config: Config
    records: dict[str, Record]
    files: dict[str, str]
    objects: dict[str, bytes]


def _on_worker(parcel: _Parcel, date: dt.date, models: Sequence[str], months: int) -> Predictions:
    require_release(parcel.release)
    with tempfile.TemporaryDirectory(prefix="lossbook-") as folder:
        store = Store(Path(folder), create=True)
        for name, content in parcel.objects.items():
            store.object(name).parent.mkdir(parents=True, exist_ok=True)
            store.object(name).write_bytes(content)
        given, files = parcel.records, dict(parcel.files)
        run = Run(pipeline(), store, parcel.month, parcel.config, given=given, files=files)
        return _predict(run, date, models, months)


def _predict(run: Run, date: dt.date, models: Sequence[str], months: int) -> Predictions:
    with run.store.scratch(run.key) as scratch:

        def stored_copy(path: Path) -> Path:
            (copy := scratch / path.name).write_bytes(
                run.store.object(run.file_name(path)).read_bytes()
            )
            return copy

        earlier = Hindsight(run, out_of_time, date, scratch / "store")
        try:
            return predictions(earlier, stored_copy, models, months)
        finally:
            earlier.close()
