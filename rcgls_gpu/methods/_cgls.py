"""``cgls``: conjugate gradients on the normal equations, the paper's method with S = I."""

from __future__ import annotations

from rcgls_backends.protocol import Array

from .._problem import Problem
from ._base import GradientMethod


class Cgls(GradientMethod):
    """Proposes the gradient itself, so from zero it never leaves the row space."""

    def __init__(self, problem: Problem, start: Array | None) -> None:
        super().__init__(problem, start, propose=lambda gradient: gradient)
        self.in_row_space = start is None
