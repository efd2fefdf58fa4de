"""Banded ridge: choose a weighting of the bands and an alpha for each target, and fit.

With the weighting w, band b's columns have the penalty ``alpha / w[b]``. On a wide problem that is
kernel ridge with ``K = Σ w[b] X_b X_bᵀ`` (Dupré la Tour, Eickenberg, Nunez-Elizalde and Gallant,
2022), so each band's products are formed once. On a tall one, each fold's moments are.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from rcgls_backends.interface.arrays import Array, Host
from rcgls_backends.interface.caching import cached_property
from rcgls_backends.interface.memory import capacity
from rcgls_backends.interface.operator import columns_of
from rcgls_backends.interface.space import Space

from .._answers import Answer
from .._direct.data import Data
from .._direct.dual import DualEquations
from .._direct.moments import Moments, moments_of
from .._direct.normal import NormalEquations
from .._driver.regression import Regression, Terms
from .._progress import Progress
from .row_fit import RowFit, answers_by_alpha
from .row_products import SEARCH_COPIES, fits_in_memory
from .row_search import RowSearch, shared_tallies
from .scores import Tally
from .search import Search
from .validation import Validation, best_of

#: A penalty must be finite, so a weight of 0 is raised until it may explain this share of y.
_NEGLIGIBLE_SHARE = 1e-20
#: What is stored for all the weightings may take one part in this many of the memory.
_MEMORY_SHARE = 4
#: The share of the progress bar that the search takes, ahead of the final fit.
_SEARCH_SHARE = 0.9


class Fit(NamedTuple):
    """The answer for the targets that chose one weighting and one alpha."""

    answer: Answer
    #: Whether x holds dual coefficients, one for each row.
    is_dual: bool


class BandedSearch:
    """`bands` has the number of each column's band, and `weightings` a column for each band."""

    def __init__(
        self, job: Regression, bands: Host, weightings: Host, validation: Validation
    ) -> None:
        self.job, self.data, self.space = job, job.data, job.space
        self.bands, self.weightings, self.validation = bands, weightings, validation
        #: For each weighting and target, the best score of any alpha.
        self.scores = np.full((len(weightings), job.count), -np.inf)
        #: For each target, its weighting's number and its alpha.
        self.chosen, self.alphas = np.zeros(job.count, int), np.zeros(job.count)
        self.is_wide = job.side == "dual" and fits_in_memory(
            self.space, job.rows, 2 * SEARCH_COPIES
        )
        self._moments = _MomentStore(self.space)
        #: A row for each target: its answer z as the search left it, unchecked.
        self._guesses: Host | None = None
        self._least_eigenvalues = np.zeros(len(weightings))
        self._latest: RowSearch | None = None

    def choose(self, progress: Progress) -> None:
        """Score every weighting, and set `scores`, `chosen` and `alphas`."""
        self.validation.check_weights(self.data)
        count = len(self.weightings)
        for number in range(count):
            part = progress.part(_SEARCH_SHARE * number / count, _SEARCH_SHARE / count)
            if self.is_wide:
                self._score_wide(number, part)
            else:
                table = self._table(number, self.validation.alphas, part)
                self._record(number, slice(0, self.job.count), table)

    def fit(self, progress: Progress) -> list[Fit]:
        """Fit each target on all the rows, at its chosen penalties."""
        numbers, fits = np.unique(self.chosen), []
        # The last weighting goes first, since its factors are still at hand.
        for done, number in enumerate(numbers[::-1], 1):
            targets = np.flatnonzero(self.chosen == number)
            answers = answers_by_alpha(targets, self.alphas[targets])
            if self.is_wide:
                self._fit_wide(number, answers)
                fits += [Fit(answer, True) for answer in answers if not len(answer.pending)]
            requests = [(answer.alpha, answer.targets) for answer in answers if len(answer.pending)]
            if requests:
                found = self._regression(number).answers(list(requests), None, Progress())
                fits += [Fit(answer, False) for answer in found]
            progress.show(_SEARCH_SHARE + (1 - _SEARCH_SHARE) * done / len(numbers))
        return fits

    def _record(self, number: int, batch: slice, table: Host) -> Host:
        """Take a weighting's scores of some targets. Return the columns whose best it is."""
        indices, scores = best_of(table)
        targets = np.arange(batch.start, batch.stop)
        improved = np.flatnonzero(scores > self.scores[self.chosen[batch], targets])
        self.scores[number, batch] = scores
        self.chosen[targets[improved]] = number
        self.alphas[targets[improved]] = self.validation.alphas[indices[improved]]
        return improved

    # With a penalty for each column

    @cached_property
    def _sum_of_squares(self) -> float:
        squares = columns_of(self.data.matrix).column_squares(self.data.weights)
        total = float(self.space.xp.sum(squares))
        if not np.isfinite(total):
            self.job.check_matrix()
        return total

    def _penalty_factors(self, weighting: Host) -> Host:
        """Return each band's. One of weight w explains at most ``w ‖X‖² / alpha`` of y."""
        least = _NEGLIGIBLE_SHARE * weighting.max()
        if weighting.min() < least:
            least /= max(1.0, weighting.max() * self._sum_of_squares / self.validation.alphas.min())
        return np.asarray(1 / np.maximum(weighting, least))

    def _regression(self, number: int) -> Regression:
        job, penalty = self.job, self._penalty_factors(self.weightings[number])
        terms = Terms(self.data.intercept, self.data.weights, penalty[self.bands])
        regression = Regression(job.operand, job.targets.array, terms, job.options)
        if self._moments.whole is not None:
            equations = regression.equations(self.space.dtype)
            assert isinstance(equations, NormalEquations)
            equations.remember(self._moments.whole)
        return regression

    def _table(self, number: int, alphas: Host, progress: Progress) -> Host:
        validation, regression, tables = self.validation, self._regression(number), []
        groups = validation.alpha_groups(self.data, len(alphas))
        for position, group in enumerate(groups):
            search = _SearchOfStoredMoments(regression, alphas[group], validation, self._moments)
            part = progress.part(position / len(groups), 1 / len(groups))
            tables.append(validation.by_search(search, part))
        self._moments.keep_whole(regression)
        return np.concatenate(tables)

    # With the products of the rows

    @cached_property
    def _products(self) -> _BandProducts:
        products = _BandProducts(self.data, self.bands, self.weightings.shape[1])
        if not products.are_finite():
            self.job.check_matrix()
        return products

    @cached_property
    def _tallies(self) -> list[Tally] | None:
        return shared_tallies(self.data, self.validation)

    def _row_search(self, number: int) -> RowSearch:
        products = partial(self._products.combined, self.weightings[number])
        rescore = partial(self._table, number, progress=Progress())
        return RowSearch(self.data, products, self.validation, self._tallies, rescore)

    def _score_wide(self, number: int, progress: Progress) -> None:
        search = self._latest = self._row_search(number)
        for table in search.tables(progress):
            improved = self._record(number, table.batch, table.scores)
            if not len(improved):
                continue
            targets = table.batch.start + improved
            guesses = search.guesses(improved, self.alphas[targets])
            if guesses is not None:
                if self._guesses is None:
                    self._guesses = np.zeros((self.job.count, self.job.rows), guesses.dtype)
                self._guesses[targets] = guesses
        self._least_eigenvalues[number] = max(0.0, search.least_eigenvalue)

    def _fit_wide(self, number: int, answers: list[Answer]) -> None:
        search, self._latest = self._latest, None
        if search is None or number != len(self.weightings) - 1:
            search = self._row_search(number)
        weighting, exact = self.weightings[number], search.exact
        measure = _Coefficients(
            self.space,
            self._products.combined(weighting**2)[0],
            float(weighting.max()),
            float(self._least_eigenvalues[number]),
        )
        fit = RowFit(self.job, exact, measure, answers)
        if self._guesses is not None:
            fit.check(self._guesses)
        fit.solve(search.equations())


