"""What a caller sees of a running solve: the callback, the history and the progress bar."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from rcgls_backends.interface.arrays import Array, Host
from rcgls_backends.interface.caching import cached_property

from .._problems.counted import Work
from .._progress import Output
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
    """Counts one batch's work, across changes of method, from `work`'s `first_epoch` on."""

    def __init__(
        self,
        work: Work,
        first_epoch: float,
        tol: float,
        output: Output,
        callback: Callable[[Any], Any] | None,
    ) -> None:
        self.work, self.output, self.callback = work, output, callback
        self._first_epoch = first_epoch
        self.iterations = 0
        #: Epochs of iteration alone, which is what `max_epochs` limits.
        self.spent = 0.0
        self.history: list[Record] = []
        self._retired: list[tuple[Host, Array]] = []
        self._digits_wanted = -math.log10(min(max(tol, 1e-16), 0.1))

    @property
    def epochs(self) -> float:
        """All epochs, with those of set-up and checks."""
        return self.work.epochs - self._first_epoch

    def count(self, steps: int, epochs: float) -> None:
        self.iterations += steps
        self.spent += epochs

    def callback_stops(self, method: Method, columns: Host) -> bool:
        """Call the callback, if there is one, and return whether it asks to stop."""
        if self.callback is None:
            return False
        problem, z, retired = method.problem, method.z, list(self._retired)
        export = self.output.export

        def compute() -> Array:
            x, count = None, len(columns) + sum(len(which) for which, _ in retired)
            for which, part in [*retired, (columns, problem.solution(z))]:
                x = problem.space.put(x, which, part, count)
            return export(cast(Array, x))

        reply = self.callback(State(self.iterations, self.epochs, compute))
        # Only True stops, so that a callback may return whatever it last computed.
        is_boolean = isinstance(reply, bool) or "bool" in str(getattr(reply, "dtype", ""))
        return is_boolean and bool(reply)

    def retire(self, columns: Host, x: Array) -> None:
        """Keep finished columns, so that the callback still sees them all."""
        if self.callback is not None:
            self._retired.append((columns, x))

    def record(self, error: Host, norm: Host) -> None:
        """Add the worst relative error to the history, and move the bar."""
        worst = float(np.where(error == 0, 0.0, error / norm).max())
        if math.isnan(worst):
            worst = math.inf
        seconds = time.perf_counter() - self.output.since
        self.history.append(Record(self.iterations, self.epochs, seconds, worst))
        if self.output.progress.bar is not None:
            digits = -math.log10(min(max(worst, 1e-300), 1.0))
            note = f"error {worst:.1e}, epoch {self.epochs:.0f}"
            self.output.progress.show(min(1.0, digits / self._digits_wanted), note)
