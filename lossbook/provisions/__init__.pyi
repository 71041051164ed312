from ._capital import irb_risk_weight
from ._capital_model import CapitalModel
from ._provisions import ProvisionModel

__all__ = ["CapitalModel", "ProvisionModel", "irb_risk_weight"]
