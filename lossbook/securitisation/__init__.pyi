from ._copula import simulate_subgroups
from ._model import SubgroupModel
from ._tranches import tranche_loss
from ._vasicek import vasicek_quantile

__all__ = ["SubgroupModel", "simulate_subgroups", "tranche_loss", "vasicek_quantile"]
