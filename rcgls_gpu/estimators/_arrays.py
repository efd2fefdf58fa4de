"""Moves between the host and wherever the caller's data is."""

from __future__ import annotations

from typing import Any

import numpy as np

from rcgls_backends.dispatch import is_host, is_sparse_tensor, space_of
from rcgls_backends.interface import arrays
from rcgls_backends.interface.arrays import Host, is_sparse, library

from .._problems.inputs import numeric_array


def to_host(value: Any) -> Any:
    """Return a device or Dask array as NumPy or SciPy, and anything else as it is."""
    if value is None or type(value) is np.ndarray:
        return value
    if library(value) == "dask":
        value = value.compute()
    elif is_sparse_tensor(value):
        value = numeric_array("X", value)
    if is_host(value):
        return value
    return value.get() if is_sparse(value) else arrays.to_host(value)


def beside(value: Any, X: Any) -> Any:
    """Leave y or the weights where they are if X is there too, and else bring them to the host."""
    if value is None or type(value) is np.ndarray or is_host(value):
        return value
    if library(value) == library(X) != "dask" and _device(value) == _device(X):
        return value
    return to_host(value)


def _device(array: Any) -> Any:
    return getattr(array.data if is_sparse(array) else array, "device", None)


def in_library_of(fitted: Any, values: Host) -> Any:
    """Return NumPy values in the library and on the device of a fitted array.

    They keep their type, unless that device has no 64-bit numbers and the fitted array has none.
    """
    if isinstance(fitted, np.ndarray):
        return values
    space = space_of(fitted)
    if values.dtype == np.float64 and is_float32(fitted) and library(fitted) != "cupy":
        offered = space.xp.__array_namespace_info__().dtypes(device=space.device)
        if "float64" not in offered:
            values = values.astype(np.float32)
    with space.active():
        if library(fitted) == "cupy":
            return space.xp.asarray(values)
        return space.xp.asarray(values, device=space.device)


def is_float32(array: Any) -> bool:
    """Tell whether an array of any library holds floats of at most 32 bits."""
    dtype = getattr(array, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind != "V":
        return dtype.kind == "f" and dtype.itemsize <= 4
    return str(dtype).endswith(("float32", "float16"))


def columns_in_order(parts: list[Any], groups: list[Host]) -> Any:
    """Join arrays along their last axis, which holds these groups of targets."""
    if len(parts) == 1:
        return parts[0]
    space, axis = space_of(parts[0]), parts[0].ndim - 1
    with space.active():
        joined = space.xp.concat(parts, axis=axis)
        return space.take(joined, np.argsort(np.concatenate(groups)), axis)
