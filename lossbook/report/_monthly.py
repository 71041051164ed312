"""The monthly report: the first screen, each subject's section, then the assumptions and checks."""

import importlib
import pkgutil
from collections.abc import Sequence
from typing import Any

from lossbook.core.formats import in_currency
from lossbook.errors import Skipped
from lossbook.report import _committee, _overview, sections
from lossbook.report._blocks import Section
from lossbook.report._page import html_page, render_page
from lossbook.store.approval import STAMP
from lossbook.store.results import Results


def build_sections(results: Results) -> list[Section]:
    names = [each.name for each in pkgutil.iter_modules(sections.__path__)]
    modules = [
        importlib.import_module(f"{sections.__name__}.{name}")
        for name in names
        if not name.startswith("_")
    ]
    built = []
    for module in sorted(modules, key=lambda module: (module.ORDER, module.__name__)):
        try:
            built.append(module.build(results))
        except Skipped as skipped:
            built.append(Section(module.TITLE, skipped=str(skipped)))
    return built


def render(results: Results, commentary: Sequence[str] = ()) -> dict[str, bytes]:
    """The month's `index.html`, `committee.html` and `tables.xlsx`."""
    title = results.config.report.title
    about: dict[str, Any] = {"subtitle": f"As of {results.month:%B %Y}"}
    about |= {"synthetic": results.synthetic, "stamp": STAMP}
    with in_currency(results.config.report.currency):
        overview = _overview.build(results)
        full = [overview.section, *build_sections(results)]
        brief = _committee.sections(results, commentary)
        return render_page(title, full, overview=overview, **about) | {
            "committee.html": html_page(f"{title}: for the committee", brief, brief=True, **about)
        }
