"""Errors whose message is written for the user: the command line prints it with no traceback."""

__all__ = [
    "AssetError",
    "ConfigError",
    "InputError",
    "LossbookError",
    "QualityError",
    "Skipped",
    "StoreError",
]


class LossbookError(Exception):
    """Something the user can put right. The message names the cause and the remedy."""


class AssetError(LossbookError):
    """An asset of your own could not be loaded, or failed."""


class ConfigError(LossbookError):
    """A setting is unknown, invalid, or needed and missing."""


class InputError(LossbookError, ValueError):
    """A file, frame or argument cannot be used as it is."""


class QualityError(LossbookError):
    """A blocking check failed."""


class StoreError(LossbookError):
    """The output folder cannot be read or written, or lacks what was asked for."""


class Skipped(LossbookError):
    """A model's inputs are absent. The message says what would switch it on."""
