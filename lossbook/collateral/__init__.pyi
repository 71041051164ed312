from ._model import CollateralModel

__all__ = ["CollateralModel"]
