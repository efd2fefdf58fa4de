"""A kernel matrix that the caller computed, made symmetric."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

from rcgls_backends.dispatch import as_matrix, store_in
from rcgls_backends.interface.arrays import Array, is_sparse, spans
from rcgls_backends.interface.operator import Operator
from rcgls_backends.interface.space import Space

from .._problems.inputs import to_space
from .._problems.positive_definite import System
from .points import sparse_on_host

#: A larger ``‖K - Kᵀ‖ / ‖K + Kᵀ‖`` is taken for a mistake. Rounding alone can come near it, when
#: the kernel of float32 data with an offset is centred.
_MOST_ASYMMETRY = 0.01
#: K is used as it is if its asymmetry is no more than float64's rounding in the test of it.
_SYMMETRIC = 1e-13
#: The rows that are compared with their mirror image at once.
_ROWS_AT_ONCE = 256


def symmetric_part(matrix: Operator, K: Any, roots: Array | None) -> Operator:
    """Return K's symmetric part, with its rows and columns scaled by the roots of the weights.

    `matrix` is K on its backend. It is used in place if it is symmetric and there are no weights.
    """
    if roots is None:
        with suppress(ValueError):
            System(matrix).check_symmetry(_SYMMETRIC)
            return matrix
    copy = _sparse_copy if is_sparse(K) else _dense_copy
    return copy(K, roots, matrix.space)


def _dense_copy(K: Any, roots: Array | None, space: Space) -> Operator:
    xp, size = space.xp, K.shape[0]
    symmetric = xp.empty((size, size), dtype=space.dtype, device=space.device)
    differences = sums = 0.0
    for span in spans(size, _ROWS_AT_ONCE):
        rows, mirrored = to_space(K[span, :], space), to_space(K[:, span], space).T
        mean = (rows + mirrored) / 2
        differences += float(xp.sum((rows - mean) ** 2))
        sums += float(xp.sum(mean**2))
        symmetric[span, :] = mean if roots is None else mean * (roots[span, None] * roots)
    _check_asymmetry(differences, sums)
    return as_matrix(symmetric)


def _sparse_copy(K: Any, roots: Array | None, space: Space) -> Operator:
    from scipy import sparse

    K = sparse.csr_array(sparse_on_host(K), dtype=float)
    symmetric = (K + K.T) / 2
    _check_asymmetry((K - symmetric).power(2).sum(), symmetric.power(2).sum())
    if roots is not None:
        scale = sparse.diags_array(space.to_host(roots))
        symmetric = scale @ symmetric @ scale
    return store_in(space, symmetric.tocsr())


def _check_asymmetry(differences: float, sums: float) -> None:
    """Take the sums of squares of K's antisymmetric and symmetric parts."""
    if differences > _MOST_ASYMMETRY**2 * sums:
        raise ValueError(
            "X is not symmetric, as a precomputed kernel matrix must be; "
            "pass (X + X.T) / 2 if that is what you mean."
        )
