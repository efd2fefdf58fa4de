"""What the driver needs of the data: its sides, and how targets and answers are scaled."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from rcgls_backends.interface.arrays import Array, Host
from rcgls_backends.interface.operator import Operator

from .counted import Work
from .options import SideName
from .problem import Problem
from .side import Side


class Batch(NamedTuple):
    """Some targets, as a problem sees them."""

    b: Array
    #: The caller's x is the problem's times `x_unit`, and likewise the residual.
    x_unit: Host
    residual_unit: Host
    #: The targets' weighted means, a row for each of the intercept's columns.
    means: Array


class Model(ABC):
    """Everything is scaled by powers of two, which is exact, so that no square overflows."""

    matrix: Operator
    work: Work
    sides: Mapping[SideName, Side]
    #: The side with fewer unknowns.
    short: Side
    #: The caller's alpha times this is the scaled problem's.
    alpha_unit = 1.0
    #: Whether the matrix's own entries are too large or too small to hold in float32.
    rescaled = False
    nonnegative = False

    @abstractmethod
    def prepare(self, raw: Array) -> Batch:
        """Scale and centre some of the caller's targets."""

    @abstractmethod
    def problem(self, side: Side, alphas: Host, b: Array) -> Problem:
        """Return the problem on that side, for scaled alphas and prepared targets."""

    def has_zero_answer(self, b: Array) -> Host:
        """Tell for which prepared targets x is exactly zero, so that it has no relative error."""
        return self.matrix.space.to_host(self.matrix.space.xp.all(b == 0, axis=0))

    def intercept(self, means: Array, x: Array) -> Array:
        """Return the intercepts that go with an x in the caller's units."""
        return means

    def _unit_targets(self, raw: Array) -> tuple[Array, Host]:
        """Return targets whose largest entries are near 1, and what they were divided by."""
        space, xp = self.matrix.space, self.matrix.space.xp
        unit = power_of_two(space.to_host(xp.max(xp.abs(raw), axis=0)))
        return raw / space.asarray(unit), unit


def power_of_two(values: Host | float) -> Host:
    """Return the greatest power of two in each value, and 1 for zero."""
    return np.where(values, np.ldexp(1.0, np.frexp(values)[1] - 1), 1.0)
