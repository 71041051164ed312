"""Settings of the backtests."""

from lossbook._settings.base import Section


class BacktestSettings(Section):
    """Backtests and their traffic lights."""
