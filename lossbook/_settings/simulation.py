"""Settings of the loan-level simulation."""

from lossbook._settings.base import Section


class SimulationSettings(Section):
    """The loan-level simulation."""


class StressCase(Section):
    """A named stress case."""
