"""Settings of the report."""

from lossbook._settings.base import Section


class ReportSettings(Section):
    """The report."""

    synthetic: bool = False
    """Label the report and summary.json as made from synthetic data."""
