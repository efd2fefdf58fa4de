"""Solve many targets directly where that applies, and everything else iteratively."""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np

from rcgls_backends.interface.arrays import Array

from .._answers import Answer
from .._iterative import solver as iterative
from .._iterative.alphas import request_for, unfinished
from .._iterative.batches import Batches
from .._iterative.monitor import Output
from .._planning import costs
from .._planning.planner import Planner
from .._problems.design import Design
from .._problems.model import Model
from .._problems.options import Options
from .._problems.targets import Targets
from .._result import Plan
from . import many_targets
from .many_targets import MANY, ManyTargets


def solve(
    model: Model,
    targets: Targets,
    answers: list[Answer],
    options: Options,
    x0: Array | None,
    output: Output,
) -> None:
    """Complete the answers. `x0`, with a column for every target, serves the largest alpha."""
    total = sum(len(answer.targets) for answer in answers)
    batches = Batches(model, targets, options, output, total)
    is_plain = options.callback is None and batches.tol > 0 and options.epoch_limit > 0
    if is_plain and total >= max(MANY, len(answers) * MANY // 4):
        _directly(batches, sorted(answers, key=lambda answer: -answer.alpha))
        if any(answer.plan is not None for answer in answers):
            model.work.epochs, output = 0.0, replace(output, since=time.perf_counter())
    iterative.solve(model, targets, answers, options, x0, output)


def _directly(batches: Batches, answers: list[Answer]) -> None:
    """Solve many targets by `ManyTargets`, where a dense factorisation is the plan."""
    design, side, options = batches.model, batches.model.short, batches.options
    allowed = options.method in ("auto", "whitened") and options.side in ("auto", side.name)
    if not (allowed and isinstance(design, Design) and many_targets.suit(design, batches.targets)):
        return
    best = Planner(replace(request_for(batches, answers[-1:], 1), targets=batches.total)).peek()
    if best is None or not best.is_direct or not costs.fits(side):
        return
    for float32 in [False] if design.matrix.dtype == side.space.dtype else [True, False]:
        left = [answer for answer in unfinished(answers) if answer.alpha or side.name == "primal"]
        if sum(len(answer.pending) for answer in left) < MANY:
            return
        direct = ManyTargets(design, batches.targets, float32, batches.tol)
        monitor = batches.monitor(0)
        monitor.iterations = 1
        for answer, part in direct.solve(left, options.generator):
            monitor.record(part.bound, np.ones(1))
            batches.add(answer, part)
        why = f"{batches.total} right-hand sides share one factor; preconditioned by {direct.name}"
        batches.log(left, monitor, Plan("whitened", side.name, side.size, design.matrix.name, why))
