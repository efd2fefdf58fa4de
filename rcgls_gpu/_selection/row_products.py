"""The equations of a candidate that is known by the products K of its rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from rcgls_backends.interface.arrays import Array, scaled
from rcgls_backends.interface.memory import capacity
from rcgls_backends.interface.space import Space

from .._direct.data import Data
from .._direct.dual import KernelEquations

#: Returns K in float64, the roundoffs of its entries, and whether it may be overwritten.
RowProducts = Callable[[], tuple[Array, float, bool]]
#: A search holds about this many matrices as large as K at once.
SEARCH_COPIES = 8


def fits_in_memory(space: Space, rows: int, copies: int) -> bool:
    """Tell whether the device can hold that many matrices as large as K."""
    return copies * 8 * rows**2 <= capacity(space)


class GivenEquations(KernelEquations):
    """The data supplies the targets, the weights and the intercept. Its matrix is not read."""

    def __init__(self, data: Data, products: RowProducts) -> None:
        super().__init__(data, 0.0, data.space.dtype)
        self.products = products

    def row_products(self) -> tuple[Array, float, bool]:
        return self.products()

    def _product(self, v: Array) -> Array:
        product = self.space.matmul(self.products()[0], self.dual_coefficients(v))
        return self.data.centred(scaled(self.data.roots, product))

    def in_float32(self) -> GivenEquations:
        """Return the same equations with G rounded. It was centred first, so nothing cancels."""
        space, gram = self.space, self.gram
        rounded = replace(gram, matrix=space.cast(gram.matrix, space.xp.float32), roundoffs=1.0)
        inherited = gram.typical_roundoff / rounded.typical_roundoff * gram.magnitudes
        magnitudes = space.xp.abs(space.diagonal(gram.matrix)) + inherited
        equations = GivenEquations(self.data, self.products)
        equations.gram = replace(rounded, magnitudes=magnitudes)
        return equations
