"""Many targets on a dense matrix: factor once, multiply in the data's own precision, check by
sampling, and leave to the general solver only the targets that miss.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from rcgls_backends.interface.arrays import FLOAT32_ROUNDOFF, Array, Host, scaled, spans

from .._answers import Answer, Code, Part
from .._preconditioners import cholesky
from .._preconditioners.base import Preconditioner
from .._preconditioners.spectral import Eigen, Spectral, eigen
from .._problems.design import Design
from .._problems.targets import Targets, block_entries
from .._stopping.criterion import relative_bound
from .._stopping.sampled import Sample, sample_size, samples

#: From this many targets on, sampling their errors is cheaper than computing each one's descent.
MANY = 64
#: The most targets in a batch.
_BATCH = 2048
#: An alpha's request, factor and sample.
_Member = tuple[Answer, Preconditioner, Sample]


def suit(design: Design, targets: Targets) -> bool:
    """Tell whether this is a plain problem on a dense matrix, with at most one intercept."""
    side, one_mean = design.short, design.ones is None or design.ones.shape[1] == 1
    is_dense = side.has_columns and not (side.is_sparse or side.matrix.rates.partitions)
    return is_dense and one_mean and not (design.nonnegative or design.rescaled or targets.padding)


class ManyTargets:
    """One factor, in float32 if `single`, for some answers' alphas."""

    def __init__(self, design: Design, targets: Targets, single: bool, tol: float) -> None:
        self.design, self.targets, self.single, self.tol = design, targets, single, tol
        self.side, self.space = design.short, design.matrix.space
        #: The most float64 numbers in a temporary block.
        self.room = block_entries(design.matrix, targets)
        self.dtype = self.space.xp.float32 if single else self.space.dtype
        self.name = ""

    def solve(
        self, answers: list[Answer], rng: np.random.Generator
    ) -> Iterator[tuple[Answer, Part]]:
        """Yield the targets that meet `tol`, a batch at a time."""
        s = sample_size(self.side.size)
        # Each alpha's sample takes a few blocks of s columns.
        for span in spans(len(answers), max(1, self.room // (s * sum(self.side.matrix.shape)))):
            yield from self._solve(answers[span], len(answers) > 1, s, rng)

    def _solve(
        self, answers: list[Answer], several: bool, s: int, rng: np.random.Generator
    ) -> Iterator[tuple[Answer, Part]]:
        side, alphas = self.side, self.design.alpha_unit * np.array([a.alpha for a in answers])
        M = self._factor(np.repeat(alphas, s), several, rng)
        if M is None:
            return
        self.name = M.name
        families: dict[bytes, list[_Member]] = {}
        for i, sample in enumerate(samples(side, M, alphas, s, self.tol, rng)):
            if sample.ratio > 0 and sample.accuracy < self.tol / 3:
                member = answers[i], M.keep(np.array([i * s])), sample
                families.setdefault(answers[i].pending.tobytes(), []).append(member)
        for family in families.values():
            yield from self._family(family)

    def _family(self, family: list[_Member]) -> Iterator[tuple[Answer, Part]]:
        """Solve alphas with the same targets, as a path's are, which share their product with A."""
        space, design, pending = self.space, self.design, family[0][0].pending
        functionals = [scaled(design.scale, sample.U) for *_, sample in family]
        shares = [] if design.shares is None else [design.shares]
        read = partial(self._read, space.xp.concat([*functionals, *shares], axis=1))
        size = np.clip(2 * self.room // design.matrix.shape[1], MANY, _BATCH)
        batches = np.array_split(pending, math.ceil(len(pending) / size))
        # With a batch for each thread, the work between the matrix products is shared too.
        for span in spans(len(batches), space.threads):
            for columns, parts in zip(batches[span], space.map(read, batches[span]), strict=True):
                yield from self._batch(columns, family, *parts)

    def _factor(
        self, alphas: Host, several: bool, rng: np.random.Generator
    ) -> Preconditioner | None:
        side = self.side
        known = side.has(eigen, False)
        if known or several:
            values, vectors = side.memo(eigen, self.single and not known)
            return Spectral(side, Eigen(values, self.space.cast(vectors, self.dtype)), alphas)
        if not self.single:
            return cholesky.cholesky(side, alphas, False, rng)
        return cholesky.unshifted_single(side, float(alphas[0]))

    def _batch(
        self, columns: Host, family: list[_Member], rhs: Array, sums: Array, squares: Array
    ) -> Iterator[tuple[Answer, Part]]:
        space, design, s = self.space, self.design, family[0][2].U.shape[1]
        means = space.zeros(1, len(columns)) if design.shares is None else sums[-1:, :]
        raw_squares, centred_squares = space.to_host(squares)
        for i, (answer, M, sample) in enumerate(family):
            z = M.apply(rhs)
            x = self._image(z) if self.side.name == "dual" else z
            wide = space.cast(x, space.dtype)
            with space.serial_blas():
                gap = sums[i * s : (i + 1) * s, :] - sample.Q.T @ wide
            table = space.to_host(space.dots([(gap, gap), (wide, wide)]))
            gap_norm, norm = np.sqrt(table)
            error = sample.error(gap_norm, np.sqrt(raw_squares), norm)
            bound = relative_bound(
                error + FLOAT32_ROUNDOFF * norm * (x.dtype != design.matrix.dtype), norm
            )
            # Squares that overflow or vanish say nothing.
            met = np.flatnonzero((bound <= self.tol) & (norm > 1e-30) & (norm < 1e30))
            if not len(met):
                continue
            residual_norm = self._misfit(
                answer.alpha, rhs, wide if x is z else z, centred_squares, table[1]
            )
            arrays = space.cast(x, design.matrix.dtype), design.intercept(means, wide)
            x, intercept = (
                v if len(met) == len(columns) else space.take(v, met, axis=1) for v in arrays
            )
            status = np.full(len(met), Code.ESTIMATED)
            yield answer, Part(columns[met], x, intercept, residual_norm[met], bound[met], status)

    def _read(self, functionals: Array, columns: Host) -> tuple[Array, Array, Array]:
        """Pass once over some targets. Return the right-hand sides, their float64 products with
        the functionals, and their weighted sums of squares before and after centring.
        """
        space, design, primal = self.space, self.design, self.design.sides["primal"]
        height = max(64, min(self.room // max(len(columns), primal.size), primal.rows // 4))
        sums = space.zeros(functionals.shape[1], len(columns))
        squares = space.zeros(1, len(columns))
        parts: list[Array] = []
        shift = self._rough_means(columns)
        for span in spans(primal.rows, height):
            block = self.targets.block(span, columns, self.dtype)
            if self.targets.array.dtype == block.dtype:
                wide = space.cast(block, space.dtype)
            else:
                wide = self.targets.block(span, columns, space.dtype)
            sums += functionals[span, :].T @ wide
            wide = scaled(None if design.scale is None else design.scale[span], wide)
            squares += space.dot(wide, wide)
            block = block if shift is None else block - shift
            if design.scale is not None:
                block = block * space.cast(design.scale[span], self.dtype)[:, None]
            if self.side is primal:
                product = primal.B.dense_rows(span, self.dtype).T @ block
                if parts:
                    product += parts.pop()
                block = product
            parts.append(block)
        rhs = parts[0] if len(parts) == 1 else space.xp.concat(parts)
        mass = 0.0 if design.shares is None else float(space.xp.sum(primal.B.view.shift[0] ** 2))  # type: ignore[index]
        return rhs, sums, space.xp.concat([squares, squares - mass * sums[-1:, :] ** 2])

    def _rough_means(self, columns: Host) -> Array | None:
        """Return the means of some rows, unless every one is small beside its target's spread.

        A centred A ignores any shift, but rounding does not.
        """
        if self.design.shares is None:
            return None
        weights = self.space.to_host(self.design.shares)[:, 0]
        rows = np.searchsorted(np.cumsum(weights), (np.arange(64) + 0.5) / 64)
        xp, some = self.space.xp, self.targets.block(rows, columns, self.dtype)
        means: Array = xp.mean(some, axis=0)
        return (
            None if bool(xp.all(xp.abs(means) < xp.mean(xp.abs(some - means), axis=0))) else means
        )

    def _image(self, z: Array) -> Array:
        B = self.side.B
        x: Array = self.space.xp.concat(
            [B.dense_rows(s, self.dtype) @ z for s in B.view.row_spans()]
        )
        return x

    def _misfit(self, alpha: float, rhs: Array, z: Array, b_squares: Host, x_squares: Host) -> Host:
        space, unit = self.space, self.design.alpha_unit
        if self.side.name == "dual":  # The residual is alpha z.
            wide = self.side.balanced(space.cast(z, space.dtype))
            return np.asarray(alpha * unit**0.5 * np.sqrt(space.to_host(space.dot(wide, wide))))
        pair: Any = (space.cast(v, space.dtype) for v in (rhs, z))
        squares = b_squares - space.to_host(space.dot(*pair)) - alpha * unit * x_squares
        return np.asarray(np.sqrt(np.maximum(squares, 0.0) / unit))
