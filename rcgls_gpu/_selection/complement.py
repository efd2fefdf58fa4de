"""Held-out errors on the side of the rows, where the training set is the rest of them.

With M the inverse of the dual's H and ``z = M b``, the errors on a held-out set h are
``(M_hh)⁻¹ z_h`` (Pahikkala, Boberg and Salakoski, 2006). So one factorisation serves every fold,
and leave-one-out is the case of single rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rcgls_backends.array_api.matrix import is_run
from rcgls_backends.interface.arrays import Array, Host, scaled, spans
from rcgls_backends.interface.space import Space

from .._direct import bound
from .._direct.dual import RowEquations
from .._direct.factor import Factor, factors
from .._direct.moments import TARGET_BATCH
from .._progress import Progress
from .interpolation import Interpolation, interpolation_for
from .scores import ACCURACY, Tally

#: Beyond its flops, a triangular inverse costs about this many for each entry, in the passes that
#: copy and square it, and because LAPACK runs it far below the rate of a matrix product.
_INVERSE_ENTRY = 2400.0
#: The random vectors that estimate how much a fold's errors depend on rounding.
_PROBES = bound.PROBES
#: Only the part of the rounding errors that lies along the held-out errors changes their norm. The
#: probes estimate that part, and this share of the whole is added in case they fall short.
_LEAST_ALIGNMENT = 0.05
#: For interpolation: the inverted blocks of all the alphas take at most this many times M's size,
#: and the duals at the nodes take this many entries, unless that leaves too few targets.
_HELD_INVERSES, _TILE_ENTRIES, _LEAST_WIDTH = 8, 1 << 22, 128


class Border(NamedTuple):
    """Columns that were kept out of the Gram matrix, on the host, and their penalty factors.

    They return by Woodbury's identity. They are weighted and centred, and the intercept's column is
    not among them.
    """

    columns: Host
    penalty: Host


class Targets(NamedTuple):
    """Some targets in a factor's basis, with the norms of their b."""

    columns: Host
    rotated: Array
    sizes: Host

    @classmethod
    def joined(cls, space: Space, parts: Sequence[Targets]) -> Targets:
        """Return all the parts' targets, stored so that each one's entries lie together."""
        columns, rotated, sizes = zip(*parts, strict=True)
        by_target = space.xp.concat([part.T for part in rotated])
        flat = space.xp.reshape(by_target, (-1,))  # This puts NumPy's and CuPy's in C order.
        by_target = space.xp.reshape(flat, by_target.shape)
        return cls(np.concatenate(columns), by_target.T, np.concatenate(sizes))

    def take(self, space: Space, places: Host) -> Targets:
        """Return the targets at those places."""
        rotated = _rows_of(space, self.rotated.T, places).T
        return Targets(self.columns[places], rotated, self.sizes[places])


class Complement:
    """One factor, for the tallies' sets of rows. With `singly`, each row is held out alone."""

    def __init__(
        self,
        equations: RowEquations,
        factor: Factor,
        tallies: Sequence[Tally],
        singly: bool = False,
        border: Border | None = None,
    ) -> None:
        self.equations, self.factor, self.tallies, self.singly = equations, factor, tallies, singly
        self.space, self.data, self.dtype = factor.space, equations.data, factor.gram.matrix.dtype
        space, self.border = self.space, border
        self.squares = factor.matrix**2
        magnitudes = space.cast(factor.magnitudes, self.dtype)[:, None]
        #: ``‖S T‖²`` column by column, for the sizes S of the rows.
        self.sizes = space.cast(space.matmul(self.squares.T, magnitudes), space.dtype)
        if not singly:
            del self.squares
        columns = [space.to_host(self.data.constant)] if self.data.intercept else []
        if border is not None and border.columns.size:
            columns.append(border.columns)
        #: The intercept's column and the border, in the factor's basis.
        self.rotated_border = None
        if columns:
            rotated = factor.forward(space.asarray(np.hstack(columns), self.dtype))
            self.rotated_border = space.to_host(rotated).astype(np.float64)

    def targets(self, columns: Host) -> Targets:
        """Return those of the data's targets in the factor's basis."""
        space, (b, _) = self.space, self.data.centred_targets(columns)
        rotated = self.factor.forward(space.cast(b, self.dtype))
        return Targets(columns, rotated, np.sqrt(space.to_host(space.dot(b, b))))

    def at(self, alpha: float) -> HeldOutMap | None:
        """Return the way from targets to errors, or None if rounding leaves none at that alpha."""
        space, filters = self.space, self.factor.filters(np.array([alpha]))
        condition = float(space.xp.sum(self.sizes * filters))
        if not self.factor.gram.typical_roundoff * condition < bound.LARGEST_DISTORTION:
            return None
        found = HeldOutMap(self, alpha, filters)
        return found if found.exists else None


