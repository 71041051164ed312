"""Settings of the report."""

from lossbook._settings.base import Section


class ReportSettings(Section):
    """The report."""
