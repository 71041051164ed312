"""`lossbook approve`."""

import sys
from typing import Annotated

import typer

from lossbook.pipelines._options import ResultsFolder, default_out


def command(
    month: Annotated[
        str, typer.Argument(metavar="MONTH", help="YYYY-MM, or YYYY-MM@2 to name the version read.")
    ],
    by: Annotated[
        str, typer.Option(metavar="NAME", help="Who approves. It is declared, not authenticated.")
    ],
    reason: Annotated[str, typer.Option(metavar="TEXT", help="Why, or on whose authority.")],
    out: ResultsFolder = None,
) -> None:
    """Sign a version off, and lock its month."""
    from lossbook.audit._versions import find_version, version_name
    from lossbook.store import Store
    from lossbook.store.approval import DECLARED, approve, signed_in_words

    def waiting() -> None:
        print(f"Waiting for a run of {manifest.month} to finish", file=sys.stderr)

    store = Store(default_out(out))
    manifest = find_version(store, month)
    approval = approve(store, manifest, by, reason, waiting)
    print(f"{version_name(manifest)}, with the hash {approval.version_hash}")
    print(signed_in_words(approval), DECLARED)
    print(f"{manifest.month} is locked. Only `lossbook run --restate REASON` can now change it.")
    if manifest.run_by and manifest.run_by.casefold() == approval.by.casefold():
        print(f"Warning: {approval.by} also ran this version.", file=sys.stderr)
    for earlier, version in store.published().items():
        if earlier < manifest.month and manifest.history.get(earlier) != version:
            print(
                f"Warning: {earlier}@{version} was published after this version was made, so its "
                "movement and trends do not take that into account.",
                file=sys.stderr,
            )
