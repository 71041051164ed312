"""IFRS 9 provisions and capital."""

from lossbook.provisions._capital import irb_risk_weight

__all__ = ["irb_risk_weight"]
