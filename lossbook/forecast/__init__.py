"""The one forecast: each performing loan's monthly chances of default, VT and settlement."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
