"""Loan-level Monte Carlo simulation of defaults and voluntary terminations."""

from lossbook.simulation._dependence import Dependence
from lossbook.simulation._engine import simulate
from lossbook.simulation._expectation import Expectation, expect
from lossbook.simulation._pool import Exposure, Pool, build_pool
from lossbook.simulation._result import Simulation
from lossbook.simulation._statistics import Estimate
from lossbook.simulation._subsample import Subsamples, simulate_subsamples

__all__ = [
    "Dependence",
    "Estimate",
    "Expectation",
    "Exposure",
    "Pool",
    "Simulation",
    "Subsamples",
    "build_pool",
    "expect",
    "simulate",
    "simulate_subsamples",
]
