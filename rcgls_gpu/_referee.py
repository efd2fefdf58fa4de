"""Judge an iterate: choose a certificate, and get a sharper one when it is needed."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from rcgls_backends.protocol import Array, Host

from . import _bounds, _costs
from ._probe import probe
from ._problem import Point, Problem, short_side
from ._whitener import Grade, Whitener, whitener


def alpha_suffices(problem: Problem, tol: float) -> bool:
    """Tell whether rounding errors are likely to leave room for the proven bound."""
    # The floor is about eps ‖A‖_F ‖r‖ / alpha, and ‖r‖ about ‖x‖ times a column's norm.
    side = problem.side
    scale = side.data.total / min(side.matrix.shape) ** 0.5
    return bool(problem.alpha * max(tol, 1e-12) > 10 * side.space.eps * scale)


class Verdict(NamedTuple):
    """Absolute errors of x, on the host, one entry a target."""

    norm: Host
    #: What the gradient allows, what rounding in it could hide, and the final cast's share.
    error: Host
    floor: Host
    cast: Host

    @property
    def bound(self) -> Host:
        """The bound on the relative error: the true x is at least `norm` less the error."""
        total = self.error + self.floor + self.cast
        return np.where(
            total == 0, 0.0, np.where(total < self.norm, total / (self.norm - total), np.inf)
        )


class Referee:
    """Holds the best certificate so far for one side and alpha."""

    def __init__(self, problem: Problem, tol: float, max_epochs: float, rng: np.random.Generator):
        self.tol, self.max_epochs, self.rng = tol, max_epochs, rng
        self.proof = _bounds.from_alpha(problem) if problem.alpha > 0 else None
        self.certificate = self.proof if alpha_suffices(problem, tol) else None
        if self.certificate is None and problem.alpha < 1e-200:
            problem.side.check_range()
        #: The exact whitener behind the certificate, if there is one.
        self.factor: Whitener | None = None
        self._exhausted = False

    def offer(self, problem: Problem, found: Whitener) -> None:
        """Use a method's whitener as the certificate, if it is exact."""
        if found.grade in (Grade.DOUBLE, Grade.QR):
            self.factor, self._exhausted = found, found.grade is Grade.QR
            self.certificate = _bounds.from_factor(problem, found) or self.proof

    def sharpen(self, problem: Problem, budget: float = math.inf) -> bool:
        """Look for a sharper certificate that costs at most `budget` epochs."""
        if self._exhausted:
            return False
        if self.factor is not None:
            self.offer(problem, whitener(problem, Grade.QR, self.rng))
            return True
        cost = _costs.whitening(problem.side.matrix, Grade.DOUBLE)
        if cost > _costs.QUICK:
            data = problem.side.data
            epochs = min(cost, budget, self.max_epochs)
            spectrum = probe(data.sides[short_side(data.matrix)], epochs, self.rng)
            if spectrum is not None:
                self.certificate, self._exhausted = _bounds.from_spectrum(problem, spectrum), True
                return True
        if cost > max(budget, _costs.QUICK) or cost == math.inf:
            self._exhausted = budget == math.inf
            self.certificate = self.certificate or self.proof
            return False
        self.offer(problem, whitener(problem, Grade.DOUBLE, self.rng))
        return True

    def estimate(self, problem: Problem, gradient: Array) -> Array:
        """Return the error that a gradient suggests; with no certificate, the least it can be."""
        if self.certificate is not None:
            return self.certificate.error(gradient)
        largest = max(problem.side.data.total + problem.alpha, 1e-300)
        size = problem.side.space.dot(gradient, gradient) ** 0.5
        return size / (largest if problem.primal else largest**0.5)

    def project(self, z: Array) -> Array:
        """Return z without its part in the null space, where that is known."""
        project = self.certificate and self.certificate.project
        return project(z) if project else z

    def judge(
        self, problem: Problem, point: Point, certificate: _bounds.Certificate | None
    ) -> Verdict:
        """Return what a certificate says of a point."""
        space, xp = problem.side.space, problem.side.space.xp
        norm = space.dot(point.x, point.x) ** 0.5
        cast = 0.0 * norm
        if problem.side.matrix.dtype != space.dtype:
            slip = point.x - space.cast(space.cast(point.x, xp.float32), space.dtype)
            cast = space.dot(slip, slip) ** 0.5
        error, floor = cast + math.inf, 0.0 * norm
        if certificate is not None:
            error, floor = certificate.error(point.gradient), certificate.floor(problem, point)
        return Verdict(*np.array(space.to_host(xp.stack([norm, error, floor, cast])), float))
