"""How a matrix is stored and multiplied. Private to rcgls-gpu: any name here may change."""

from __future__ import annotations

from typing import Any

import numpy as np

from .array_api.space import Space
from .protocol import Matrix


def library(array: Any) -> str:
    """Return the top-level package that an array's class, or one of its bases, comes from."""
    names = [kind.__module__.partition(".")[0] for kind in type(array).__mro__]
    names = ["cupy" if name == "cupyx" else name for name in names]
    known = (name for name in names if name in ("numpy", "scipy", "cupy", "dask", "torch"))
    return next(known, names[0])


def is_sparse(array: Any) -> bool:
    """Tell whether this is a SciPy or CuPy sparse matrix, without importing either."""
    return library(array) in ("scipy", "cupy") and hasattr(array, "tocsr")


def space_of(array: Any) -> Space:
    """Return a dense array's space, working in float64 wherever its device has that type."""
    if library(array) == "cupy":
        from .cuda.space import CudaSpace

        return CudaSpace(array.device)
    import array_api_compat

    xp, device = array_api_compat.array_namespace(array), array_api_compat.device(array)
    floats = xp.__array_namespace_info__().dtypes(device=device, kind="real floating")
    return Space(xp, device, floats.get("float64", xp.float32))


def as_matrix(A: Any) -> Matrix:
    """Return the backend's wrapper of a real 2-D array, importing only that backend."""
    name = library(A)
    if isinstance(A, np.ndarray) or name == "scipy":
        from .cpu.storage import store

        return store(A)
    if name == "cupy":
        from .cuda.storage import store_on_device

        return store_on_device(A)
    if name == "dask":
        from .dask.matrix import partition

        return partition(A)
    from .array_api.matrix import DenseMatrix

    if name == "torch":
        A = A.detach()
    return DenseMatrix(A, space_of(A))