class _BandProducts:
    """Each band's products of the rows, stored if the memory allows."""

    def __init__(self, data: Data, bands: Host, count: int) -> None:
        space, rows = data.space, data.matrix.shape[0]
        self.data, self.bands, self.space, self.rows = data, bands, space, rows
        self._stacked: Array | None = None
        self._roundoffs = 0.0
        if not fits_in_memory(space, rows, _MEMORY_SHARE * count):
            return
        stacked = space.xp.empty((count, rows**2), dtype=space.dtype, device=space.device)
        for band in range(count):
            matrix = columns_of(data.matrix).columns(np.flatnonzero(bands == band))
            K, roundoffs, _ = DualEquations(
                replace(data, matrix=matrix), space.dtype
            ).row_products()
            stacked[band, :] = space.xp.reshape(K, (-1,))
            self._roundoffs = max(self._roundoffs, roundoffs + count)
        self._stacked = stacked

    def are_finite(self) -> bool:
        xp = self.space.xp
        return self._stacked is not None and bool(xp.isfinite(xp.sum(self._stacked)))

    def combined(self, weighting: Host) -> tuple[Array, float, bool]:
        """Return the weighted sum of the bands' products, as `RowProducts` do."""
        space = self.space
        if self._stacked is None:
            data = replace(self.data, penalty=space.asarray(1 / weighting[self.bands]))
            return DualEquations(data, space.dtype).row_products()
        total = space.matmul(space.asarray(weighting[None, :]), self._stacked)
        return space.xp.reshape(total, (self.rows, self.rows)), self._roundoffs, True


