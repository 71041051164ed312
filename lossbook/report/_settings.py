"""Settings of the report."""

from pydantic import Field

from lossbook.core.settings import InputFile, Section


class ReportSettings(Section):
    """The report."""

    synthetic: bool = False
    """Label the report and summary.json as made from synthetic data."""
    title: str = Field("Credit risk report", min_length=1)
    """The heading of the report."""
    currency: str = ""
    """The symbol or code put before every amount, such as £ or EUR."""
    commentary: InputFile | None = None
    """A text file of commentary for the committee's page. A line such as `# 2025-12` starts a part
    that only that month shows."""
