"""What differs between two versions, besides their figures."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lossbook.config import Config, parse_config
from lossbook.store.records import Manifest, leaves

# These change no figure of the models, or are shown apart.
_UNREMARKED = re.compile(
    r"report\.|provisions\.overlays\.|ledger\.totals|simulation\.(threads|shards|scheduler)$"
)
# Release 0.1.0 did not record which settings were given. These defaults of it have since changed.
_FORMER_DEFAULTS = [("provisions", "pd_source", "emv"), ("simulation", "curves_from", "bands")]


def changes(old: Mapping[str, Any], new: Mapping[str, Any]) -> dict[str, tuple[Any, Any]]:
    """Each dotted key whose value differs, with the old and the new. An absent one is None."""
    before, after = dict(leaves(old)), dict(leaves(new))
    pairs = {key: (before.get(key), after.get(key)) for key in {**before, **after}}
    return {key: pair for key, pair in pairs.items() if pair[0] != pair[1]}


def stored_form(config: Config, only_given: bool = False) -> dict[str, Any]:
    # Operations change no figure, and a webhook's address can be a secret.
    return config.model_dump(
        mode="json", by_alias=True, exclude={"operations"}, exclude_unset=only_given
    )


def config_today(manifest: Manifest) -> Config:
    """The version's config file with today's defaults: a new default is a change of software."""
    given = manifest.config_given
    if given is None:
        given = {
            section: {k: v for k, v in values.items() if (section, k, v) not in _FORMER_DEFAULTS}
            for section, values in manifest.config.items()
        }
    return parse_config(given, name=f"the config stored with {manifest.month}")


def settings_shown(config: Config, files: Mapping[str, str]) -> dict[str, Any]:
    """The config, with each file as its name and hash, so that an edited file shows."""

    def shown(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: shown(item) for key, item in value.items()}
        if isinstance(value, list):
            return [shown(item) for item in value]
        stored = files.get(value) if isinstance(value, str) else None
        return f"{Path(value).name} ({stored[:12]})" if stored else value

    return shown(stored_form(config))


def settings_of(manifest: Manifest) -> dict[str, Any]:
    return settings_shown(config_today(manifest), manifest.input_files)


def changes_in_words(
    old: Manifest, settings: Mapping[str, Any], software: Mapping[str, str]
) -> dict[str, list[str]]:
    """By kind, each way in which these settings and this software differ from `old`'s."""
    found: dict[str, list[str]] = {"settings": [], "scenarios": [], "software": []}
    for key, pair in changes(settings_of(old), settings).items():
        section, _, name = key.partition(".")
        if key == "emv.scenarios" and all(pair):
            found["scenarios"].append(_from_to("the file", *pair))
        elif not _UNREMARKED.match(key):
            found["settings"].append(_from_to(f"[{section}] {name}", *pair))
    upgraded = changes(old.software, software)
    if upgraded.pop("lossbook_source", None) and "lossbook" not in upgraded:
        found["software"].append("lossbook's own code")
    found["software"] += [_from_to(name, *pair) for name, pair in upgraded.items()]
    return {kind: texts for kind, texts in found.items() if texts}


def _from_to(name: str, old: Any, new: Any) -> str:
    def shown(value: Any) -> str:
        if isinstance(value, bool):
            return str(value).lower()
        return "unset" if value is None else f"{value:.12g}" if isinstance(value, float) else value

    return f"{name} from {shown(old)} to {shown(new)}"
