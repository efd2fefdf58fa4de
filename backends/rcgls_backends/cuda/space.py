"""Vectors on one CUDA device."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from importlib import import_module
from typing import Any

import numpy as np

from ..array_api.space import Inverse, Space
from ..protocol import Array, Matrix
from .runtime import VECTOR_BLOCKS, Kernel

#: BATCH in `vectors.cu`.
_BATCH = 8


class CudaSpace(Space):
    """CuPy arrays in float64, whatever the matrix is stored in."""

    def __init__(self, device: Any) -> None:
        super().__init__(import_module("array_api_compat.cupy"), device, np.dtype(np.float64))

    def __reduce__(self) -> tuple[Any, ...]:
        return current_space, ()

    @contextmanager
    def active(self) -> Iterator[None]:
        """Make this the current device, since neither products nor kernels check it."""
        import cupy

        try:
            with self.device:
                yield
        except cupy.cuda.memory.OutOfMemoryError as error:
            raise MemoryError(
                f"The GPU ran out of memory ({error}). Store A as float32, solve fewer targets at "
                "once, use method='cgls', which needs no copy of A, or solve on the CPU."
            ) from error

    @cached_property
    def one(self) -> Array:
        return self.zeros(1) + 1.0

    def weights(self, scale: Array | None) -> tuple[Array, int]:
        """Return a kernel's `scale` and `step` arguments; None means ones."""
        return (self.one, 0) if scale is None else (self.packed(scale), 1)

    def packed(self, x: Array) -> Array:
        """Return x as kernels need it, since they ignore strides and types."""
        import cupy

        return cupy.ascontiguousarray(x, dtype=self.dtype)

    def dot(self, x: Array, y: Array) -> Array:
        return self.dots([x], y)[0, :]

    def dots(self, xs: Sequence[Array], y: Array) -> Array:
        out = self.zeros(len(xs), y.shape[1])
        self._fused("vector_dots", xs, self.packed(y), out)
        return out

    def subtract(self, y: Array, xs: Sequence[Array], amounts: Array) -> Array:
        y = self.packed(y)
        self._fused("vector_subtract", xs, y, self.packed(amounts))
        return y

    def _fused(self, name: str, xs: Sequence[Array], y: Array, table: Array) -> None:
        """Run a kernel of `vectors.cu`, whose table has a row for each of xs."""
        assert all(x.shape == y.shape for x in xs), "the kernels do not broadcast"
        length, k = y.shape
        for first in range(0, len(xs), _BATCH):
            batch = [self.packed(x) for x in xs[first : first + _BATCH]]
            padded = batch + [y] * (_BATCH - len(batch))
            operands = (len(batch), y, length, k, table[first:, :])
            Kernel(name)(length, *padded, *operands, targets=k, most=VECTOR_BLOCKS)

    def matrix(self, host: Any) -> Matrix:
        from .storage import upload

        return upload(host)

    def cholesky(self, gram: Array, shift: Array) -> Inverse | None:
        import cupyx

        with cupyx.errstate(linalg="raise"):
            return super().cholesky(gram, shift)

    def invert(self, upper: Array) -> Inverse:
        import cupy

        # In this order CuPy solves RS = I, which whitening needs, and not SR = I.
        return super().invert(cupy.asfortranarray(upper))


def current_space() -> CudaSpace:
    """Return the space of the current device."""
    import cupy

    return CudaSpace(cupy.cuda.Device())
