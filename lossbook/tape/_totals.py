"""Rows of totals and remarks among the data. Totals are checked against the rows, then left out."""

import math
import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from lossbook._duck import connect
from lossbook.errors import InputError
from lossbook.tape._amounts import bare, plain
from lossbook.tape._grid import Layout, scan
from lossbook.tape._sql import Connection

_WORD = r"(?:(?:grand |sub[- ]?)?totals?|sum|summe|gesamt)"
_LABEL = (
    rf"(?i)(?:[^,;|]*\d\S* )?{_WORD}:?(?: (?:for .*|of .*|\(.*\)|.*\d.*|loans|portfolio|book))?"
)
_REMARK = r"(?i)[a-z][^ ;|\t]*(?: [^ ;|\t]+){3,}|\(?\d+ rows?(?: affected)?\)?|total .*: *\S+"
_MOST = 5000


class _Figures(NamedTuple):
    """Of the numbers in one column, over some rows."""

    rows: int
    total: float
    least: float
    most: float

    def sum_to(self, figure: float) -> bool:
        # A spreadsheet adds what it holds, and shows it rounded.
        return abs(figure - self.total) <= 0.5 + 0.02 * math.sqrt(self.rows)

    def explain(self, figure: float) -> bool:
        """A row of totals may also hold a count, or an average of any weighting."""
        return self.sum_to(figure) or figure == self.rows or self.least <= figure <= self.most


def without_totals(stored: Path, layout: Layout, name: str, checked: bool) -> Layout:
    """Rewrites the stored rows if any are to be left out."""
    width = len(layout.names)
    if width < 2:
        return layout
    rows, cells = scan(stored, layout), [f"nullif(trim(c{n}::VARCHAR), '')" for n in range(width)]
    first = f"coalesce({', '.join(f'c{n}::VARCHAR' for n in range(min(width, 4)))})"
    with connect(stored.parent / "spill") as db:
        # The first test settles nearly every row, and cheaply.
        lines = db.execute(
            f"""SELECT line FROM {rows} WHERE CASE WHEN ascii({first}) BETWEEN 48 AND 57
                AND NOT contains({first}, ' ') THEN false
                ELSE regexp_full_match(trim({first}), $label)
                    OR (c1 IS NULL AND regexp_full_match(trim({first}), $remark)) END
            UNION (SELECT max(line) FROM {rows} HAVING count(*) > 0)
            LIMIT {_MOST}""",
            {"label": _LABEL, "remark": _REMARK},
        ).fetchall()
        if not lines:
            return layout
        found = db.execute(
            f"SELECT line, [{', '.join(cells)}] FROM {rows}"
            " WHERE list_contains(?, line) ORDER BY 1",
            [[line for (line,) in lines]],
        ).fetchall()
        left_out, notes = _judge(db, rows, dict(found), layout.names, name, checked)
        if not left_out:
            return layout
        draft = stored.with_suffix(".kept")
        db.execute(
            f"COPY (FROM {rows} WHERE NOT list_contains($lines, line)) TO $to (FORMAT parquet)",
            {"lines": left_out, "to": str(draft)},
        )
    draft.replace(stored)
    return replace(layout, first_line=None, notes=layout.notes + notes)


def _judge(
    db: Connection, rows: str, found: dict[int, list], names: list[str], name: str, checked: bool
) -> tuple[list[int], list[str]]:
    remarks, totals, labelled = [], {}, set()
    for line, cells in found.items():
        filled = {at: cell for at, cell in enumerate(cells) if cell}
        label = next(iter(filled.values()), "")
        if len(filled) == 1 and re.fullmatch(_REMARK, label):
            remarks.append(line)
        elif re.fullmatch(_LABEL, label):
            labelled.add(line)
            totals[line] = dict(list(filled.items())[1:])
        else:  # the last line, which may have its label in another column, or none
            rest = {at: cell for at, cell in filled.items() if not re.fullmatch(_LABEL, cell)}
            words = any(re.search(r"(?i)[a-z]{4}|\d[-/]\d", cell) for cell in rest.values())
            if rest and not words and (rest != filled or cells[0] is None):
                totals[line] = rest
    aside = sorted([*remarks, *totals])
    agreed, wrong = _compare(db, rows, totals, aside)
    # A dealer may be called Total, but then its row is an ordinary one and adds up to nothing.
    sparse = {n for n in labelled if None in found[n] and (n in wrong or len(totals[n]) < 3)}
    sums = sorted(sparse | (agreed & labelled) | (agreed - set(wrong)))
    if ordinary := labelled.difference(sums):
        others = {line: cells for line, cells in found.items() if line not in ordinary}
        return _judge(db, rows, others, names, name, checked)
    for line in sums if checked else ():
        if line in wrong:
            at, expected = wrong[line]
            raise InputError(
                f"{name}, line {line:,}: the total of {names[at]} is {totals[line][at]}, but the"
                f" rows add up to {expected:,.2f}. Rows may be missing: export the file again. To"
                " go on, remove the line or, for a tape, set check_totals = false under [tape]."
            )
    notes = []
    if sums:
        how = "agree with the rows and " if agreed and not set(wrong) & set(sums) else ""
        notes.append(f"The totals on {_lines(sums)} {how}were left out.")
    if remarks:
        notes.append(f"The text on {_lines(remarks)} is no row, and was left out.")
        notes += _footers(db, rows, {line: found[line] for line in remarks}, aside, names)
    return sorted([*remarks, *sums]), notes


