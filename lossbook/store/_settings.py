"""Settings of the monthly operation. None of them changes a figure."""

from typing import Self
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import Field, field_validator, model_validator

from lossbook.core.settings import InputFile, Section


class OperationSettings(Section):
    """The schedule, retries and the failure hook. None of these changes a figure."""

    automatic: bool = False
    """Start with the monthly schedule and the late-tape sensor on. The UI can also switch them."""
    run_day: int = Field(5, ge=1, le=28)
    """The day of the month on which the month before is run."""
    run_hour: int = Field(6, ge=0, le=23)
    """The hour of that run."""
    deadline_day: int = Field(10, ge=1, le=28)
    """The day by the end of which the month before must be published."""
    timezone: str = "UTC"
    """The time zone of the schedule, such as `Europe/London`."""
    sensor_seconds: int = Field(30, ge=1)
    """Seconds between two looks at the tape, the settings and finished runs."""
    retries: int = Field(2, ge=0, le=10)
    """Retries of a stage that the daemon runs. Bad input and failed checks are not retried."""
    retry_seconds: float = Field(30.0, ge=0)
    """The wait before the first retry. Later waits grow."""
    failure_command: list[str] = []
    """A program and its arguments, run on a failure with the facts as JSON on standard input."""
    failure_webhook: str | None = Field(None, pattern=r"^https?://")
    """An address to which the same JSON is posted."""
    dagster_home: InputFile | None = None
    """A folder with your own dagster.yaml, for Postgres say. Unset, `dagster` in the output."""
    memory_gb: float = Field(1.5, ge=0.25)
    """The memory DuckDB may use before it spills to disk."""
    second_process: bool = True
    """A run computes its stages in two worker processes. Off saves memory."""

    @field_validator("timezone")
    @classmethod
    def _known(cls, name: str) -> str:
        try:
            ZoneInfo(name)
        except (ZoneInfoNotFoundError, ValueError):
            raise ValueError(f"{name!r} is not a time zone, such as Europe/London") from None
        return name

    @model_validator(mode="after")
    def _deadline_follows_run(self) -> Self:
        if self.deadline_day < self.run_day:
            raise ValueError("deadline_day is before run_day")
        return self
