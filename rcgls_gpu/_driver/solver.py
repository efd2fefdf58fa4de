"""Answer requests for targets at alphas, sharing whatever work they can."""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np

from rcgls_backends.interface.arrays import Array

from .._answers import Answer
from .._iterative.batches import Batches
from .._iterative.chain import Course
from .._planning import costs
from .._planning.route import Route, Situation
from .._planning.table import Planner
from .._preconditioners.spectral import is_exact, spectral
from .._problems.design import Design
from .._problems.inputs import in_space
from .._problems.least_squares import GramSide
from .._stopping.criterion import penalty_suffices
from .._stopping.outsized import diagonal_below
from . import many_targets
from .many_targets import MANY, ManyTargets


def solve(batches: Batches, answers: list[Answer], x0: Array | None) -> None:
    """Complete the answers. `x0`, with a column for every target, serves the largest alpha."""
    falling, options = sorted(answers, key=lambda answer: -answer.alpha), batches.options
    if options.callback is None and batches.tol > 0 and options.epoch_limit > 0:
        if batches.total >= max(MANY, len(answers) * MANY // 4):
            _directly(batches, falling)
        if x0 is None:
            _together(batches, _unfinished(falling))
    _in_turn(batches, _unfinished(falling), x0)


def _unfinished(answers: list[Answer]) -> list[Answer]:
    return [answer for answer in answers if len(answer.pending)]


def _situation(batches: Batches, answers: list[Answer], targets: int, solves: int) -> Situation:
    model, tol = batches.model, batches.tol
    alpha = answers[-1].alpha * model.alpha_unit
    mixed = len(answers) > 1
    is_path = mixed and all(np.array_equal(a.pending, b.pending) for a, b in pairwise(answers))
    unknown = not penalty_suffices(model.short, alpha, tol)
    found = Situation(model, batches.options, tol, alpha, targets, solves, mixed, is_path, unknown)
    if unknown and alpha and tol and batches.options.side != "dual":
        found = replace(found, below=diagonal_below(model.sides["primal"], alpha, tol))
    if alpha < 1e-200 and isinstance(found.side, GramSide):
        found.side.check_range()
    return found


def _directly(batches: Batches, answers: list[Answer]) -> None:
    """Solve many targets by `ManyTargets`, where a dense factorisation is the plan."""
    design, side, options = batches.model, batches.model.short, batches.options
    allowed = options.method in ("auto", "whitened") and options.side in ("auto", side.name)
    if not (allowed and isinstance(design, Design) and many_targets.suit(design, batches.targets)):
        return
    route = Planner(_situation(batches, answers[-1:], batches.total, 1)).peek()
    if route is None or not route.is_direct or not costs.fits(side):
        return
    for single in [True, False][design.matrix.dtype == side.space.dtype :]:
        left = [answer for answer in _unfinished(answers) if answer.alpha or side.name == "primal"]
        if sum(len(answer.pending) for answer in left) < MANY:
            return
        direct = ManyTargets(design, batches.targets, single, batches.tol)
        monitor = batches.monitor(0)
        monitor.iterations = 1
        for answer, part in direct.solve(left, options.generator):
            monitor.record(part.bound, np.ones(1))
            batches.add(answer, part)
        why = f"{batches.total} right-hand sides share one factor"
        batches.log(left, monitor, Route("whitened", side, why, 0.0), direct.name)


def _together(batches: Batches, answers: list[Answer]) -> None:
    """Solve several alphas as the columns of one block, for as long as the planner prefers it."""
    unit, side = batches.model.alpha_unit, batches.model.short
    left = [a for a in answers if penalty_suffices(side, a.alpha * unit, batches.tol)]
    if len({answer.alpha for answer in left}) < 2:
        return
    targets = math.ceil(np.mean([len(answer.pending) for answer in left]))
    course = Course(_situation(batches, left, targets, len(left)))
    while (route := course.planner.peek()) is not None and route.mixes_alphas:
        if route.preconditioner is spectral:
            exact = is_exact(route.side, unit * np.array([answer.alpha for answer in answers]))
            left = [answers[i] for i in np.flatnonzero(exact)]
        left = _unfinished(left)
        if not left or batches.run(course, left, None):
            return
        course.abandon(route)


def _in_turn(batches: Batches, answers: list[Answer], x0: Array | None) -> None:
    """Solve one alpha at a time, each starting from the last unless that was quick anyway."""
    space = batches.space
    for position, answer in enumerate(answers):
        left = len(answers) - position
        batches.run(Course(_situation(batches, [answer], len(answer.pending), left)), [answer], x0)
        if left > 1 and len(answer.targets) == batches.targets.count:
            x, bound = answer.whole().x, answer.whole().bound
            useful = answer.iterations > 3 and np.isfinite(bound).all()
            x0 = in_space(x, space) if useful else None
