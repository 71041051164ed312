"""What every section of the config shares."""

import datetime as dt
from pathlib import Path
from typing import Annotated

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    PlainSerializer,
    ValidationInfo,
)

from lossbook.core.months import parse_month


class Section(BaseModel):
    """A table of the config file. An unknown key is an error."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True
    )


def _beside_config(path: Path, info: ValidationInfo) -> Path:
    folder = (info.context or {}).get("folder", Path())
    return (folder / path.expanduser()).absolute()


Month = Annotated[
    dt.date, BeforeValidator(parse_month), PlainSerializer(lambda month: f"{month:%Y-%m}")
]
# Relative to the config file. A stage opens it with `step.file`, which keeps a copy for audit.
InputFile = Annotated[Path, AfterValidator(_beside_config)]
