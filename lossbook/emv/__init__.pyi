from ._emv import EmvModel
from ._model import EmvFit, asset_correlation, fit_emv, rank_models

__all__ = ["EmvFit", "EmvModel", "asset_correlation", "fit_emv", "rank_models"]
