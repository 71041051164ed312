"""`lossbook backtest`, as a Python call."""

import datetime as dt
import json
import tempfile
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_args

import pandas as pd

from lossbook.assets._runtime import Results
from lossbook.assets.backtest_dates import OUTCOME_TABLES
from lossbook.assets.backtest_inputs import months_seen, outcomes_since, severities
from lossbook.assets.simulation_inputs import model_name
from lossbook.config import Config, StressCase, on_scheduler
from lossbook.errors import InputError, Skipped, StoreError
from lossbook.forecast._settings import ForecastSettings
from lossbook.pipelines._backtest_dates import Predictions, each_date
from lossbook.pipelines._options import existing_tape, month_option
from lossbook.pipelines._project import Project, config_for
from lossbook.validation import track_record
from lossbook.validation.pool import NO_LOSS
from lossbook.validation.track_record import BASELINES, Prediction

MODELS: tuple[str, ...] = get_args(ForecastSettings.model_fields["model"].annotation)


@dataclass(frozen=True, eq=False, repr=False)
class TrackRecord:
    """How each model forecast from many past months, as `backtest` returns it."""

    model: str
    """The model that the config chooses. Only its forecasts have bands."""
    months: int
    """How far ahead each forecast looks."""
    scores: pd.DataFrame
    """A row for each `measure` and `model`: `dates`, `miss`, `bias`, `gini`, and the `coverage`
    and `band_ratio` of the 90% bands."""
    forecasts: pd.DataFrame
    """A row for each `measure`, `model` and `as_of` month: the `loans` then performing, their
    `events` since, the `forecast` with its band from `low` to `high`, `realised` and `gini`."""
    not_run: pd.DataFrame
    """The `reason` why a `model` `lacks` its `forecast` or its `losses` from an `as_of` month."""

    @property
    def summary(self) -> dict[str, Any]:
        """All of the above, as `--json` prints it."""

        def rows(table: pd.DataFrame) -> Any:
            if "as_of" in table:
                table = table.assign(as_of=table["as_of"].dt.strftime("%Y-%m"))
            return json.loads(table.to_json(orient="records"))

        tables = {name: rows(getattr(self, name)) for name in ("scores", "forecasts", "not_run")}
        dates = sorted({row["as_of"] for row in tables["forecasts"]})
        return {"model": self.model, "months": self.months, "dates": dates, **tables}

    def __repr__(self) -> str:
        return self.scores.to_string(index=False, float_format="{:.3f}".format, na_rep="-")


def backtest(
    tape: str | Path,
    *,
    every: int = 6,
    dates: Iterable[str | dt.date] = (),
    months: int = 12,
    models: Iterable[str] = (),
    config: str | Path | Mapping[str, Any] | Config | None = None,
    out: str | Path | None = None,
    scheduler: str | None = None,
    progress: Callable[[str], None] | None = None,
) -> TrackRecord:
    """Forecast from many past months and compare with what followed, as `lossbook backtest` does.

    Args:
        tape: The tape's folder, or its one file.
        every: The months between forecasts, counted back from the latest with a whole outcome.
        dates: The months to forecast from, as `YYYY-MM`, in place of those.
        months: How far ahead each forecast looks.
        models: The models to test beside the two baselines. By default it is all of them.
        config: A settings file, or the settings as nested dicts or a `Config`. By default it is
            the lossbook.toml with the tape, if any.
        out: A folder for the page and its tables. By default nothing is written.
        scheduler: The address of a Dask scheduler, over whose workers the dates are spread.
        progress: It is called with a line of text as each date is done.
    """
    path = existing_tape(tape)
    config = config_for(path, config)
    config = on_scheduler(config, scheduler) if scheduler else config
    for name, value in (("every", every), ("months", months)):
        if not isinstance(value, int) or not 1 <= value <= 120:
            raise InputError(f"{name} is {value}: give a whole number of months, from 1 to 120.")
    chosen, named = _each(models) or list(MODELS), list(map(month_option, _each(dates)))
    if unknown := [name for name in chosen if name not in (*MODELS, *BASELINES)]:
        raise InputError(f"There is no model {unknown[0]}. Choose from {', '.join(MODELS)}.")
    if out is not None and Path(out).is_file():
        raise StoreError(f"{out} is a file. Give --out a folder.")

    with tempfile.TemporaryDirectory(prefix="lossbook-") as folder:
        project = Project(Path(folder), path.absolute())
        run = project.run(project.month_to_run(config, None), config)
        names = [*dict.fromkeys(name for name in chosen if name in MODELS), *BASELINES]
        with closing(run.make(OUTCOME_TABLES)) as present:
            when = track_record.forecast_dates(months_seen(present), months, every, named)
            found = each_date(run, when, names, months)
            forecasts, not_run = _compared(present, found, len(when), progress)
    if forecasts.empty:
        raise Skipped(f"No forecast could be made from any date. {not_run['reason'].iloc[-1]}")
    scores = track_record.score_table(forecasts)
    record = TrackRecord(model_name(config, StressCase()), months, scores, forecasts, not_run)
    if out is not None:
        _write(record, Path(out), config.report.synthetic)
    return record


def _each(values: Any) -> list[Any]:
    """One value, or many. Text may list several, with commas between them."""
    values = [values] if isinstance(values, str | dt.date) else values
    parts = (value.split(",") if isinstance(value, str) else [value] for value in values)
    return [part.strip() if isinstance(part, str) else part for each in parts for part in each]


def _compared(
    present: Results,
    dates: Iterable[tuple[dt.date, Predictions]],
    count: int,
    progress: Callable[[str], None] | None,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    known, rows, gaps = severities(present), [], []
    for done, (date, found) in enumerate(dates, 1):
        outcomes = None
        for name, prediction in found.items():
            if not isinstance(prediction, Prediction):
                gaps.append((date, name, "forecast", prediction))
                continue
            if outcomes is None:  # Every model forecasts the same pool, in the same order.
                outcomes = outcomes_since(present, date, prediction.by_loan["loan_id"], known)
            own = list(track_record.compared(date, name, prediction, outcomes))
            rows += own
            unmeasured = any(pd.isna(row["realised"]) and row["measure"] != "lgd" for row in own)
            if prediction.no_losses or unmeasured:
                gaps.append((date, name, "losses", prediction.no_losses or NO_LOSS))
        if progress:
            progress(f"Forecast from {date:%Y-%m} ({done} of {count})")
    not_run = pd.DataFrame(gaps, columns=["as_of", "model", "lacks", "reason"])
    return track_record.forecast_table(rows), not_run.astype({"as_of": "datetime64[s]"})


def _write(record: TrackRecord, out: Path, synthetic: bool) -> None:
    from lossbook._files import to_json
    from lossbook.pipelines._simulate import publish_files
    from lossbook.report._track_record import render

    tables = record.scores, record.forecasts, record.not_run
    files = render(*tables, record.model, record.months, synthetic)
    publish_files(out, files | {"summary.json": to_json(record.summary)})
