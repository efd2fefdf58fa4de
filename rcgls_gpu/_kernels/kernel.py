"""scikit-learn's kernels. Each is an elementwise function of a product or a distance."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from rcgls_backends.array_api.kernel import Entries, Evaluate, KernelMatrix, SymmetricKernel
from rcgls_backends.interface.arrays import Array, spans
from rcgls_backends.interface.space import Space

from .._problems.options import check_name, check_number, check_real
from . import pairwise
from .pairwise import Pairwise
from .points import Points

NAMES = (
    "linear",
    "poly",
    "polynomial",
    "sigmoid",
    "cosine",
    "rbf",
    "laplacian",
    "chi2",
    "additive_chi2",
)
_POLYNOMIAL = ("poly", "polynomial")
_EXPONENTIAL = ("rbf", "laplacian", "chi2")
#: Up to this degree, repeated products are quicker than `pow`.
_MOST_PRODUCTS = 16
#: New sparse rows meet dense training points this many at a time, or as many as there are of those.
_ROWS_MADE_DENSE = 1024


@dataclass(frozen=True)
class Kernel:
    """A kernel and its parameters, which mean what they do in scikit-learn's `KernelRidge`."""

    #: One of `NAMES`, "precomputed", or a function of two rows.
    function: Any
    gamma: float | None = None
    degree: float = 3
    coef0: float = 1
    #: The keyword arguments of a callable `function`.
    parameters: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        if not callable(self.function):
            check_name("kernel", self.function, (*NAMES, "precomputed"))
        if self.gamma is not None:
            check_number("gamma", self.gamma)
        check_number("degree", self.degree)
        check_real("coef0", self.coef0)
        if self.parameters is not None and not isinstance(self.parameters, Mapping):
            raise ValueError(f"kernel_params must be a dict or None, not {self.parameters!r}.")

    @property
    def is_precomputed(self) -> bool:
        return bool(self.function == "precomputed")

    @property
    def has_gamma(self) -> bool:
        return self.function in (*_POLYNOMIAL, *_EXPONENTIAL, "sigmoid")

    @property
    def is_semidefinite(self) -> bool | None:
        """Whether K never has a negative eigenvalue. None, if the caller supplies the kernel."""
        if self.function not in NAMES:
            return None
        if self.function in _POLYNOMIAL:
            return bool(self.coef0 >= 0) and float(self.degree).is_integer()
        return self.function not in ("sigmoid", "additive_chi2")

    def gamma_for(self, features: int) -> float:
        """Return gamma, or its default for points with that many features."""
        if self.gamma is not None:
            return float(self.gamma)
        return 1.0 if self.function == "chi2" else 1.0 / features

    def entries(self, X: Points, Y: Points) -> Entries:
        """Return the kernel between some points X and the training points Y, which may be X."""
        argument = self._argument(X, Y)
        link = self._link(Y.space, X.count * Y.count)

        def linked(evaluate: Evaluate) -> Evaluate:
            return lambda rows, columns: link(evaluate(rows, columns))

        in_float32 = argument.evaluate_float32
        roundoffs = argument.roundoffs
        if self.function in _POLYNOMIAL:
            roundoffs *= max(1.0, float(self.degree))
        return Entries(
            Y.space,
            linked(argument.evaluate),
            Y.features,
            None if in_float32 is None else linked(in_float32),
            roundoffs,
        )

    def matrices(self, points: Points, gammas: Sequence[float | None]) -> Iterator[Array]:
        """Yield K among the points at each gamma, from one matrix of products or distances.

        Each K is a new float64 array, which the caller may overwrite.
        """
        space, size = points.space, points.count
        values = [replace(self, gamma=gamma).gamma_for(points.features) for gamma in gammas]
        # Rounding is worst at the largest gamma, so the distances are computed for that one.
        largest = max(values) or 1.0
        argument = replace(self, gamma=largest)._argument(points, points)
        stored = SymmetricKernel(Entries(space, argument.evaluate, points.features), size).stored()
        link = self._link(space, len(values) * size**2)
        for position, gamma in enumerate(values, 1):
            K = stored if position == len(values) else space.xp.asarray(stored, copy=True)
            if self.has_gamma and gamma != largest:
                K *= gamma / largest
            yield link(K)

    def predict(self, X: Points, Y: Points, dual: Array) -> Array:
        """Return ``K(X, Y) @ dual``, without storing K."""
        step = X.count
        if X.is_sparse and not Y.is_sparse:
            step = max(Y.count, _ROWS_MADE_DENSE)
        parts = []
        for span in spans(X.count, step):
            some = X if step >= X.count else Points(X.array[span], X.space, X.given[span])
            K = KernelMatrix(self.entries(some, Y), np.arange(some.count), np.arange(Y.count))
            parts.append(K.matmul(dual))
        predictions: Array = Y.space.xp.concat(parts)
        return predictions

    def _argument(self, X: Points, Y: Points) -> Pairwise:
        """Return the product or the negated distance, times gamma if the kernel has one."""
        function = self.function
        if callable(function):
            return pairwise.called(function, self.parameters or {}, X.given, Y.given, Y.space)
        X = X.stored_like(Y)
        gamma = self.gamma_for(Y.features) if self.has_gamma else 1.0
        if function == "rbf":
            return pairwise.squared_distances(X, Y, gamma)
        if function == "laplacian":
            return pairwise.additive_distances(X, Y, "cityblock", gamma)
        if function in ("chi2", "additive_chi2"):
            if X.has_negative_entries() or Y.has_negative_entries():
                raise ValueError(
                    f"X contains negative values, which kernel={function!r} cannot take; "
                    "give it counts or frequencies, or use another kernel."
                )
            return pairwise.additive_distances(X, Y, "chi2", gamma)
        if function == "cosine":
            return pairwise.cosines(X, Y)
        return pairwise.inner_products(X, Y, gamma)

    def _link(self, space: Space, entries: int) -> Callable[[Array], Array]:
        """Return the function from `_argument` to the kernel. It may overwrite its input."""
        if self.function in _EXPONENTIAL:
            return space.exponential(entries)
        if self.function in _POLYNOMIAL:
            return partial(_polynomial, coef0=float(self.coef0), degree=float(self.degree))
        if self.function == "sigmoid":
            return lambda block: space.xp.tanh(block + float(self.coef0))
        return lambda block: block


def _polynomial(block: Array, coef0: float, degree: float) -> Array:
    block += coef0
    if not (degree.is_integer() and 2 <= degree <= _MOST_PRODUCTS):
        return block**degree
    power = block * block
    for _ in range(int(degree) - 2):
        power *= block
    return power
