"""Settings of provisions and capital."""

from lossbook._settings.base import Section


class ProvisionSettings(Section):
    """IFRS 9 provisions."""


class CapitalSettings(Section):
    """Capital."""
