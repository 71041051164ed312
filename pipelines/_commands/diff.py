"""`lossbook diff`."""

import json
from typing import Annotated, Any

import typer

from lossbook.pipelines._options import AsJson, ResultsFolder, default_out

_MONTH = typer.Argument(metavar="MONTH", help="YYYY-MM, or YYYY-MM@2 for its version 2.")
_HEADLINES = ("loans", "balance", "credit.", "vt.", "total.", "ecl.total", "capital.")
_CALIBRATED = ("lgvt.", "lgd.", "emv.", "transitions.")


def command(
    old: Annotated[str, _MONTH],
    new: Annotated[str, _MONTH],
    out: ResultsFolder = None,
    as_json: AsJson = False,
) -> None:
    """Explain the change between two months or versions, by pool, parameters and settings."""
    from lossbook.assets import pipeline
    from lossbook.assets._runtime import Results
    from lossbook.audit._diff import changes
    from lossbook.audit._explain import explain_loss, parameters_of, settings_of
    from lossbook.audit._versions import find_version, version_name
    from lossbook.errors import ConfigError, Skipped
    from lossbook.store import Store

    store = Store(default_out(out))
    first, second = find_version(store, old), find_version(store, new)
    if old == new and "@" not in old and second.version > 1:
        first = store.manifest(second.month, second.version - 1)
    before, after = Results.published(store, first), Results.published(store, second)
    try:
        causes: Any = explain_loss(pipeline(), store, first, second).to_dict("records")
    except (Skipped, ConfigError) as error:
        causes = {"skipped": str(error)}
    summary = changes(before.summary, after.summary)
    files = ({f["path"]: f["sha256"][:12] for f in m.tape_files} for m in (first, second))
    found = {
        "old": version_name(first),
        "new": version_name(second),
        "expected_loss": causes,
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

    print(f"From {found['old']} to {found['new']}\n\nExpected loss, by cause")
    if isinstance(found["expected_loss"], dict):
        print(f"  Not split. {found['expected_loss']['skipped']}")
    else:
        rows = [
            [
                step["cause"].replace("start", "").replace("end", ""),
                step["step"],
                *(f"{step[f'{loss}_loss']:,.2f}" for loss in ("credit", "vt", "total")),
            ]
            for step in found["expected_loss"]
        ]
        print_rows(rows, ["cause", "", "credit", "VT", "total"], left=2)
    for part in ("figures", "parameters", "settings", "source_files", "software"):
        title = part.replace("_", " ").capitalize()
        print(f"\n{title}" + ("" if found[part] else ": no change"))
        if found[part]:
            rows = [[key, *pair] for key, pair in found[part].items()]
            print_rows(rows, ["", found["old"], found["new"]])
    if found["software"]:
        print("What the change of software did is within the pool and parameter steps.")
