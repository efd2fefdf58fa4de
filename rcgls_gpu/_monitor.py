"""What a caller sees of a running solve: the callback, the history and the progress bar."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from rcgls_backends.protocol import Array, Host

from ._options import Options
from ._problem import Data
from ._result import Record
from .methods._base import Method


class State:
    """The callback's argument. `x` is computed only when it is read."""

    def __init__(self, iteration: int, epoch: float, compute: Callable[[], Array]) -> None:
        self.iteration, self.epoch, self._compute = iteration, epoch, compute

    @cached_property
    def x(self) -> Array:
        return self._compute()


class Monitor:
    """Counts one alpha's work, across changes of method."""

    def __init__(
        self,
        data: Data,
        options: Options,
        tol: float,
        export: Callable[[Array], Array],
        since: tuple[float, float],
    ) -> None:
        self.data, self.callback, self.export = data, options.callback, export
        self._clock, self._epochs_before = since
        self.watching = options.callback is not None
        self.iterations = 0
        #: Epochs of iteration alone, which is what `max_epochs` limits.
        self.spent = 0.0
        self.history: list[Record] = []
        self._retired: list[tuple[Host, Array]] = []
        self._digits = -math.log10(min(max(tol, 1e-16), 0.1))
        self._bar = _progress_bar(self._digits, tol) if options.progress else None

    @property
    def epochs(self) -> float:
        return self.data.epochs - self._epochs_before

    def advanced(self, steps: int, epochs: float, method: Method, targets: Host) -> bool:
        """Count some steps, and return whether the callback wants to stop."""
        self.iterations += steps
        self.spent += epochs
        if self.callback is None:
            return False
        problem, z, retired = method.problem, method.z, list(self._retired)

        def compute() -> Array:
            return self.export(self.gather([*retired, (targets, problem.solution(z))]))

        wish = self.callback(State(self.iterations, self.epochs, compute))
        # Only True stops, so that a callback may return whatever it last computed.
        return wish is True or ("bool" in str(getattr(wish, "dtype", "")) and bool(wish))

    def retire(self, targets: Host, x: Array) -> None:
        """Keep finished targets, so that the callback still sees every column."""
        self._retired.append((targets, x))

    def gather(self, parts: list[tuple[Host, Array]]) -> Array:
        """Put groups of targets' columns back in the caller's order."""
        if len(parts) == 1:
            return parts[0][1]
        space = self.data.space
        order = np.argsort(np.concatenate([targets for targets, _ in parts]))
        return space.take(space.xp.concat([part for _, part in parts], axis=1), order, axis=1)

    def record(self, error: Host, norm: Host) -> None:
        """Note the worst relative error."""
        worst = float(np.max(np.where(error == 0, 0.0, error / norm)))
        worst = math.inf if math.isnan(worst) else worst
        seconds = time.perf_counter() - self._clock
        self.history.append(Record(self.iterations, self.epochs, seconds, worst))
        if self._bar is not None:
            digits = min(self._digits, -math.log10(min(max(worst, 1e-300), 1.0)))
            self._bar.set_postfix_str(f"error {worst:.1e}, epoch {self.epochs:.0f}", refresh=False)
            self._bar.update(max(0.0, digits - self._bar.n))

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def _progress_bar(digits: float, tol: float) -> Any:
    from tqdm.auto import tqdm

    layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
    return tqdm(total=digits * (1 + 1e-9), desc=f"to tol {tol:g}", bar_format=layout, miniters=0)
