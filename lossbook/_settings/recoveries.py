"""Settings of the collections model."""

from lossbook._settings.base import Section


class RecoverySettings(Section):
    """Recoveries after default."""
