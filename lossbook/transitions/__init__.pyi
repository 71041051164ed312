from ._matrix import instance_of_default, matrix_power

__all__ = ["instance_of_default", "matrix_power"]
