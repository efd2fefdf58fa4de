"""Score the alphas of one matrix K of the rows' products, a batch of targets at a time.

One eigendecomposition serves every fold and alpha, by `complement`. Scoring a target at one alpha
then costs a product with the eigenvectors, whereas its generalised cross-validation (GCV) score is
nearly free at all of them. So a search that may skip alphas starts each target at its best GCV
score, and walks downhill on its true held-out error. GCV is misled by correlated rows, so a sample
of the targets tests whether walking is good enough.

A cell is one target at one alpha. Cells are tried in float32 if the data is, then in float64, then
fold by fold, and last by the caller's `rescore`, until their rounding errors are small enough.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from rcgls_backends.interface.arrays import Host, spans
from rcgls_backends.interface.caching import cached_property

from .._direct.data import Data
from .._direct.factor import Eigendecomposition, Factor, factors
from .._progress import Progress
from .complement import Complement, HeldOutMap, Targets, extra_flops
from .row_products import GivenEquations, RowProducts
from .scores import Tally
from .search import prediction_types, suits_complement
from .validation import Validation, best_of
from .wide_folds import fill_split

#: A batch has this many entries, or this many targets for each row if that is more. Each batch
#: inverts the folds' blocks again, which then costs little beside its products.
_BATCH_ENTRIES, _TARGETS_PER_ROW = 1 << 23, 2
#: The entries of the targets that are multiplied at once, at the least.
_LEAST_TILE_ENTRIES = 1 << 21
#: The inverted blocks that are kept for the walk's way back take at most this many times K's size.
_KEPT_INVERSES = 3
#: Scores this close, relatively, are level. A walk goes on over level ground.
_LEVEL = 1e-6
#: The targets that test the walk, and the most that they may lose by it on average. The loss is
#: relative, except for the scores that have no units.
_SAMPLED_TARGETS, _LARGEST_LOSS = 48, 2e-4
_WITHOUT_UNITS = ("r2", "explained_variance")


def shared_tallies(data: Data, validation: Validation) -> list[Tally] | None:
    """Return a tally of one alpha for each split, or None if one factor cannot serve them all."""
    if validation.splits is None:
        return [Tally(data, np.arange(data.matrix.shape[0]), 1, validation.scoring)]
    tallies = [Tally(data, split.test, 1, validation.scoring) for split in validation.splits]
    return tallies if all(map(suits_complement, validation.splits, tallies)) else None


class Table:
    """The scores of a batch of targets. Those that were skipped are NaN."""

    def __init__(self, alphas: int, batch: slice) -> None:
        self.batch, shape = batch, (alphas, batch.stop - batch.start)
        self.scores = np.full(shape, np.nan)
        self.is_accurate = np.zeros(shape, bool)

    def around_best(self) -> Host:
        """Mark each target's best cell and its two neighbours."""
        best, _ = best_of(self.scores)
        return np.asarray(abs(np.arange(len(self.scores))[:, None] - best) <= 1)


