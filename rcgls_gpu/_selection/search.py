"""Held-out errors of a ridge problem at every alpha, by the cheapest way that is accurate.

    problem  leave-one-out          folds
    tall     `tall_leave_one_out`   `tall_folds`
    wide     `complement`           `complement`, or `wide_folds` if rows are left unused

Each estimates its own rounding errors. Doubtful folds go to `refits`; doubtful leave-one-out errors
get a warning.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any

import numpy as np

from rcgls_backends.interface.arrays import Host, spans
from rcgls_backends.interface.memory import capacity

from .._direct.checks import MANY_TARGETS
from .._direct.data import Data
from .._direct.dual import DualEquations, RowEquations
from .._direct.moments import TARGET_BATCH, Moments, merged, moments_of
from .._direct.normal import NormalEquations
from .._driver import choice
from .._driver.regression import Regression
from .._progress import Progress
from . import tall_leave_one_out
from .border import bordered
from .complement import fill_complements
from .refits import Refit
from .scores import Scoring, Tally
from .splits import Group, Split, check_weight, groups
from .tall_folds import TallFold, moments_of_rows
from .wide_folds import fill_split

#: Folds that stand in for leave-one-out where no Gram matrix fits.
STAND_IN_FOLDS = 5
#: Leave-one-out holds about this many Gram matrices at once, and may take half of the memory.
_GRAM_COPIES = 6
#: The most splits that are treated together, and the share of the memory that their moments take.
MOST_SPLITS, _MEMORY_SHARE = 64, 8
#: A fold that iterates to a rough `tol` from the alpha before takes this share of a whole solve.
_FOLD_SHARE = 0.5
#: Float32 holds the squares of numbers in this range, and of errors that are far smaller.
_FLOAT32_RANGE = 1e-8, 1e12


class Search:
    """`shortfalls` gathers the texts of the warnings that the caller should give."""

    def __init__(
        self, job: Regression, alphas: Host, scoring: Scoring, shortfalls: list[str]
    ) -> None:
        self.job, self.data, self.space = job, job.data, job.space
        self.alphas, self.scoring, self.shortfalls = alphas, scoring, shortfalls

    # Leave-one-out

    @property
    def has_leave_one_out(self) -> bool:
        """Whether the smaller Gram matrix fits in the memory at hand."""
        matrix = self.job.short_columns
        needed = 2 * _GRAM_COPIES * 8 * matrix.shape[1] ** 2
        return not matrix.rates.partitions and needed <= capacity(self.space)

    def leave_one_out(self, progress: Progress) -> Tally:
        """Return one held-out error for each row: by leave-one-out, or else by shuffled folds."""
        tally = Tally(self.data, np.arange(self.job.rows), len(self.alphas), self.scoring)
        if not self.has_leave_one_out:
            return self._by_stand_in_folds(tally, progress)
        way = self._leave_out_tall if self.job.side == "primal" else self._leave_out_wide
        unsettled, is_filled = way(tally, progress)
        # Sparse rows are not shifted as they are read, so their offsets may be the cause.
        if unsettled.any() and not self.data.is_dense and (moved := self.job.without_offsets()):
            search = Search(moved[0], self.alphas, self.scoring, self.shortfalls)
            return search.leave_one_out(progress)
        if not is_filled.all():
            self.job.check_matrix()
            raise ValueError(
                "Leave-one-out breaks down at the least alphas; raise them or set cv=5."
            )
        if unsettled.any():
            self.shortfalls.append(
                f"Leave-one-out errors may be inaccurate at alpha={self.alphas[unsettled].max():g} "
                "and below, where X is too ill-conditioned; raise those alphas, or set cv=5."
            )
        return tally

    def _leave_out_tall(self, tally: Tally, progress: Progress) -> tuple[Host, Host]:
        equations = self.job.equations(self.space.dtype)
        assert isinstance(equations, NormalEquations)
        if equations.whole is None:
            equations.remember(moments_of(self.data, self.space.dtype))
        dtypes = prediction_types(self.data, self.scoring, equations.gram.total)
        if self.scoring.name == "correlation":
            dtypes = dtypes[-1:]

        def refit(row: int, index: int) -> Host:
            single = Tally(self.data, np.array([row]), 1, Scoring(None, keeps_errors=True))
            rest = Refit(self.job, np.delete(tally.rows, row), self.shortfalls)
            rest.fill(single, self.alphas[[index]], np.array([0]), Progress(), roughly=False)
            return np.asarray(single.kept[0, 0])

        return tall_leave_one_out.leave_one_out(
            equations, self.alphas, tally, dtypes, refit, progress
        )

    def _leave_out_wide(self, tally: Tally, progress: Progress) -> tuple[Host, Host]:
        unsettled = np.ones(len(self.alphas), bool)
        return unsettled, self._complements([tally], unsettled, progress, singly=True)

    def _complements(
        self, tallies: list[Tally], unsettled: Host, progress: Progress, singly: bool = False
    ) -> Host:
        """Try float32, then float64, and then with the awkward columns set apart."""
        alphas, is_filled = self.alphas, np.zeros(len(self.alphas), bool)
        if self.job.least_penalty > 0:
            for dtype in prediction_types(self.data, self.scoring):
                if unsettled.any():
                    equations = self.job.equations(dtype)
                    assert isinstance(equations, RowEquations)
                    is_filled |= fill_complements(
                        equations, alphas, unsettled, tallies, progress, singly
                    )
        found = bordered(self.data, float(alphas.min())) if unsettled.any() else None
        if found is not None:
            rest, border = found
            is_filled |= fill_complements(
                rest, alphas, unsettled, tallies, progress, singly, border
            )
        return is_filled

    def _by_stand_in_folds(self, tally: Tally, progress: Progress) -> Tally:
        order = np.arange(self.job.rows)
        np.random.RandomState(0).shuffle(order)
        tests = [np.sort(test) for test in np.array_split(order, STAND_IN_FOLDS)]
        splits = [Split(np.setdiff1d(tally.rows, test), test) for test in tests]
        # Only sums of squares can be pooled without the errors themselves.
        scoring = Scoring(None, keeps_errors=not self.scoring.is_of_squares)
        search = Search(self.job, self.alphas, scoring, self.shortfalls)
        parts = list(search.by_folds(splits, STAND_IN_FOLDS, progress))
        if self.scoring.is_of_squares:
            tally.squares = np.sum([part.squares for part in parts], axis=0)
            return tally
        places, columns = np.argsort(np.concatenate(tests)), np.arange(self.job.count)
        for index in range(len(self.alphas)):
            errors = np.concatenate([part.kept[:, [index], :] for part in parts])[places]
            tally.add(np.array([index]), slice(0, tally.count), columns, self.space.asarray(errors))
        return tally

    # Folds

    def by_folds(
        self,
        splits: Iterable[Split],
        count: int,
        progress: Progress,
        classes_of: Callable[[Host], Host | None] = lambda train: None,
    ) -> Iterator[Tally]:
        """Yield the tally of each split in turn. `count` is about their number."""

        def tally_of(split: Split) -> Tally:
            check_weight(self.data, split.train, "training")
            if self.scoring.name is not None:
                check_weight(self.data, split.test, "test")
            classes = classes_of(split.train)
            return Tally(self.data, split.test, len(self.alphas), self.scoring, classes)

        done, factored = 0, self._factoring_pays(count)
        for group in self._groups(splits, factored):
            tallies = [tally_of(split) for split in group.splits]
            part = progress.part(done / count, len(tallies) / count)
            unsettled = np.ones((len(tallies), len(self.alphas)), bool)
            if factored:
                way = self._tall_folds if self.job.side == "primal" else self._wide_folds
                unsettled = way(group, tallies, part)
            for split, tally, left in zip(group.splits, tallies, unsettled, strict=True):
                if left.any():
                    own = progress.part(done / count, 1 / count)
                    refit = Refit(self.job, split.train, self.shortfalls)
                    refit.fill(tally, self.alphas, np.flatnonzero(left), own, roughly=not factored)
                done += 1
                progress.show(min(1.0, done / count))
                yield tally

    def _factoring_pays(self, folds: int) -> bool:
        job, alphas = self.job, len(self.alphas)
        matrix, is_dense = job.short_columns, self.data.is_dense
        if not (choice.allows_direct(job.options, job.side) and choice.gram_fits(matrix)):
            return False
        # On the side of the rows, one factor serves all folds, at about three times the cost.
        factorings = folds if job.side == "primal" else 3
        direct = choice.direct_epochs(matrix, is_dense, self.space.dtype, alphas, factorings)
        iterating = choice.iterative_epochs(is_dense, alphas * job.count)
        return direct <= (1 + _FOLD_SHARE * folds * min(alphas, 2)) * iterating

    def _groups(self, splits: Iterable[Split], factored: bool) -> Iterator[Group]:
        size = self.job.short_columns.shape[1]
        most = MOST_SPLITS if factored else 1
        if self.scoring.keeps_errors:  # Together, they hold no more errors than there are rows.
            most = min(most, STAND_IN_FOLDS)
        if factored and self.job.side == "primal":
            most = min(most, max(3, capacity(self.space) // (_MEMORY_SHARE * 8 * size**2)))
            yield from groups(splits, self.job.rows, most)
            return
        remaining = iter(splits)
        while some := list(islice(remaining, most)):
            yield Group(some, [], [])

    def _tall_folds(self, group: Group, tallies: list[Tally], progress: Progress) -> Host:
        data, size = self.data, self.job.size
        used = np.unique(np.concatenate([part for split in group.members for part in split]))
        unsettled = np.zeros((len(tallies), len(self.alphas)), bool)
        # A further batch of targets means factoring again, so batches are large.
        room = data.columns_at_once * self.job.rows // (size * len(used))
        batches = tallies[0].batches(max(4 * size, TARGET_BATCH, room))
        for number, batch in enumerate(batches):
            parts = {index: self._moments_of(group.parts[index], batch) for index in used}
            for place, (members, tally) in enumerate(zip(group.members, tallies, strict=True)):
                train, test = (merged([parts[index] for index in own]) for own in members)
                fold = TallFold(self.space, train, test, data.intercept, data.penalty, batch.start)
                unsettled[place] |= fold.fill(tally, self.alphas)
                progress.show((number + (place + 1) / len(tallies)) / len(batches))
            if len(batches) == 1 and len(used) == len(group.parts):  # They serve the final fit.
                equations = self.job.equations(self.space.dtype)
                assert isinstance(equations, NormalEquations)
                equations.remember(merged(list(parts.values())))
        return unsettled

    def _moments_of(self, rows: Host, targets: slice) -> Moments:
        return moments_of_rows(self.data.of_targets(targets), rows)

    def _wide_folds(self, group: Group, tallies: list[Tally], progress: Progress) -> Host:
        unsettled = np.ones((len(tallies), len(self.alphas)), bool)
        shared = [i for i, split in enumerate(group.splits) if suits_complement(split, tallies[i])]
        if shared:
            left = np.ones(len(self.alphas), bool)
            self._complements([tallies[i] for i in shared], left, progress)
            unsettled[shared] = left
        others = np.setdiff1d(np.arange(len(tallies)), shared)
        if len(others) and self.job.least_penalty > 0:
            K, roundoffs, _ = DualEquations(self.data, self.space.dtype).row_products()
            for i in others:
                unsettled[i] = fill_split(
                    K, roundoffs, group.splits[i].train, tallies[i], self.alphas
                )
        if self.data.penalty is not None:  # At alpha 0 the penalty factors do not count.
            unsettled |= self.alphas == 0
        return unsettled


def suits_complement(split: Split, tally: Tally) -> bool:
    """Tell whether `complement` can give a split's errors, and is the quicker way."""
    rows, weights = tally.data.matrix.shape[0], tally.weights
    # It gives no error for a row of no weight, which a caller's own scorer might count.
    lacks_rows = (
        tally.errors is not None and weights is not None and float(tally.space.xp.min(weights)) == 0
    )
    return 2 * len(split.test) <= rows + 1 and not lacks_rows and split.is_partition(rows)


def prediction_types(data: Data, scoring: Scoring, magnitude: float = 1.0) -> list[Any]:
    """Return the float types in which to try the targets' predictions, in order."""
    space, xp, count = data.space, data.space.xp, data.targets.count
    dtypes = [xp.float32, space.dtype]
    is_large = count >= MANY_TARGETS and min(data.matrix.shape) >= MANY_TARGETS
    if not (
        is_large and data.is_dense and data.matrix.dtype == xp.float32 and scoring.allows_float32
    ):
        return dtypes[-1:]
    sizes = [np.array([magnitude**0.5])]
    if data.weights is not None:
        sizes.append(space.to_host(data.weights))
    for span in spans(count, data.columns_at_once):
        block = data.targets.array[:, span]
        own = xp if space.holds(block) else np
        sizes.append(space.to_host(own.max(block, axis=0) - own.min(block, axis=0)))
    every = np.concatenate(sizes)
    least, most = _FLOAT32_RANGE
    return dtypes if np.all((every == 0) | ((every > least) & (every < most))) else dtypes[-1:]
