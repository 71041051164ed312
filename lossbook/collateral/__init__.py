"""What each loan's car or house is worth, and what it brings in if it comes back."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
