from .pipelines._api import Published, Tape, open_results, read_tape, run
from .pipelines._backtest import TrackRecord, backtest

__all__ = ["Published", "Tape", "TrackRecord", "backtest", "open_results", "read_tape", "run"]
__version__: str
