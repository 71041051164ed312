"""Sections as one HTML file that needs nothing else."""

import base64
import hashlib
import itertools
import re
from collections.abc import Iterator, Sequence
from functools import cache
from importlib.resources import files
from typing import Any

import jinja2

from lossbook.charts import Chart
from lossbook.core.formats import LIGHTS, is_numeric, show
from lossbook.report._blocks import Block, Fold, Heading, Section
from lossbook.report._workbook import workbook

# Closed folds do not print, so they are opened for printing and closed again after.
_SCRIPT = (
    "let shut=[];"
    "addEventListener('beforeprint',()=>{shut=[...document.querySelectorAll('details:not([open])')];"
    "shut.forEach(d=>d.open=true)});"
    "addEventListener('afterprint',()=>shut.forEach(d=>d.open=false));"
    "addEventListener('scroll',()=>{const links=[...document.querySelectorAll('nav li a')];"
    "const here=links.findLast(a=>document.querySelector(a.hash).getBoundingClientRect().top<160);"
    "links.forEach(a=>a.classList.toggle('here',a===here))},{passive:true})"
)


def slug(title: str) -> str:
    return "s-" + re.sub(r"[^a-z0-9]+", "-", title.lower()).strip("-")


def _headings(section: Section) -> list[str]:
    parts = (block for block in section.blocks if isinstance(block, Heading | Fold))
    return [block.text if isinstance(block, Heading) else block.title for block in parts]


def _grouped(blocks: Sequence[Block]) -> Iterator[tuple[str, Any]]:
    """Each block with its kind. Charts that follow one another share a grid."""
    for is_chart, run in itertools.groupby(blocks, lambda block: isinstance(block, Chart)):
        if is_chart:
            yield "Charts", list(run)
        else:
            yield from ((type(block).__name__, block) for block in run)


@cache
def _template() -> jinja2.Template:
    folder = files("lossbook.report") / "templates"
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(lambda name: (folder / name).read_text(encoding="utf-8")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals.update(
        show=show, is_numeric=is_numeric, grouped=_grouped, slug=slug, lights=LIGHTS, zip=zip
    )
    environment.globals["headings"] = _headings
    return environment.get_template("page.html")


def html_page(
    title: str,
    sections: Sequence[Section],
    *,
    subtitle: str = "",
    synthetic: bool = False,
    overview: Any = None,
    stamp: str = "",
    brief: bool = False,
) -> bytes:
    """With an `overview`, the page shows it in place of the first section.

    `stamp` is markup that stands for the version. A `brief` page prints with no contents page.
    """
    digest = base64.b64encode(hashlib.sha256(_SCRIPT.encode()).digest()).decode()
    page = _template().render(
        title=title,
        subtitle=subtitle,
        synthetic=synthetic,
        sections=sections,
        overview=overview,
        stamp=stamp,
        brief=brief,
        script=_SCRIPT,
        script_digest=digest,
    )
    return page.encode()


def render_page(
    title: str,
    sections: Sequence[Section],
    *,
    subtitle: str = "",
    synthetic: bool = False,
    **options: Any,
) -> dict[str, bytes]:
    """`index.html` and `tables.xlsx` for the given sections. The options are `html_page`'s."""
    page = html_page(title, sections, subtitle=subtitle, synthetic=synthetic, **options)
    heading = " · ".join(filter(None, [title, subtitle, "Synthetic data" if synthetic else ""]))
    return {"index.html": page, "tables.xlsx": workbook(heading, sections)}
