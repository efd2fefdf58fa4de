"""Equations with an unknown for each row: the dual of a wide problem, and a kernel's."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, cast

import numpy as np

from rcgls_backends.interface.arrays import ROUNDOFF, Array, Host, scaled, spans
from rcgls_backends.interface.caching import cached_property
from rcgls_backends.interface.space import Space

from .._problems.options import SideName
from .bound import Gain, Sensitivity, probes
from .data import Data
from .equations import Equations, Evaluation, RightHandSides, Solution
from .factor import Gram
from .moments import sparse_gram

#: The roundings of an entry of K in its shift, its weights and its centring.
_FURTHER_ROUNDOFFS = 8
#: The largest difference between an entry of K and its mirror image is taken to be this many times
#: the typical one.
_ASYMMETRY_MARGIN = 4


def row_sizes(space: Space, K: Array, is_semidefinite: bool) -> Array:
    """Return s such that ``|K[i, j]|`` is at most about ``s[i] s[j]``.

    The diagonal gives that for a semidefinite K, but not for a matrix of distances, for instance.
    """
    xp = space.xp
    sizes = xp.sqrt(xp.abs(space.diagonal(K)))
    if not is_semidefinite and bool(xp.any(xp.abs(K[0, :]) > 2 * sizes[0] * sizes)):
        sizes = xp.sqrt(space.cast(xp.maximum(xp.max(K, axis=1), -xp.min(K, axis=1)), space.dtype))
    return cast(Array, sizes)


class RowEquations(Equations):
    """G is an unweighted matrix K of the rows' products, once it is weighted and centred.

    Centring gives G the intercept's column as a null vector, to which every b is orthogonal. That
    vector gets a typical eigenvalue instead, so that it does not harm the factorisation.
    """

    side: SideName = "dual"
    data: Data

    def __init__(self, data: Data) -> None:
        self.data, self.space = data, data.space
        self._null_eigenvalue = 0.0
        self._mean_products: Array | None = None

    @abstractmethod
    def row_products(self) -> tuple[Array, float, bool]:
        """Return K, the roundoffs of its entries, and whether it may be overwritten."""

    @abstractmethod
    def _product(self, v: Array) -> Array:
        """Return the weighted and centred K times v, from the data and in float64."""

    def _form_gram(self) -> Gram:
        data, space, xp = self.data, self.space, self.space.xp
        K, roundoffs, is_own = self.row_products()
        sizes, live = row_sizes(space, K, self.is_semidefinite), None
        if data.roots is not None:
            roots = space.cast(data.roots, K.dtype)
            if is_own:
                K *= roots
            else:
                K, is_own = K * roots, True
            K *= roots[:, None]
            sizes = sizes * data.roots
            live = None if float(xp.min(data.roots)) > 0 else xp.sign(data.roots)
        if data.intercept:
            q = data.constant[:, 0]
            mean_size = xp.sum(q * sizes)
            self._null_eigenvalue = float(mean_size) ** 2 / K.shape[0]
            Kq = space.cast(space.matmul(K, space.cast(data.constant, K.dtype)), space.dtype)[:, 0]
            self._mean_products = Kq / data.weight**0.5
            # (I - qqᵀ) K (I - qqᵀ) + eigenvalue qqᵀ = K - q halfᵀ - half qᵀ
            half = Kq - 0.5 * (xp.sum(q * Kq) + self._null_eigenvalue) * q
            K = space.add_outer(space.add_outer(K if is_own else space.copy(K), -q, half), half, -q)
            sizes = sizes + q * mean_size
        return Gram(space, K, sizes * sizes, roundoffs + _FURTHER_ROUNDOFFS, None, live)

    def right_hand_sides(self, targets: slice) -> RightHandSides:
        indices = np.arange(targets.start, targets.stop)
        b, means = self.data.centred_targets(indices)
        # b's own rounding is negligible beside that of H z, so it has no size in the bound.
        squares = self.space.to_host(self.space.dot(b, b))
        return RightHandSides(indices, b, means, np.zeros(len(indices)), squares)

    def intercepts(self, solution: Solution) -> Array:
        return solution.rhs.means - self.mean_predictions(solution.z)

    def mean_predictions(self, z: Array) -> Array:
        """Return the weighted mean of K times the dual coefficients, or 0 without an intercept."""
        if self._mean_products is None:
            return self.space.zeros(1, z.shape[1])
        return self.space.transposed_product(self._mean_products[:, None], self._centred(z))

    def residual_norms(self, solution: Solution, z_norms: Host, wanted: Host) -> Host:
        """The residual is alpha z."""
        squares = self.space.to_host(self.space.dot(solution.z, solution.z))
        return np.asarray(solution.alphas * np.sqrt(squares))

    def evaluator(self, rhs: RightHandSides, alphas: Host) -> Callable[[Array], Evaluation]:
        space, shifts = self.space, self.space.asarray(alphas)

        def evaluate(z: Array) -> Evaluation:
            z = self._centred(z)
            x = self._exact_coefficients(z)
            fitted, level = self.data.fitted(x)
            errors = rhs.c - fitted
            residual = errors - shifts * z
            reported = errors if self.side == "dual" else residual
            norms = np.sqrt(space.to_host(space.dot(reported, reported)))
            return Evaluation(z, x, residual, rhs.means - level, norms)

        return evaluate

    @abstractmethod
    def _exact_coefficients(self, z: Array) -> Array:
        """Return x, from the data and in float64."""

    def through_data(self, v: Array) -> tuple[Array, Array]:
        product = self._product(v)
        if self.data.intercept:
            q = self.data.constant
            product = product + self._null_eigenvalue * q * self.space.transposed_product(q, v)
        return product, v

    def dual_coefficients(self, z: Array) -> Array:
        """Return what multiplies the unweighted and uncentred rows, in float64."""
        return scaled(self.data.roots, self._centred(z))

    def _centred(self, z: Array) -> Array:
        z = self.space.cast(z, self.space.dtype)
        return self.data.centred(self.space.copy(z)) if self.data.intercept else z


class DualEquations(RowEquations):
    """``K = A diag(1 / penalty) Aᵀ``, about A's origin, with products formed in `dtype`."""

    def __init__(self, data: Data, dtype: Any) -> None:
        super().__init__(data)
        self.dtype = dtype
        # Only an intercept makes the fit independent of the origin.
        self._origin = data.origin if data.intercept else None

    @cached_property
    def _column_scale(self) -> Array | None:
        return None if self.data.penalty is None else self.data.penalty**-0.5

    def _blocks(self) -> Iterator[Array]:
        """Yield A's shifted and scaled columns, a few at a time, as rows."""
        data, space, origin, scale = self.data, self.space, self._origin, self._column_scale
        rows, size = data.matrix.shape
        transposed: Any = data.matrix.T
        for span in spans(size, space.block_height(rows, 0)):
            columns = transposed.dense_rows(span).T
            shift = None if origin is None else origin[span]
            if scale is None:
                yield space.shifted(columns, shift, None, self.dtype).T
            else:
                columns = space.shifted(columns, shift, None, space.dtype)
                yield space.shifted(columns.T, None, scale[span], self.dtype)

    def row_products(self) -> tuple[Array, float, bool]:
        data, space = self.data, self.space
        data.work.epochs += 1.0
        if not data.is_dense:
            return sparse_gram(data.matrix.T, self._column_scale), data.matrix.terms, True
        blocks = self._blocks()
        first = next(blocks)
        K, additions = space.syrk(first), first.shape[0]
        for block in blocks:
            K += space.syrk(block)
            additions += 1
        return K, additions, True

    def coefficients(self, z: Array) -> Array:
        space, gram = self.space, self.gram
        # A plain product is the quickest, but is in float64, and cancels if A's mean is large.
        is_harmless = self._origin is None or self.residual_roundoffs() * ROUNDOFF <= gram.roundoff
        if is_harmless and not gram.is_float32:
            return self._exact_coefficients(z)
        self.data.work.epochs += 0.5
        dual = space.cast(self.dual_coefficients(z), self.dtype)
        x = space.xp.concat([space.matmul(block, dual) for block in self._blocks()])
        return scaled(self._column_scale, space.cast(x, space.dtype))

    def flops_per_factor(self) -> float:
        """Forming x reads A."""
        matrix = self.data.matrix
        return matrix.rates.flops_per_entry * matrix.entries

    def intercepts(self, solution: Solution) -> Array:
        about_origin, origin = super().intercepts(solution), self._origin
        if origin is None:
            return about_origin
        return about_origin - self.space.transposed_product(origin[:, None], solution.x)

    def gain(self, sensitivity: Sensitivity) -> Gain:
        """``‖Bᵀ H⁻¹ v‖`` is at most ``‖√H⁻¹ v‖``, and at most ``‖v‖ / (2 √alpha)``.

        Forming x from z adds an error as large as that of an entry of G. Both shrink with B, where
        alpha dwarfs it.
        """
        share = self.gram.data_share(sensitivity.least_eigenvalue)
        stretch = self._stretch * np.minimum(1.0, 2 * share)
        worst = sensitivity.size / (2 * sensitivity.least_eigenvalue**0.5)
        return Gain(stretch * (sensitivity.root_inverse + 1), stretch * (worst + 1))

    def correction_norms(self, correction: Array, residual: Array) -> Host:
        energy = self.space.to_host(self.space.dot(correction, residual))
        return np.asarray(self._stretch * np.sqrt(np.abs(energy)))

    def residual_roundoffs(self) -> float:
        """Products with A are centred afterwards, so they cancel if its mean is large."""
        space, data, offset = self.space, self.data, 0.0
        if self._origin is not None:
            squares = space.xp.sum(self._origin * self._over_penalty(self._origin[:, None])[:, 0])
            offset = (
                data.weight * float(squares) / (float(space.xp.sum(self.gram.magnitudes)) or 1.0)
            )
        return float((data.matrix.shape[1] * (1 + offset)) ** 0.5)

    @cached_property
    def _stretch(self) -> float:
        """The most by which undoing the columns' scaling lengthens a vector."""
        return 1.0 if self._column_scale is None else float(self.space.xp.max(self._column_scale))

    def _exact_coefficients(self, z: Array) -> Array:
        return self._over_penalty(self.data.rmatmul(z))

    def pulled_back(self, w: Array) -> Array:
        return self.data.matmul(self._over_penalty(w))

    def _product(self, v: Array) -> Array:
        return self.pulled_back(self.data.rmatmul(v))

    def _over_penalty(self, x: Array) -> Array:
        return x if self.data.penalty is None else x / self.data.penalty[:, None]


