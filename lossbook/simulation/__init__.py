"""Loan-level Monte Carlo simulation of defaults and voluntary terminations."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
