"""`lossbook diff`."""

import json
from typing import Annotated, Any

import typer

from lossbook.pipelines._options import AsJson, ResultsFolder, default_out

_MONTH = typer.Argument(metavar="MONTH", help="YYYY-MM, or YYYY-MM@2 for its version 2.")
_PROVISION = ("ecl.total", "ecl.overlays", "ecl.booked", "ecl.stage_")
_LOSSES = ("credit", "vt", "hand_back", "total")
_HEADLINES = ("loans", "balance", *(f"{loss}." for loss in _LOSSES), "capital.", *_PROVISION)
_CALIBRATED = ("lgvt.", "lgd.", "emv.", "transitions.")


def command(
    old: Annotated[str, _MONTH],
    new: Annotated[str, _MONTH],
    out: ResultsFolder = None,
    as_json: AsJson = False,
) -> None:
    """Explain the change between two months or versions, cause by cause."""
    from lossbook.assets import pipeline
    from lossbook.assets._runtime import Results
    from lossbook.audit._explain import explain, parameters_of
    from lossbook.audit._versions import find_version, version_name
    from lossbook.store import Store
    from lossbook.store.changes import changes, settings_of

    store = Store(default_out(out))
    first, second = find_version(store, old), find_version(store, new)
    if old == new and "@" not in old and second.version > 1:
        first = store.manifest(second.month, second.version - 1)
    before, after = Results.published(store, first), Results.published(store, second)
    summary = changes(before.summary, after.summary)
    files = ({f["path"]: f["sha256"][:12] for f in m.tape_files} for m in (first, second))
    found = {
        "old": version_name(first),
        "new": version_name(second),
        **explain(pipeline(), store, first, second),
        "figures": {key: pair for key, pair in summary.items() if key.startswith(_HEADLINES)},
        "parameters": changes(parameters_of(before), parameters_of(after))
        | {key: pair for key, pair in summary.items() if key.startswith(_CALIBRATED)},
        "settings": changes(settings_of(first), settings_of(second)),
        "source_files": changes(*files),
        "software": changes(first.software, second.software),
    }
    if as_json:
        print(json.dumps(found, indent=2, ensure_ascii=False))
    else:
        _print(found)


def _print(found: dict[str, Any]) -> None:
    from lossbook.pipelines._printing import print_rows
    from lossbook.report.sections.movement import CAUSES

    print(f"From {found['old']} to {found['new']}\n\nModel's provision, by cause")
    if isinstance(found["provision"], dict):
        print(f"  Not split. {found['provision']['skipped']}")
    else:
        rows = [
            [CAUSES[step["cause"]], *(f"{step[name]:,.2f}" for name in list(step)[1:])]
            for step in found["provision"]
        ]
        print_rows(rows, ["", "stage 1", "stage 2", "stage 3", "all stages", "VT loss"])
    print("\nExpected loss, by cause")
    if isinstance(found["expected_loss"], dict):
        print(f"  Not split. {found['expected_loss']['skipped']}")
    else:
        rows = [
            [
                step["step"],
                *(f"{step[f'{loss}_loss']:,.2f}" for loss in _LOSSES),
            ]
            for step in found["expected_loss"]
        ]
        print_rows(rows, ["", "credit", "VT", "hand-back", "total"])
    for text in found["caveats"]:
        print(f"\n{text}")
    for part in ("figures", "parameters", "settings", "source_files", "software"):
        title = part.replace("_", " ").capitalize()
        print(f"\n{title}" + ("" if found[part] else ": no change"))
        if found[part]:
            rows = [[key, *pair] for key, pair in found[part].items()]
            print_rows(rows, ["", found["old"], found["new"]])
