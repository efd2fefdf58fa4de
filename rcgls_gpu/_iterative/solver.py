"""The iterative solver's entry point."""

from __future__ import annotations

from rcgls_backends.interface.arrays import Array

from .._answers import Answer
from .._problems.model import Model
from .._problems.options import Options
from .._problems.targets import Targets
from .._progress import Output
from .alphas import solve_alphas
from .batches import Batches
from .support import confirm_on_support


def solve(
    model: Model,
    targets: Targets,
    answers: list[Answer],
    options: Options,
    x0: Array | None = None,
    output: Output | None = None,
) -> None:
    """Solve each answer's pending targets at its alpha, and file the results in it.

    `x0` has a column for every one of `targets`. Epochs that `model.work` has already counted
    are charged to the first batch.
    """
    total = sum(len(answer.pending) for answer in answers)
    batches = Batches(model, targets, options, output or Output(), total)
    solve_alphas(batches, answers, x0)
    if model.nonnegative and batches.tol > 0:
        for answer in answers:
            confirm_on_support(batches, answer)
