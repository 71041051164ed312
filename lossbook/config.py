"""The settings of a run: one TOML file, in which an unknown key is an error."""

import difflib
import re
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, Field, ValidationError, field_validator

from lossbook.collateral._settings import CollateralSettings
from lossbook.core.settings import Section
from lossbook.curves._settings import Assumptions, CurveSettings, EventSettings
from lossbook.emv._settings import EmvSettings
from lossbook.errors import ConfigError, InputError
from lossbook.forecast._settings import ForecastSettings
from lossbook.lgd._settings import LgdSettings, WorkoutSettings
from lossbook.provisions._settings import CapitalSettings, LedgerSettings, ProvisionSettings
from lossbook.recoveries._settings import RecoverySettings
from lossbook.report._settings import ReportSettings
from lossbook.securitisation._settings import SecuritisationSettings
from lossbook.simulation._settings import SimulationSettings, StressCase
from lossbook.store._settings import OperationSettings
from lossbook.tape._settings import QualitySettings, TapeSettings
from lossbook.transitions._settings import TransitionSettings
from lossbook.validation._settings import BacktestSettings, ResultSettings

__all__ = ["Config", "load_config", "parse_config"]

BASE_CASE = "base"


def _defaults(section: type[Section]) -> Any:
    return Field(default_factory=section)


class Config(Section):
    """Every setting. `Config()` is the defaults."""

    tape: TapeSettings = _defaults(TapeSettings)
    quality: QualitySettings = _defaults(QualitySettings)
    events: EventSettings = _defaults(EventSettings)
    curves: CurveSettings = _defaults(CurveSettings)
    assumptions: Assumptions = _defaults(Assumptions)
    forecast: ForecastSettings = _defaults(ForecastSettings)
    collateral: CollateralSettings = _defaults(CollateralSettings)
    workout: WorkoutSettings = _defaults(WorkoutSettings)
    lgd: LgdSettings = _defaults(LgdSettings)
    recoveries: RecoverySettings = _defaults(RecoverySettings)
    transitions: TransitionSettings = _defaults(TransitionSettings)
    securitisation: SecuritisationSettings = _defaults(SecuritisationSettings)
    emv: EmvSettings = _defaults(EmvSettings)
    provisions: ProvisionSettings = _defaults(ProvisionSettings)
    ledger: LedgerSettings = _defaults(LedgerSettings)
    capital: CapitalSettings = _defaults(CapitalSettings)
    simulation: SimulationSettings = _defaults(SimulationSettings)
    stress: dict[str, StressCase] = {}
    backtest: BacktestSettings = _defaults(BacktestSettings)
    results: ResultSettings = _defaults(ResultSettings)
    report: ReportSettings = _defaults(ReportSettings)
    operations: OperationSettings = _defaults(OperationSettings)

    @field_validator("stress")
    @classmethod
    def _usable_names(cls, cases: dict[str, StressCase]) -> dict[str, StressCase]:
        # A name becomes a partition key and part of a file name, on any file system.
        seen = {BASE_CASE}
        for name in cases:
            if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]{0,59}", name):
                raise ValueError(f"name the case {name!r} with letters, digits, - and _ only")
            if name.lower() in seen:
                raise ValueError(f"the name {name!r} is taken: choose another")
            seen.add(name.lower())
        return cases

    @property
    def cases(self) -> tuple[str, ...]:
        """The base case, then the stress cases."""
        return (BASE_CASE, *self.stress)


def on_scheduler(config: Config, address: str | None) -> Config:
    """The same settings, simulating on this Dask scheduler, or with None on this machine."""
    simulation = config.simulation.model_copy(update={"scheduler": address})
    return config.model_copy(update={"simulation": simulation})


def load_config(path: str | Path | None) -> Config:
    """Read a config file. Paths in it are relative to its folder. `None` gives the defaults."""
    if path is None:
        return Config()
    from lossbook.tape._text import read_text

    path = Path(path)
    try:
        settings = tomllib.loads(read_text(path))
    except InputError as error:
        raise ConfigError(f"The config {error}") from error
    except tomllib.TOMLDecodeError as error:
        raise ConfigError(f"{path} is not valid TOML: {error}.") from error
    return parse_config(settings, folder=path.parent, name=str(path))


def parse_config(
    settings: Mapping[str, Any], *, folder: Path = Path(), name: str = "the config"
) -> Config:
    """Validate settings given as nested dictionaries. The error lists every problem."""
    try:
        return Config.model_validate(settings, context={"folder": folder})
    except ValidationError as error:
        problems = "\n".join(f"  {_describe(problem)}" for problem in error.errors())
        raise ConfigError(f"Cannot use {name}:\n{problems}") from None


def _describe(problem: Mapping[str, Any]) -> str:
    key = ".".join(str(part) for part in problem["loc"])
    if problem["type"] == "extra_forbidden":
        *parents, unknown = problem["loc"]
        known = _keys_at(parents)
        close = difflib.get_close_matches(str(unknown).lower(), known, n=1)
        advice = f"Did you mean {close[0]}?" if close else f"Known keys: {', '.join(known)}."
        return f"{key}: unknown key. {advice}"
    message = problem["msg"].removeprefix("Value error, ")
    if isinstance(problem["input"], dict | list):
        return f"{key}: {message}"
    return f"{key} = {problem['input']!r}: {message}"


def _keys_at(location: list[Any]) -> list[str]:
    model: type[BaseModel] = Config
    for part in location:
        if part in model.model_fields:
            model = next(sections_in(model.model_fields[part].annotation), model)
    return list(model.model_fields)


def sections_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from sections_in(argument)
