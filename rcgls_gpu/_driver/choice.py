"""When to try the direct solver. It is decided from shapes alone, before any pass over the data."""

from __future__ import annotations

from typing import Any

from rcgls_backends.interface.operator import Columns, Operator, Rows
from rcgls_backends.interface.view import view_of

from .._direct.checks import MANY_TARGETS
from .._planning import costs
from .._problems.options import Options, SideName

#: About the epochs of an iteration on dense data that suits it, with its set-up and checks.
_DENSE_EPOCHS = 14.0
#: The same for sparse data.
_SPARSE_EPOCHS = 16.0
#: The flops that each entry of a sparse matrix's Gram matrix costs to clear, centre and copy.
_SPARSE_GRAM_ENTRY = 1000.0
#: The epochs that refine a float32 factor's answers, if they are to be returned in float32.
_FLOAT32_STEPS = 1.5
#: The same, if they are to be returned in float64.
_FLOAT64_STEPS = 4.0
#: The epochs that check many targets' answers by sampling.
_SAMPLING_EPOCHS = 4.0
#: Refinement cannot show a `tol` below this.
_LEAST_REFINED_TOL = 1e-8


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
    has_entries = isinstance(matrix, Rows) and isinstance(matrix, Columns)
    return 8 * matrix.shape[1] ** 2 <= costs.GRAM_BUDGET and has_entries


def float_types(
    matrix: Operator,
    is_dense: bool,
    alphas: int,
    columns: int,
    tol: float = 1e-4,
    is_formed: bool = False,
) -> list[Any]:
    """Return the float types in which to try the direct solver, in order.

    Float32 comes first if it saves more than it costs to check its answers.
    """
    space, rates = matrix.space, matrix.rates
    is_float32, is_sampled = matrix.dtype != space.dtype, columns >= MANY_TARGETS * alphas
    if not is_dense or tol < _LEAST_REFINED_TOL or (is_sampled and not is_float32):
        return [space.dtype]
    epoch = rates.flops_per_entry * (matrix.entries + rates.overhead)
    epochs = direct_epochs(matrix, is_dense, space.dtype, alphas, is_formed=is_formed)
    if is_sampled:
        epochs += 2.0 * columns / alphas * matrix.entries / epoch
        checking = _SAMPLING_EPOCHS * alphas
    else:
        checking = (_FLOAT32_STEPS if is_float32 else _FLOAT64_STEPS) * costs.epoch_length(columns)
    saving = epochs * (1 - 1 / rates.float32_speedup)
    return [space.xp.float32, space.dtype] if saving > checking else [space.dtype]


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
    if not is_dense:
        flops += factorings * _SPARSE_GRAM_ENTRY * size**2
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
