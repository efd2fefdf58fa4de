"""Array arguments: convert what has one sensible meaning, and refuse the rest."""

from __future__ import annotations

from typing import Any

import numpy as np

from rcgls_backends import as_matrix, is_sparse, library
from rcgls_backends.array_api.space import Space
from rcgls_backends.protocol import Array, Matrix


def is_host(value: Any) -> bool:
    """Tell whether NumPy or SciPy holds this value, or should: lists, DataFrames and so on."""
    name = library(value)
    foreign = name in ("cupy", "dask", "torch") or hasattr(value, "__array_namespace__")
    return name in ("numpy", "scipy") or not foreign


def _from_frame(frame: Any) -> Any:
    sparse = frame.ndim == 2 and frame.shape[1] and hasattr(frame, "sparse")
    if sparse and all(kind.fill_value == 0 for kind in frame.dtypes):
        return frame.sparse.to_coo()
    array = frame.to_numpy()
    return frame.to_numpy(na_value=np.nan) if array.dtype == object else array


def _to_numpy(name: str, value: Any) -> Any:
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill them (.filled) or drop their rows.")
    if library(value) == "pandas" and hasattr(value, "to_numpy"):
        value = _from_frame(value)
    if is_sparse(value):
        return value
    try:
        array = np.asarray(value)
        if array.dtype == object:
            if any(isinstance(item, (str, bytes)) for item in array.flat):
                raise ValueError("it holds text")
            is_complex = any(isinstance(item, (complex, np.complexfloating)) for item in array.flat)
            array = array.astype(complex if is_complex else float)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(
            f"{name} is not a rectangular array of numbers ({error}); "
            "encode or drop its text columns, and give every row the same length."
        ) from None
    return array


def real_array(name: str, value: Any) -> Any:
    """Return the value as an array of real numbers, in its own library where it has one."""
    if is_host(value):
        value = _to_numpy(name, value)
    dtype = value.dtype
    if "complex" in str(dtype):
        raise ValueError(
            f"{name} is complex, and only real problems are solved; "
            "stack the real and imaginary parts as a real system."
        )
    if isinstance(dtype, np.dtype) and dtype.kind not in "biuf":
        raise ValueError(f"{name} has dtype {dtype}; convert it to numbers first.")
    if library(value) == "torch" and "strided" not in str(value.layout):
        raise ValueError(f"{name} is a sparse tensor; pass a SciPy or CuPy sparse matrix instead.")
    return value


def check_matrix(A: Any, device: str | None) -> tuple[Matrix, bool, str]:
    """Return A's backend, whether A was uploaded, and a note on the device for the plan."""
    A = real_array("A", A)
    if len(A.shape) != 2:
        raise ValueError(
            f"A must be 2-D, one row a sample, but has shape {tuple(A.shape)}; "
            "for a single feature use A.reshape(-1, 1)."
        )
    if 0 in tuple(A.shape):
        raise ValueError(f"A is empty, with shape {tuple(A.shape)}; give it a row and a column.")
    if device in ("cpu", "cuda") and not is_host(A):
        place = "cuda" if library(A) == "cupy" else str(getattr(A, "device", "cpu"))
        if device not in place.lower():
            raise ValueError(
                f"device={device!r} moves only NumPy and SciPy data, and A is a {library(A)} "
                f"array on {place}; move A yourself, or leave device as None."
            )
    if device in (None, "cpu") or not is_host(A):
        return as_matrix(A), False, ""
    from rcgls_backends.cuda import runtime

    obstacle = runtime.obstacle()
    if obstacle is None:
        from rcgls_backends.cuda.storage import upload

        return upload(A), True, ""
    if device == "cuda":
        raise RuntimeError(f"device='cuda' cannot be used: {obstacle}")
    return as_matrix(A), False, f"; fell back to the CPU, since {obstacle}"


def check_vector(name: str, value: Any, space: Space, shapes: str, length: int) -> Array:
    """Return a finite 1-D or 2-D argument in the space, with `length` rows."""
    if library(value) == "dask":
        value = space.to_host(value.compute())
    value = real_array(name, value)
    if is_sparse(value):
        value = value.toarray()
    if value.ndim not in (1, 2) or value.shape[0] != length or 0 in value.shape:
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}, which does not match A; give it {shapes}."
        )
    value = space.asarray(value) if is_host(value) else space.adopt(name, value)
    if not bool(space.xp.all(space.xp.isfinite(value))):
        raise ValueError(f"{name} contains NaN or infinity; drop or fill those entries.")
    return value


def check_weights(weights: Any, space: Space, rows: int) -> Array | None:
    """Return one non-negative weight a row, or None. A single number weighs every row."""
    if weights is None:
        return None
    if is_host(weights) and np.ndim(_to_numpy("sample_weight", weights)) == 0:
        weights = np.full(rows, weights)
    weights = check_vector("sample_weight", weights, space, f"shape ({rows},)", rows)
    if weights.ndim != 1:
        raise ValueError(f"sample_weight must be 1-D; give it shape ({rows},).")
    if bool(space.xp.any(weights < 0)):
        raise ValueError("sample_weight has negative entries; use 0 to leave a row out.")
    if not bool(space.xp.any(weights > 0)):
        raise ValueError("sample_weight is all zero; give at least one row a positive weight.")
    return weights
