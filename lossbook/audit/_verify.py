"""Checks every stored file against the hash recorded for it."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path

from lossbook._files import file_digest
from lossbook.errors import StoreError
from lossbook.store import APPROVAL, MANIFEST, Store, file_damage, read_sealed
from lossbook.store.records import Manifest, Record
from lossbook.store.warehouse import warehouse_state


@dataclass
class Findings:
    files: int = 0
    versions: int = 0
    problems: list[str] = field(default_factory=list)


def verify_store(store: Store) -> Findings:
    found = Findings()
    users: dict[str, list[str]] = defaultdict(list)
    published = store.published()
    pinned: set[tuple[str, int]] = set()

    def compare(path: Path, sha256: str, role: str = "") -> None:
        found.files += 1
        if damage := file_damage(path, sha256):
            found.problems.append(f"{path} is {damage}{role}.")

    for month, latest in published.items():
        for version in range(1, latest + 1):
            try:
                manifest, approval = store.manifest(month, version), store.approval(month, version)
            except StoreError as error:
                found.problems.append(str(error))
                continue
            found.versions += 1
            kept, shown = store.version_folder(month, version), store.report_folder(month)
            if (manifest.month, manifest.version) != (month, version):
                found.problems.append(f"{kept} holds {manifest.month} v{manifest.version}.")
            if approval and approval.version_hash != store.version_hash(month, version):
                found.problems.append(f"{kept} is not the version that {approval.by} approved.")
            for name, stored in manifest.files.items():
                compare(kept / name, stored[:64])
            if version == latest:
                compare(shown / MANIFEST, file_digest(kept / MANIFEST))
                if approval:
                    remedy = ". Give the same `lossbook approve` again"
                    compare(shown / APPROVAL, file_digest(kept / APPROVAL), remedy)
                for name, stored in (approval or manifest).files.items():
                    compare(shown / name, stored[:64])
            for stored in approval.files.values() if approval else ():
                users[stored].append(f"an approved page of {month}@{version}")
            for name, role in _roles(manifest):
                users[name].append(f"{role} of {month}@{version}")
            found.problems += _other_pieces(store, manifest)
            pinned.update(*(record.basis.history.items() for record in manifest.records.values()))

    pinned |= {(path.name, 1) for path in store.root.glob("reports/????-??")}
    found.problems += [
        f"{store.version_folder(month, version)} is missing."
        for month, version in sorted(pinned)
        if version > published.get(month, 0)
    ]
    for path in sorted(store.inner.glob("work/*/*.json")):
        found.files += 1
        try:
            for name in Record.model_validate(read_sealed(path)).objects:
                users[name].append(f"{path.stem} of {path.parent.name}")
        except StoreError:
            found.problems.append(f"{path} is altered. The next run of its month replaces it.")
    for name in store.kept_as_pieces():
        if pieces := store.pieces(name):
            roles = users.pop(name, [])
            for piece in pieces.objects:
                users[piece] += (f"a piece of {role}" for role in roles)
        else:
            found.problems.append(f"{store.pieces_path(name)} is altered.")
    for name in sorted({*users, *(path.name for path in store.inner.glob("objects/*/*"))}):
        compare(store.object(name), name[:64], f": {users[name][0]}" if users[name] else "")
    if published and (state := warehouse_state(store)) in ("missing", "altered"):
        found.problems.append(f"{store.warehouse} is {state}. The next run builds it again.")
    return found


def version_damage(store: Store, manifest: Manifest) -> str | None:
    """The first of a version's files that is not as it was published, with the copies on show."""
    month, version = manifest.month, manifest.version
    stored = [name for name, _ in _roles(manifest)]
    stored += manifest.records["report"].report_files.values()
    files = {store.object(name): name for whole in stored for name in store.files_of(whole)}
    for folder in (store.version_folder(month, version), store.report_folder(month)):
        files |= {folder / name: stored for name, stored in manifest.files.items()}
    found = ((path, file_damage(path, name[:64])) for path, name in files.items())
    problems = (f"{path} is {damage}." for path, damage in found if damage)
    return next(chain(_other_pieces(store, manifest), problems), None)


def _other_pieces(store: Store, manifest: Manifest) -> Iterator[str]:
    """The manifest says which pieces are the table. A run may since have made it whole again."""
    for name, pieces in manifest.pieces.items():
        if store.pieces(name) not in (None, pieces):
            yield f"{store.pieces_path(name)} is not as {manifest.month} was published with it."
    for name in {name for name, _ in _roles(manifest)} - manifest.pieces.keys():
        if store.pieces(name):
            yield f"{store.pieces_path(name)} stands in for a whole table of {manifest.month}."


def _roles(manifest: Manifest) -> Iterator[tuple[str, str]]:
    for record in manifest.records.values():
        for name, table in record.tables.items():
            yield table.file, f"the table {name}"
    for name, stored in (manifest.files | manifest.input_files).items():
        yield stored, f"the copy of {Path(name).name}"
