"""Settings of the securitised pool."""

from lossbook._settings.base import Section


class SecuritisationSettings(Section):
    """The securitised pool, its subgroups and its tranches."""
