"""Collections on defaulted debts: what they will bring in, when, and under which policy."""

from lossbook.recoveries._chain import Policy
from lossbook.recoveries._closed_form import ClosedForm
from lossbook.recoveries._curves import SpellCurve
from lossbook.recoveries._history import DebtHistory
from lossbook.recoveries._model import CollectionsModel, Forecast

__all__ = ["ClosedForm", "CollectionsModel", "DebtHistory", "Forecast", "Policy", "SpellCurve"]
