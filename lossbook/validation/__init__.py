"""Statistics for validating credit models. One that the data cannot support is NaN."""

from lossbook.validation._binary import (
    binomial_test,
    discrimination,
    hosmer_lemeshow,
    jeffreys_test,
)
from lossbook.validation._continuous import accuracy, t_test
from lossbook.validation._stability import stability

__all__ = [
    "accuracy",
    "binomial_test",
    "discrimination",
    "hosmer_lemeshow",
    "jeffreys_test",
    "stability",
    "t_test",
]
