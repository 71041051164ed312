"""Settings of the EMV model."""

from lossbook._settings.base import Section


class EmvSettings(Section):
    """The extended EMV model and its macro scenarios."""
