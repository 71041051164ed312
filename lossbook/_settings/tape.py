"""Settings for reading and checking a tape."""

from lossbook._settings.base import Section


class TapeSettings(Section):
    """How the tape's files map to lossbook's tables."""


class QualitySettings(Section):
    """The quality gate."""
