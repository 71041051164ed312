"""Loss given default: models that fit and score any frame with a row for each default."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
