"""What a caller sees of a running solve: the callback, the history and the progress bar."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from functools import cached_property
from typing import Any, cast

import numpy as np

from rcgls_backends.interface.arrays import Array, Host

from .._problems.counted import Work
from .._progress import Progress
from .._result import Record
from ..methods._base import Method


class State:
    """The callback's argument. `x` is computed only when it is read."""

    def __init__(self, iteration: int, epoch: float, compute: Callable[[], Array]) -> None:
        self.iteration, self.epoch, self._compute = iteration, epoch, compute

    @cached_property
    def x(self) -> Array:
        return self._compute()


class Monitor:
    """Counts one block of columns' work, across changes of method."""

    def __init__(
        self,
        work: Work,
        since: tuple[float, float],
        tol: float,
        progress: Progress,
        callback: Callable[[Any], Any] | None = None,
        export: Callable[[Array], Array] = lambda x: x,
    ) -> None:
        self.work, self.callback, self.export, self.progress = work, callback, export, progress
        self._clock, self._epochs_before = since
        self.iterations = 0
        #: Epochs of iteration alone, which is what `max_epochs` limits.
        self.spent = 0.0
        self.history: list[Record] = []
        self._retired: list[tuple[Host, Array]] = []
        self._digits = -math.log10(min(max(tol, 1e-16), 0.1))

    @property
    def epochs(self) -> float:
        return self.work.epochs - self._epochs_before

    def advanced(self, steps: int, epochs: float, method: Method, targets: Host) -> bool:
        """Count some steps, and return whether the callback wants to stop."""
        self.iterations += steps
        self.spent += epochs
        if self.callback is None:
            return False
        problem, z, retired, export = method.problem, method.z, list(self._retired), self.export

        def compute() -> Array:
            x, count = None, len(targets) + sum(len(which) for which, _ in retired)
            for which, part in [*retired, (targets, problem.solution(z))]:
                x = problem.space.put(x, which, part, count)
            return export(cast(Array, x))

        wish = self.callback(State(self.iterations, self.epochs, compute))
        # Only True stops, so that a callback may return whatever it last computed.
        return wish is True or ("bool" in str(getattr(wish, "dtype", "")) and bool(wish))

    def retire(self, targets: Host, x: Array) -> None:
        """Keep finished targets, so that the callback still sees every column."""
        if self.callback is not None:
            self._retired.append((targets, x))

    def record(self, error: Host, norm: Host) -> None:
        """Note the worst relative error."""
        worst = float(np.max(np.where(error == 0, 0.0, error / norm)))
        worst = math.inf if math.isnan(worst) else worst
        seconds = time.perf_counter() - self._clock
        self.history.append(Record(self.iterations, self.epochs, seconds, worst))
        if self.progress.bar is not None:
            digits = -math.log10(min(max(worst, 1e-300), 1.0))
            note = f"error {worst:.1e}, epoch {self.epochs:.0f}"
            self.progress.show(min(1.0, digits / self._digits), note)
