"""Default, voluntary-termination and settlement curves from counts of loans at risk and events."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
