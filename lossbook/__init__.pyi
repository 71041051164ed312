from .pipelines._api import Published, Tape, open_results, read_tape, run

__all__ = ["Published", "Tape", "open_results", "read_tape", "run"]
__version__: str
