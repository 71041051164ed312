"""Turns a month's finished stages into a published version."""

import datetime as dt
import json
from pathlib import Path
from typing import TYPE_CHECKING

from lossbook.errors import StoreError
from lossbook.store.code import software
from lossbook.store.records import Manifest, Record
from lossbook.store.warehouse import refresh_warehouse

if TYPE_CHECKING:
    from lossbook.store.run import Run


def publish(run: "Run", report: Record) -> None:
    """Add a version unless the latest is the same, then bring reports/ and the warehouse up to it.

    Each part can be repeated, so a rerun finishes a publication that was cut short.
    """
    store, results = run.store, run.results()
    for record in results.records.values():
        for name in record.objects:
            if damage := store.damage(name):
                raise StoreError(
                    f"{store.object(name)}, made by {record.key}, is {damage}. "
                    "Use `lossbook run` to make it again."
                )
    versions = store.versions(run.key)
    manifest = store.manifest(run.key, versions[-1]) if versions else None
    if manifest is None or manifest.records != results.records:
        with store.scratch(run.key) as scratch:
            input_files = {path: run.keep_file(Path(path), scratch) for path in sorted(run.files)}
        manifest = Manifest(
            month=run.key,
            version=max(versions, default=0) + 1,
            published_at=dt.datetime.now(dt.UTC).replace(microsecond=0),
            seed=run.config.simulation.seed,
            # Operations change no figure, and a webhook's address can be a secret.
            config=run.config.model_dump(mode="json", by_alias=True, exclude={"operations"}),
            input_files=input_files,
            tape_files=json.loads(results.frame("raw_files").to_json(orient="records")),
            software=software(),
            files=report.report_files,
            records=results.records,
        )
        store.add_version(manifest)
    results.close()
    store.show_version(manifest)
    refresh_warehouse(store)
