from ._model import ForecastModel

__all__ = ["ForecastModel"]
