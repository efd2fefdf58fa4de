"""Bound the error of a non-negative fit whose Hessian is singular.

Such a fit is often unique all the same. It is if the columns that are in use, or nearly, are
independent, and the descent at every other column points clearly below zero.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rcgls_backends.interface.arrays import Host
from rcgls_backends.interface.operator import columns_of

from .._answers import Answer, Code, Part, has_converged
from .._iterative.batches import Batches
from .._problems.design import Design
from .._problems.targets import Targets
from .._progress import Progress
from .job import Job
from .solver import solve

#: A descent is clearly negative if its cosine with the residual is below minus this.
_MARGIN = 1e-4


def confirm_on_support(job: Job, design: Design, answer: Answer) -> None:
    """Replace each target's answer that has no bound by one that has, or say why there is none."""
    part = answer.whole()
    unsure = (part.status == Code.PRECISION_LIMIT) & np.isinf(part.bound)
    for j in np.flatnonzero(unsure & design.short.has_columns):
        answer.add(_confirmed(job, design, answer.alpha, part.some(np.array([j]))))


def _cosines(job: Job, design: Design, alpha: float, part: Part) -> tuple[Host, Host]:
    """Return x, and the descent over the most that each column and the targets could make it."""
    space, side = job.space, design.sides["primal"]
    targets = Targets(job.targets.array, space, side.rows - job.operand.matrix.shape[0])
    batch, x = design.prepare(targets.columns(part.targets)), space.to_host(part.x).astype(float)
    problem = design.problem(side, np.array([alpha * design.alpha_unit]), batch.b)
    point = problem.evaluate(space.asarray(x / batch.x_unit), with_residual=False, accurate=True)
    most = (side.magnitudes[:, None] * problem.b_squares) ** 0.5
    return x[:, 0], space.to_host(space.xp.where(most > 0, point.descent / most, -1.0))[:, 0]


def _confirmed(job: Job, design: Design, alpha: float, part: Part) -> Part:
    space, (x, cosines) = job.space, _cosines(job, design, alpha, part)
    support = np.flatnonzero((x > 0) | (cosines > -_MARGIN))
    failure = part._replace(status=np.array([Code.NOT_MINIMUM_NORM]))
    if not 0 < len(support) < min(len(x), design.matrix.shape[0] + 1):
        return failure
    smaller = Design(columns_of(design.matrix).columns(support), design.weights, design.ones)
    smaller.nonnegative, answer = True, Answer(alpha, part.targets)
    targets = Targets(
        job.targets.array, space, design.matrix.shape[0] - job.operand.matrix.shape[0]
    )
    options = replace(job.options, callback=None, tol=job.tol, rng=job.options.generator)
    solve(Batches(smaller, targets, options, Progress(), 1, job.since), [answer], None)
    found = answer.whole()
    whole = space.cast(
        space.scatter_rows(space.cast(found.x, space.dtype), support, len(x)), found.x.dtype
    )
    found = found._replace(x=whole, status=np.array([Code.ESTIMATED]))
    others = np.delete(_cosines(job, design, alpha, found)[1], support)
    if not has_converged(answer.whole().status).all() or others.max() > -_MARGIN / 2:
        return failure
    if job.operand.uploaded:
        return found._replace(x=space.to_host(found.x), intercept=space.to_host(found.intercept))
    return found
