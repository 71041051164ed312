"""What every section of the config shares."""

import datetime as dt
import re
from pathlib import Path
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    PlainSerializer,
    ValidationInfo,
)


class Section(BaseModel):
    """A table of the config file. An unknown key is an error."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True
    )


def parse_month(value: Any) -> dt.date:
    """The first day of the month that `YYYY-MM` or a date names."""
    if isinstance(value, dt.date):
        return dt.date(value.year, value.month, 1)
    found = re.fullmatch(r"(\d{4})-(0?[1-9]|1[0-2])(-\d\d)?", str(value).strip())
    if not found:
        raise ValueError(f"{value!r} is not a month: write it as YYYY-MM")
    return dt.date(int(found[1]), int(found[2]), 1)


def _beside_config(path: Path, info: ValidationInfo) -> Path:
    folder = (info.context or {}).get("folder", Path())
    return (folder / path.expanduser()).absolute()


Month = Annotated[
    dt.date, BeforeValidator(parse_month), PlainSerializer(lambda month: f"{month:%Y-%m}")
]
# Relative to the config file. A stage opens it with `step.file`, which keeps a copy for audit.
InputFile = Annotated[Path, AfterValidator(_beside_config)]
