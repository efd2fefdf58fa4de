"""One alpha's answer, gathered from the batches and routes that its targets went through."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from rcgls_backends.dispatch import space_of
from rcgls_backends.interface.arrays import Array, Host

from .._result import Plan, Record, Status
from .monitor import in_order


class Code(IntEnum):
    """`Status` as a number that an array can hold. The greater is the worse."""

    PROVEN, ESTIMATED, PRECISION_LIMIT, NOT_MINIMUM_NORM, MAX_EPOCHS, STOPPED = range(6)


class Part(NamedTuple):
    """Some targets' answers, in the caller's units and float type."""

    targets: Host
    x: Array
    intercept: Array
    misfit: Host
    bound: Host
    status: Host


@dataclass
class Answer:
    """A request for these targets at that alpha, and as much of its answer as is known."""

    alpha: float
    targets: Host
    parts: list[Part] = field(default_factory=list)
    iterations: int = 0
    epochs: float = 0.0
    history: tuple[Record, ...] = ()
    plan: Plan | None = None

    @property
    def pending(self) -> Host:
        """The targets that have no answer yet."""
        if not self.parts:
            return self.targets
        return self.targets[~np.isin(self.targets, np.concatenate([p.targets for p in self.parts]))]

    def log(self, iterations: int, epochs: float, history: list[Record], plan: Plan) -> None:
        """Count a batch's work. The history and the plan are those of the longest."""
        self.epochs += epochs
        if iterations >= self.iterations:
            self.iterations, self.history, self.plan = iterations, tuple(history), plan

    def whole(self) -> Part:
        """Return the parts joined, in the order of the targets."""
        if len(self.parts) > 1:
            parts, space = self.parts, space_of(self.parts[0].x)
            targets = np.concatenate([part.targets for part in parts])
            order = np.argsort(targets)
            x, intercept = (in_order(space, [(p.targets, p[i]) for p in parts]) for i in (1, 2))
            rest = (np.concatenate([part[i] for part in parts])[order] for i in (3, 4, 5))
            self.parts = [Part(targets[order], x, intercept, *rest)]
        return self.parts[0]


def worst(statuses: Host) -> Status:
    return Status[Code(statuses.max()).name]


def has_converged(statuses: Host) -> Host:
    return statuses <= Code.ESTIMATED


def some(part: Part, which: Host) -> Part:
    """Return those of a part's targets."""
    if len(which) == len(part.targets):
        return part
    x, intercept = (space_of(array).take(array, which, axis=1) for array in part[1:3])
    return Part(part.targets[which], x, intercept, *(array[which] for array in part[3:]))
