"""The subgroup Vasicek model of a pool's loss, and the losses of its tranches."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
