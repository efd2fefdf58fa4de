"""What the kernels are written in: one decorator, and lines of dense or sparse storage.

A *store* is a set of lines, which are rows or columns as the caller sees fit. It is either
a 2-D array, one line a row, or a compressed ``(data, indices, indptr)`` with unsigned
indices. A kernel is compiled for the stores that it meets.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.caching import FunctionCache
from numba.extending import intrinsic, overload

_Function = TypeVar("_Function", bound=Callable[..., Any])

#: Sums may be re-ordered, but NaN and infinity must survive: input checks rely on them.
FAST_MATH = ("reassoc", "contract", "nsz")
# Kernels never allocate, so reference counting, which is atomic, is switched off.
_OPTIONS = {"nogil": True, "fastmath": set(FAST_MATH), "error_model": "numpy", "_nrt": False}
# Wrappers that nothing calls would only lengthen the first solve's wait.
_OPTIONS["no_cfunc_wrapper"] = True
_INLINE = {"forceinline": True, "no_cpython_wrapper": True, **_OPTIONS}


class _ForgivingCache(FunctionCache):  # type: ignore[misc]
    """Numba's cache on disk, but a damaged file or a full disk only costs a compilation."""

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:  # Unpickling a damaged file can raise anything.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):  # Saving reads the index first.
            super().save_overload(*arguments)


def kernel(function: _Function, **changes: Any) -> _Function:
    """Compile on first use, and cache on disk wherever a cache can be written."""
    compiled = numba.njit(**_OPTIONS | changes)(function)
    with suppress(RuntimeError, OSError):
        compiled._cache = _ForgivingCache(function)
    return cast(_Function, compiled)


def exact_kernel(function: _Function) -> _Function:
    """Compile a kernel whose arithmetic must be done just as it is written."""
    return kernel(function, fastmath=False)


def inline(function: _Function) -> _Function:
    """Compile a helper into the kernels that call it."""
    return cast(_Function, numba.njit(**_INLINE)(function))


def primitive(typer: Callable[..., Any]) -> Callable[..., Any]:
    """Define a function by the LLVM instructions that it emits."""
    return cast(Callable[..., Any], intrinsic(typer))


def _by_store(dense: Callable[..., Any], sparse: Callable[..., Any]) -> Callable[..., Any]:
    """Return a function of ``(store, line, position)`` that each kind of store defines."""

    def name(store: Any, j: Any, p: Any) -> Any:
        raise TypeError("this function exists only inside kernels")

    def choose(store, j, p):  # type: ignore[no-untyped-def]  # Numba compares signatures.
        return dense if isinstance(store, types.Array) else sparse

    overload(name, jit_options=_INLINE)(choose)
    return name


@primitive
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start loading the cache line of a flat index, which may be out of range."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        address = builder.gep(data, [context.cast(builder, args[1], index, types.intp)])
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        call = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(call, [builder.bitcast(address, cgutils.voidptr_t), word(0), word(3), word(1)])
        return context.get_dummy_value()

    return types.void(array, index), emit


#: Where line j starts (p = 0) or ends (p = 1).
_edge = _by_store(
    lambda store, j, p: np.uint64(p * store.shape[1]),
    lambda store, j, p: np.uint64(store[2][j + p]),
)
#: The index and the value at position p of line j.
entry = _by_store(
    lambda store, j, p: (p, np.float64(store[j, p])),
    lambda store, j, p: (np.uint64(store[1][p]), np.float64(store[0][p])),
)
#: Start loading the cache lines at position p of a sparse line.
warm = _by_store(
    lambda store, j, p: None, lambda store, j, p: (prefetch(store[0], p), prefetch(store[1], p))[0]
)
is_dense = _by_store(lambda store, j, p: True, lambda store, j, p: False)


@inline
def span(store: Any, j: int) -> tuple[Any, Any]:
    """Return the range of positions of line j."""
    return _edge(store, j, 0), _edge(store, j, 1)
