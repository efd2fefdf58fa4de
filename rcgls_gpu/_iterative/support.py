"""Bound the error of a non-negative fit whose Hessian is singular.

Such a fit is often unique all the same. It is if the columns that are in use, or nearly, are
independent, and the descent at every other column points clearly below zero. So the problem is
solved again on those columns alone.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rcgls_backends.interface.arrays import Host
from rcgls_backends.interface.operator import columns_of

from .._answers import Answer, Code, Part, has_converged
from .._problems.design import Design
from .._progress import Output
from .alphas import solve_alphas
from .batches import Batches

#: A descent is clearly negative if its cosine with the targets is below minus this.
_MARGIN = 1e-4


def confirm_on_support(batches: Batches, answer: Answer) -> None:
    """Replace each target's answer that has no bound by one that has, or say why there is none."""
    design, part = batches.model, answer.whole()
    assert isinstance(design, Design)
    if not design.short.has_columns:
        return
    for j in np.flatnonzero((part.status == Code.PRECISION_LIMIT) & np.isinf(part.bound)):
        unbounded = part.some(np.array([j]))
        confirmed = _confirmed(batches, design, answer.alpha, unbounded)
        if confirmed is None:
            confirmed = unbounded._replace(status=np.array([Code.NOT_MINIMUM_NORM]))
        answer.add(confirmed)


def _cosines(batches: Batches, design: Design, alpha: float, part: Part) -> tuple[Host, Host]:
    """Return x, and the descent over the most that each column and the target could make it."""
    space, side = batches.space, design.sides["primal"]
    batch = design.prepare(batches.targets.columns(part.targets))
    x = space.to_host(part.x)
    problem = design.problem(side, np.array([alpha * design.alpha_unit]), batch.b)
    point = problem.evaluate(space.asarray(x / batch.x_unit), with_residual=False, accurate=True)
    most = (side.magnitudes[:, None] * problem.b_squares) ** 0.5
    cosines = space.xp.where(most > 0, point.descent / most, -1.0)
    return x[:, 0], space.to_host(cosines)[:, 0]


def _confirmed(batches: Batches, design: Design, alpha: float, part: Part) -> Part | None:
    """Return one target's answer with a bound, or None if it may not be unique."""
    space, options = batches.space, batches.options
    x, cosines = _cosines(batches, design, alpha, part)
    support = np.flatnonzero((x > 0) | (cosines > -_MARGIN))
    if not 0 < len(support) < len(x) or len(support) > design.matrix.shape[0]:
        return None
    smaller = Design(columns_of(design.matrix).columns(support), design.weights, design.ones)
    smaller.nonnegative = True
    options = replace(options, callback=None, tol=batches.tol, rng=options.generator)
    answer = Answer(alpha, part.targets)
    solve_alphas(Batches(smaller, batches.targets, options, Output(), 1), [answer], None)
    found = answer.whole()
    if not has_converged(found.status).all():
        return None
    whole = space.scatter_rows(found.x, support, len(x))
    found = found._replace(x=whole, status=np.array([Code.ESTIMATED]))
    others = np.delete(_cosines(batches, design, alpha, found)[1], support)
    if others.max() > -_MARGIN / 2:
        return None
    stash = batches.output.stash
    return found._replace(x=stash(found.x), intercept=stash(found.intercept))
