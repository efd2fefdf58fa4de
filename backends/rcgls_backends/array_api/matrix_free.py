"""Linear operators: anything with `shape`, `matvec` and `rmatvec`."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..interface.arrays import ROUNDOFF, Array, float_type, spans
from ..interface.caching import cached_property
from ..interface.operator import Operator, Rates
from ..interface.space import Space

Product = Callable[[Array], Array]
#: The most entries of an operator that may be formed, and the columns that are formed at once.
_FORMABLE_ENTRIES, _FORMED_AT_ONCE = 1 << 25, 64
#: A product is taken to cost as much as this many entries for each row and column.
_ENTRIES_PER_LINE = 30
#: The relative gap beyond which two ways to a product differ by more than float32's rounding.
_MISMATCH = 2e-5
#: Gaps in the dot test: the most that float64 explains, the least that points to float32, and
#: float32's own.
_FLOAT64_GAP, _LEAST_FLOAT32_GAP, _FLOAT32_GAP = 1e3 * ROUNDOFF, 1e-11, 1e-7


class MatrixFree(Operator):
    """A real matrix known by its two products, whose cost is taken to be an FFT's or so."""

    name = "linear operator"
    is_stored = False
    rates = Rates(flops_per_entry=100.0, block_size=1, sweeps=False)

    def __init__(
        self, space: Space, shape: tuple[int, int], dtype: Any, forward: Product, adjoint: Product
    ) -> None:
        self.space, self.shape, self.dtype = space, shape, dtype
        self.entries = _ENTRIES_PER_LINE * sum(shape)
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
            parts = spans(min(self.shape), _FORMED_AT_ONCE)
            columns = [product(identity[:, part]) for part in parts]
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
    forward: Product = _CallersProduct(A, space, name, "mat", rows, is_complex)
    adjoint = forward if symmetric else _CallersProduct(A, space, name, "rmat", size, is_complex)
    if is_complex:
        forward, adjoint = _on_parts(space, forward, adjoint, rows)
        rows, size, dtype = 2 * rows, 2 * size, np.finfo(dtype).dtype
    matrix = from_products(space, (rows, size), float_type(dtype), forward, adjoint)
    matrix.roundoff = _dot_test(matrix, name, symmetric)
    return matrix


def _has_block_product(A: Any, method: str) -> bool:
    """Tell whether an operator's `matmat` or `rmatmat` is its author's, and so safe to call.

    The default of a `LinearOperator` hands `matvec` columns of shape (n, 1). Code written for
    vectors then fails, or worse, acts on the wrong axis.
    """
    defines = [kind for kind in type(A).__mro__ if f"_{method}" in vars(kind)]
    if not defines:
        return hasattr(A, method)
    if defines[0].__name__ == "LinearOperator":
        return method in vars(type(A)) and type(A) is not defines[0]
    if defines[0].__name__ == "_CustomLinearOperator":
        return getattr(A, f"_CustomLinearOperator__{method}_impl", None) is not None
    # A sum, a product or a transpose passes the block on to its parts, in either direction.
    parts = [part for part in getattr(A, "args", ()) if is_operator(part)]
    return all(_has_block_product(part, name) for part in parts for name in ("matmat", "rmatmat"))


class _CallersProduct:
    """A caller's `matvec` or `rmatvec`, for the `prefix` "mat" or "rmat", on blocks of columns."""

    def __init__(
        self, A: Any, space: Space, name: str, prefix: str, rows: int, is_complex: bool
    ) -> None:
        self.A, self.space, self.name, self.rows, self.is_complex = A, space, name, rows, is_complex
        self.on_vector, self.on_block = f"{prefix}vec", f"{prefix}mat"

    def __call__(self, v: Array) -> Array:
        space = self.space
        if v.shape[1] > 1 and self._takes_blocks:
            product = self._by_block(v)
        else:
            product = self._by_vectors(v)
        if product.dtype.kind == "c" and not self.is_complex:
            raise ValueError(f"{self.name} returns complex numbers; give it a complex dtype.")
        return space.cast(product, space.xp.complex128 if self.is_complex else space.dtype)

    @cached_property
    def _takes_blocks(self) -> bool:
        """Whether the block product is its author's, and agrees with that of vectors."""
        if not _has_block_product(self.A, self.on_block):
            return False
        length, xp = int(self.A.shape[1 if self.on_block == "matmat" else 0]), self.space.xp
        v = self.space.asarray(np.random.default_rng(0).standard_normal((length, 2)))
        if self.is_complex:
            v = v + 0j
        right = self._by_vectors(v)
        try:
            found = self._by_block(v)
        except (ValueError, IndexError, TypeError, NotImplementedError):
            return False
        if found.shape != right.shape:
            return False
        return bool(xp.max(xp.abs(found - right)) <= _MISMATCH * xp.max(xp.abs(right)))

    def _call(self, method: str, v: Array) -> Array:
        # The operator may write to its argument, and return the same buffer every time.
        xp = self.space.xp
        product: Array = xp.array(getattr(self.A, method)(xp.array(v, order="C")), order="C")
        return product

    def _by_block(self, v: Array) -> Array:
        return self._call(self.on_block, v)

    def _by_vectors(self, v: Array) -> Array:
        xp, name, method = self.space.xp, self.name, self.on_vector
        try:
            parts = [xp.ravel(self._call(method, v[:, j])) for j in range(v.shape[1])]
        except (NotImplementedError, AttributeError) as error:
            if isinstance(error, AttributeError) and hasattr(self.A, method):
                raise
            raise ValueError(f"{name} has no {method}; give the operator one.") from error
        if any(part.size != self.rows for part in parts):
            raise ValueError(f"{name}.{method} must return {self.rows} numbers, as its shape says.")
        whole: Array = xp.stack(parts, axis=1)
        return whole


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
    Mx, MTy = matrix.forward(x), matrix.adjoint(y)
    sums = space.to_host(space.dots([(y, Mx), (MTy, x), (Mx, Mx), (MTy, MTy)]))[:, 0]
    if not np.isfinite(sums).all():
        raise ValueError(f"{name} returns NaN or infinity; check its matvec and rmatvec.")
    # Both sides are about as large as the norms of the two products, whatever the shape.
    gap = abs(sums[0] - sums[1]) / (np.sqrt(sums[2] + sums[3]) or 1.0)
    if gap > _MISMATCH:
        fault = "symmetric" if symmetric else "consistent: rmatvec is not the adjoint of matvec"
        raise ValueError(
            f"{name} is not {fault} (a dot test is off by {gap:.1e}); correct the operator."
        )
    if gap < _FLOAT64_GAP:
        return ROUNDOFF
    # Float32 arithmetic inside the operator, or an adjoint that is only nearly right.
    return max(float(gap), _FLOAT32_GAP) if gap > _LEAST_FLOAT32_GAP else float(gap)