@dataclass(frozen=True)
class _Coefficients:
    """The `Measure` of the coefficients ``x_b = w[b] X_bᵀ dual``, which are never formed."""

    space: Space
    #: ``Σ w[b]² X_b X_bᵀ``, in whose norm the dual coefficients are as long as x.
    metric: Array
    largest_weight: float
    least_eigenvalue: float

    def norms(self, dual: Array) -> Host:
        space = self.space
        squares = space.to_host(space.dot(dual, space.matmul(self.metric, dual)))
        return np.asarray(np.sqrt(abs(squares)))

    def gains(self, alphas: Host) -> Host:
        """An eigenvalue λ passes on ``√λ / (λ + alpha)`` of the residual, most at ``λ = alpha``."""
        worst = np.maximum(alphas, self.least_eigenvalue)
        return np.asarray(np.sqrt(self.largest_weight * worst) / (worst + alphas))


class _MomentStore:
    """The moments of a tall problem, which no weighting changes."""

    def __init__(self, space: Space) -> None:
        self.space, self.room = space, capacity(space) // _MEMORY_SHARE
        self.parts: dict[tuple[int, int, bytes], Moments] = {}
        #: The centred moments of all the rows and targets.
        self.whole: Moments | None = None

    def keep_whole(self, regression: Regression) -> None:
        """Form `whole`, if the problem's search has used moments."""
        if self.whole is not None or regression.side != "primal":
            return
        equations = regression.equations(self.space.dtype)
        assert isinstance(equations, NormalEquations)
        if equations.whole is not None and equations.intercept:
            self.whole = equations.whole
        elif equations.whole is not None or self.parts:
            self.whole = moments_of(regression.data, self.space.dtype)


class _SearchOfStoredMoments(Search):
    def __init__(
        self, job: Regression, alphas: Host, validation: Validation, store: _MomentStore
    ) -> None:
        super().__init__(job, alphas, validation.scoring, validation.shortfalls)
        self.store = store

    def _moments_of(self, rows: Host, targets: slice) -> Moments:
        store, key = self.store, (targets.start, targets.stop, rows.tobytes())
        if key in store.parts:
            return store.parts[key]
        moments = super()._moments_of(rows, targets)
        size, count = moments.cross.shape
        needed = 8 * size * (size + count) + rows.nbytes
        if needed <= store.room:
            store.parts[key] = moments
            store.room -= needed
        return moments