class HeldOutMap:
    """The linear map from targets to held-out errors, at one alpha.

    M is ``T √f (I - QQᵀ) √f Tᵀ``, where Q is an orthonormal basis for the border.
    """

    def __init__(self, complement: Complement, alpha: float, filters: Array) -> None:
        self.complement, self.space, self.dtype = complement, complement.space, complement.dtype
        space, factor = self.space, complement.factor
        self.filters, self.roots = space.cast(filters, self.dtype), space.xp.sqrt(filters)
        self.weights = (complement.sizes * filters * filters).T
        #: The error of Q, which grows as the border's columns near dependence.
        self.border_error = 0.0
        self.basis = self._border_basis()
        images = None if self.basis is None else factor.backward(self.basis)
        #: For each tally: ``(M_hh)⁻¹``, or its diagonal; the norm of the errors for each unit of
        #: error in the equations; and the relative error of that inverse.
        self.inverses: list[Array] = []
        self.gains: list[float] = []
        self.relative: list[float] = []
        #: For each fold, the errors that a unit of error in the equations causes, a column a probe.
        self.probed: list[Array] = []
        if complement.singly:
            self._invert_diagonal(images)
        else:
            self._invert_blocks(images, alpha)
        self.exists = len(self.inverses) == len(complement.tallies)

    def _border_basis(self) -> Array | None:
        """Return ``√f Q``."""
        rotated, border = self.complement.rotated_border, self.complement.border
        if rotated is None:
            return None
        roots = self.space.to_host(self.roots)
        if border is None:
            basis = roots * rotated
            return self.space.asarray(roots * basis / np.linalg.norm(basis), self.dtype)
        penalty = np.append(np.zeros(rotated.shape[1] - len(border.penalty)), border.penalty)
        stacked = np.vstack([roots * rotated, np.diag(np.sqrt(penalty))])
        basis, triangle = np.linalg.qr(stacked / np.linalg.norm(stacked, axis=0))
        least = np.linalg.svd(triangle, compute_uv=False)[-1]
        self.border_error = self.complement.factor.gram.typical_roundoff / least
        return self.space.asarray(roots * basis[: len(roots)], self.dtype)

    def _invert_diagonal(self, images: Array | None) -> None:
        space, xp, complement = self.space, self.space.xp, self.complement
        both = xp.concat([self.filters, space.cast(self.weights.T, self.dtype)], axis=1)
        whole, gains = xp.unstack(space.cast(space.matmul(complement.squares, both), space.dtype).T)
        diagonal = whole
        if images is not None:
            diagonal = whole - space.cast(xp.sum(images * images, axis=1), space.dtype)
        roundoff = complement.factor.gram.typical_roundoff
        # A row of no weight has nothing in M, and gets an error of 0.
        inverse = space.ratio(space.ones(whole.shape[0]), xp.maximum(diagonal, roundoff * whole))
        self.inverses.append(space.cast(inverse, self.dtype)[:, None])
        self.gains.append(float(xp.sum(gains * inverse * inverse)) ** 0.5)
        self.relative.append(roundoff * float(xp.max(whole * inverse)))

    def _invert_blocks(self, images: Array | None, alpha: float) -> None:
        space, xp, factor = self.space, self.space.xp, self.complement.factor
        gram, roots = factor.gram, space.cast(self.roots, self.dtype)[:, 0]
        noise = factor.sizes(np.array([alpha])) * space.asarray(
            bound.probes(gram.size)[:, :_PROBES]
        )
        probed = self.duals(factor.forward(space.cast(noise, self.dtype)), is_centred=False)
        for tally in self.complement.tallies:
            block = space.syrk((_rows_of(space, factor.matrix, tally.rows) * roots).T)
            whole = space.diagonal(block)
            if images is not None:
                block = block - space.syrk(space.take(images, tally.rows).T)
            # A row of no weight has nothing in M, and gets an error of 0.
            upper = space.cholesky(block, space.cast(whole == 0, space.dtype), overwrite=True)
            if upper is None:
                return
            inverse = space.syrk(space.triangular_inverse(upper).T)
            self.probed.append(space.matmul(inverse, space.take(probed, tally.rows)))
            errors = space.cast(self.probed[-1], space.dtype)
            self.inverses.append(inverse)
            self.gains.append((float(xp.sum(errors * errors)) / _PROBES) ** 0.5)
            self.relative.append(
                gram.typical_roundoff * float(xp.max(whole * space.diagonal(inverse)))
            )

    def duals(self, rotated: Array, is_centred: bool = True) -> Array:
        """Return ``M b``, given ``Tᵀb``. A centred b has no part along the intercept's column."""
        space, filtered = self.space, self.filters * rotated
        if self.basis is not None and not (is_centred and self.complement.border is None):
            filtered = filtered - space.matmul(self.basis, space.matmul(self.basis.T, rotated))
        return self.complement.factor.backward(filtered)

    def fill(self, index: int, targets: Targets) -> Host:
        """Put the targets' errors in the tallies, as alpha `index`. Tell which are accurate."""
        return self.fill_from(index, targets, self.duals(targets.rotated), 0.0)

    def fill_from(self, index: int, targets: Targets, z: Array, filter_error: float) -> Host:
        """As `fill`, given the `duals` z from filters with that relative error."""
        space, complement, which = self.space, self.complement, np.array([index])
        columns = targets.columns
        squares = space.matmul(space.cast(self.weights, self.dtype), targets.rotated**2)
        noise = complement.factor.gram.typical_roundoff * np.sqrt(space.to_host(squares)[0])
        if filter_error:  # It acts as an error of that share of b, spread over the rows.
            size = float(space.xp.sum(complement.factor.magnitudes)) ** 0.5
            noise = noise + filter_error * targets.sizes / size
        is_accurate = np.ones(len(columns), bool)
        for fold, (tally, inverse) in enumerate(
            zip(complement.tallies, self.inverses, strict=True)
        ):
            if complement.singly:
                weighted = inverse * z
            else:
                weighted = space.matmul(inverse, _rows_of(space, z, tally.rows))
            errors = weighted
            if tally.weights is not None:
                unweighting = space.ratio(space.ones(tally.count), space.xp.sqrt(tally.weights))
                errors = scaled(space.cast(unweighting, self.dtype), weighted)
            tally.clear(which, columns)
            tally.add(which, slice(0, tally.count), columns, errors[:, None, :])
            tolerated = tally.tolerated(which, columns, targets.sizes)[0]
            tolerated = tolerated - self.border_error * targets.sizes
            is_small = self.gains[fold] * noise <= tolerated
            if tally.scoring.is_of_squares and not complement.singly and not is_small.all():
                norms = np.sqrt(tally.squares[index, columns])
                is_small |= self._gains_along(fold, weighted, norms) * noise <= tolerated
            is_accurate &= is_small & (self.relative[fold] <= ACCURACY)
        return is_accurate

    def _gains_along(self, fold: int, errors: Array, norms: Host) -> Host:
        """Return how far a unit of error in the equations moves the norms of a fold's errors."""
        products = self.space.to_host(self.space.matmul(self.probed[fold].T, errors))
        along = np.sqrt(np.mean((products / norms) ** 2, axis=0))
        return np.asarray(along + _LEAST_ALIGNMENT * self.gains[fold])


