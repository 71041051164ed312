"""Signing a version off, which locks its month, and what a page says of its version."""

import datetime as dt
import getpass
import os
from collections.abc import Callable, Mapping
from html import escape

from lossbook.errors import InputError, StoreError
from lossbook.store import Store
from lossbook.store.records import Approval, Manifest

# Where a page has its version. The report is made before it is known which version it will be.
STAMP = "<!--version-->"
DECLARED = "Names are declared, not authenticated."


class Locked(StoreError):
    """A run would change a month that is approved."""

    def __init__(self, approval: Approval, cause: str) -> None:
        super().__init__(
            f"{approval.month} is locked: {approval.by} approved its version {approval.version} on "
            f"{approval.at:%Y-%m-%d}. This run would change it, as {cause}. The published month is "
            f"as it was. To make a new, unapproved version, use `lossbook run TAPE --as-of "
            f"{approval.month} --restate REASON`."
        )


def declared(text: str, option: str) -> str:
    """One line of text that a person must give."""
    line = " ".join("".join(c if c.isprintable() else " " for c in text).split())
    if not line or len(line) > 500:
        raise InputError(f"{option} needs some text, of at most 500 characters.")
    return line


def current_user() -> str:
    try:
        return declared(os.environ.get("LOSSBOOK_USER") or getpass.getuser(), "LOSSBOOK_USER")
    except (KeyError, OSError):  # In a container, the account may have no name.
        return "an account with no name"


def approve(
    store: Store,
    manifest: Manifest,
    by: str,
    reason: str,
    waiting: Callable[[], None] = lambda: None,
) -> Approval:
    """The approval exists once its file is renamed into place. A repeat finishes the rest."""
    from lossbook.audit._verify import version_damage

    by, reason = declared(by, "--by"), declared(reason, "--reason")
    month, version = manifest.month, manifest.version
    with store.lock(month, waiting):
        if (latest := store.versions(month)[-1]) != version:
            raise StoreError(
                f"Version {latest} of {month} has replaced version {version}, and only the latest "
                f"can be approved. Read it in {store.report_folder(month)}, then approve that."
            )
        if (approval := store.approval(month, version)) is None:
            if damage := version_damage(store, manifest):
                raise StoreError(f"{damage} Run {month} again before you approve it.")
            approval = Approval(
                month=month,
                version=version,
                version_hash=store.version_hash(month, version),
                by=by,
                reason=reason,
                at=dt.datetime.now(dt.UTC).replace(microsecond=0),
            )
            approval.files = stamped(store, manifest, approval)
            store.add_approval(approval)
        store.show_version(manifest)
    if (approval.by, approval.reason) != (by, reason):
        raise StoreError(f"{month}@{version} already has its approval. {signed_in_words(approval)}")
    return approval


def signed_in_words(approval: Approval | None) -> str:
    if approval is None:
        return "Not approved."
    when = f"{approval.at.day} {approval.at:%B %Y at %H:%M} UTC"
    return f"Approved by {approval.by} on {when}: “{approval.reason}”."


def stamped(store: Store, manifest: Manifest, approval: Approval | None = None) -> dict[str, str]:
    """Stores the report's files with the version written into the pages, and names them."""
    state = f"Version {manifest.version}, run by {manifest.run_by}. {signed_in_words(approval)}"
    small = f"The version's hash is {approval.version_hash}. " if approval else ""
    lines = [
        f'<p class="{"approved" if approval else "unapproved"}"><b>{escape(state)}</b> '
        f"<small>{small}{DECLARED}</small></p>",
        *(f"<p>{escape(text)}</p>" for text in manifest.replaces),
    ]
    files = dict(_report_files(manifest))
    with store.scratch(manifest.month) as scratch:
        for name in (name for name in files if name.endswith(".html")):
            page = store.object(files[name]).read_bytes()
            (scratch / name).write_bytes(page.replace(STAMP.encode(), "".join(lines).encode()))
            files[name] = store.add_object(scratch / name, ".html")
    return files


def _report_files(manifest: Manifest) -> Mapping[str, str]:
    return manifest.records["report"].report_files


def resting_on(store: Store, month: str) -> dict[str, bool]:
    """The later months that were published before this one's latest version, and if approved."""
    published = store.published()
    return {
        later: store.approval(later, version) is not None
        for later, version in published.items()
        if later > month and store.manifest(later, version).history.get(month) != published[month]
    }
