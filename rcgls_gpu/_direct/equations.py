"""A ridge problem as a linear system ``(G + alpha diag(penalty)) z = c``.

    equations  G     c     x
    normal     BᵀB   Bᵀb   z
    dual       BBᵀ   b     Bᵀz
    kernel     K     b     z

B is the weighted and centred matrix, and b the weighted and centred targets. A kernel matrix is
weighted and centred on both sides, as the dual's G is.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rcgls_backends.interface.arrays import Array, Host
from rcgls_backends.interface.caching import cached_property
from rcgls_backends.interface.space import Space

from .._problems.options import SideName
from .bound import Gain, Sensitivity
from .data import Data
from .factor import Factor, Gram


class RightHandSides(NamedTuple):
    """Some targets, a column for each."""

    #: Their indices among all the targets.
    targets: Host
    c: Array
    #: The weighted means, as one row.
    means: Array
    #: The size t that sets the rounding errors of c, and ``‖b‖²``.
    sizes: Host
    squares: Host

    def take(self, space: Space, columns: Host) -> RightHandSides:
        """Return those columns, which may repeat."""
        if len(columns) == len(self.targets) and (columns == np.arange(len(columns))).all():
            return self
        c, means = (space.take(array, columns, axis=1) for array in (self.c, self.means))
        return RightHandSides(
            self.targets[columns], c, means, self.sizes[columns], self.squares[columns]
        )


class Solution(NamedTuple):
    """Some columns' z and x, in float64, with each column's alpha."""

    rhs: RightHandSides
    alphas: Host
    z: Array
    x: Array

    def take(self, space: Space, columns: Host) -> Solution:
        """Return those columns, which are distinct and in order."""
        if len(columns) == len(self.alphas):
            return self
        z, x = (space.take(array, columns, axis=1) for array in (self.z, self.x))
        return Solution(self.rhs.take(space, columns), self.alphas[columns], z, x)


class Evaluation(NamedTuple):
    """What follows from some columns' z, by float64 products with the data."""

    z: Array
    x: Array
    #: ``c - H z``.
    residual: Array
    intercepts: Array
    residual_norms: Host


class Equations(ABC):
    """`data` is None where the rows are gone, so that answers cannot be checked against them."""

    side: SideName
    space: Space
    data: Data | None
    #: Whether G is known to have no negative eigenvalue, but for rounding.
    is_semidefinite = True

    @cached_property
    def gram(self) -> Gram:
        return self._form_gram()

    @abstractmethod
    def _form_gram(self) -> Gram: ...

    @abstractmethod
    def right_hand_sides(self, targets: slice) -> RightHandSides: ...

    def flops_per_factor(self) -> float:
        """Return the work that must be done again for each further factor."""
        return 0.0

    def last_resort(self, alpha: float) -> Factor | None:
        """Return a factor for an alpha at which Cholesky's would not do, if there is one."""
        return None

    def coefficients(self, z: Array) -> Array:
        """Return x, for a z in G's float type."""
        return z

    @abstractmethod
    def intercepts(self, solution: Solution) -> Array:
        """Return the intercepts, as one row."""

    @abstractmethod
    def residual_norms(self, solution: Solution, z_norms: Host, wanted: Host) -> Host:
        """Return the weighted norms of the residuals, given the norms ``‖S z‖``.

        Only the `wanted` ones need be accurate.
        """

    def gain(self, sensitivity: Sensitivity) -> Gain:
        """Return how much an error in the equations moves x."""
        return Gain(sensitivity.inverse, sensitivity.size / sensitivity.least_eigenvalue)

    # The rest checks answers against the data, in float64, and so needs the data.

    def evaluator(self, rhs: RightHandSides, alphas: Host) -> Callable[[Array], Evaluation]:
        """Return the function that evaluates a z for those columns."""
        raise NotImplementedError

    def correction_norms(self, correction: Array, residual: Array) -> Host:
        """Return a bound on how far x moves if z moves by ``correction = H⁻¹ residual``."""
        return np.sqrt(self.space.to_host(self.space.dot(correction, correction)))

    def residual_roundoffs(self) -> float:
        """Return the usual rounding error of an evaluation, as that of an entry of G."""
        raise NotImplementedError

    def through_data(self, v: Array) -> tuple[Array, Array]:
        """Return ``G v``, and the u with ``uᵀb = vᵀc``."""
        raise NotImplementedError

    def pulled_back(self, w: Array) -> Array:
        """Return the v with ``vᵀz = wᵀx``."""
        return w
