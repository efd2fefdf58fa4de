"""The forms in which users hold a matrix."""

from __future__ import annotations

import importlib
import tempfile
from collections.abc import Callable
from typing import Any

import array_api_strict
import dask.array as da
import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator


def _memory_map(A: Any) -> Any:
    with tempfile.TemporaryFile() as file:
        mapped = np.memmap(file, A.dtype, shape=A.shape)
    mapped[:] = A
    return mapped


def _in_two_chunks(A: Any) -> Any:
    return da.from_array(A, chunks=(-(-len(A) // 2), -1))


def _by(module: str, function: str) -> Callable[[Any], Any]:
    """Return a function of a library that is slow to import, or may be absent."""
    return lambda A: getattr(importlib.import_module(module), function)(A)


STORAGES: dict[str, Callable[[Any], Any]] = {
    "C": np.array,
    "Fortran": np.asfortranarray,
    "memory map": _memory_map,
    "list": np.ndarray.tolist,
    "DataFrame": pd.DataFrame,
    "CSR": sparse.csr_array,
    "CSC": sparse.csc_matrix,
    "COO": sparse.coo_array,
    "operator": aslinearoperator,
    "array API": array_api_strict.asarray,
    "Dask": _in_two_chunks,
    "Dask sparse": lambda A: _in_two_chunks(A).map_blocks(sparse.csr_array),
    "PyTorch": _by("torch", "tensor"),
    "PyTorch sparse": lambda A: _by("torch", "tensor")(A).to_sparse_csr(),
    "JAX": _by("jax.numpy", "asarray"),
    "CuPy": _by("cupy", "asarray"),
    "CuPy sparse": lambda A: _by("cupyx.scipy.sparse", "csr_matrix")(sparse.csr_matrix(A)),
}


def to_numpy(array: Any) -> Any:
    return array.get() if type(array).__module__.startswith("cupy") else np.asarray(array)
