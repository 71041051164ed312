"""Settings of the report."""

from pydantic import Field

from lossbook.core.settings import Section


class ReportSettings(Section):
    """The report."""

    synthetic: bool = False
    """Label the report and summary.json as made from synthetic data."""
    title: str = Field("Credit risk report", min_length=1)
    """The heading of the report."""
    currency: str = ""
    """The symbol or code put before the first screen's amounts, such as £ or EUR."""
