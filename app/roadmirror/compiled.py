"""How the kernels are compiled: cached on disk, and with the GIL released."""

from collections.abc import Callable
from typing import TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., object])

# The liberties that let loops use vector instructions. NaN and infinity keep their meaning.
_FAST_MATH = {"contract", "reassoc", "nsz"}


def _compile(function: Function, **options: object) -> Function:
    jit = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath=_FAST_MATH, **options)
    return cast(Function, jit(function))


def kernel(function: Function) -> Function:
    """Compile a function over arrays and numbers."""
    return _compile(function)


def inline(function: Function) -> Function:
    """Compile a small function into each kernel that calls it."""
    return _compile(function, forceinline=True)


def subroutine(function: Function) -> Function:
    """Like ``inline``, but only kernels can call it, which makes it much quicker to compile."""
    return _compile(function, forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)


def parallel_kernel(function: Function) -> Function:
    """Compile a function whose ``numba.prange`` loops use all cores."""
    return _compile(function, parallel=True)
