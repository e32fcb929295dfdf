"""How the kernels are compiled: cached on disk, and with the GIL released."""

import importlib
import os
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.core import caching, cgutils
from numba.core.runtime import rtsys
from numba.extending import intrinsic

Function = TypeVar("Function", bound=Callable[..., object])

# OpenMP reads this once, as Numba starts its threads. By default they busy-wait for milliseconds
# after a parallel loop, which takes the cores from the threads that have work.
os.environ.setdefault("GOMP_SPINCOUNT", "3000")

# The liberties that let loops use vector instructions. NaN and infinity keep their meaning.
_FAST_MATH = {"contract", "reassoc", "nsz"}


class _OptionalCache(caching.FunctionCache):  # type: ignore[misc]
    """Numba's own cache makes a kernel fail if the disk is full, or if a class was renamed."""

    def load_overload(self, signature: object, target: object) -> object:
        # Numba would first import all of its compiler, which makes each start a tenth longer.
        # Code that is compiled already needs only the symbols that these two lines supply.
        rtsys.initialize(target)
        importlib.import_module("numba.cpython.hashing")
        try:
            with self._guard_against_spurious_io_errors():
                return self._load_overload(signature, target)
        except (ImportError, AttributeError):  # The index names a class of an earlier release.
            Path(self._cache_file._index_path).unlink(missing_ok=True)
        return None

    def save_overload(self, signature: object, compiled: object) -> None:
        try:
            super().save_overload(signature, compiled)
        except OSError as error:
            # The index is written first, and may now name the code of an earlier release.
            with suppress(OSError):
                Path(self._cache_file._index_path).unlink()
            _warn_uncached(error.strerror)


def _warn_uncached(cause: str | None) -> None:
    warnings.warn(
        f"Compiled code cannot be saved ({cause}), so each start will compile it again. "
        "Free some space, or set NUMBA_CACHE_DIR to a folder that this user can write to.",
        stacklevel=1,
    )


def _compile(function: Function, **options: object) -> Function:
    jit = numba.njit(nogil=True, error_model="numpy", fastmath=_FAST_MATH, **options)
    dispatcher = jit(function)
    try:
        dispatcher._cache = _OptionalCache(function)  # as cache=True does with its own
    except RuntimeError:
        _warn_uncached("no folder is writable")
    return cast(Function, dispatcher)


def kernel(function: Function) -> Function:
    """Compile a function over arrays and numbers."""
    return _compile(function)


def inline(function: Function) -> Function:
    """Compile a small function into each kernel that calls it."""
    return _compile(function, forceinline=True)


def subroutine(function: Function) -> Function:
    """Like ``inline``, but only kernels can call it, which saves up to a fifth of the compiling."""
    return _compile(function, forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)


def borrowing(function: Function) -> Function:
    """A ``subroutine`` that only uses its caller's arrays: it makes none and returns none.

    It counts no references to them, which would double the time of a cycle.
    """
    return _compile(
        function, forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False
    )


def parallel_kernel(function: Function) -> Function:
    """Compile a function whose ``numba.prange`` loops use all cores."""
    return _compile(function, parallel=True)


def _prefetch(typing_context: Any, array: Any, index: Any) -> tuple[Any, Any]:
    """In a kernel, start loading ``array[index]`` into the cache. Any index is harmless.

    Without this, news within a slot takes a quarter longer.
    """

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        data = context.make_array(array)(context, builder, arguments[0]).data
        item = builder.gep(data, [context.cast(builder, arguments[1], index, numba.intp)])
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for_reading, keep_close, as_data = word(0), word(3), word(1)
        address = builder.bitcast(item, cgutils.voidptr_t)
        builder.call(function, [address, for_reading, keep_close, as_data])

    return numba.void(array, index), emit


prefetch: Callable[[Any, Any], None] = intrinsic(_prefetch)
