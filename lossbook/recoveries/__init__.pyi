from ._chain import Policy
from ._closed_form import ClosedForm
from ._curves import SpellCurve
from ._history import DebtHistory
from ._model import CollectionsModel, Forecast

__all__ = ["ClosedForm", "CollectionsModel", "DebtHistory", "Forecast", "Policy", "SpellCurve"]
