"""Vectors on one CUDA device."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from typing import Any, TypeVar, cast

import numpy as np

from ..interface.arrays import Array, spans
from ..interface.caching import cached_property
from ..interface.space import Inverse, Pair, Space
from . import blas, elementwise, tensor_cores
from .namespace import namespace
from .runtime import BATCH, VECTOR_BLOCKS, Kernel

_Formula = TypeVar("_Formula", bound=Callable[..., Any])

_FLOATS = (np.dtype(np.float32), np.dtype(np.float64))
#: From this many targets on, neighbouring threads take neighbouring targets, and each thread sums
#: this many rows.
_MANY_TARGETS, _ROWS_A_THREAD = 32, 64
#: cuBLAS's syrk gives a tile of its result to one block of threads, so a narrower result would
#: leave most of the device idle. Its gemm also divides the sums.
_LEAST_SYRK_COLUMNS = 512
#: Sums start from zeros that are cleared this many at a time.
_SCALARS = 4096
#: The most bytes in one copy from the host.
UPLOAD_BYTES = 1 << 23


class DeviceMemoryError(MemoryError):
    """The GPU's memory ran out."""


class CudaSpace(Space):
    """CuPy arrays in float64, whatever the matrix is stored in."""

    # 256 MB. A fast card passes over less in the time that Python takes to ask for it.
    block_entries = 1 << 25
    # The fifty calls of a factored solve take Python about a millisecond.
    call_flops = 2e8

    def __init__(self, device: Any) -> None:
        super().__init__(namespace(), device)
        self.cupy = import_module("cupy")
        self._zeros: Any = np.empty(0)

    def __reduce__(self) -> tuple[Any, ...]:
        return current_space, ()

    @contextmanager
    def active(self) -> Iterator[None]:
        """Make this the current device, since neither products nor kernels check it."""
        try:
            with self.device:
                yield
        except self.cupy.cuda.memory.OutOfMemoryError as error:
            raise self.exhausted(error._size + error._total) from None

    def exhausted(self, needed: int) -> DeviceMemoryError:
        """Return the error for a solve that needs at least that many bytes."""
        total = self.cupy.get_default_memory_pool().get_limit() or self.device.mem_info[1]
        return DeviceMemoryError(
            f"The GPU ran out of memory: at least {needed:,} bytes are needed, and it has "
            f"{total:,} in all. Store A as float32, use method='cgls', which needs no copy of A, "
            "or pass NumPy or SciPy data with device='auto', which falls back to the CPU."
        )

    def fuse(self, formula: _Formula) -> _Formula:
        return cast(_Formula, elementwise.fused(formula))

    def asarray(self, host: Any, dtype: Any = None) -> Array:
        """Upload a piece at a time, since CuPy would pin up to twice the array on the host."""
        host = np.asarray(host)
        array = self.cupy.empty(host.shape, dtype or self.dtype)
        if host.ndim == 2 and array[:1].nbytes > UPLOAD_BYTES:
            pieces = [(array[i], host[i]) for i in range(len(host))]
        else:
            pieces = [(array, host) if host.ndim else (array[None], host[None])]
        for target, source in pieces:
            for span in spans(len(source), max(1, UPLOAD_BYTES // max(target[:1].nbytes, 1))):
                target[span].set(np.ascontiguousarray(source[span], target.dtype))
        return cast(Array, array)

    def cast(self, x: Array, dtype: Any) -> Array:
        if x.dtype == dtype:
            return x
        if x.dtype not in _FLOATS or np.dtype(dtype) not in _FLOATS:
            return super().cast(x, dtype)
        if elementwise.lies_by_columns(x):
            return self.cast(x.T, dtype).T
        return cast(Array, elementwise.kernel("convert")(x, self.cupy.empty(x.shape, dtype)))

    @cached_property
    def attributes(self) -> dict[str, int]:
        return _attributes(self.device.id)

    @cached_property
    def one(self) -> Array:
        return self.ones(1)

    def weights(self, scale: Array | None) -> tuple[Array, int]:
        """Return a kernel's `scale` and `step` arguments; None means ones."""
        return (self.one, 0) if scale is None else (self.packed(scale), 1)

    def packed(self, x: Array, dtype: Any = np.float64) -> Array:
        """Return x as kernels need it, since they ignore strides and types."""
        array: Array = self.cupy.ascontiguousarray(self.cast(x, dtype))
        return array

    def scalars(self, *shape: int) -> Any:
        """Return a small array of zeros, usually with no call to the device."""
        count = math.prod(shape)
        if count > len(self._zeros):
            self._zeros = self.zeros(max(count, _SCALARS))
        zeros, self._zeros = self._zeros[:count], self._zeros[count:]
        return zeros.reshape(shape)

    def ratio(self, top: Array, bottom: Array) -> Array:
        quotient: Array = elementwise.kernel("ratio")(top, bottom)
        return quotient

    def dot(self, x: Array, y: Array) -> Array:
        return self.dots([(x, y)])[0, :]

    def dots(self, pairs: Sequence[Pair]) -> Array:
        assert all(x.shape == y.shape for x, y in pairs), "the kernels do not broadcast"
        k = pairs[0][0].shape[1]
        out = self.scalars(len(pairs), k)
        in_float32 = all(x.dtype == y.dtype == np.float32 for x, y in pairs)
        dtype = _FLOATS[0] if in_float32 else _FLOATS[1]
        for span in spans(len(pairs), BATCH):
            operands: list[Any] = []
            for x, y in pairs[span]:
                packed = self.packed(x, dtype)
                operands += [packed, packed if y is x else self.packed(y, dtype), x.shape[0]]
            length = max(operands[2::3])
            operands += [packed, packed, 0] * (BATCH - len(pairs[span]))
            if k < _MANY_TARGETS:
                grid = {"targets": k, "most": VECTOR_BLOCKS}
                Kernel("vector_dots", dtype)(length, *operands, k, out[span], **grid)
            else:
                parts = -(-length // _ROWS_A_THREAD)
                Kernel("vector_wide_dots", dtype)(parts * k, *operands, k, parts, out[span])
        return cast(Array, out)

    def subtract(self, y: Array, xs: Sequence[Array], amounts: Array) -> Array:
        assert all(x.shape == y.shape for x in xs), "the kernels do not broadcast"
        y, amounts, (length, k) = self.packed(y), self.packed(amounts), y.shape
        for span in spans(len(xs), BATCH):
            batch = [self.packed(x) for x in xs[span]]
            padded = batch + [y] * (BATCH - len(batch))
            Kernel("vector_subtract")(length * k, *padded, len(batch), y, length, k, amounts[span])
        return y

    def exponential(self, entries: int) -> Callable[[Array], Array]:
        return lambda x: self.cupy.exp(x, out=x)

    def matmul(self, a: Array, b: Array) -> Array:
        if b.ndim == 1:
            return self.matmul(a, b[:, None])[..., 0]
        if a.ndim == 1:
            return self.matmul(a[None, :], b)[..., 0, :]
        dtype = np.result_type(a.dtype, b.dtype)
        if a.ndim > 2 or b.ndim > 2 or 0 in (*a.shape, *b.shape):
            # These are left to CuPy, which never rounds float64.
            return self.cast(self.cast(a, self.dtype) @ self.cast(b, self.dtype), dtype)
        assert a.shape[1] == b.shape[0], "cuBLAS does not compare shapes"
        out = self.cupy.empty((a.shape[0], b.shape[1]), dtype)
        return cast(Array, blas.gemm(self.cast(a, dtype), self.cast(b, dtype), out))

    def transposed_product(self, basis: Array, y: Array) -> Array:
        return self.matmul(basis.T, y)

    def subtract_product(self, y: Array, basis: Array, amounts: Array) -> Array:
        return cast(Array, blas.gemm(basis, amounts, self.packed(y), -1.0, 1.0))

    def shifted(self, block: Array, origin: Array | None, scale: Array | None, dtype: Any) -> Array:
        if origin is None and scale is None:
            return self.cast(block, dtype)
        origins = 0.0 if origin is None else self.cast(origin, self.dtype)[None, :]
        scales = 1.0 if scale is None else self.cast(scale, self.dtype)[:, None]
        by_columns = elementwise.lies_by_columns(block)
        out: Array = self.cupy.empty(block.shape, dtype, order="F" if by_columns else "C")
        operands = [block, origins, scales, out]
        if by_columns:
            operands = [x if isinstance(x, float) else x.T for x in operands]
        elementwise.kernel("shift_and_scale")(*operands)
        return out

    def syrk(self, block: Array) -> Array:
        order = block.shape[1]
        if order < _LEAST_SYRK_COLUMNS:
            return self.matmul(block.T, block)
        whole = self.cupy.zeros((order, order), block.dtype)
        blas.syrk(block, whole)
        return cast(Array, elementwise.kernel("mirror_in_place")(order, whole, size=whole.size))

    def error_squares(self, fitted: Array, b: Array, factors: Array) -> Array:
        errors = self.fuse(_scaled_errors)(self.xp, fitted, b[:, None, :], factors[:, :, None])
        errors = self.xp.reshape(errors, (b.shape[0], -1))
        return cast(Array, self.xp.reshape(self.dot(errors, errors), fitted.shape[1:]))

    def add_outer(self, matrix: Array, x: Array, y: Array) -> Array:
        if elementwise.lies_by_columns(matrix):
            return self.add_outer(matrix.T, y, x).T
        x, y = self.cast(x, self.dtype), self.cast(y, self.dtype)
        return cast(Array, elementwise.kernel("add_product")(x[:, None], y, matrix))

    def gram(
        self, block: Callable[[slice], Array], spans: Sequence[slice], *, rough: bool = False
    ) -> Array:
        first = block(spans[0])
        size = first.shape[1]
        total: Array = self.cupy.zeros((size, size), first.dtype, order="F")
        add = tensor_cores.add_gram if rough and self._suits_tensor_cores(first) else blas.syrk
        add(first, total)
        del first
        for span in spans[1:]:
            add(block(span), total)
        return total

    def _suits_tensor_cores(self, rows: Array) -> bool:
        has_them = int(self.device.compute_capability) >= tensor_cores.LEAST_CAPABILITY
        return has_them and rows.dtype == np.float32 and rows.shape[1] >= tensor_cores.LEAST_COLUMNS

    def symmetric(self, gram: Array, shift: Array | float = 0.0) -> Array:
        dtype = gram.dtype
        if not isinstance(shift, int | float):
            dtype, shift = np.result_type(dtype, shift.dtype), self.cast(shift, self.dtype)
        whole: Array = self.cupy.empty(gram.shape, dtype)
        elementwise.kernel("symmetric")(gram, gram.T, shift, gram.shape[0], whole)
        return whole

    def cholesky(self, gram: Array, shift: Array, *, overwrite: bool = False) -> Array | None:
        upper = blas.readable(gram) if overwrite else self.cupy.array(gram, order="K")
        elementwise.kernel("add_product")(self.cast(shift, self.dtype), 1.0, upper.diagonal())
        return cast(Array, upper) if blas.potrf(upper) else None

    def eigh(self, gram: Array) -> Pair:
        values, vectors = self.cupy.linalg.eigh(gram, UPLO="U")
        return values, vectors

    def triangular_inverse(self, upper: Array) -> Array:
        identity = self.cupy.eye(upper.shape[0], dtype=upper.dtype)
        return cast(Array, blas.trsm(blas.readable(upper), identity, transposed=False))

    def invert(self, upper: Array) -> Inverse:
        upper = blas.readable(upper)

        def solve(v: Array, transposed: bool) -> Array:
            copy = self.cupy.array(self.cast(v, upper.dtype), order="C")
            return cast(Array, blas.trsm(upper, copy, transposed))

        return Inverse(lambda v: solve(v, False), lambda v: solve(v, True))


def _scaled_errors(xp: Any, fitted: Array, b: Array, factors: Array) -> Array:
    return (b - fitted) * factors


@cache
def _attributes(device: int) -> dict[str, int]:
    import cupy

    return dict(cupy.cuda.Device(device).attributes)


def current_space() -> CudaSpace:
    """Return the space of the current device."""
    import cupy

    return CudaSpace(cupy.cuda.Device())
