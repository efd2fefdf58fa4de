"""The part G of the Hessian ``H = G + alpha I`` that every alpha and target shares."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, Self, TypeVar, TypeVarTuple, cast

import numpy as np

from rcgls_backends.interface.arrays import Array, Host
from rcgls_backends.interface.caching import cached_property
from rcgls_backends.interface.operator import Columns, Sparse

from .counted import Counted
from .options import SideName

_Value = TypeVar("_Value")
_Arguments = TypeVarTuple("_Arguments")


class Block(NamedTuple):
    """`Side.matvec` and `Side.rmatvec`, for some of the coordinates."""

    matvec: Callable[[Array], Array]
    rmatvec: Callable[[Array], Array]


class Side(ABC):
    """G, as ``rmatvec(matvec(p))``. Methods keep ``matvec(p)``, and seldom multiply by G itself.

    For least squares, the two are the products with B and Bᵀ. Where G is given, `matvec` is the
    product with G, and `rmatvec` does nothing.
    """

    def __init__(self, name: SideName, B: Counted) -> None:
        self.name, self.B, self.matrix = name, B, B.view.matrix
        self.space = self.matrix.space
        self.rows, self.size = self.matrix.shape
        self._memo: dict[Hashable, Any] = {}

    def memo(self, build: Callable[[Self, *_Arguments], _Value], *arguments: *_Arguments) -> _Value:
        """Return ``build(self, *arguments)``, made once. It must not refer to this side."""
        if not self.has(build, *arguments):
            self._memo[build, arguments] = build(self, *arguments)
        return cast(_Value, self._memo[build, arguments])

    def once(self, build: Callable[[Self, *_Arguments], _Value], *arguments: *_Arguments) -> _Value:
        """As `memo`, but what was made for the first arguments serves all later ones."""
        if build not in self._memo:
            self._memo[build] = build(self, *arguments)
        return cast(_Value, self._memo[build])

    def remember(self, value: _Value, build: Callable[..., _Value], *arguments: object) -> None:
        """Give `memo` a value that was to be had more cheaply."""
        self._memo[build, arguments] = value

    def has(self, build: Callable[..., Any], *arguments: object) -> bool:
        """Tell whether `memo` already holds that value."""
        return (build, arguments) in self._memo

    @cached_property
    def is_sparse(self) -> bool:
        return isinstance(self.matrix, Sparse)

    @cached_property
    def has_columns(self) -> bool:
        return isinstance(self.matrix, Columns)

    @property
    def is_kernel(self) -> bool:
        """Whether G is given as a dense matrix, stored or not, whose entries can be read."""
        return False

    @cached_property
    def total(self) -> float:
        """The sum of `magnitudes`, which is at least G's largest eigenvalue."""
        return float(self.space.xp.sum(self.magnitudes))

    @cached_property
    def typical(self) -> float:
        """The median of the `magnitudes` that are not zero."""
        magnitudes = self.space.to_host(self.magnitudes)
        return float(np.median(magnitudes[magnitudes > 0])) if magnitudes.any() else 0.0

    @cached_property
    def live(self) -> Array:
        """A column with 0 for each coordinate whose column of B is zero, and else 1."""
        live: Array = self.space.xp.sign(self.magnitudes)[:, None]
        return live

    def in_float32(self) -> Side:
        """Return a side with the same G to float32's accuracy that is quicker to sweep, if any."""
        return self

    def allows_float32(self, alpha: float) -> bool:
        """Tell whether an iteration would still converge on a float32 matrix."""
        return True

    def check_range(self) -> None:  # noqa: B027
        """Refuse columns that would pass for zero because their squares underflow."""

    @property
    @abstractmethod
    def rmatvec_sums(self) -> int:
        """The number of sums, each with its rounding error, that `rmatvec` forms."""

    def matvec(self, p: Array) -> Array:
        return self.B.matmul(p)

    @abstractmethod
    def rmatvec(self, r: Array) -> Array: ...

    @abstractmethod
    def left_vector(self, p: Array, Bp: Array) -> Array:
        """Return the vector whose product with ``matvec(q)`` is ``pᵀGq``."""

    @abstractmethod
    def product(self, p: Array) -> Array:
        """Return ``Gp``."""

    @abstractmethod
    def block(self, indices: Host) -> Block: ...

    @property
    @abstractmethod
    def diagonal(self) -> Array:
        """G's diagonal."""

    @property
    @abstractmethod
    def magnitudes(self) -> Array:
        """The squared size of each coordinate's numbers, which sets its rounding errors."""

    @abstractmethod
    def dense(self, dtype: Any) -> Array:
        """Form G in that float type. Only its upper triangle is defined."""

    @abstractmethod
    def dense_flops(self) -> tuple[float, bool]:
        """Return what `dense` costs, and whether that is the same in either float type."""
