"""Default, voluntary-termination and settlement curves from counts of loans at risk and events."""

from lossbook.curves._estimate import cumulative_incidence, estimate_curves

__all__ = ["cumulative_incidence", "estimate_curves"]
