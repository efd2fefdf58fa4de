"""Array types, and how to tell which library an array belongs to.

Vectors are float64 arrays of shape ``(length, k)``, one column a right-hand side, whatever
type the matrix is stored in. Scalars are arrays of shape ``(k,)`` and stay on the device.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

#: An array that is known to be NumPy's.
Host: TypeAlias = NDArray[Any]
#: The unit roundoff of float64 and of float32: the most relative error of one operation.
ROUNDOFF, FLOAT32_ROUNDOFF = 2.0**-53, 2.0**-24


class Array(Protocol):
    """An array of any library that follows the array API, on any device."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def ndim(self) -> int: ...
    @property
    def dtype(self) -> Any: ...
    @property
    def T(self) -> Array: ...
    def __getitem__(self, key: Any, /) -> Array: ...
    def __bool__(self) -> bool: ...
    def __float__(self) -> float: ...
    def __neg__(self) -> Array: ...
    def __add__(self, other: Any, /) -> Array: ...
    def __radd__(self, other: Any, /) -> Array: ...
    def __sub__(self, other: Any, /) -> Array: ...
    def __rsub__(self, other: Any, /) -> Array: ...
    def __mul__(self, other: Any, /) -> Array: ...
    def __rmul__(self, other: Any, /) -> Array: ...
    def __truediv__(self, other: Any, /) -> Array: ...
    def __rtruediv__(self, other: Any, /) -> Array: ...
    def __pow__(self, other: Any, /) -> Array: ...
    def __matmul__(self, other: Any, /) -> Array: ...
    def __eq__(self, other: Any, /) -> Any: ...
    def __ne__(self, other: Any, /) -> Any: ...
    def __lt__(self, other: Any, /) -> Any: ...
    def __le__(self, other: Any, /) -> Any: ...
    def __gt__(self, other: Any, /) -> Any: ...
    def __ge__(self, other: Any, /) -> Any: ...
    def __and__(self, other: Any, /) -> Any: ...
    def __or__(self, other: Any, /) -> Any: ...


def library(array: object) -> str:
    """Return the top-level package that an array's class, or one of its bases, comes from."""
    cls: type = type(array)
    return _library_of(cls)


@lru_cache(maxsize=256)
def _library_of(cls: type) -> str:
    names = [kind.__module__.partition(".")[0] for kind in cls.__mro__]
    names = ["cupy" if name == "cupyx" else name for name in names]
    known = (name for name in names if name in ("numpy", "scipy", "cupy", "dask", "torch"))
    return next(known, names[0])


def is_sparse(array: object) -> bool:
    """Tell whether this is a SciPy or CuPy sparse matrix, without importing either."""
    return hasattr(array, "tocsr") and library(array) in ("scipy", "cupy")


def to_host(x: Any) -> Host:
    """Return an array of any library and device as a NumPy array."""
    if isinstance(x, np.ndarray):
        return x
    if library(x) == "cupy":
        return np.asarray(x.get())
    if library(x) == "torch":
        x = x.detach().cpu().resolve_conj().resolve_neg()
        return np.asarray(x.float() if "bfloat" in str(x.dtype) else x)
    if "bfloat" in str(getattr(x, "dtype", "")):
        x = x.astype(np.float32)
    if hasattr(x, "__dlpack__") and not library(x).startswith("jax"):
        return np.from_dlpack(x, device="cpu")
    return np.asarray(x)


def float_type(dtype: np.dtype[Any]) -> type:
    """Return the type of answers for data of this type: float32 for it and narrower floats."""
    return np.float32 if dtype.kind == "f" and dtype.itemsize <= 4 else np.float64


def scaled(scale: Array | None, v: Array) -> Array:
    """Return v with each row multiplied by its scale; None means ones."""
    return v if scale is None else scale[:, None] * v


def spans(length: int, step: int) -> list[slice]:
    """Cut ``range(length)`` into slices of at most `step`."""
    return [slice(start, min(start + step, length)) for start in range(0, length, step)]
