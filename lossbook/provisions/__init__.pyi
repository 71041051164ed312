from ._capital import irb_risk_weight

__all__ = ["irb_risk_weight"]
