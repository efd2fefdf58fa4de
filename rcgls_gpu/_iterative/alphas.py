"""Solve several alphas together where that shares work, and the rest one at a time."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from rcgls_backends.interface.arrays import Array

from .._answers import Answer
from .._planning.request import Request
from .._problems.inputs import in_space
from .._stopping.criterion import penalty_suffices
from .._stopping.diagonal_bound import diagonal_below
from .batches import Batches
from .chain import SolverChain

#: Below this, alpha cannot stand in for a column whose squares underflow.
_VANISHING_ALPHA = 1e-200
#: A solve of at most so many iterations is a factor's, to which a warm start only adds a pass.
_FEW_ITERATIONS = 3


def solve_alphas(batches: Batches, answers: list[Answer], x0: Array | None) -> None:
    """Complete the answers. `x0`, with a column for every target, serves the largest alpha."""
    options = batches.options
    falling = sorted(answers, key=lambda answer: -answer.alpha)
    if x0 is None and options.callback is None and batches.tol > 0 and options.epoch_limit > 0:
        _solve_together(batches, unfinished(falling))
    left = unfinished(falling)
    while left:
        solves, answer = len(left), left.pop(0)
        batches.run(SolverChain(request_for(batches, [answer], solves)), [answer], x0)
        if left and len(answer.targets) == batches.targets.count:
            x0 = _warm_start(batches, answer)


def unfinished(answers: list[Answer]) -> list[Answer]:
    return [answer for answer in answers if len(answer.pending)]


def request_for(batches: Batches, answers: list[Answer], solves: int) -> Request:
    """Describe answers to be solved as one block, the least alpha last, for the planner."""
    model, options, tol = batches.model, batches.options, batches.tol
    alpha, mixed = answers[-1].alpha * model.alpha_unit, len(answers) > 1
    same_targets = all(np.array_equal(other.pending, answers[0].pending) for other in answers[1:])
    request = Request(
        model,
        options,
        tol,
        alpha,
        targets=math.ceil(sum(len(answer.pending) for answer in answers) / len(answers)),
        solves=solves,
        mixed=mixed,
        is_path=mixed and same_targets,
        needs_spectrum=not penalty_suffices(model.short, alpha, tol),
    )
    if request.needs_spectrum and tol > 0 and options.side != "dual":
        request = replace(request, diagonal_bound=diagonal_below(model.sides["primal"], alpha, tol))
    if alpha < _VANISHING_ALPHA:
        request.side.check_range()
    return request


def _solve_together(batches: Batches, answers: list[Answer]) -> None:
    """Solve alphas as the columns of one block, for as long as the planner prefers that."""
    unit, side = batches.model.alpha_unit, batches.model.short
    answers = [a for a in answers if penalty_suffices(side, a.alpha * unit, batches.tol)]
    if len({answer.alpha for answer in answers}) < 2:
        return
    chain = SolverChain(request_for(batches, answers, len(answers)))
    while answers and (candidate := chain.upcoming()) is not None and candidate.mixes_alphas:
        if batches.run(chain, answers, None):
            return
        chain.abandon(candidate)
        answers = unfinished(answers)


def _warm_start(batches: Batches, answer: Answer) -> Array | None:
    """Return an answer as the next alpha's start, if it is worth starting from."""
    part = answer.whole()
    if answer.iterations <= _FEW_ITERATIONS or not np.isfinite(part.bound).all():
        return None
    return in_space(part.x, batches.space)
