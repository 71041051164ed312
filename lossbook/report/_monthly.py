"""The monthly report: the first screen, each subject's section, then the assumptions and checks."""

import importlib
import pkgutil

from lossbook.errors import Skipped
from lossbook.report import _overview, sections
from lossbook.report._blocks import Section
from lossbook.report._page import render_page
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


def render(results: Results) -> dict[str, bytes]:
    """The month's `index.html` and `tables.xlsx`."""
    overview = _overview.build(results)
    return render_page(
        results.config.report.title,
        [overview.section, *build_sections(results)],
        subtitle=f"As of {results.month:%B %Y}",
        synthetic=results.synthetic,
        overview=overview,
    )
