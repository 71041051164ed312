"""The extended exogenous-maturity-vintage (EMV) model of Malwandla, Rajaratnam and Clark."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
