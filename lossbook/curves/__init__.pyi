from ._estimate import cumulative_incidence, estimate_curves
from ._model import CurveModel

__all__ = ["CurveModel", "cumulative_incidence", "estimate_curves"]
