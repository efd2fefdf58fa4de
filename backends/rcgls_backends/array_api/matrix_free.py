"""Linear operators: anything with `shape`, `matvec` and `rmatvec`."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ..interface.arrays import ROUNDOFF, Array, float_type, spans
from ..interface.operator import Operator, Rates
from ..interface.space import Space

Product = Callable[[Array], Array]
_FORMABLE_ENTRIES = 1 << 25


class MatrixFree(Operator):
    """A real matrix known by its two products, whose cost is taken to be an FFT's or so."""

    name = "linear operator"
    is_stored = False
    rates = Rates(flops_per_entry=100.0, block_size=1, sweeps=False)

    def __init__(
        self, space: Space, shape: tuple[int, int], dtype: Any, forward: Product, adjoint: Product
    ) -> None:
        self.space, self.shape, self.dtype, self.entries = space, shape, dtype, 30 * sum(shape)
        self.forward, self.adjoint = forward, adjoint
        self._formed: list[Any] = []

    @cached_property
    def T(self) -> MatrixFree:
        shape = (self.shape[1], self.shape[0])
        other = type(self)(self.space, shape, self.dtype, self.adjoint, self.forward)
        other.roundoff, other._formed = self.roundoff, self._formed
        return other

    def matmul(self, v: Array) -> Array:
        return self.forward(v)

    @property
    def terms(self) -> int:
        """Nothing is known of its sums, so their errors are taken to add up at random."""
        return math.ceil(math.sqrt(self.shape[1]))


class Formable(MatrixFree):
    """An operator that is small enough to be formed, a column at a time, if all else fails."""

    def dense_rows(self, span: slice) -> Array:
        rows, size = self.shape
        if not self._formed:
            product = self.forward if size <= rows else self.adjoint
            identity = self.space.eye(min(self.shape))
            columns = [product(identity[:, part]) for part in spans(min(self.shape), 64)]
            self._formed += [self.space.xp.concat(columns, axis=1), product]
        tall, product = self._formed
        whole: Array = tall if product is self.forward else tall.T
        return whole[span, :]


def from_products(
    space: Space, shape: tuple[int, int], dtype: Any, forward: Product, adjoint: Product
) -> MatrixFree:
    kind = Formable if shape[0] * shape[1] <= _FORMABLE_ENTRIES else MatrixFree
    return kind(space, shape, dtype, forward, adjoint)


def is_operator(A: object) -> bool:
    """Tell whether this is a linear operator and not an array."""
    return hasattr(A, "matvec") and hasattr(A, "shape")


def wrap(A: Any, space: Space, name: str, symmetric: bool) -> MatrixFree:
    """Return a caller's operator, checked. A complex one acts on real and imaginary parts."""
    rows, size = map(int, A.shape)
    dtype = np.dtype(getattr(A, "dtype", None) or float)
    is_complex = dtype.kind == "c"
    forward = _product(A, space, name, "mat", rows, is_complex)
    adjoint = forward if symmetric else _product(A, space, name, "rmat", size, is_complex)
    if is_complex:
        forward, adjoint = _on_parts(space, forward, adjoint, rows)
        rows, size, dtype = 2 * rows, 2 * size, np.finfo(dtype).dtype
    matrix = from_products(space, (rows, size), float_type(dtype), forward, adjoint)
    matrix.roundoff = _dot_test(matrix, name, symmetric)
    return matrix


def _product(A: Any, space: Space, name: str, prefix: str, rows: int, is_complex: bool) -> Product:
    xp, on_vector, on_block = space.xp, f"{prefix}vec", f"{prefix}mat"

    def product(v: Array) -> Array:
        v, k = 1 * v, v.shape[1]  # The operator may write to its argument.
        try:
            if k > 1 and hasattr(A, on_block):
                parts = [getattr(A, on_block)(v)]
            else:
                method = getattr(A, on_vector)
                # Each is copied, since the operator may return the same buffer every time.
                parts = [1 * xp.asarray(method(xp.ascontiguousarray(v[:, j]))) for j in range(k)]
        except (NotImplementedError, AttributeError) as error:
            if isinstance(error, AttributeError) and hasattr(A, on_vector):
                raise
            raise ValueError(f"{name} has no {on_vector}; give the operator one.") from error
        if sum(part.size for part in parts) != rows * k:
            raise ValueError(f"{name}.{on_vector} must return {rows} numbers, as its shape says.")
        out = xp.concat([xp.reshape(xp.asarray(part), (rows, -1)) for part in parts], axis=1)
        if out.dtype.kind == "c" and not is_complex:
            raise ValueError(f"{name} returns complex numbers; give it a complex dtype.")
        return space.cast(out, xp.complex128 if is_complex else space.dtype)

    return product


def _on_parts(
    space: Space, forward: Product, adjoint: Product, rows: int
) -> tuple[Product, Product]:
    """Return real products in the layout of `embedded.ComplexAsReal`."""
    xp = space.xp

    def real_forward(z: Array) -> Array:
        y = forward(z[::2, :] + 1j * z[1::2, :])
        parts: Array = xp.concat([xp.real(y), xp.imag(y)])
        return parts

    def real_adjoint(r: Array) -> Array:
        x = adjoint(r[:rows, :] + 1j * r[rows:, :])
        parts: Array = xp.reshape(xp.stack([xp.real(x), xp.imag(x)], axis=1), (-1, r.shape[1]))
        return parts

    return real_forward, real_adjoint


def _dot_test(matrix: MatrixFree, name: str, symmetric: bool) -> float:
    """Check that ``yᵀ(Mx) = (Mᵀy)ᵀx``, and return the roundoff that the products show."""
    space, (rows, size), rng = matrix.space, matrix.shape, np.random.default_rng(0)
    x, y = (space.asarray(rng.standard_normal((length, 1))) for length in (size, rows))
    image, back = matrix.forward(x), matrix.adjoint(y)
    sums = space.to_host(space.dots([(y, image), (back, x), (image, image), (back, back)]))[:, 0]
    if not np.isfinite(sums).all():
        raise ValueError(f"{name} returns NaN or infinity; check its matvec and rmatvec.")
    # Both sides are about as large as the norms of the two products, whatever the shape.
    gap = abs(sums[0] - sums[1]) / (np.sqrt(sums[2] + sums[3]) or 1.0)
    if gap > 2e-5:
        fault = "symmetric" if symmetric else "consistent: rmatvec is not the adjoint of matvec"
        raise ValueError(
            f"{name} is not {fault} (a dot test is off by {gap:.1e}); correct the operator."
        )
    # Float32 arithmetic inside the operator, or an adjoint that is only nearly right.
    return ROUNDOFF if gap < 1e3 * ROUNDOFF else max(float(gap), 1e-7 * (gap > 1e-11))
