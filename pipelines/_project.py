"""A tape, its config and its output folder."""

import datetime as dt
import json
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lossbook._files import to_json, write_atomically
from lossbook.config import Config, load_config, parse_config
from lossbook.core.months import parse_month
from lossbook.errors import ConfigError, InputError, StoreError
from lossbook.pipelines._options import default_out, find_config
from lossbook.store import Store

if TYPE_CHECKING:
    from lossbook.store.run import Run

_SOURCE = Path("store", "source.json")


@dataclass(frozen=True)
class Project:
    out: Path
    tape: Path | None = None
    config_file: Path | None = None
    defs: Path | None = None
    by: str | None = None
    restate: str | None = None

    @classmethod
    def remembered(
        cls,
        out: Path,
        tape: Path | None = None,
        config_file: Path | None = None,
        defs: Path | None = None,
    ) -> "Project":
        """With the tape and config last used in this folder, unless others are given."""
        out = out.absolute()
        if tape is not None:
            config_file = find_config(tape, config_file)
        elif source := _source(out):
            tape = out / source["tape"]
            config_file = config_file or (out / source["config"] if source["config"] else None)
        tape, config_file, defs = (path and path.absolute() for path in (tape, config_file, defs))
        return cls(out, tape, config_file, defs)

    @classmethod
    def from_environment(cls) -> "Project":
        named = (os.environ.get(f"LOSSBOOK_{x}") for x in ("OUT", "TAPE", "CONFIG", "DEFS"))
        out, *files = (Path(path) if path else None for path in named)
        return cls.remembered(default_out(out), *files)

    def signed(self, by: str | None, restate: str | None) -> "Project":
        """With the name of whoever runs it, and their reason for changing an approved month."""
        from lossbook.store.approval import declared

        return replace(
            self,
            by=None if by is None else declared(by, "--by"),
            restate=None if restate is None else declared(restate, "--restate"),
        )

    def remember(self, months: tuple[dt.date, dt.date]) -> None:
        """Paths inside the output folder are kept relative to it, so that it can be moved."""

        def kept(path: Path | None) -> str | None:
            if path is not None and path.is_relative_to(self.out):
                return str(path.relative_to(self.out))
            return None if path is None else str(path)

        source = {"tape": kept(self.tape), "config": kept(self.config_file)}
        source |= {"first_month": f"{months[0]:%Y-%m}", "last_month": f"{months[1]:%Y-%m}"}
        write_atomically(self.out / _SOURCE, to_json(source))

    def remembered_months(self) -> tuple[dt.date, dt.date] | None:
        if source := _source(self.out):
            return parse_month(source["first_month"]), parse_month(source["last_month"])
        return None

    def config(self) -> Config:
        return load_config(self.config_file)

    def store(self) -> Store:
        try:
            return Store(self.out, create=True)
        except OSError as error:
            raise StoreError(f"Cannot write in {self.out}: {error.strerror}.") from error

    def tape_months(self, config: Config) -> tuple[dt.date, dt.date]:
        from lossbook.assets.tape import tape_months

        return tape_months(self._needed_tape(), config, self.store().cache)

    def month_to_run(self, config: Config, month: dt.date | None) -> dt.date:
        first, last = self.tape_months(config)
        if month and not first <= month <= last:
            raise InputError(
                f"The tape runs from {first:%Y-%m} to {last:%Y-%m}, so it cannot be run as "
                f"of {month:%Y-%m}. Choose one of its months with --as-of."
            )
        return month or last

    def tape_signature(self, config: Config) -> str:
        from lossbook.assets.tape import tape_signature

        return tape_signature(self._needed_tape(), config)

    def run(
        self,
        month: dt.date,
        config: Config | None = None,
        progress: Callable[[str], None] = lambda text: None,
    ) -> "Run":
        from lossbook.assets import pipeline
        from lossbook.store.run import Run

        inputs = self.store(), month, config or self.config(), self.tape, progress
        return Run(pipeline(), *inputs, by=self.by, restate=self.restate)

    def _needed_tape(self) -> Path:
        if self.tape is None:
            raise ConfigError("No tape is set. Run `lossbook run TAPE`, or set LOSSBOOK_TAPE.")
        return self.tape


def config_for(tape: Path, given: str | Path | Mapping[str, Any] | Config | None) -> Config:
    """Settings from Python: as they are, as dicts, in a file, or else in the file by the tape."""
    if isinstance(given, Config):
        return given
    if isinstance(given, Mapping):
        return parse_config(given)
    return load_config(find_config(tape, Path(given) if given else None))


def _source(out: Path) -> dict[str, str] | None:
    try:
        return dict(json.loads((out / _SOURCE).read_bytes()))
    except (OSError, ValueError):
        return None
