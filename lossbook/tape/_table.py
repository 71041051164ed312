"""One small file as a frame, with the tolerance of a tape."""

import tempfile
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from lossbook._duck import connect
from lossbook.errors import InputError
from lossbook.tape._grid import Options, matches
from lossbook.tape._mapping import BOOKKEEPING, Request
from lossbook.tape._parse import parse
from lossbook.tape._schema import Field, fold
from lossbook.tape._settings import TapeSettings
from lossbook.tape._sheets import Sheet, digest, open_sheet, parts

_EXAMPLES = 10


def read_table(
    path: Path | str,
    fields: Sequence[Field],
    notes: list[str] | None = None,
    *,
    series: bool = False,
) -> pd.DataFrame:
    """The fields that the file has, then its other columns, indexed by line number.

    Money comes as floats. Any bad row is an `InputError`. What was assumed, such as percentages or
    day-first dates, is added to `notes`. 4.5% is 0.045, unless the file holds macro `series`.
    """
    path = Path(path)
    with tempfile.TemporaryDirectory() as folder, connect(Path(folder, "spill")) as db:
        sheet = _best_sheet(path, fields, Path(folder))
        parsed = parse(
            db, [sheet], Request(fields, series=series), TapeSettings(), exact_money=False
        )
        frame = db.execute(f"FROM {parsed.view} ORDER BY source_line").df()
    frame = frame.set_index(pd.Index(frame["source_line"], name=None).rename(None))
    problems = frame["problem"].dropna()
    if len(problems):
        examples = [f"  line {line}: {text}" for line, text in problems[:_EXAMPLES].items()]
        count = f"{len(problems):,} bad row{'s' * (len(problems) > 1)}"
        raise InputError("\n".join([f"{sheet.name} has {count} to correct:", *examples]))
    if notes is not None:
        notes += parsed.notes
    return frame[[name for name in frame if name in parsed.found and name not in BOOKKEEPING]]


def _best_sheet(path: Path, fields: Sequence[Field], cache: Path) -> Sheet:
    known = {fold(name) for each in fields for name in (each.name, *each.aliases)}
    options, sha256 = Options(tuple(sorted(known))), digest(path)
    sheets = [
        open_sheet(path, path.name, part, sha256, options, cache) for part in parts(path, path.name)
    ]
    if not sheets:
        raise InputError(f"{path.name} holds no table.")
    scores = [matches(sheet.layout.names, options) for sheet in sheets]
    best = [sheet for sheet, score in zip(sheets, scores, strict=True) if score == max(scores)]
    if len(best) > 1 and max(scores):
        raise InputError(f"Either {best[0].name} or {best[1].name} could be meant. Keep only one.")
    return best[0]
