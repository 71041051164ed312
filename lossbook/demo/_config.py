"""The settings that go with the demo book."""

_CONFIG = """\
# Settings for the synthetic demo book. Every key has a default, so this file is optional.
"""


def config_files() -> dict[str, str]:
    """The text of each file, by name."""
    return {"lossbook.toml": _CONFIG}
