"""`lossbook backtest`."""

import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from lossbook.pipelines._options import AsJson, ConfigFile

if TYPE_CHECKING:
    from lossbook.pipelines._backtest import TrackRecord


def command(
    tape: Annotated[Path, typer.Argument(help="The tape: a folder, or one file.")],
    every: Annotated[int, typer.Option(metavar="MONTHS", help="Months between forecasts.")] = 6,
    as_of: Annotated[
        list[str] | None,
        typer.Option(metavar="YYYY-MM", help="Forecast from this month instead. Repeatable."),
    ] = None,
    months: Annotated[int, typer.Option(help="How far ahead each forecast looks.")] = 12,
    model: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Test only this model, and the baselines. Repeatable."),
    ] = None,
    as_json: AsJson = False,
    config: ConfigFile = None,
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="Folder for index.html and summary.json.")
    ] = Path("lossbook-backtest"),
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler to spread dates over.")
    ] = None,
) -> None:
    """Forecast from many past months, against outcomes and two baselines."""
    from lossbook.pipelines._backtest import backtest

    record = backtest(
        tape,
        every=every,
        dates=as_of or (),
        months=months,
        models=model or (),
        config=config,
        out=out,
        scheduler=scheduler,
        progress=lambda text: print(text, file=sys.stderr),
    )
    if as_json:
        print(json.dumps(record.summary, indent=2))
    else:
        _print(record)
    print(f"Report: {out.absolute() / 'index.html'}", file=sys.stderr if as_json else sys.stdout)


def _print(record: "TrackRecord") -> None:
    from lossbook.core.formats import show
    from lossbook.pipelines._printing import print_rows
    from lossbook.report import _track_record as page

    print(page.scope(record.forecasts, record.months))
    for title, rows, columns in page.score_tables(record.scores):
        print(f"\n{title}")
        headings, formats = zip(*columns.values(), strict=True)
        cells = rows[list(columns)].itertuples(index=False)
        print_rows((list(map(show, row, formats)) for row in cells), headings)
    print("", page.KEY, *page.gaps(record.not_run), sep="\n")
