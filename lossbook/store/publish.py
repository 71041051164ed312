"""Turns a month's finished stages into a published version."""

import datetime as dt
import json
from pathlib import Path
from typing import TYPE_CHECKING

from lossbook.core.formats import in_currency, listed, show, some_of
from lossbook.errors import StoreError
from lossbook.store import Store
from lossbook.store.approval import Locked, current_user, stamped
from lossbook.store.changes import changes_in_words, settings_of, stored_form
from lossbook.store.code import software
from lossbook.store.pieces import drop_whole_files, share_history
from lossbook.store.records import Manifest, Record
from lossbook.store.results import Results
from lossbook.store.space import drop_earlier_hindsight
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
    shared = share_history(store, run.key, results.records, run.config.operations.memory_gb)
    versions = store.versions(run.key)
    manifest = store.manifest(run.key, versions[-1]) if versions else None
    approval = store.approval(run.key, versions[-1]) if versions else None
    if manifest and manifest.records == results.records and not (approval and run.restate):
        for state in (None, approval) if approval else (None,):
            stamped(store, manifest, state)  # This mends a damaged page.
    elif approval and not run.restate:
        raise Locked(approval, "its results differ")
    else:
        with store.scratch(run.key) as scratch:
            input_files = {path: run.keep_file(Path(path), scratch) for path in sorted(run.files)}
        earlier, manifest = (
            manifest,
            Manifest(
                month=run.key,
                version=max(versions, default=0) + 1,
                published_at=dt.datetime.now(dt.UTC).replace(microsecond=0),
                seed=run.config.simulation.seed,
                config=stored_form(run.config),
                input_files=input_files,
                tape_files=json.loads(results.frame("raw_files").to_json(orient="records")),
                software=software(),
                files=report.report_files,
                records=results.records,
                pieces=shared,
                config_given=stored_form(run.config, only_given=True),
                run_by=run.by or current_user(),
                restated_because=run.restate,
            ),
        )
        manifest.replaces = _replacement(store, earlier, manifest) if earlier else []
        manifest.files = stamped(store, manifest)
        store.add_version(manifest)
    results.close()
    store.show_version(manifest)
    refresh_warehouse(store)
    drop_whole_files(store, shared)
    drop_earlier_hindsight(store, run.key)


def _replacement(store: Store, old: Manifest, new: Manifest) -> list[str]:
    """What a reader of the earlier version should know of this one."""
    results = Results.published(store, old)
    ecl, text = results.summary.get("ecl", {}), f"It replaces version {old.version}"
    if "total" in ecl:
        with in_currency(results.config.report.currency):
            text += f", whose provision was {show(ecl.get('booked', ecl['total']), 'money')}"
    lines = [f"{text}."]
    approvals = (store.approval(old.month, version) for version in range(old.version, 0, -1))
    if approval := next(filter(None, approvals), None):
        lines.append(f"{approval.by} had approved version {approval.version}.")
    if new.restated_because:
        lines.append(f"The reason given for restating it is “{new.restated_because}”.")
    found = changes_in_words(old, settings_of(new), new.software)
    differences = [f"{kind} ({some_of(texts)})" for kind, texts in found.items()]
    differences += ["source files"] * (old.tape_files != new.tape_files)
    differences += ["earlier months"] * (old.history != new.history)
    then, now = (manifest.config["provisions"].get("overlays", []) for manifest in (old, new))
    differences += ["overlays"] * (then != now)
    if differences:
        lines.append(f"It differs in its {listed(differences)}.")
    return [" ".join(lines)]
