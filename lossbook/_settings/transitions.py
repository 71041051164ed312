"""Settings of the transition matrices."""

from lossbook._settings.base import Section


class TransitionSettings(Section):
    """Transition matrices."""
