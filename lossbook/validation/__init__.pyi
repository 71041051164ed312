from ._binary import binomial_test, discrimination, hosmer_lemeshow, jeffreys_test
from ._continuous import accuracy, t_test
from ._model import Backtest
from ._stability import stability

__all__ = [
    "Backtest",
    "accuracy",
    "binomial_test",
    "discrimination",
    "hosmer_lemeshow",
    "jeffreys_test",
    "stability",
    "t_test",
]
