"""Ridge regression with an intercept, weights, penalty factors and signs, at any alphas."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rcgls_backends.array_api.embedded import over_identity
from rcgls_backends.dispatch import store_in
from rcgls_backends.interface.arrays import Array, Host, scaled
from rcgls_backends.interface.caching import cached_property
from rcgls_backends.interface.operator import Operator, Sparse

from .._answers import Answer, Code, has_converged, moved_bound
from .._direct.data import Data
from .._direct.dual import DualEquations
from .._direct.normal import NormalEquations
from .._planning.least_squares import first_side
from .._preconditioners import cholesky
from .._problems.complex import Packing
from .._problems.design import Design, short_side
from .._problems.inputs import check_factors, check_weights
from .._problems.operand import Operand
from .._problems.options import Options
from .._progress import Progress
from .._result import Result
from . import choice
from .job import Job
from .offsets import without_offsets
from .polish import polish

#: Bounds that miss `tol` are loose, so one shows a better answer only if it is this much less.
_CLEAR_GAIN = 10.0
#: The factors that an ill-conditioned matrix gets.
_EXACT_FACTORS = ("cholesky", "eigendecomposition", "qr")


class Terms(NamedTuple):
    """The arguments of `ridge` that define the objective, besides A, b and alpha."""

    fit_intercept: bool = False
    sample_weight: Any = None
    penalty_factor: Any = None
    positive: bool = False


class Regression(Job):
    """The direct solver goes first where it is cheap, and the iterative one takes what is left.

    What has been factored for one call of `solve` serves the next.
    """

    def __init__(self, operand: Operand, b: Any, terms: Terms, options: Options) -> None:
        super().__init__(operand, b, options)
        space, xp, width = self.space, self.space.xp, self.packing.width
        self.positive = bool(terms.positive)
        if self.positive and type(self.packing) is not Packing:
            raise ValueError(
                "positive=True needs a real A and b, since complex numbers have no sign."
            )
        weights = check_weights(terms.sample_weight, space, self.rows)
        if weights is not None and operand.is_complex:
            weights = xp.concat([weights, weights])
        penalty = check_factors("penalty_factor", terms.penalty_factor, space, self.size)
        if penalty is not None and operand.is_complex:
            penalty = space.asarray(np.repeat(space.to_host(penalty), width))
        self.data = Data(operand.matrix, self.targets, weights, bool(terms.fit_intercept), penalty)
        self.side = short_side(operand.matrix)
        self._equations: dict[Any, NormalEquations | DualEquations] = {}
        self.least_penalty = 1.0 if penalty is None else float(xp.min(penalty))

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
        answers = [Answer(alpha, everything if some is None else some) for alpha, some in requests]
        if self.allows_direct:
            self._try_directly(answers, progress)
        unfinished = [answer for answer in answers if len(answer.pending)]
        if unfinished:
            self._finish_iteratively(unfinished, start, progress)
            self._retry_without_offsets(unfinished)
            self._polish(unfinished)
        return answers

    # The direct solver

    @property
    def short_columns(self) -> Operator:
        """A or its transpose, whichever has the smaller Gram matrix."""
        return self.operand.matrix if self.side == "primal" else self.operand.matrix.T

    @cached_property
    def allows_direct(self) -> bool:
        """Whether the direct solver can take this problem, at whatever cost."""
        has_dual = self.least_penalty > 0  # The dual divides by the penalty factors.
        return (
            not (self.positive or self.operand.is_complex)
            and (self.side == "primal" or has_dual)
            and choice.allows_direct(self.options, self.side)
        )

    def equations(self, dtype: Any) -> NormalEquations | DualEquations:
        """Return the equations in a float type. Model selection shares them with the final fit."""
        if dtype not in self._equations:
            kind = NormalEquations if self.side == "primal" else DualEquations
            self._equations[dtype] = kind(self.data, dtype)
        return self._equations[dtype]

    def _try_directly(self, answers: list[Answer], progress: Progress) -> None:
        if self.side == "dual" and self.data.penalty is not None:
            # At alpha 0, x is the shortest in the plain norm, whatever the penalty factors are.
            answers = [answer for answer in answers if answer.alpha > 0]
        matrix, is_dense, alphas = self.short_columns, self.data.is_dense, len(answers)
        dtypes = [self.space.dtype]
        # Without a penalty, G is too often singular for float32.
        if self.space.dtype not in self._equations and any(answer.alpha for answer in answers):
            dtypes = choice.float_types(matrix, is_dense, alphas, _columns(answers), self.tol)
        for dtype in dtypes:
            columns = _columns(answers)
            if columns and (
                dtype in self._equations
                or (
                    choice.gram_fits(matrix)
                    and choice.factoring_pays(matrix, is_dense, dtype, alphas, columns)
                )
            ):
                self._solve_directly(self.equations(dtype), answers, progress)
                if dtype != self.space.dtype:
                    del self._equations[dtype]

    def check_matrix(self) -> None:
        """Raise if A has entries that no solver can take, such as NaN."""
        _ = self.design

    # The iterative solver

    def _finish_iteratively(self, answers: list[Answer], x0: Any, progress: Progress) -> None:
        # The iterative solver knows one penalty for all unknowns: see `design_at`.
        groups = [answers] if self.excess is None else [[answer] for answer in answers]
        for position, group in enumerate(groups):
            alphas = [answer.alpha for answer in group]
            design = self.design_at(alphas[0])
            for answer in group:
                answer.alpha *= self.least_penalty
            share = 1 / len(groups)
            self.iterate(design, group, x0, progress.part(position * share, share))
            for answer, alpha in zip(group, alphas, strict=True):
                answer.alpha = alpha
                if design.matrix is not self.operand.matrix:
                    self._without_added_rows(answer)

    def _polish(self, answers: list[Answer]) -> None:
        """Mend the predictions of the answers that came from a factor of the dual side."""
        if self.positive or self.operand.is_complex:
            return
        for answer in answers:
            assert answer.plan is not None
            if answer.plan.side == "dual" and answer.plan.preconditioner in _EXACT_FACTORS:
                norm = (self.design.short.total / self.design.alpha_unit) ** 0.5
                polish(self.data, answer, norm, self.tol)

    def without_offsets(self) -> tuple[Regression, Host] | None:
        """Return the same fit on ``A - origin`` and that origin, if A has large offsets."""
        data = self.data
        if not data.intercept or self.operand.is_complex:
            return None
        found = without_offsets(data.matrix, data.weights)
        if found is None:
            return None
        matrix, origin = found
        terms = Terms(True, data.weights, data.penalty, self.positive)
        return Regression(Operand(matrix), self.targets.array, terms, self.options), origin

    def _retry_without_offsets(self, answers: list[Answer]) -> None:
        """Solve again the targets that rounding held back, if offsets in A may be the cause."""
        parts = [answer.whole() for answer in answers]
        short = [part.some(np.flatnonzero(part.status == Code.PRECISION_LIMIT)) for part in parts]
        pairs = [pair for pair in zip(answers, short, strict=True) if len(pair[1].targets)]
        found = self.without_offsets() if pairs and self.options.callback is None else None
        if found is None:
            return
        job, origin = found
        again = job.answers([(a.alpha, part.targets) for a, part in pairs], None, Progress())
        for (answer, before), retried in zip(pairs, again, strict=True):
            part = retried.whole()
            x = np.asarray(part.x, np.float64)
            part = part._replace(x=x, intercept=part.intercept - origin @ x)
            is_clearly_better = _CLEAR_GAIN * part.bound <= before.bound
            better = np.flatnonzero(has_converged(part.status) | is_clearly_better)
            if not self.data.matrix.is_stored:
                # The copy holds the rounding errors of the operator's products, so its own bounds
                # do not apply. The first answer's hold, once the distance from it is added.
                first = np.asarray(before.x, np.float64)
                distance = np.linalg.norm(x - first, axis=0) / np.linalg.norm(first, axis=0)
                bound = moved_bound(before.bound, distance)
                part = part._replace(bound=bound, status=before.status)
            answer.epochs += retried.epochs
            if len(better):
                answer.add(part.some(better))
                answer.plan = retried.plan

    @cached_property
    def excess(self) -> Array | None:
        """What each penalty factor has beyond `least_penalty`, or None if they are all equal."""
        penalty = self.data.penalty
        if penalty is None or float(self.space.xp.max(penalty)) == self.least_penalty:
            return None
        return penalty - self.least_penalty

    @cached_property
    def ones(self) -> Array | None:
        """The intercept's column, or two for a complex problem."""
        if not self.data.intercept:
            return None
        return self.space.asarray(np.repeat(np.eye(self.packing.width), self.rows, axis=0))

    @cached_property
    def design(self) -> Design:
        """The design with no regard to penalty factors."""
        guess = partial(first_side, options=self.options)
        design = Design(self.operand.matrix, self.data.weights, self.ones, guess)
        design.nonnegative = self.positive
        tried = self._equations.get(self.space.dtype)
        if isinstance(tried, NormalEquations) and "gram" in vars(tried) and not design.rescaled:
            gram = tried.gram.matrix * design.alpha_unit
            design.sides["primal"].remember(gram, cholesky.gram, False)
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
        """Return the design whose ridge problem, at ``alpha * least_penalty``, is the caller's.

        The rest of the penalty becomes added rows of the identity, with weights and zero targets.
        """
        if self.excess is None or alpha == 0:
            return self.design
        space, xp, (rows, size) = self.space, self.space.xp, self.operand.matrix.shape
        weights = space.ones(rows) if self.data.weights is None else self.data.weights
        ones = self.ones
        if ones is not None:
            ones = xp.concat([ones, space.zeros(size, ones.shape[1])])
        design = Design(self._stacked, xp.concat([weights, alpha * self.excess]), ones)
        design.nonnegative = self.positive
        return design

    def _without_added_rows(self, answer: Answer) -> None:
        """Recompute the residual's norm for the caller's rows alone."""
        space, part = self.space, answer.whole()
        x, intercept = (
            space.cast(v, space.dtype) if space.holds(v) else space.asarray(v) for v in part[1:3]
        )
        residual = self.targets.columns(part.targets) - self.operand.matrix.matmul(x)
        if self.ones is not None:
            residual = residual - self.ones @ intercept
        squares = space.dot(scaled(self.data.weights, residual), residual)
        answer.add(part._replace(residual_norm=np.sqrt(space.to_host(squares))))


def _columns(answers: list[Answer]) -> int:
    """Count the pending targets of all the alphas."""
    return sum(len(answer.pending) for answer in answers)
