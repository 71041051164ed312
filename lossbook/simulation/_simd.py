"""Branch-free arithmetic that LLVM turns into vector instructions on any processor.

It uses no fast-math and no library logarithm, so every processor rounds it alike.
Numba's cache watches only a kernel's own file: after editing this one, delete `__pycache__`.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from lossbook.core.compiled import compiled

LANES = 64
f32, u64 = np.float32, np.uint64
GOLDEN = u64(0x9E3779B97F4A7C15)
# Kernels allocate nothing, so they can do without reference counts, which cost more than they do.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls."""
    return compiled(nogil=True, **_OPTIONS)(function)


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)


@intrinsic
def _bits(_: Any, value: Any) -> Any:
    return types.int32(types.float32), lambda _c, b, _s, a: b.bitcast(a[0], ir.IntType(32))


@intrinsic
def _from_bits(_: Any, value: Any) -> Any:
    return types.float32(types.int32), lambda _c, b, _s, a: b.bitcast(a[0], ir.FloatType())


@intrinsic
def count_below(_: Any, array: Any, start: Any, value: Any) -> Any:
    """How many of the LANES float32s from the flat position `start` are below `value`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = ir.VectorType(ir.FloatType(), LANES)
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        row = builder.bitcast(builder.gep(data, [args[1]]), vector.as_pointer())
        one = builder.insert_element(vector(ir.Undefined), args[2], cgutils.int32_t(0))
        every = builder.shuffle_vector(one, one, ir.VectorType(cgutils.int32_t, LANES)(None))
        below = builder.fcmp_ordered("<", builder.load(row, align=4), every)
        mask = builder.bitcast(below, ir.IntType(LANES))
        return builder.ctpop(mask)

    return types.uint64(array, types.uint64, types.float32), build


@intrinsic
def prefetch(_: Any, array: Any, position: Any) -> Any:
    """Start to bring the element at this flat position into the cache, to be written."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        address = builder.bitcast(builder.gep(data, [args[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, *map(cgutils.int32_t, (1, 3, 1))])

    return types.void(array, types.uint64), build


@helper
def mix(state: np.uint64) -> np.uint64:
    """SplitMix64's output: states a GOLDEN step apart give a stream of random bits."""
    state = (state ^ (state >> u64(30))) * u64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> u64(27))) * u64(0x94D049BB133111EB)
    return state ^ (state >> u64(31))


@helper
def uniform(bits: np.uint32) -> np.float32:
    """32 random bits as a number strictly between 0 and 1."""
    value = (f32(np.int32(bits >> np.uint32(1))) + f32(0.5)) * f32(2.0**-31)
    return value if value < f32(1 - 2.0**-24) else f32(1 - 2.0**-24)


@helper
def log(value: np.float32) -> np.float32:
    """The logarithm of a positive normal float32, to its precision."""
    bits = _bits(value)
    exponent = np.int32(np.int32(bits - np.int32(0x3F3504F3)) >> np.int32(23))
    mantissa = _from_bits(np.int32(bits - (exponent << np.int32(23))))  # within √2 of 1
    s = (mantissa - f32(1)) / (mantissa + f32(1))
    z = s * s
    series = f32(2) + z * (f32(2 / 3) + z * (f32(2 / 5) + z * (f32(2 / 7) + z * f32(2 / 9))))
    return f32(exponent) * f32(0.6931471805599453) + s * series


@helper
def inverse_normal(p: np.float32) -> np.float32:
    """Φ⁻¹ to seven figures: Wichura's (1988) PPND7, with all three ranges computed."""
    q = p - f32(0.5)
    r = f32(0.180625) - q * q
    top = ((f32(59.109374720) * r + f32(159.29113202)) * r + f32(50.434271938)) * r
    top = q * (top + f32(3.3871327179))
    bottom = ((f32(67.187563600) * r + f32(78.757757664)) * r + f32(17.895169469)) * r
    t = np.sqrt(-log(p if q < f32(0) else f32(1) - p))
    far = t > f32(5)
    t -= f32(5) if far else f32(1.6)
    tail = f32(0.017337203997) if far else f32(0.17023821103)
    tail = tail * t + (f32(0.42868294337) if far else f32(1.3067284816))
    tail = tail * t + (f32(3.0812263860) if far else f32(2.7568153900))
    tail = tail * t + (f32(6.6579051150) if far else f32(1.4234372777))
    under = f32(0.012258202635) if far else f32(0.12021132975)
    under = (under * t + (f32(0.24197894225) if far else f32(0.73700164250))) * t
    tail = -tail if q < f32(0) else tail
    central = r >= f32(0)
    return (top if central else tail) / ((bottom if central else under) + f32(1))


@helper
def exp(value: np.float32) -> np.float32:
    """The exponential of a float32, to its precision. It is 0 below −87, and flat above 87."""
    held = value if value > f32(-87) else f32(-87)
    held = held if held < f32(87) else f32(87)
    twos = np.rint(held * f32(1.4426950408889634))
    r = held - twos * f32(0.693359375) + twos * f32(2.12194440e-4)
    series = f32(1 / 24) + r * (f32(1 / 120) + r * (f32(1 / 720) + r * f32(1 / 5040)))
    series = f32(1) + r * (f32(1) + r * (f32(1 / 2) + r * (f32(1 / 6) + r * series)))
    power = _from_bits(np.int32(np.int32(np.int32(twos) + np.int32(127)) << np.int32(23)))
    return series * power if value > f32(-87) else f32(0)


@helper
def normal_tail(x: np.float32) -> tuple[np.float32, np.float32]:
    """Φ(−|x|) and the density, to six figures, by a least-squares fit of their ratio."""
    density = exp(f32(-0.5) * x * x) * f32(0.3989422804014327)
    t = f32(1) / (f32(1) + f32(0.3) * abs(x))
    ratio = f32(0.527917546) + t * (f32(-0.400117048) + t * f32(0.0908527397))
    ratio = f32(0.248756736) + t * (f32(0.327690429) + t * (f32(-0.144597421) + t * ratio))
    return density * t * (f32(0.299847511) + t * (f32(0.302963438) + t * ratio)), density


@helper
def fill(key: np.uint64, count: int, words: np.ndarray) -> None:
    """`count` random halves of words. It must be even."""
    for i in range(count // 2):
        words[i] = mix(key + u64(i) * GOLDEN)
