"""`lossbook verify`."""

from typing import Annotated

import typer

from lossbook.pipelines._options import PublishedMonth, ResultsFolder, default_out


def command(
    out: ResultsFolder = None,
    recompute: Annotated[
        bool, typer.Option("--recompute", help="Also make a month's figures again, and compare.")
    ] = False,
    as_of: PublishedMonth = None,
) -> None:
    """Find any altered or missing stored file."""
    from lossbook.audit._verify import verify_store
    from lossbook.audit._versions import find_version, version_name
    from lossbook.errors import StoreError
    from lossbook.store import Store
    from lossbook.store.warehouse import refresh_warehouse, warehouse_state

    store = Store(default_out(out))
    found = verify_store(store)
    if found.problems:
        raise StoreError("\n  ".join(("The store is not as it was written:", *found.problems)))
    manifest = find_version(store, as_of)
    print(
        f"{found.files:,} files of {found.versions} published version(s) are as they were written."
    )
    if warehouse_state(store) == "behind":
        refresh_warehouse(store)
        print(f"The views of {store.warehouse} pointed elsewhere, and have been built again.")
    if not recompute:
        return

    from lossbook.assets import pipeline
    from lossbook.store import replay
    from lossbook.store.code import software

    print(f"Recomputing {version_name(manifest)} from its stored tape tables.", flush=True)
    tables, differences = replay.recompute(pipeline(), store, manifest)
    if differences:
        differences += [
            f"It was made with {name} {then}, and this is {software().get(name)}."
            for name, then in manifest.software.items()
            if software().get(name) != then
        ]
        raise StoreError(
            "\n  ".join((f"{version_name(manifest)} is not reproduced:", *differences))
        )
    print(f"{tables} tables and summary.json are reproduced exactly.")
