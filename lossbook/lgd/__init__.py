"""Loss given default: models that fit and score any frame with a row for each default."""

from lossbook.lgd._chaid import Chaid
from lossbook.lgd._cure_loss import CureSegments, CureTrees
from lossbook.lgd._league import league_table
from lossbook.lgd._model import LgdModel, MeanLgd, load_model
from lossbook.lgd._two_stage import TwoStage
from lossbook.lgd._woe import weight_of_evidence

__all__ = [
    "Chaid",
    "CureSegments",
    "CureTrees",
    "LgdModel",
    "MeanLgd",
    "TwoStage",
    "league_table",
    "load_model",
    "weight_of_evidence",
]
