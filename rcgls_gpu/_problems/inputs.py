"""Array arguments: convert what has one sensible meaning, and refuse the rest."""

from __future__ import annotations

import cmath
import math
from typing import Any

import numpy as np

from rcgls_backends.dispatch import borrow, is_host
from rcgls_backends.interface.arrays import Array, is_sparse, library, to_host
from rcgls_backends.interface.space import Space

#: NumPy's kinds of number: boolean, signed, unsigned, floating and complex.
_NUMBER_KINDS = "biufc"


def _dtypes(frame: Any) -> list[Any]:
    return list(frame.dtypes) if frame.ndim == 2 else [frame.dtype]


def is_numeric_frame(frame: Any) -> bool:
    return all(getattr(kind, "kind", "O") in _NUMBER_KINDS for kind in _dtypes(frame))


def refuse_times(name: str, frame: Any) -> None:
    """Refuse a table with columns of dates or durations, whose units would be a guess."""
    times = [column for column, kind in frame.dtypes.items() if getattr(kind, "kind", "O") in "mM"]
    if times:
        raise ValueError(
            f"{name} has dates or durations in the columns {times}; convert them to numbers, "
            "as by (column - column.min()).dt.total_seconds()."
        )


def _from_frame(frame: Any) -> Any:
    kinds = _dtypes(frame)
    if not kinds or not is_numeric_frame(frame):
        return frame.to_numpy()
    if frame.ndim == 2 and hasattr(frame, "sparse") and all(k.fill_value == 0 for k in kinds):
        return frame.sparse.to_coo()
    # Left to itself, pandas turns a mixture of floats and booleans into Python objects.
    plain = [getattr(kind, "numpy_dtype", getattr(kind, "subtype", kind)) for kind in kinds]
    if all(isinstance(kind, np.dtype) for kind in kinds):
        return frame.to_numpy(np.result_type(*plain))
    return frame.to_numpy(np.result_type(np.float32, *plain), na_value=np.nan)


def _to_numpy(name: str, value: Any) -> Any:
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill them (.filled) or drop their rows.")
    if library(value) == "pandas" and hasattr(value, "to_numpy"):
        if value.ndim == 2:
            refuse_times(name, value)
        value = _from_frame(value)
    if type(value) is dict:
        raise ValueError(f"{name} is a dictionary; pass its numbers as an array, in order.")
    if is_sparse(value):
        return value
    if hasattr(value, "todense") or hasattr(value, "to_dense"):
        raise ValueError(
            f"{name} is a {type(value).__name__}, which is not a SciPy or CuPy sparse matrix; "
            "convert it to one, as by scipy.sparse.coo_array((data, indices.T), shape)."
        )
    try:
        array = np.asarray(value)
        if array.dtype == object:
            kinds = set(map(type, array.flat))
            if any(issubclass(kind, (str, bytes)) for kind in kinds):
                raise ValueError("it holds text")
            is_complex = any(issubclass(kind, (complex, np.complexfloating)) for kind in kinds)
            array = array.astype(complex if is_complex else float)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(
            f"{name} is not a rectangular array of numbers ({error}); "
            "encode or drop its text columns, and give every row the same length."
        ) from None
    return array.astype(np.float32) if array.dtype.name == "bfloat16" else array


def _from_dask(value: Any) -> Any:
    """Return a Dask array of known shape, from one or from a frame."""
    if hasattr(value, "to_dask_array"):
        kinds = _dtypes(value)
        same = len(set(kinds)) == 1 and isinstance(kinds[0], np.dtype)
        value = (value if same else value.astype(float)).to_dask_array(lengths=True)
    if any(math.isnan(size) for size in value.shape):
        value = value.copy().compute_chunk_sizes()
    return value


def _cupy_works() -> bool:
    from rcgls_backends.cuda.health import obstacle

    return obstacle() is None


def is_complex(value: Any) -> bool:
    dtype = getattr(value, "dtype", None)
    return dtype.kind == "c" if isinstance(dtype, np.dtype) else "complex" in str(dtype)


