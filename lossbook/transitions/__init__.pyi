from ._matrix import instance_of_default, matrix_power
from ._model import TransitionModel

__all__ = ["TransitionModel", "instance_of_default", "matrix_power"]