def _rows_of(space: Space, matrix: Array, rows: Host) -> Array:
    """Return those rows, with no copy if they are consecutive."""
    if is_run(rows):
        return matrix[int(rows[0]) : int(rows[-1]) + 1, :]
    return space.take(matrix, rows)


def extra_flops(equations: RowEquations) -> float:
    """Return what an alpha pays for a factor of its own: inverting it, and forming ``Tᵀb``."""
    size = equations.gram.size
    return size**3 / 2 + size**2 * (_INVERSE_ENTRY + 2.0 * equations.data.targets.count)


def _interpolation(complement: Complement, alphas: Host) -> Interpolation | None:
    """Return an interpolation that pays, if the maps of all those alphas can be held at once."""
    factor, tallies, space = complement.factor, complement.tallies, complement.space
    entries = 0 if complement.singly else len(alphas) * sum(tally.count**2 for tally in tallies)
    has_room = entries <= max(_HELD_INVERSES * factor.gram.size**2, _TILE_ENTRIES)
    # A border's projection depends on alpha, and an accuracy needs all the targets together.
    if not has_room or complement.border is not None or tallies[0].scoring.name == "accuracy":
        return None
    count = complement.data.targets.count
    return interpolation_for(factor, alphas, count, complement.dtype != space.dtype)