def _is_plain(value: Any) -> bool:
    """Tell whether this is a NumPy array of numbers, which needs no conversion."""
    return type(value) is np.ndarray and value.dtype.kind in _NUMBER_KINDS


def numeric_array(name: str, value: Any) -> Any:
    """Return an array of numbers, as NumPy's or CuPy's wherever they can share its memory."""
    if _is_plain(value):
        return value
    if library(value) == "torch" and (value.is_nested or value.is_mkldnn):
        raise ValueError(f"{name} is a nested or MKL-DNN tensor; pass an ordinary one.")
    value = _from_dask(value) if library(value) == "dask" else borrow(value, _cupy_works)
    if is_host(value):
        value = _to_numpy(name, value)
    if isinstance(value.dtype, np.dtype) and value.dtype.kind not in _NUMBER_KINDS:
        raise ValueError(f"{name} has dtype {value.dtype}; convert it to numbers first.")
    return value


def check_vectors(name: str, value: Any, space: Space, shapes: str, length: int) -> Any:
    """Return a finite 1-D or 2-D argument with `length` rows, on the host or in the space."""
    if not _is_plain(value):
        value = _dense_and_reachable(name, value, space)
    if value.ndim not in (1, 2) or value.shape[0] != length or 0 in value.shape:
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}, which does not match the matrix; "
            f"give it {shapes}."
        )
    if not _is_finite(np if isinstance(value, np.ndarray) else space.xp, value):
        raise ValueError(f"{name} contains NaN or infinity; drop or fill those entries.")
    return value


def _dense_and_reachable(name: str, value: Any, space: Space) -> Any:
    """Return an argument as a dense array, on the host or in the space."""
    if library(value) == "dask":
        value = value.compute()
        if library(value) == "cupy" and not space.holds(value):
            value = value.get()
    value = numeric_array(name, value)
    if is_sparse(value):
        value = value.toarray()
    if is_host(value) or space.holds(value):
        return value
    if space.xp is not np or "cpu" not in str(value.device).lower():
        raise ValueError(
            f"{name} is a {library(value)} array on {value.device}, but A is on "
            f"{space.device}; move {name} to A's library and device, or pass it as NumPy."
        )
    return space.to_host(value)


def _is_finite(xp: Any, value: Any) -> bool:
    # A sum needs no copy, and settles it unless it overflows.
    if xp is np:
        if value.dtype.kind in "biu" or cmath.isfinite(value.sum()):
            return True
        return bool(np.isfinite(value).all())
    if not xp.isdtype(value.dtype, ("real floating", "complex floating")):
        return True
    return bool(xp.isfinite(xp.sum(value))) or bool(xp.all(xp.isfinite(value)))


def in_space(value: Any, space: Space) -> Array:
    """Return a checked real argument on the device, in float64."""
    return space.cast(value, space.dtype) if space.holds(value) else space.asarray(value)


def to_space(value: Any, space: Space) -> Array:
    """Return a dense real array of any library and device in this space, in float64."""
    value = numeric_array("X", value)
    if library(value) == "dask":
        value = value.compute()
    return in_space(value if space.holds(value) else to_host(value), space)


def check_factors(name: str, factors: Any, space: Space, length: int) -> Array | None:
    """Return that many numbers, 0 or more, or None. A single number stands for them all."""
    if factors is None:
        return None
    if library(factors) != "dask":
        factors = numeric_array(name, factors)
        if factors.ndim == 0:
            factors = np.full(length, space.to_host(factors))
    factors = check_vectors(name, factors, space, f"shape ({length},)", length)
    if factors.ndim != 1 or is_complex(factors):
        raise ValueError(f"{name} must be 1-D and real; give it shape ({length},).")
    checked = in_space(factors, space)
    if float(space.xp.min(checked)) < 0:
        raise ValueError(f"{name} has negative entries; 0 is the least that it may hold.")
    return checked


def check_weights(weights: Any, space: Space, rows: int) -> Array | None:
    """Return one weight a row, or None."""
    checked = check_factors("sample_weight", weights, space, rows)
    if checked is not None and float(space.xp.max(checked)) == 0:
        raise ValueError("sample_weight is all zero; give at least one row a positive weight.")
    return checked
