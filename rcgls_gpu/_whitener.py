"""Matrices S with ``SSᵀ ≈ H⁻¹``, in grades from cheap and rough to exact."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from functools import cached_property

import numpy as np

from rcgls_backends.array_api.space import Inverse
from rcgls_backends.protocol import Array

from ._problem import Problem, Side
from ._rank import RowSpace, row_space

#: The count sketch has this many rows for each column of B.
SKETCH_ROWS = 3
_PROBES = 8


class Grade(Enum):
    """The kinds of S. Each from SKETCH on falls through to the next when it breaks down."""

    DIAGONAL = "the column norms"
    SKETCH = "the Cholesky factor of a count sketch"
    SINGLE = "the Cholesky factor of a float32 Gram matrix"
    DOUBLE = "the Cholesky factor of the Gram matrix"
    QR = "a QR factorisation"


@dataclass(frozen=True)
class Whitener:
    """S for one side and alpha. Where B is rank-deficient, S maps into its row space."""

    side: Side
    grade: Grade
    inverse: Inverse
    rows: RowSpace | None = None

    def __str__(self) -> str:
        basis = None if self.rows is None else self.rows.basis
        rank = "" if basis is None else f", which found rank {basis.shape[1]}"
        return f"S from {self.grade.value}{rank}"

    def __call__(self, gradient: Array) -> Array:
        """Return ``SSᵀ gradient``."""
        return self.inverse.times(self.inverse.transposed_times(gradient))

    def energy(self, gradient: Array) -> Array:
        """Return ``‖Sᵀ gradient‖²``."""
        white = self.inverse.transposed_times(gradient)
        return self.side.space.dot(white, white)

    @cached_property
    def _probes(self) -> Array:
        noise = np.random.default_rng(0).standard_normal((self.side.size, _PROBES))
        return self.side.space.asarray(noise)

    @cached_property
    def condition(self) -> float:
        """An estimate of ``‖SᵀD‖_F``: B's condition number once its columns are scaled by D."""
        xp = self.side.space.xp
        scaled = xp.sqrt(self.side.magnitudes)[:, None] * self._probes
        return float(xp.sqrt(xp.mean(self.energy(scaled))))

    @cached_property
    def largest(self) -> float:
        """A high estimate of ``‖SSᵀ‖``, from three power steps and the most they tend to miss."""
        space, v = self.side.space, self._probes
        for _ in range(3):
            v = self(space.ratio(v, space.xp.sqrt(space.dot(v, v))))
            peak = space.xp.max(space.xp.abs(v))
            v = space.ratio(v, peak)
        return float(peak * space.xp.sqrt(space.xp.max(space.dot(v, v)))) * float(
            self.side.size**0.2
        )


def whitener(problem: Problem, grade: Grade, rng: np.random.Generator) -> Whitener:
    """Return a whitener of that grade or, where it breaks down, of the next that does not."""
    side, space = problem.side, problem.side.space
    if grade is Grade.DIAGONAL:
        scale = space.xp.sqrt(problem.gains)[:, None]
        return Whitener(side, grade, Inverse(lambda v: scale * v, lambda v: scale * v))
    grams: dict[Grade, Callable[[], Array | None]] = {
        Grade.SKETCH: lambda: side.view.sketched_gram(SKETCH_ROWS * side.size, rng),
        Grade.SINGLE: lambda: side.view.gram(space.xp.float32),
        Grade.DOUBLE: lambda: side.view.gram(space.dtype),
    }
    grades = list(Grade)
    for candidate in grades[grades.index(grade) : -1]:
        if candidate.name not in side.cache:
            side.cache[candidate.name] = grams[candidate]()
            problem.count(0.0 if side.cache[candidate.name] is None else 1.0)
        found = _from_gram(problem, candidate, side.cache[candidate.name])
        if found is not None:
            return found
    return _from_triangle(problem)


def _from_gram(problem: Problem, grade: Grade, gram: Array | None) -> Whitener | None:
    if gram is None:
        return None
    side, space = problem.side, problem.side.space
    shift = space.zeros(side.size) + problem.alpha
    if grade is not Grade.DOUBLE:
        # A shift the size of the rounding errors averts most breakdowns.
        shift = shift + 1e-6 * space.cast(space.xp.linalg.diagonal(gram), space.dtype)
    inverse = space.cholesky(gram, shift)
    if inverse is None:
        return None
    found = Whitener(side, grade, inverse)
    if grade is not Grade.DOUBLE:
        return found
    # Forming the Gram matrix squares the condition number. Error bounds rest on this grade,
    # so it is used only while the rounding errors leave SᵀHS within about 1% of I.
    slip = space.eps * found.condition**2 * (side.size + side.rows**0.5)
    return found if slip < 0.01 else None


def _from_triangle(problem: Problem) -> Whitener:
    side, space, xp = problem.side, problem.side.space, problem.side.space.xp
    if Grade.QR.name not in side.cache:
        problem.count(1.0)
        side.cache[Grade.QR.name] = row_space(side)
    rows: RowSpace = side.cache[Grade.QR.name]
    basis, rank = rows.basis, rows.reduced.shape[1]
    if rank == 0:
        return Whitener(side, Grade.QR, Inverse(lambda v: 0.0 * v, lambda v: 0.0 * v), rows)
    ridge = problem.alpha**0.5 * xp.eye(rank, dtype=space.dtype, device=space.device)
    # Householder QR is accurate row by row only when the larger rows come first.
    blocks = [ridge, rows.reduced] if problem.alpha > side.data.total else [rows.reduced, ridge]
    inverse = space.invert(space.triangle(blocks))
    if basis is not None:
        times, transposed = inverse
        inverse = Inverse(lambda v: basis @ times(v), lambda v: transposed(basis.T @ v))
    return Whitener(side, Grade.QR, inverse, rows)
