"""Settings of the LGD models."""

from lossbook._settings.base import Section


class WorkoutSettings(Section):
    """How realised loss is measured."""


class LgdSettings(Section):
    """The LGD models."""
