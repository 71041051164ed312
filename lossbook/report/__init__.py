"""The report: one HTML file, and a workbook of its tables.

The command line and the pipeline call `render` and `render_page`. Neither is public.
"""

from lossbook.report._monthly import render as render
from lossbook.report._page import render_page as render_page

__all__: list[str] = []
