"""The gradients of a solution. Every array here is a tensor with a column for each target.

Let B and b be the weighted and centred matrix and targets, P the penalty factors, and
``H = BᵀB + alpha P``. Then ``H x = Bᵀb``. If a loss has the gradient g at x, let ``v = H⁻¹ g``,
``t = B v`` and ``r = b - B x``. Its gradients are t at b, ``r vᵀ - t xᵀ`` at B, and ``-vᵀP x`` at
alpha.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from .._direct.singular import PseudoInverse
from .solves import Solver


class _Problem(NamedTuple):
    B: Any
    b: Any
    x: Any
    #: The diagonal of P, as a column.
    penalty: Any
    #: The intercept's weighted column at unit length, to which B and b are orthogonal; or None.
    constant: Any


class _Adjoint(NamedTuple):
    v: Any
    t: Any
    r: Any
    #: The gradient at B is ``left rightᵀ - t xᵀ``.
    left: Any
    right: Any
    at_alpha: Any
    at_penalty: Any


def _primal(solver: Solver, problem: _Problem, g: Any) -> _Adjoint:
    (B, b, x, penalty, _), alpha = problem, solver.alpha
    v = solver.by_factor(g, lambda v: B.T @ (B @ v) + alpha * penalty * v)
    if v is None:
        v = solver.shifted_gram(B, alpha * penalty[:, 0], g)
    r = b - B @ x
    return _Adjoint(v, B @ v, r, r, v, -(penalty * v * x).sum(), -alpha * (v * x).sum(1))


def _dual(solver: Solver, problem: _Problem, g: Any) -> _Adjoint:
    """With ``K = B P⁻¹Bᵀ + alpha I``, ``r = alpha K⁻¹ b`` and ``t = K⁻¹ B P⁻¹ g``.

    Alpha then cancels from ``r vᵀ``, which therefore stays accurate as alpha falls to 0.
    """
    import torch

    (B, b, x, penalty, constant), alpha = problem, solver.alpha
    rhs = torch.cat([B @ (g / penalty), b], 1)
    solved = solver.by_factor(rhs, lambda v: B @ (B.T @ v / penalty) + alpha * v)
    if solved is None:
        root = B.T / penalty.sqrt()
        if constant is not None:  # Give this null vector a typical singular value instead.
            root = torch.cat([root, constant.T * root.norm() / len(B) ** 0.5])
        solved = solver.shifted_gram(root, B.new_full((len(B),), alpha), rhs)
    if constant is not None:
        solved = solved - constant @ (constant.T @ solved)
    t, z = solved.chunk(2, 1)
    alpha_v = (g - B.T @ t) / penalty
    v = alpha_v / alpha if alpha > 0 else torch.zeros_like(g)
    return _Adjoint(v, t, alpha * z, z, alpha_v, -(z * t).sum(), -(alpha_v * x).sum(1))


def _of_any_rank(solver: Solver, problem: _Problem, g: Any) -> _Adjoint:
    """Differentiate ``x = B⁺ b`` at a constant rank, as Golub and Pereyra (1973) do.

    The further term is ``(B⁺ᵀx) (g - Bᵀt)ᵀ``, for the part of g in B's null space.
    """
    import torch

    B, b, x, penalty, _ = problem
    both = torch.cat([g, x], 1)
    solved = solver.by_factor(both, lambda v: B.T @ (B @ v))
    if solved is None:
        t, z = solver.afresh(B.T, both).chunk(2, 1)
        v = solver.afresh(B, t)
    else:
        v, inverse_x = solved.chunk(2, 1)
        t, z = B @ v, B @ inverse_x
    r = b - B @ x
    left, right = torch.cat([r, z], 1), torch.cat([v, g - B.T @ t], 1)
    return _Adjoint(v, t, r, left, right, -(penalty * v * x).sum(), x.new_zeros(len(x)))


def _centred(values: Any, weights: Any) -> tuple[Any, Any]:
    """Return the rows less their mean, and the mean. A constant column becomes exactly zero."""
    origin = values[weights.argmax()]
    values = values - origin
    offset = weights @ values / weights.sum()
    return values.sub_(offset), origin + offset


def ridge_gradients(
    solver: Solver,
    is_dual: bool,
    has_intercept: bool,
    inputs: Sequence[Any],
    outputs: Sequence[Any],
    gradients: Sequence[Any],
    wanted: Sequence[bool],
) -> list[Any]:
    """Return the gradients at A, b, alpha, the weights and the penalty factors.

    The outputs are x and the intercept.
    """
    import torch

    A, y, _, given_weights, given_penalty = inputs
    (rows, size), target_shape = A.shape, y.shape
    y, x, g = y.reshape(rows, -1), outputs[0].reshape(size, -1), gradients[0].reshape(size, -1)
    weights = A.new_ones(rows) if given_weights is None else given_weights.expand(rows)
    penalty = A.new_ones(size) if given_penalty is None else given_penalty.expand(size)
    at_each_prediction = y.new_zeros(y.shape[1])
    if has_intercept:  # It is ``mean(y) - mean(A) x``.
        (A, mean), (y, _) = _centred(A, weights), _centred(y, weights)
        at_intercept = gradients[1].reshape(-1)
        g, at_each_prediction = g - mean[:, None] * at_intercept, at_intercept / weights.sum()

    roots = weights.sqrt()[:, None]
    B, constant = A if given_weights is None else roots * A, roots / roots.norm()
    problem = _Problem(B, roots * y, x, penalty[:, None], constant if has_intercept else None)
    if solver.alpha == 0 and (solver.factor is None or isinstance(solver.factor, PseudoInverse)):
        adjoint = _of_any_rank(solver, problem, g)
    else:
        adjoint = (_dual if is_dual else _primal)(solver, problem, g)

    at_y = roots * adjoint.t + weights[:, None] * at_each_prediction
    at_A = at_weights = None
    if wanted[0]:
        at_A = torch.cat([roots * adjoint.left, -at_y], 1) @ torch.cat([adjoint.right, x], 1).T
    if wanted[3]:
        residuals = torch.where(roots > 0, adjoint.r / roots, y - A @ x)
        effects = torch.where(roots > 0, adjoint.t / roots, A @ adjoint.v) + at_each_prediction
        at_weights = (residuals * effects).sum(1)
    return [at_A, at_y.reshape(target_shape), adjoint.at_alpha, at_weights, adjoint.at_penalty]


def symmetric_gradients(
    solver: Solver,
    inputs: Sequence[Any],
    outputs: Sequence[Any],
    gradients: Sequence[Any],
    wanted: Sequence[bool],
) -> list[Any]:
    """Return the gradients at K, b and alpha, for ``(K + alpha I) x = b``.

    That at K is symmetric, so that a step along it keeps K so.
    """
    K, b, _ = inputs
    x, g = outputs[0].reshape(len(K), -1), gradients[0].reshape(len(K), -1)
    v = solver.by_factor(g, lambda v: K @ v + solver.alpha * v)
    if v is None:
        v = solver.afresh(K, g)
    at_K = None
    if wanted[0]:
        half = -0.5 * v @ x.T
        at_K = half + half.T
    return [at_K, v.reshape(b.shape), -(v * x).sum()]
