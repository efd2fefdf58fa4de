"""Vectors on one CUDA device."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, cached_property
from importlib import import_module
from typing import Any, TypeVar, cast

import numpy as np

from ..interface.arrays import Array, spans
from ..interface.space import Inverse, Pair, Space
from . import blas
from .runtime import VECTOR_BLOCKS, Kernel

_Formula = TypeVar("_Formula", bound=Callable[..., Any])

#: BATCH in `vectors.cu`, and the targets from which neighbouring threads take neighbouring ones.
_BATCH, _WIDE = 8, 32
#: Sums start from zeros that are cleared this many at a time.
_SCALARS = 4096
#: The most bytes in one copy from the host.
UPLOAD_BYTES = 1 << 23


class DeviceMemoryError(MemoryError):
    """The GPU's memory ran out."""


class CudaSpace(Space):
    """CuPy arrays in float64, whatever the matrix is stored in."""

    def __init__(self, device: Any) -> None:
        super().__init__(import_module("array_api_compat.cupy"), device)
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
        return cast(_Formula, _fused(formula))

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
        if {x.dtype, np.dtype(dtype)} != {np.dtype("f4"), np.dtype("f8")}:
            return super().cast(x, dtype)
        # The result keeps x's order, which elementwise kernels do not.
        flip = x.ndim == 2 and blas.layout(x) == (0, x.shape[0]) and x.shape[1] > 1
        converted: Array = _converter(x.dtype == np.float32)(x.T if flip else x)
        return converted.T if flip else converted

    @cached_property
    def attributes(self) -> dict[str, int]:
        return _attributes(self.device.id)

    @cached_property
    def one(self) -> Array:
        return self.zeros(1) + 1.0

    def weights(self, scale: Array | None) -> tuple[Array, int]:
        """Return a kernel's `scale` and `step` arguments; None means ones."""
        return (self.one, 0) if scale is None else (self.packed(scale), 1)

    def packed(self, x: Array) -> Array:
        """Return x as kernels need it, since they ignore strides and types."""
        array: Array = self.cupy.ascontiguousarray(self.cast(x, self.dtype))
        return array

    def scalars(self, *shape: int) -> Any:
        """Return a small array of zeros, usually with no call to the device."""
        count = math.prod(shape)
        if count > len(self._zeros):
            self._zeros = self.zeros(max(count, _SCALARS))
        zeros, self._zeros = self._zeros[:count], self._zeros[count:]
        return zeros.reshape(shape)

    def ratio(self, top: Array, bottom: Array) -> Array:
        quotient: Array = _divider()(top, bottom)
        return quotient

    def dot(self, x: Array, y: Array) -> Array:
        return self.dots([(x, y)])[0, :]

    def dots(self, pairs: Sequence[Pair]) -> Array:
        assert all(x.shape == y.shape for x, y in pairs), "the kernels do not broadcast"
        k = pairs[0][0].shape[1]
        out = self.scalars(len(pairs), k)
        for span in spans(len(pairs), _BATCH):
            operands: list[Any] = []
            for x, y in pairs[span]:
                packed = self.packed(x)
                operands += [packed, packed if y is x else self.packed(y), x.shape[0]]
            length = max(operands[2::3])
            operands += [out, out, 0] * (_BATCH - len(pairs[span]))
            if k < _WIDE:
                grid = {"targets": k, "most": VECTOR_BLOCKS}
                Kernel("vector_dots")(length, *operands, k, out[span], **grid)
            else:
                parts = -(-length // 64)
                Kernel("vector_wide_dots")(parts * k, *operands, k, parts, out[span])
        return cast(Array, out)

    def subtract(self, y: Array, xs: Sequence[Array], amounts: Array) -> Array:
        assert all(x.shape == y.shape for x in xs), "the kernels do not broadcast"
        y, amounts, (length, k) = self.packed(y), self.packed(amounts), y.shape
        for span in spans(len(xs), _BATCH):
            batch = [self.packed(x) for x in xs[span]]
            padded = batch + [y] * (_BATCH - len(batch))
            Kernel("vector_subtract")(length * k, *padded, len(batch), y, length, k, amounts[span])
        return y

    def transposed_product(self, basis: Array, y: Array) -> Array:
        out = self.cupy.empty((basis.shape[1], y.shape[1]), y.dtype)
        return cast(Array, blas.gemm(basis.T, y, out))

    def subtract_product(self, y: Array, basis: Array, amounts: Array) -> Array:
        return cast(Array, blas.gemm(basis, amounts, self.packed(y), -1.0, 1.0))

    def gram(self, block: Callable[[slice], Array], spans: Sequence[slice]) -> Array:
        total = None
        for rows in map(block, spans):
            if total is None:
                total = self.cupy.zeros((rows.shape[1],) * 2, rows.dtype, order="F")
            blas.syrk(rows, total)
        return cast(Array, total)

    def cholesky(self, gram: Array, shift: Array) -> Array | None:
        import cupyx

        with cupyx.errstate(linalg="raise"):
            return super().cholesky(gram, shift)

    def invert(self, upper: Array) -> Inverse:
        upper = self.cupy.asfortranarray(upper)
        return Inverse(lambda v: blas.trsm(upper, v, False), lambda v: blas.trsm(upper, v, True))


@cache
def _attributes(device: int) -> dict[str, int]:
    import cupy

    return dict(cupy.cuda.Device(device).attributes)


@cache
def _fused(formula: Callable[..., Any]) -> Callable[..., Any]:
    import cupy

    kernel = cupy.fuse(kernel_name=formula.__name__)(lambda *arrays: formula(cupy, *arrays))
    return lambda xp, *arrays: kernel(*arrays)


@cache
def _converter(widen: bool) -> Any:
    """Return a conversion that, unlike CuPy's, does not flush subnormal floats to zero."""
    import cupy

    if widen:
        code = 'asm("cvt.f64.f32 %0, %1;" : "=d"(y) : "f"(x))'
        return cupy.ElementwiseKernel("float32 x", "float64 y", code, "widen")
    code = 'asm("cvt.rn.f32.f64 %0, %1;" : "=f"(y) : "d"(x))'
    return cupy.ElementwiseKernel("float64 x", "float32 y", code, "narrow")


@cache
def _divider() -> Any:
    import cupy

    return cupy.ElementwiseKernel(
        "float64 a, float64 b", "float64 c", "c = b > 0 ? a / b : 0", "ratio"
    )


def current_space() -> CudaSpace:
    """Return the space of the current device."""
    import cupy

    return CudaSpace(cupy.cuda.Device())
