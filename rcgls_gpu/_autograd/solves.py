"""The backward pass's solves: by the forward pass's factor if it left one, and else afresh."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._direct.factor import Factor
from .._problems.inputs import to_space
from .._result import ConvergenceWarning, Result

#: A float32 factor that needs more steps than this is given up.
_MOST_REFINEMENTS = 5


@dataclass(frozen=True)
class Solver:
    """All of its methods take and return tensors, with a column for each right-hand side."""

    #: The factor of ``G + alpha diag(penalty)`` that the direct solver used, if it was used.
    factor: Factor | None
    alpha: float
    tol: float
    #: Turns an array of the factor's library into a tensor.
    export: Callable[[Any], Any]
    #: Solves, for another matrix and b, the forward pass's kind of problem: least squares with no
    #: penalty, or a shifted symmetric system.
    solve_afresh: Callable[[Any, Any], Result]

    def by_factor(self, rhs: Any, product: Callable[[Any], Any]) -> Any:
        """Return ``H⁻¹ rhs``, given the product with H, or None if no factor will do.

        A float32 factor's answer is refined by residuals in float64, as in the forward pass.
        """
        if self.factor is None:
            return None
        solved = self._apply_factor(rhs)
        if not self.factor.gram.is_float32:
            return solved
        for _ in range(_MOST_REFINEMENTS):
            correction = self._apply_factor(rhs - product(solved))
            solved = solved + correction
            if bool((correction.norm(dim=0) <= self.tol * solved.norm(dim=0)).all()):
                return solved
        return None

    def _apply_factor(self, rhs: Any) -> Any:
        factor = self.factor
        assert factor is not None
        space, gram = factor.space, factor.gram
        with space.active(), np.errstate(all="ignore"):
            c = to_space(rhs, space)
            # A float32 factor would lose a very large or very small gradient.
            units = space.xp.max(space.xp.abs(c), axis=0)
            units = space.xp.where(units > 0, units, 1.0)
            solved = factor.solve(c / units, np.array([self.alpha]))
            solved = units * space.cast(solved, space.dtype)
            if gram.live is not None:
                # The factor leaves out the unknowns for which G is zero. They have a penalty alone.
                penalty = space.ones(gram.size) if gram.penalty is None else gram.penalty
                alone = c * space.ratio(space.ones(gram.size), self.alpha * penalty)[:, None]
                solved = space.xp.where(gram.live[:, None] > 0, solved, alone)
            return self.export(solved).to(rhs)

    def afresh(self, matrix: Any, b: Any) -> Any:
        if not b.isfinite().all():  # Loss scaling looks for these, so they are passed on.
            return b.new_full((matrix.shape[1], b.shape[1]), np.nan)
        result = self.solve_afresh(matrix, b)
        if not result.converged:
            warnings.warn(
                f"The gradient may be inaccurate: its solve has an error bound of "
                f"{result.error_bound:.2g}, and tol is {result.tol:g}. "
                "Raise alpha, tol or max_epochs.",
                ConvergenceWarning,
                stacklevel=1,
            )
        return result.x

    def shifted_gram(self, M: Any, shift: Any, rhs: Any) -> Any:
        """Return ``(MᵀM + diag(shift))⁻¹ rhs`` by least squares, without forming MᵀM."""
        import torch

        roots = shift.sqrt()
        stacked = torch.cat([M, torch.diag(roots)])
        if bool((shift > 0).all()):
            target = torch.cat([rhs.new_zeros(len(M), rhs.shape[1]), rhs / roots[:, None]])
        else:
            target = self.afresh(stacked.T, rhs)
        # Either target has ``stackedᵀ target = rhs``.
        return self.afresh(stacked, target)