def _fill_interpolated(
    complement: Complement,
    maps: list[HeldOutMap | None],
    which: Host,
    alphas: Host,
    interpolation: Interpolation,
    progress: Progress,
) -> Host:
    """Fill the tallies at those of the alphas, from the duals at a few. Tell which are accurate."""
    space, factor, dtype = complement.space, complement.factor, complement.dtype
    xp, size, (nodes, weights, errors) = space.xp, factor.gram.size, interpolation
    filters = space.cast(factor.filters(alphas[which[nodes]]), dtype)
    combinations = space.asarray(weights.T, dtype)
    is_accurate = np.array([held_out is not None for held_out in maps])
    width = max(_LEAST_WIDTH, max(space.block_entries, _TILE_ENTRIES) // (size * len(nodes)))
    batches = complement.tallies[0].batches(width)
    for number, batch in enumerate(batches, 1):
        targets = complement.targets(np.arange(batch.start, batch.stop))
        duals = [
            factor.backward(filters[:, j : j + 1] * targets.rotated) for j in range(len(nodes))
        ]
        at_nodes = xp.reshape(xp.stack(duals), (len(nodes), -1))
        del duals
        for span in spans(len(maps), len(nodes)):
            combined = space.matmul(combinations[span, :], at_nodes)
            for row, place in enumerate(range(span.start, span.stop)):
                if (held_out := maps[place]) is not None:
                    z = xp.reshape(combined[row, :], (size, -1))
                    filled = held_out.fill_from(which[place], targets, z, float(errors[place]))
                    is_accurate[place] &= filled.all()
        progress.show(number / len(batches))
    return is_accurate


def fill_complements(
    equations: RowEquations,
    alphas: Host,
    unsettled: Host,
    tallies: Sequence[Tally],
    progress: Progress,
    singly: bool = False,
    border: Border | None = None,
) -> Host:
    """Fill the tallies at the `unsettled` alphas, and clear those that come out accurate.

    Return for each alpha whether it was filled at all.
    """
    is_filled, total = np.zeros(len(alphas), bool), int(unsettled.sum())
    for factor, which in factors(equations.gram, alphas, unsettled, extra_flops(equations)):
        complement = Complement(equations, factor, tallies, singly, border)
        interpolation = _interpolation(complement, alphas[which])
        if interpolation is not None:
            maps = [complement.at(float(alpha)) for alpha in alphas[which]]
            is_filled[which] |= [held_out is not None for held_out in maps]
            unsettled[which] = ~_fill_interpolated(
                complement, maps, which, alphas, interpolation, progress
            )
            del factor, complement, maps
            continue
        batches = [
            complement.targets(np.arange(batch.start, batch.stop))
            for batch in tallies[0].batches(TARGET_BATCH)
        ]
        for index in which:
            held_out = complement.at(float(alphas[index]))
            if held_out is not None:
                is_filled[index] = True
                is_accurate = np.concatenate([held_out.fill(index, some) for some in batches])
                unsettled[index] = not is_accurate.all()
            progress.show(1 - unsettled.sum() / total)
        del factor, complement, batches  # The next ones are as large.
    return is_filled
