from ._chaid import Chaid
from ._cure_loss import CureSegments, CureTrees
from ._lgd import LossGivenDefault
from ._model import LgdModel, MeanLgd, load_model
from ._two_stage import TwoStage
from ._woe import weight_of_evidence
from .league import league_table

__all__ = [
    "Chaid",
    "CureSegments",
    "CureTrees",
    "LgdModel",
    "LossGivenDefault",
    "MeanLgd",
    "TwoStage",
    "league_table",
    "load_model",
    "weight_of_evidence",
]
