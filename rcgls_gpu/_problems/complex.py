"""Complex problems as real ones: how their vectors are taken apart and put together."""

from __future__ import annotations

from typing import Any

import numpy as np

from rcgls_backends.dispatch import space_of
from rcgls_backends.interface import sparse_checks
from rcgls_backends.interface.arrays import Array, is_sparse, library


def side_by_side(A: Any) -> Any:
    """Return a real matrix of each column's real part and then its imaginary part."""
    if library(A) == "dask":
        A = A.rechunk({1: -1})
        chunks = (A.chunks[0], (2 * A.shape[1],))
        return A.map_blocks(side_by_side, chunks=chunks, dtype=np.finfo(A.dtype).dtype)
    if not is_sparse(A):
        xp = space_of(A).xp
        if library(A) in ("numpy", "cupy") and A.flags.c_contiguous and A.dtype.isnative:
            return A.view(np.finfo(A.dtype).dtype)
        if library(A) in ("numpy", "cupy"):
            return side_by_side(A.astype(A.dtype.newbyteorder("="), order="C"))
        return xp.reshape(xp.stack([xp.real(A), xp.imag(A)], axis=2), (A.shape[0], -1))
    if A.format == "csc":
        sparse_checks.check_range(
            A.indices[: sparse_checks.check_pointers(A, A.shape[1])], A.shape[0]
        )
    A = A.tocsr()
    entries, xp = sparse_checks.check_pointers(A, A.shape[0]), space_of(A.data).xp
    kind = np.int32 if 2 * max(entries, A.shape[1]) < 2**31 else np.int64
    indices = xp.repeat(A.indices[:entries].astype(kind, copy=False), 2)
    indices *= 2
    indices[1::2] += 1
    data = side_by_side(A.data[:entries, None]).reshape(-1)
    arrays = data, indices, 2 * A.indptr.astype(kind, copy=False)
    return type(A)(arrays, shape=(A.shape[0], 2 * A.shape[1]))


def _parts(array: Any) -> tuple[Any, Array, Array]:
    xp = space_of(array).xp
    if not xp.isdtype(array.dtype, "complex floating"):
        return xp, array, xp.zeros_like(array)
    return xp, xp.real(array), xp.imag(array)


def _joined(real: Array, imaginary: Array) -> Array:
    space = space_of(real)
    kind = space.xp.complex64 if real.dtype == space.xp.float32 else space.xp.complex128
    return space.cast(real, kind) + 1j * space.cast(imaginary, kind)


class Packing:
    """Takes a caller's 2-D vectors to the real problem's and back. This one leaves them alone."""

    #: Real rows and unknowns for each of the caller's.
    width = 1

    def targets(self, b: Any) -> Any:
        return b

    def unknowns(self, x: Any) -> Any:
        return x

    def unpack(self, x: Array) -> Array:
        """Return the caller's x, or intercept."""
        return x

    def unpack_norms(self, norms: Array) -> Array:
        return norms


class ComplexTargets(Packing):
    """With a real A, the real parts and the imaginary parts are separate targets."""

    def targets(self, b: Any) -> Any:
        xp, real, imaginary = _parts(b)
        return xp.concat([real, imaginary], axis=1)

    def unknowns(self, x: Any) -> Any:
        return self.targets(x)

    def unpack(self, x: Array) -> Array:
        return _joined(x[:, : x.shape[1] // 2], x[:, x.shape[1] // 2 :])

    def unpack_norms(self, norms: Array) -> Array:
        half = norms.shape[0] // 2
        return (norms[:half] ** 2 + norms[half:] ** 2) ** 0.5


class ComplexUnknowns(Packing):
    """The layout of `ComplexAsReal`."""

    width = 2

    def targets(self, b: Any) -> Any:
        xp, real, imaginary = _parts(b)
        return xp.concat([real, imaginary])

    def unknowns(self, x: Any) -> Any:
        xp, real, imaginary = _parts(x)
        return xp.reshape(xp.stack([real, imaginary], axis=1), (-1, x.shape[1]))

    def unpack(self, x: Array) -> Array:
        return _joined(x[::2, :], x[1::2, :] if x.shape[0] > 1 else 0.0 * x)
