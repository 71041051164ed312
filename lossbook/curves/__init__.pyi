from ._estimate import cumulative_incidence, estimate_curves

__all__ = ["cumulative_incidence", "estimate_curves"]
