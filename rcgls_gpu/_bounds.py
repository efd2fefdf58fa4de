"""Bounds on the error of x from the gradient g, and from the rounding errors in g.

With e the error of z, ``‖e‖²_H = gᵀH⁻¹g``. The error of x is at most ``‖e‖_H / √λ`` on the
primal side, λ being H's smallest eigenvalue, and ``‖e‖_H`` on the dual. A certificate is
whatever is known about H⁻¹: alpha alone, a factorisation, or a probe of the spectrum.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

from rcgls_backends.protocol import Array

from ._probe import Spectrum
from ._problem import Point, Problem
from ._whitener import Whitener


@dataclass(frozen=True)
class Certificate:
    """Turns a gradient into a bound on the error of x."""

    #: At least ``gᵀH⁻¹g``.
    energy: Callable[[Array], Array]
    #: The error of x for each unit of ``‖e‖_H``.
    gain: float
    #: The H-norm error for each unit of relative rounding error in ``Bᵀr``, and of ``‖r‖``.
    noise: float
    proven: bool = False
    #: Removes the part of z in B's null space, where that is known.
    project: Callable[[Array], Array] | None = None
    #: How far errors in that null space may have moved x.
    wobble: Callable[[Problem, Point], Array] | None = None
    #: Whether the bound holds only for an x in A's row space, which nothing here can check.
    needs_row_space: bool = False

    def error(self, gradient: Array) -> Array:
        """Return the error of x that this gradient allows."""
        return self.gain * self.energy(gradient) ** 0.5

    def floor(self, problem: Problem, point: Point) -> Array:
        """Return the error of x that rounding in the residual and gradient could hide."""
        side, space = problem.side, problem.side.space
        sizes = space.dot((side.magnitudes + problem.alpha)[:, None] * point.z, point.z) ** 0.5
        if problem.primal:
            sizes = sizes + problem.b_squares**0.5
        floor = self.gain * space.eps * (sizes + self.noise * point.residual_squares**0.5)
        return floor if self.wobble is None else floor + self.wobble(problem, point)


def _from_lowest(problem: Problem, lowest: float, gain: float) -> Certificate:
    space = problem.side.space
    noise = (float(space.xp.sum(problem.side.magnitudes)) / lowest) ** 0.5
    return Certificate(lambda g: space.dot(g, g) / lowest, gain, noise)


def proven_gain(problem: Problem) -> float:
    """Return the most error of x for each unit of ``‖g‖ / √alpha``."""
    return problem.alpha**-0.5 if problem.primal else 0.5


def from_alpha(problem: Problem) -> Certificate:
    """Return the proven bounds: ``‖g‖ / alpha``, and on the dual side ``‖g‖ / (2 √alpha)``."""
    return replace(_from_lowest(problem, problem.alpha, proven_gain(problem)), proven=True)


def from_factor(problem: Problem, whitener: Whitener) -> Certificate | None:
    """Return the bound of an exact whitener, doubled in energy for what rounding left in it."""
    rows, space = whitener.rows, problem.side.space
    if rows is not None and not rows.trusted:
        return None
    largest = min(whitener.largest, 1 / problem.alpha) if problem.alpha else whitener.largest
    gain = largest**0.5 if problem.primal else 1.0

    def energy(gradient: Array) -> Array:
        return 2 * whitener.energy(gradient)

    if rows is None or rows.basis is None:
        return Certificate(energy, gain, whitener.condition)
    basis, spread = rows.basis, rows.wobble

    def wobble(problem: Problem, point: Point) -> Array:
        if problem.primal and spread is not None:
            moved = spread @ point.z
        else:
            # The gradient is the part of b that no x can fit, and some of it leaks through.
            moved = space.eps * whitener.condition * largest**0.5 * point.gradient
        return space.dot(moved, moved) ** 0.5

    return Certificate(
        energy, gain, whitener.condition, project=lambda z: basis @ (basis.T @ z), wobble=wobble
    )


def from_spectrum(problem: Problem, spectrum: Spectrum) -> Certificate:
    """Return the bound of a probe, which may have run on the other side."""
    space, xp = problem.side.space, problem.side.space.xp
    magnitudes = spectrum.side.magnitudes
    least = float(xp.min(xp.where(magnitudes > 0, magnitudes, xp.inf)))
    lowest = spectrum.lowest * least + problem.alpha
    gain = lowest**-0.5 if problem.primal else 1.0
    if not (spectrum.full_rank and spectrum.side is problem.side):
        plain = _from_lowest(problem, lowest, gain)
        if not problem.primal:
            return plain
        # No step corrects what the first gradient's rounding errors put in the null space.
        stray = gain * space.eps * plain.noise
        return replace(
            plain, needs_row_space=True, wobble=lambda problem, _: stray * problem.b_squares**0.5
        )
    diagonal = (spectrum.lowest * magnitudes + problem.alpha)[:, None]
    # A column of zeros adds nothing to x, except as the noise of a dense sketch.
    live = xp.sign(magnitudes)[:, None]
    return Certificate(
        lambda g: space.dot(space.ratio(g * live, diagonal), g),
        gain,
        (problem.side.size / spectrum.lowest) ** 0.5,
        project=lambda z: z * live,
    )
