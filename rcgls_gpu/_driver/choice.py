"""When to try the direct solver. It is decided from shapes alone, before any pass over the data."""

from __future__ import annotations

from typing import Any

from rcgls_backends.interface.operator import Operator, Rows
from rcgls_backends.interface.view import view_of

from .._planning import costs
from .._problems.options import Options, SideName

#: The epochs that a direct solve may cost. An iteration on dense data that suits it takes about the
#: first, with its set-up and checks. On sparse data, it takes about the second.
_DENSE_EPOCHS, _SPARSE_EPOCHS = 14.0, 20.0
#: Float32 products need a check of their own, which pays from this many targets and unknowns on.
_FLOAT32_TARGETS = _FLOAT32_UNKNOWNS = 64


def allows_direct(options: Options, side: SideName) -> bool:
    """Tell whether the options leave the choice open, and ask for nothing that needs iterations."""
    return (
        options.method in ("auto", "whitened")
        and options.side in ("auto", side)
        and options.callback is None
        and options.tol != 0
        and options.epoch_limit > 0
    )


def gram_fits(matrix: Operator) -> bool:
    """Tell whether the Gram matrix of this matrix's columns can be formed and stored."""
    if matrix.rates.partitions:  # Every partition sends one.
        return 8 * matrix.shape[1] ** 2 <= costs.GRAM_BUDGET // 8
    return 8 * matrix.shape[1] ** 2 <= costs.GRAM_BUDGET and isinstance(matrix, Rows)


def float_types(matrix: Operator, is_dense: bool, alphas: int, columns: int) -> list[Any]:
    """Return the float types in which to try the products, in order."""
    space = matrix.space
    is_worth_checking = (
        columns >= _FLOAT32_TARGETS * alphas and min(matrix.shape) >= _FLOAT32_UNKNOWNS
    )
    if is_dense and matrix.dtype != space.dtype and is_worth_checking:
        return [matrix.dtype, space.dtype]
    return [space.dtype]


def direct_epochs(
    matrix: Operator,
    is_dense: bool,
    dtype: Any,
    alphas: int,
    factorings: int = 1,
    is_formed: bool = False,
) -> float:
    """Return the cost of forming the columns' Gram matrix, and of factoring it at those alphas.

    With `is_formed`, the matrix is the Gram matrix itself.
    """
    rates, size = matrix.rates, matrix.shape[1]
    flops = factorings * min(alphas * costs.CHOLESKY, costs.EIGENDECOMPOSITION) * size**3
    if not is_formed:
        flops += float(matrix.shape[0]) * size**2 if is_dense else view_of(matrix).gram_flops()[0]
    if dtype != matrix.space.dtype:
        flops /= rates.float32_speedup
    return flops / (rates.flops_per_entry * (matrix.entries + rates.overhead))


def iterative_epochs(is_dense: bool, columns: int) -> float:
    """Return the cost of iterating, where `columns` counts each target at each of its alphas."""
    return (_DENSE_EPOCHS if is_dense else _SPARSE_EPOCHS) * costs.epoch_length(columns)


def factoring_pays(
    matrix: Operator, is_dense: bool, dtype: Any, alphas: int, columns: int, is_formed: bool = False
) -> bool:
    """Tell whether one direct solve costs less than iterating would."""
    direct = direct_epochs(matrix, is_dense, dtype, alphas, is_formed=is_formed)
    return direct <= iterative_epochs(is_dense, columns)
