"""The extended exogenous-maturity-vintage (EMV) model of Malwandla, Rajaratnam and Clark."""

from lossbook.emv._model import EmvFit, asset_correlation, fit_emv, rank_models

__all__ = ["EmvFit", "asset_correlation", "fit_emv", "rank_models"]
