"""The subgroup Vasicek model of a pool's loss, and the losses of its tranches."""

from lossbook.securitisation._copula import simulate_subgroups
from lossbook.securitisation._tranches import tranche_loss
from lossbook.securitisation._vasicek import quantile as vasicek_quantile

__all__ = ["simulate_subgroups", "tranche_loss", "vasicek_quantile"]
