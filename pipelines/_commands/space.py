"""`lossbook space`."""

from typing import Annotated

import typer

from lossbook.pipelines._options import AsJson, ResultsFolder, default_out

_LARGEST_TABLES = 8


def command(
    out: ResultsFolder = None,
    clean: Annotated[
        bool, typer.Option("--clean", help="Remove the caches, and files that nothing refers to.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Show what takes the space in an output folder, and free what is not needed."""
    import json
    from dataclasses import asdict

    from lossbook.pipelines._printing import print_rows
    from lossbook.store import Store, space

    store, freed = Store(default_out(out)), 0
    found = space.measure(store)
    if clean:
        space.clean(store)
        before, found = found, space.measure(store)
        freed = sum(before.removable.values()) - sum(found.removable.values())
    if as_json:
        print(json.dumps(asdict(found) | {"freed": freed}, indent=2))
        return
    for heading, sizes in (
        ("Needed", found.needed),
        ("Removable with --clean", found.removable),
        ("Published tables, by the month that added them", found.by_month),
        ("The largest of them", dict(list(found.by_table.items())[:_LARGEST_TABLES])),
    ):
        if sizes:
            print(heading)
            print_rows((name, _megabytes(size)) for name, size in sizes.items())
    if clean:
        print(f"Freed {_megabytes(freed)}.")


def _megabytes(size: int) -> str:
    return f"{size / 1e6:,.1f} MB"
