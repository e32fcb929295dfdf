"""What lets a compiled loop run on vector instructions: a log, an exp, and aligned memory.

The C library's log and exp are calls, which keep a loop from using those instructions, and make
a cycle take 1.4 times as long. These two are plain float32 arithmetic, good to about 3e-7.
"""

import numpy as np

from roadmirror.arrays import Floats
from roadmirror.compiled import inline, subroutine

_f32 = np.float32
_LN2 = _f32(np.log(2))
_SQRT_HALF_BITS = 0x3F3504F3
_LINE_BYTES = 64  # of the processor's cache, and of its widest vector


@subroutine
def aligned_rows(rows: int, columns: int) -> Floats:
    """An empty float32 table that starts on a cache line. Numba's own may start halfway along one.

    If ``columns`` is a multiple of 16, no vector straddles two lines, which saves a quarter of
    the time in which a perceptron multiplies.
    """
    spare = np.empty(rows * columns + _LINE_BYTES // 4, np.float32)
    first = -np.int64(spare.ctypes.data) % _LINE_BYTES // 4
    return spare[first : first + rows * columns].reshape(rows, columns)


@inline
def log(x: np.float32) -> np.float32:
    """For a normal, positive x = m·2^e, with m near 1 and ln m = 2 artanh((m - 1) / (m + 1))."""
    bits = _f32(x).view(np.int32)
    exponent = np.int32(bits - _SQRT_HALF_BITS) >> 23
    mantissa = np.int32(bits - (exponent << 23)).view(np.float32)
    s = (mantissa - _f32(1)) / (mantissa + _f32(1))
    s2 = s * s
    series = _f32(2) + s2 * (_f32(2 / 3) + s2 * (_f32(2 / 5) + s2 * _f32(2 / 7)))
    return _f32(s * series + _f32(np.int32(exponent)) * _LN2)


@inline
def exp(x: np.float32) -> np.float32:
    """For |x| < 87, as 2^k · e^r with |r| ≤ ln 2 / 2."""
    biased = np.int32(x * _f32(1 / _LN2) + _f32(127.5))  # k + 127, as float32 stores it
    r = x - _f32(np.int32(biased - 127)) * _LN2
    tail = _f32(1 / 6) + r * (_f32(1 / 24) + r * (_f32(1 / 120) + r * _f32(1 / 720)))
    series = _f32(1) + r * (_f32(1) + r * (_f32(1 / 2) + r * tail))
    return _f32(series * np.int32(biased << 23).view(np.float32))
