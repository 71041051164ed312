from ._model import EmvFit, asset_correlation, fit_emv, rank_models

__all__ = ["EmvFit", "asset_correlation", "fit_emv", "rank_models"]
