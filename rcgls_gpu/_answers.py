"""One alpha's answer, gathered from the batches and solvers that its targets went through."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from rcgls_backends.dispatch import space_of
from rcgls_backends.interface.arrays import Array, Host

from ._result import Plan, Record, Status


class Code(IntEnum):
    """`Status` as a number that an array can hold. The greater is the worse."""

    PROVEN, ESTIMATED, PRECISION_LIMIT, NOT_MINIMUM_NORM, MAX_EPOCHS, STOPPED = range(6)


class Part(NamedTuple):
    """Some targets' answers, in the caller's units but not yet rounded. Targets come last."""

    targets: Host
    x: Array
    intercept: Array
    residual_norm: Host
    bound: Host
    status: Host

    def some(self, which: Host) -> Part:
        """Return those of its targets."""
        if len(which) == len(self.targets):
            return self
        return Part._make(space_of(field).take(field, which, field.ndim - 1) for field in self)


@dataclass
class Answer:
    """A request for these targets, in rising order, at that alpha; and what is known so far."""

    alpha: float
    targets: Host
    iterations: int = 0
    epochs: float = 0.0
    history: tuple[Record, ...] = ()
    plan: Plan | None = None
    _known: Part | None = None

    def __post_init__(self) -> None:
        #: The targets that have no answer yet.
        self.pending = self.targets

    def add(self, part: Part) -> None:
        """File some targets' answers, in place of any that they had."""
        if len(part.targets) == len(self.targets) and (part.targets == self.targets).all():
            self._known, self.pending = part, self.targets[:0]
            return
        count, places = len(self.targets), np.searchsorted(self.targets, part.targets)
        self.pending = np.setdiff1d(self.pending, part.targets, assume_unique=True)
        known = self._known or [None] * len(part)
        fields = zip(known, part, strict=True)
        self._known = Part._make(space_of(new).put(old, places, new, count) for old, new in fields)

    def log(self, iterations: int, epochs: float, history: list[Record], plan: Plan) -> None:
        """Count a batch's work. The history and the plan are those of the longest."""
        self.epochs += epochs
        if iterations >= self.iterations:
            self.iterations, self.history, self.plan = iterations, tuple(history), plan

    def whole(self) -> Part:
        assert self._known is not None and not len(self.pending)
        return self._known


def worst(statuses: Host) -> Status:
    return Status[Code(int(statuses.max())).name]


def has_converged(statuses: Host) -> Host:
    return statuses <= Code.ESTIMATED.value


def moved_bound(bound: Host, distance: Host) -> Host:
    """Bound the relative error of an answer at that relative distance from one with that bound."""
    moved = bound + (1 + bound) * distance
    return np.where(np.isnan(moved), np.inf, moved)
