from ._dependence import Dependence
from ._engine import simulate
from ._expectation import Expectation, expect
from ._model import SimulationModel
from ._pool import Exposure, Pool, build_pool
from ._result import Simulation
from ._statistics import Estimate
from ._subsample import Subsamples, simulate_subsamples

__all__ = [
    "Dependence",
    "Estimate",
    "Expectation",
    "Exposure",
    "Pool",
    "Simulation",
    "SimulationModel",
    "Subsamples",
    "build_pool",
    "expect",
    "simulate",
    "simulate_subsamples",
]
