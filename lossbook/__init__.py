"""lossbook: an open credit-risk pipeline for car finance and other retail loans."""

import lazy_loader

__version__ = "0.2.0"

# Loaded on first use, so that importing a model brings in neither the pipeline nor Dagster.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
