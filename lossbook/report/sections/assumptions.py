"""Every warning, fallback, assumption and skipped model, and the result of every check."""

from collections.abc import Iterable

import pandas as pd

from lossbook.core.formats import in_words
from lossbook.report._overview import warnings_of
from lossbook.report.sections import Block, Paragraph, Results, Section, Table

TITLE = "Assumptions and checks"
ORDER = 90

_OUTCOMES = {False: "FAILED", None: "not run", True: "passed"}


def _listed(title: str, note: str, rows: Iterable[tuple[str, str]], heading: str) -> Table:
    frame = pd.DataFrame(rows, columns=["step", "text"])
    return Table(title, frame, {"step": "Step", "text": heading}, note, limit=len(frame))


def _not_run(results: Results) -> list[tuple[str, str]]:
    """Steps and single tables, gathered by their reason."""
    by_reason: dict[str, list[str]] = {}
    for name, reason in results.skipped_stages.items():
        by_reason.setdefault(reason, []).append(in_words(name))
    whole_steps = set(by_reason)
    for name, reason in results.omitted_tables.items():
        if reason not in whole_steps:
            by_reason.setdefault(reason, []).append(in_words(name))
    return [(", ".join(dict.fromkeys(names)), reason) for reason, names in by_reason.items()]


def build(results: Results) -> Section:
    notes, checks = results.notes, results.checks
    warnings = [(in_words(source), text) for text, source in warnings_of(results).items()]
    fallbacks, assumptions = (
        [(in_words(n.stage), n.text) for n in notes if n.kind == kind]
        for kind in ("fallback", "assumption")
    )
    outcomes = pd.DataFrame(
        [(in_words(c.name), _OUTCOMES[c.passed], c.blocking, c.message) for c in checks],
        columns=["check", "result", "blocking", "message"],
    ).sort_values("result", kind="stable")
    made = [check.passed for check in checks if check.passed is not None]
    blocks: list[Block] = [
        Paragraph(
            f"All that the figures rest on besides the data. {sum(made):,} of "
            f"the {len(made):,} checks that could be made have passed."
        ),
        _listed("Warnings", "Things in the data or the results to look into.", warnings, "Warning"),
        _listed("Not run", "Each with what would switch it on.", _not_run(results), "Reason"),
        _listed(
            "Fallbacks", "Where the data was too thin for the usual method.", fallbacks, "Fallback"
        ),
        _listed("Assumptions", "What was taken as given.", assumptions, "Assumption"),
        Table(
            "Every check",
            outcomes,
            {
                "check": "Check",
                "result": "Result",
                "blocking": ("Stops a run", "flag"),
                "message": "Finding",
            },
            folded=True,
            limit=len(outcomes),
        ),
    ]
    return Section(TITLE, blocks)