def _lines(lines: list[int]) -> str:
    return f"line {lines[0]}" + (f" and {len(lines) - 1:,} more" if lines[1:] else "")


def _number(text: str, mark: str) -> str:
    read = f"try_cast({plain(bare(text), mark)} AS DOUBLE)"
    return f"coalesce(try_cast({text} AS DOUBLE), {read})" if mark == "." else read


def _compare(
    db: Connection, rows: str, totals: dict[int, dict[int, str]], aside: list[int]
) -> tuple[set[int], dict[int, tuple[int, float]]]:
    """The lines with a figure that is a column's sum, and those with one that nothing explains.

    A line may total the rows since the last such line, those up to the next, or all of them.
    """
    agreed: set[int] = set()
    wrong: dict[int, tuple[int, float]] = {}
    for at in sorted({at for cells in totals.values() for at in cells}):
        doubted = {line: cells[at] for line, cells in totals.items() if at in cells}
        faults: dict[int, tuple[int, float]] = {}
        for mark in ".,":
            query = (
                f"SELECT line, {_number('text', mark)} FROM (SELECT unnest(?) line, unnest(?) text)"
            )
            read = db.execute(query, [list(doubted), list(doubted.values())]).fetchall()
            figures = {line: figure for line, figure in read if figure is not None}
            runs = _runs(db, rows, at, mark, aside) if figures else {}
            for line, figure in figures.items() if runs else ():
                run = aside.index(line)
                near = [runs[each] for each in (run, run + 1, None) if each in runs]
                if any(each.sum_to(figure) and each.rows > 1 and figure for each in near):
                    agreed.add(line)
                if any(each.explain(figure) for each in near):
                    del doubted[line]
                else:
                    faults.setdefault(line, (at, near[0 if len(totals) > 1 else -1].total))
            if not doubted:
                break
        wrong |= {line: faults[line] for line in doubted if line in faults}
    return agreed, wrong


def _runs(
    db: Connection, rows: str, at: int, mark: str, aside: list[int]
) -> dict[int | None, _Figures]:
    """A column's figures between the lines set aside, and under None over the whole file."""
    found = db.execute(
        f"""WITH ends AS (SELECT unnest($aside) AS line, generate_subscripts($aside, 1) AS run)
        SELECT coalesce(run, 0) AS part, count(*), coalesce(sum(x), 0), coalesce(min(x), 0),
            coalesce(max(x), 0)
        FROM (SELECT line, {_number(f"c{at}::VARCHAR", mark)} AS x FROM {rows}
            WHERE NOT list_contains($aside, line)) ASOF LEFT JOIN ends USING (line)
        GROUP BY ROLLUP (part)""",
        {"aside": aside},
    ).fetchall()
    return {run: _Figures(*rest) for run, *rest in found}


def _footers(
    db: Connection, rows: str, remarks: dict[int, list], aside: list[int], names: list[str]
) -> list[str]:
    """`Total amount funded: 123` names no column, so it is sought among the sums of them all."""
    stated = {
        line: float(found[1])
        for line, cells in remarks.items()
        if (found := re.fullmatch(r"(?i)total .*: *([1-9]\d*(\.\d+)?)", next(filter(None, cells))))
    }
    if not stated:
        return []
    each = ", ".join(f"sum(try_cast(c{n}::VARCHAR AS DOUBLE))" for n in range(len(names)))
    query = f"SELECT {each} FROM {rows} WHERE NOT list_contains(?, line)"
    [sums] = db.execute(query, [aside]).fetchall()
    notes = []
    for line, figure in stated.items():
        met = [
            name for name, total in zip(names, sums, strict=True) if abs((total or 0) - figure) < 1
        ]
        verdict = f"is the sum of {met[0]}" if met else "is the sum of no column: are rows missing?"
        notes.append(f"The total on line {line} {verdict}")
    return notes
