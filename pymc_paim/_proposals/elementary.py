"""Compute logarithms and exponentials without calls or branches, so that loops vectorise.

Numba's versions call the C library one number at a time, which would be most of a mixture's cost.
The two functions here are good to a few units in the last place.
"""

import math
from typing import Any

import numba
from numba.extending import intrinsic

LOG_TWO = math.log(2)
# This is the leading 32 bits of log 2, so that its product with an exponent is exact.
LOG_TWO_HEAD = 0.6931471803691238
# This is the remainder of log 2 after `LOG_TWO_HEAD`.
LOG_TWO_TAIL = 1.9082149292705877e-10
# The fraction field of a double has this many bits.
FRACTION = 52
# A double stores its exponent with this bias added.
BIAS = 1023
BITS_OF_ROOT_HALF = 0x3FE6A09E667F3BCD
# Taylor coefficients, from the highest power down.
ARTANH = tuple(2 / power for power in range(19, 0, -2))
EXPONENTIAL = tuple(1 / math.factorial(power) for power in range(12, -1, -1))

inlined = numba.njit(inline="always", error_model="numpy")


def _reinterpret(source: Any, result: Any) -> Any:
    """A compiled function that gives a number's bits another type."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(result))

    return intrinsic(lambda context, value: (result(source), generate))


_bits = _reinterpret(numba.float64, numba.int64)
_double = _reinterpret(numba.int64, numba.float64)


@inlined
def log(x: float) -> float:
    """The natural logarithm of ``x``, which must be at least 1, infinite or NaN."""
    # x = 2^exponent * rest, with rest within a factor sqrt(2) of 1, where the series is short.
    exponent = (_bits(x) - BITS_OF_ROOT_HALF) >> FRACTION
    rest = _double(_bits(x) - (exponent << FRACTION))
    ratio, series = (rest - 1) / (rest + 1), 0.0
    for index in range(len(ARTANH)):
        series = series * (ratio * ratio) + ARTANH[index]
    value = numba.int32(exponent) * LOG_TWO + ratio * series
    return value if x < math.inf else x


@inlined
def exp(x: float) -> float:
    """The exponential of ``x``, which must be between -700 and 700."""
    exponent = numba.int32(x / LOG_TWO + (BIAS + 0.5)) - BIAS
    rest, series = (x - exponent * LOG_TWO_HEAD) - exponent * LOG_TWO_TAIL, 0.0
    for index in range(len(EXPONENTIAL)):
        series = series * rest + EXPONENTIAL[index]
    return series * _double((exponent + BIAS) << FRACTION)
