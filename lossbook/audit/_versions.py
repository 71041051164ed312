"""Finds a published version by its name: `2025-12` for the latest, or `2025-12@1`."""

import re

from lossbook.errors import InputError, StoreError
from lossbook.store import Store
from lossbook.store.records import Manifest


def find_version(store: Store, name: str | None) -> Manifest:
    """With no name, the latest version of the latest month."""
    published = store.published()
    if not published:
        raise StoreError(f"No month is published in {store.root}. Use `lossbook run` first.")
    found = re.fullmatch(r"(\d{4}-\d\d)(?:@v?(\d+))?", name or max(published))
    if not found:
        raise InputError(f"{name!r} is not a month. Write YYYY-MM, or YYYY-MM@2 for its version 2.")
    month = found[1]
    if month not in published:
        raise InputError(f"{month} is not published. These are: {', '.join(published)}.")
    version = int(found[2] or published[month])
    if version not in (versions := store.versions(month)):
        raise InputError(f"{month} has no version {version}, only {', '.join(map(str, versions))}.")
    return store.manifest(month, version)


def version_name(manifest: Manifest) -> str:
    return f"{manifest.month}@{manifest.version}"
