"""Ridge regression with an intercept, weights, penalty factors and signs, at any alphas."""

from __future__ import annotations

from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from rcgls_backends.array_api.embedded import over_identity
from rcgls_backends.dispatch import store_in
from rcgls_backends.interface.arrays import Array, Host, scaled
from rcgls_backends.interface.operator import Operator, Sparse

from .._answers import Answer
from .._planning.least_squares import first_side
from .._problems.complex import Packing
from .._problems.design import Design
from .._problems.inputs import check_factors, check_weights
from .._problems.operand import Operand
from .._problems.options import Options
from .._progress import Progress
from .._result import Result
from .job import Job


class Terms(NamedTuple):
    """The arguments of `ridge` that define the objective, besides A, b and alpha."""

    fit_intercept: bool = False
    sample_weight: Any = None
    penalty_factor: Any = None
    positive: bool = False


class Regression(Job):
    """What it has factored for one call of `solve` serves the next."""

    def __init__(self, operand: Operand, b: Any, terms: Terms, options: Options) -> None:
        super().__init__(operand, b, options)
        space, xp, width = self.space, self.space.xp, self.packing.width
        self.positive = bool(terms.positive)
        if self.positive and type(self.packing) is not Packing:
            raise ValueError(
                "positive=True needs a real A and b, since complex numbers have no sign."
            )
        weights = check_weights(terms.sample_weight, space, self.rows)
        self.weights: Array | None = None if weights is None else xp.concat([weights] * width)
        self.ones: Array | None = None
        if terms.fit_intercept:
            self.ones = space.asarray(np.repeat(np.eye(width), self.rows, axis=0))
        factors = check_factors("penalty_factor", terms.penalty_factor, space, self.size)
        #: Each unknown's penalty factor is `least_factor` plus its share of `excess`.
        self.least_factor = 1.0 if factors is None else float(xp.min(factors))
        self.excess: Array | None = None
        if factors is not None and float(xp.max(factors)) > self.least_factor:
            self.excess = (
                space.asarray(np.repeat(space.to_host(factors), width)) - self.least_factor
            )

    @cached_property
    def design(self) -> Design:
        """The design with no regard to penalty factors."""
        guess = partial(first_side, options=self.options)
        design = Design(self.operand.matrix, self.weights, self.ones, guess)
        design.nonnegative = self.positive
        return design

    @cached_property
    def _stacked(self) -> Operator:
        matrix = self.operand.matrix
        if not isinstance(matrix, Sparse):
            return over_identity(matrix)
        from scipy import sparse

        both = sparse.vstack([matrix.to_scipy(), sparse.eye_array(matrix.shape[1])], format="csr")
        return store_in(self.space, both.astype(matrix.dtype, copy=False))

    def design_at(self, alpha: float) -> Design:
        """Return the design whose ridge problem, at ``alpha * least_factor``, is the caller's.

        The rest of the penalty becomes added rows of the identity, with weights and zero targets.
        """
        if self.excess is None or alpha == 0:
            return self.design
        space, xp, (rows, size) = self.space, self.space.xp, self.operand.matrix.shape
        weights = space.zeros(rows) + 1.0 if self.weights is None else self.weights
        ones = self.ones
        if ones is not None:
            ones = xp.concat([ones, space.zeros(size, ones.shape[1])])
        design = Design(self._stacked, xp.concat([weights, alpha * self.excess]), ones)
        design.nonnegative = self.positive
        return design

    def solve(
        self, requests: list[tuple[float, Host | None]], x0: Any, progress: Progress
    ) -> list[Result]:
        """Return a result for each alpha, with those targets or with None for all."""
        return [self.result(answer) for answer in self.answers(requests, x0, progress)]

    def answers(
        self, requests: list[tuple[float, Host | None]], x0: Any, progress: Progress
    ) -> list[Answer]:
        """As `solve`, but before x is rounded to A's float type and returned to its library."""
        start, everything = self.start(x0), np.arange(self.targets.count)
        answers = [
            Answer(a * self.least_factor, everything if t is None else t) for a, t in requests
        ]
        alphas = [alpha for alpha, _ in requests]
        groups = [(0.0, answers)]
        if self.excess is not None:  # Each alpha then has a design of its own.
            groups = [(alpha, [answer]) for alpha, answer in zip(alphas, answers, strict=True)]
        for position, (alpha, group) in enumerate(groups):
            design = self.design_at(alpha)
            self.run(design, group, start, progress.part(position / len(groups), 1 / len(groups)))
            for answer in group:
                if design.matrix is not self.operand.matrix:
                    self._without_added_rows(answer)
        for alpha, answer in zip(alphas, answers, strict=True):
            answer.alpha = alpha
        return answers

    def _without_added_rows(self, answer: Answer) -> None:
        """Recompute the residual's norm for the caller's rows alone."""
        space, part = self.space, answer.whole()
        x, intercept = (
            space.cast(v, space.dtype) if space.holds(v) else space.asarray(v) for v in part[1:3]
        )
        residual = self.targets.columns(part.targets) - self.operand.matrix.matmul(x)
        if self.ones is not None:
            residual = residual - self.ones @ intercept
        squares = space.dot(scaled(self.weights, residual), residual)
        answer.add(part._replace(residual_norm=np.sqrt(space.to_host(squares))))