class RowSearch:
    """`rescore` returns every target's scores at some alphas, by a slower and safer way."""

    def __init__(
        self,
        data: Data,
        products: RowProducts,
        validation: Validation,
        tallies: list[Tally] | None,
        rescore: Callable[[Host], Host],
    ) -> None:
        self.data, self.products, self.validation = data, products, validation
        self.tallies, self.rescore, self.alphas = tallies, rescore, validation.alphas
        self.rows = data.matrix.shape[0]
        self._exact: GivenEquations | None = None
        self._rescored: dict[int, Host] = {}
        #: The latest batch's first eigendecomposition, with its targets.
        self._rotated: _FactoredBatch | None = None

    @property
    def exact(self) -> GivenEquations:
        """The equations in float64."""
        if self._exact is None:
            self._exact = GivenEquations(self.data, self.products)
        return self._exact

    @cached_property
    def quick(self) -> GivenEquations:
        """The equations to try first."""
        exact = self.exact
        if len(prediction_types(self.data, self.validation.scoring, exact.gram.total)) == 1:
            return exact
        self._exact = None  # As a rule it is not needed again, and it is twice as large.
        return exact.in_float32()

    def equations(self) -> Iterator[GivenEquations]:
        """Yield the equations in each float type, in the order in which to try them."""
        yield self.quick
        if self.quick.gram.is_float32:
            yield self.exact

    @property
    def least_eigenvalue(self) -> float:
        """A lower bound on G's least eigenvalue, which is minus infinity if none was found."""
        formed = [vars(self).get("quick"), self._exact]
        grams = [vars(equations).get("gram") for equations in formed if equations is not None]
        found = [vars(gram).get("eigendecomposition") for gram in grams if gram is not None]
        return max((float(f.least_value) for f in found if f is not None), default=-np.inf)

    def tables(self, progress: Progress) -> Iterator[Table]:
        """Yield the table of each batch of targets."""
        count = self.data.targets.count
        size = max(_BATCH_ENTRIES // self.rows, _TARGETS_PER_ROW * self.rows)
        for batch in spans(count, count if self.validation.scoring.keeps_errors else size):
            table = Table(len(self.alphas), batch)
            self._rotated = None
            self._fill(table, progress.part(batch.start / count, table.scores.shape[1] / count))
            progress.show(batch.stop / count)
            yield table
        self._rotated = None

    def guesses(self, columns: Host, alphas: Host) -> Host | None:
        """Return unchecked answers z as rows, for some of the latest table's columns, if cheap."""
        return None if self._rotated is None else self._rotated.solve(columns, alphas)

    def _fill(self, table: Table, progress: Progress) -> None:
        everything = np.ones(table.scores.shape, bool)
        if self.tallies is None:
            self._settle(table, everything, progress)
            return
        if self.validation.skips:
            unsettled = everything[:, 0].copy()
            first = next(self._factors(self.quick, unsettled), (None,))[0]
            if isinstance(first, Eigendecomposition):
                self._walk(table, self._factored(self.quick, first, table), progress)
                return
        self._settle(table, everything, progress)

    def _walk(self, table: Table, factored: _FactoredBatch, progress: Progress) -> None:
        """Find each target's best alpha, and make that score accurate."""
        is_missing = factored.walk(progress)
        wanted = table.around_best()
        best, _ = best_of(table.scores)
        is_sound = table.is_accurate[best, np.arange(len(best))]
        is_doubtful = ~is_sound | (wanted & is_missing[:, None]).any(axis=0)
        table.scores[~table.is_accurate] = np.nan
        wanted &= is_doubtful
        self._settle(table, wanted & ~table.is_accurate, Progress(), after_walk=True)
        # If rounding had misled the walk, the best alpha may be anywhere.
        unknown = table.around_best() & ~(table.is_accurate | wanted)
        is_lost = is_doubtful & unknown.any(axis=0)
        self._settle(table, is_lost & ~table.is_accurate, Progress(), after_walk=True)

    def _settle(
        self, table: Table, wanted: Host, progress: Progress, after_walk: bool = False
    ) -> None:
        """Score those cells accurately."""
        unsettled = np.asarray(wanted.any(axis=1))
        if self.tallies is not None and unsettled.any():
            total = int(unsettled.sum())
            for equations in [self.exact] if after_walk else self.equations():
                for factor, which in self._factors(equations, unsettled):
                    factored = self._factored(equations, factor, table)
                    for index in which:
                        factored.score(index, wanted[index] & ~table.is_accurate[index])
                        unsettled[index] = (wanted[index] & ~table.is_accurate[index]).any()
                        progress.show(1 - unsettled.sum() / total)
                    del factor, factored  # The next ones are as large.
                if not unsettled.any():
                    break
        if unsettled.any():
            which = np.flatnonzero(unsettled)
            table.scores[which] = self._by_folds(which, progress)[:, table.batch]
            table.is_accurate[which] = True

    def _factors(self, equations: GivenEquations, unsettled: Host) -> Iterator[tuple[Factor, Host]]:
        extra = extra_flops(equations)
        return factors(equations.gram, self.alphas, unsettled, extra)

    def _factored(self, equations: GivenEquations, factor: Factor, table: Table) -> _FactoredBatch:
        assert self.tallies is not None
        complement = Complement(equations, factor, self.tallies, self.validation.splits is None)
        factored = _FactoredBatch(complement, self.validation, table)
        if self._rotated is None and isinstance(factor, Eigendecomposition):
            self._rotated = factored
        return factored

    def _by_folds(self, which: Host, progress: Progress) -> Host:
        """Return all the targets' scores at those alphas. Later batches use them too."""
        new = np.setdiff1d(which, list(self._rescored)).astype(int)
        groups = self.validation.alpha_groups(self.data, len(new)) if len(new) else []
        for number, group in enumerate(groups):
            part = progress.part(number / len(groups), 1 / len(groups))
            scores = self._split_by_split(self.alphas[new[group]], part)
            self._rescored.update(zip(new[group].tolist(), scores, strict=True))
        return np.array([self._rescored[index] for index in which])

    def _split_by_split(self, alphas: Host, progress: Progress) -> Host:
        validation, splits = self.validation, self.validation.splits
        if splits is None:
            return self.rescore(alphas)
        (K, roundoffs, _), unsettled = self.products(), np.zeros(len(alphas), bool)

        def tallies() -> Iterator[Tally]:
            for number, (train, test) in enumerate(splits, 1):
                tally = Tally(self.data, test, len(alphas), validation.scoring)
                unsettled[fill_split(K, roundoffs, train, tally, alphas)] = True
                progress.show(number / len(splits))
                yield tally

        scores = validation.mean_score(tallies())
        if unsettled.any():
            scores[unsettled] = self.rescore(alphas[unsettled])
        return scores


class _FactoredBatch:
    """A table's targets in one factor's basis."""

    def __init__(self, complement: Complement, validation: Validation, table: Table) -> None:
        self.complement, self.validation, self.table = complement, validation, table
        self.space, self.factor = complement.space, complement.factor
        size, batch = self.factor.gram.size, table.batch
        self._width = max(1, max(self.space.block_entries, _LEAST_TILE_ENTRIES) // size)
        self._count = batch.stop - batch.start
        self._maps: dict[int, HeldOutMap | None] = {}
        entries = size if complement.singly else sum(t.count**2 for t in complement.tallies)
        self._most_maps = _KEPT_INVERSES * size**2 // entries

    @cached_property
    def _all_targets(self) -> Targets:
        return self._rotate(np.arange(self._count))

    def _rotate(self, columns: Host) -> Targets:
        columns = self.table.batch.start + columns
        tiles = spans(len(columns), self._width)
        return Targets.joined(self.space, [self.complement.targets(columns[t]) for t in tiles])

    def _tiles(self, columns: Host) -> Iterator[tuple[Host, Targets]]:
        """Yield those columns, a few at a time. A factor of one alpha rotates no others."""
        for span in spans(len(columns), self._width):
            some = columns[span]
            if isinstance(self.factor, Eigendecomposition):
                yield some, self._all_targets.take(self.space, some)
            else:
                yield some, self._rotate(some)

    def score(self, index: int, wanted: Host, keep: bool = False) -> bool:
        """Score the wanted targets at one alpha. Return False if rounding leaves no errors."""
        if not wanted.any():
            return True
        if index in self._maps:
            held_out = self._maps[index]
        else:
            held_out = self.complement.at(float(self.validation.alphas[index]))
            if keep and len(self._maps) < self._most_maps:
                self._maps[index] = held_out
        if held_out is None:
            return False
        table = self.table
        if self.validation.scoring.keeps_errors:  # The caller's scorer reads every target.
            wanted = np.ones_like(wanted)
        for columns, targets in self._tiles(np.flatnonzero(wanted)):
            table.is_accurate[index, columns] = held_out.fill(0, targets)
        scores = self.validation.mean_score(self.complement.tallies)[0, table.batch]
        table.scores[index, wanted] = scores[wanted]
        return True

    def walk(self, progress: Progress) -> Host:
        """Go up the alphas from each target's start, and then down, while its score improves.

        A sample of the targets is scored at every alpha. If their walks missed a better peak, so
        are all the rest. Tell at which alphas rounding leaves no scores.
        """
        scores, start = self.table.scores, self._best_by_gcv()
        count, best = len(scores), np.full(self._count, -np.inf)
        is_scored, is_visited = np.zeros(scores.shape, bool), np.zeros(scores.shape, bool)
        is_missing, is_sampled = np.zeros(count, bool), np.zeros(self._count, bool)
        is_sampled[np.linspace(0, self._count - 1, _SAMPLED_TARGETS).astype(int)] = True

        def goes_on_from(index: int) -> Host:
            if not 0 <= index < count:
                return np.zeros(self._count, bool)
            return np.asarray(is_visited[index] & (scores[index] >= best - _LEVEL * abs(best)))

        steps = [(index, index - 1) for index in range(count)]
        steps += [(index, index + 1) for index in reversed(range(count - 1))]
        for number, (index, previous) in enumerate(steps, 1):
            arrives = (start == index) | goes_on_from(previous)
            if self.score(index, (arrives | is_sampled) & ~is_scored[index], keep=True):
                is_scored[index] |= arrives | is_sampled
                is_visited[index] |= arrives
                best = np.where(arrives, np.fmax(best, scores[index]), best)
            else:
                is_missing[index] = True
                start[start == index] += 1
            progress.show(number / len(steps))
        if self._has_missed(best[is_sampled], best_of(scores[:, is_sampled])[1]):
            for index in np.flatnonzero(~is_missing).tolist():
                self.score(index, ~is_scored[index])
        self._maps.clear()
        return is_missing

    def _has_missed(self, found: Host, best: Host) -> bool:
        """Tell whether the scores that some walks found fall short of the best ones."""
        losses = best - found
        if self.validation.scoring.name not in _WITHOUT_UNITS:
            losses = losses / abs(best)
        return bool(np.where(best > found, losses, 0.0).mean() > _LARGEST_LOSS)

    def _best_by_gcv(self) -> Host:
        """Return each target's alpha with the least ``‖H⁻¹ b‖ / trace(H⁻¹)``."""
        space, filters = self.space, self.factor.filters(self.validation.alphas)
        weights = space.cast((filters / space.xp.sum(filters, axis=0)) ** 2, self.complement.dtype)
        tiles = self._tiles(np.arange(self._count))
        errors = [space.to_host(space.matmul(weights.T, some.rotated**2)) for _, some in tiles]
        return best_of(-np.hstack(errors))[0]

    def solve(self, columns: Host, alphas: Host) -> Host:
        """Return ``H⁻¹ b`` as rows on the host, for those columns at an alpha each."""
        space, dtype, rows = self.space, self.complement.dtype, []
        distinct, which = np.unique(alphas, return_inverse=True)
        filters = space.cast(self.factor.filters(distinct), dtype)
        for span in spans(len(columns), self._width):
            rotated = self._all_targets.take(space, columns[span]).rotated
            z = self.factor.backward(rotated * space.take(filters, which[span], axis=1))
            rows.append(space.to_host(z).T)
        return np.concatenate(rows)
