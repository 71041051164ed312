"""Monthly transition matrices over arrears buckets, and what follows from them."""

from lossbook.transitions._matrix import instance_of_default, matrix_power

__all__ = ["instance_of_default", "matrix_power"]