class KernelEquations(RowEquations):
    """K is the data's own matrix, whose entries carry `entry_roundoffs`. x is the dual's."""

    side = "primal"
    is_semidefinite = False

    def __init__(self, data: Data, entry_roundoffs: float, dtype: Any) -> None:
        super().__init__(data)
        self.entry_roundoffs = entry_roundoffs
        self.dtype = dtype

    def row_products(self) -> tuple[Array, float, bool]:
        self.data.work.epochs += 1.0
        stored = self.data.dense_rows(slice(0, self.data.matrix.shape[0]))
        K = self.space.cast(stored, self.dtype)
        # A float32 factor's answers are checked against the whole of K.
        asymmetry = self._asymmetry(K) if self.dtype == self.space.dtype else 0.0
        return K, self.entry_roundoffs + asymmetry, K is not stored

    def _asymmetry(self, K: Array) -> float:
        """Return, in roundoffs, how far K's triangles differ: a factorisation reads only one."""
        space, size = self.space, K.shape[0]
        diagonal = space.xp.abs(space.diagonal(K))
        scale = space.ratio(space.ones(size), diagonal**0.5)[:, None]
        v = scale * space.asarray(probes(size)[:, :1])
        difference = scale * (space.matmul(K, v) - space.matmul(K.T, v))
        typical = float(space.dot(difference, difference)[0]) ** 0.5 / size
        return float(_ASYMMETRY_MARGIN * typical / ROUNDOFF)

    def coefficients(self, z: Array) -> Array:
        return self.dual_coefficients(z)

    def residual_norms(self, solution: Solution, z_norms: Host, wanted: Host) -> Host:
        """A given matrix's residual is that of its equations."""
        space, matrix, z = self.space, self.gram.matrix, solution.z
        product = space.cast(space.matmul(matrix, space.cast(z, matrix.dtype)), space.dtype)
        residual = solution.rhs.c - product - space.asarray(solution.alphas) * z
        return np.sqrt(space.to_host(space.dot(residual, residual)))

    def gain(self, sensitivity: Sensitivity) -> Gain:
        likely, worst = super().gain(sensitivity)
        return Gain(self._stretch * likely, self._stretch * worst)

    def correction_norms(self, correction: Array, residual: Array) -> Host:
        return self._stretch * super().correction_norms(correction, residual)

    def residual_roundoffs(self) -> float:
        return float(self.gram.size**0.5 + self.entry_roundoffs)

    @cached_property
    def _stretch(self) -> float:
        """The most by which the weights lengthen a vector."""
        return 1.0 if self.data.roots is None else float(self.space.xp.max(self.data.roots))

    def _exact_coefficients(self, z: Array) -> Array:
        return scaled(self.data.roots, z)

    def pulled_back(self, w: Array) -> Array:
        return self._centred(scaled(self.data.roots, w))

    def _product(self, v: Array) -> Array:
        return self.pulled_back(self.data.rmatmul(v))
