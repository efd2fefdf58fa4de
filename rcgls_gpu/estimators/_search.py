"""Score each alpha on held-out rows."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
from sklearn.model_selection import KFold
from sklearn.utils import _safe_indexing

from rcgls_backends.interface.arrays import Host

from .._driver.regression import Regression, Terms
from .._progress import Progress
from ._arrays import to_host
from ._fold_systems import Split
from ._folds import Folds
from ._leave_one_out import leave_one_out
from ._scores import SUMMED, Tally

#: Folds that stand in for leave-one-out where no Gram matrix fits.
STAND_IN_FOLDS = 5
#: The most splits that are looked at together, to see whether they are a partition.
_PARTITION = 20


class Scorer(NamedTuple):
    """A caller's `scoring`."""

    #: One of `SUMMED`; or None for minus the mean squared error, if there is no `function`.
    name: str | None
    #: Returns the score of a model, or with None of predictions that are passed in place of X.
    function: Callable[[Any, Any, Any, dict[str, Any]], float] | None
    #: The function's further arguments, each with an entry a row.
    parameters: dict[str, Any]


class Search:
    """With `each`, scores have a column for each target."""

    def __init__(self, job: Regression, y: Any, alphas: Host, scorer: Scorer, each: bool) -> None:
        self.job, self.y, self.alphas, self.scorer, self.each = job, y, alphas, scorer, each

    def _groups(self, rows: int, keep: bool) -> list[Host]:
        """Return the alphas in groups whose predictions, if they are kept, take bounded memory."""
        count = len(self.alphas)
        budget = max(2**19, self.job.operand.matrix.entries, self.job.targets.nbytes // 8)
        size = max(1, budget // (rows * self.job.count)) if keep else count
        return np.array_split(np.arange(count), -(-count // size))

    def _tally(self, rows: Host, which: Host, keep: bool = False) -> Tally:
        return Tally(
            self.job, rows, which, self.scorer.name, keep or self.scorer.function is not None
        )

    def _predictions(self, tally: Tally) -> Host:
        assert tally.errors is not None
        truth = to_host(
            self.job.targets.block(tally.rows, np.arange(self.job.count), self.job.space.dtype)
        )
        return np.asarray(truth[:, :, None] - tally.errors)

    def _call(self, model: Any, X: Any, rows: Host, target: int | None = None) -> float:
        assert self.scorer.function is not None
        y = to_host(self.y)[rows]
        parameters = {
            k: _safe_indexing(to_host(v), rows) for k, v in self.scorer.parameters.items()
        }
        return self.scorer.function(model, X, y if target is None else y[:, target], parameters)

    def _scores(self, tally: Tally, counted: Host | slice = slice(None)) -> Host:
        if self.scorer.function is None:
            scores = tally.scores()
            return scores if self.each else np.asarray(scores.mean(axis=1))
        rows, tables = tally.rows[counted], np.moveaxis(self._predictions(tally)[counted], -1, 0)
        if self.each:
            return np.array(
                [[self._call(None, p, rows, j) for j, p in enumerate(t.T)] for t in tables]
            )
        return np.array([self._call(None, t[:, 0] if t.shape[1] == 1 else t, rows) for t in tables])

    def by_rows(
        self, terms: Terms, store: bool, progress: Progress
    ) -> tuple[Host, str, Host | None]:
        """Score one held-out prediction a row. Return the scores, the method and what to store."""
        job, everything = self.job, np.arange(self.job.rows)
        exact = leave_one_out(job, self.alphas)
        weights = np.ones(job.rows) if job.data.weights is None else None
        if job.data.weights is not None and (store or self.scorer.function):
            weights = to_host(job.data.weights)
        groups = self._groups(job.rows, self.scorer.function is not None and not store)
        scores, stored = [], None
        for number, which in enumerate(groups):
            tally = self._tally(everything, which, store)
            part = progress.part(number / len(groups), 1 / len(groups))
            if exact is None:
                self._by_stand_in(terms, tally, which, part)
            else:
                exact.fill(tally, which, part)
            scores.append(
                self._scores(tally, slice(None) if weights is None else np.flatnonzero(weights))
            )
            if store and weights is not None and tally.errors is not None:
                stored = weights[:, None, None] * tally.errors**2
                if self.scorer.name or self.scorer.function:
                    stored = np.where(weights[:, None, None] > 0, self._predictions(tally), np.nan)
        method = "leave-one-out" if exact else f"{STAND_IN_FOLDS}-fold"
        return np.concatenate(scores), method, stored

    def _by_stand_in(self, terms: Terms, tally: Tally, which: Host, progress: Progress) -> None:
        folds = Folds(self.job, self.alphas, terms)
        splits = KFold(STAND_IN_FOLDS, shuffle=True, random_state=0).split(tally.rows)
        for number, split in enumerate(map(Split._make, splits)):
            part = progress.part(number / STAND_IN_FOLDS, 1 / STAND_IN_FOLDS)
            own = self._tally(split.test, which, tally.errors is not None)
            folds.fill(split, own, which, part)
            tally.absorb(own)

    def by_folds(
        self, terms: Terms, splits: Iterable[Any], count: int, X: Any, progress: Progress
    ) -> tuple[Host, str]:
        """Return the mean scores over the splits, and the method. With an X, scorers get models."""
        folds, checked = Folds(self.job, self.alphas, terms), map(self._split, splits)
        first = list(islice(checked, _PARTITION + 1))
        if not first:
            raise ValueError(
                "cv gave no splits; pass a number of folds, a splitter or some splits."
            )
        if len(first) <= _PARTITION and X is None:
            folds.systems.prepare(first)
        table = []
        for number, split in enumerate(chain(first, checked)):
            part = progress.part(number / count, 1 / count)
            table.append(
                self._fold(folds, split, part)
                if X is None
                else self._with_models(folds, split, X, part)
            )
        return np.mean(table, axis=0), f"cv ({len(table)} splits)"

    def _split(self, pair: Any) -> Split:
        rows = self.job.rows
        parts = [np.asarray(to_host(part)) for part in pair]
        parts = [np.flatnonzero(part) if part.dtype == bool else part for part in parts]
        if any(
            not part.size
            or part.dtype.kind not in "iu"
            or not -rows <= part.min() <= part.max() < rows
            for part in parts
        ):
            raise ValueError(
                f"Each split of cv needs training and test rows, numbered below {rows}."
            )
        return Split(*(part.astype(np.intp) % rows for part in parts))

    def _fold(self, folds: Folds, split: Split, progress: Progress) -> Host:
        scores = []
        for which in self._groups(len(split.test), self.scorer.function is not None):
            tally = self._tally(split.test, which)
            folds.fill(split, tally, which, progress)
            scores.append(self._scores(tally))
        return np.concatenate(scores)

    def _with_models(self, folds: Folds, split: Split, X: Any, progress: Progress) -> Host:
        held = _safe_indexing(X, split.test)
        path = folds.path(split, list(range(len(self.alphas))), progress, roughly=False)
        return np.array([self._call(result, held, split.test) for _, result in path])


def takes_weights(metric: Any) -> bool:
    return "sample_weight" in inspect.signature(getattr(metric, "_score_func", metric)).parameters


def is_summed(scoring: Any, classifier: bool, multilabel: bool) -> bool:
    """Tell whether a `scoring` can be computed from sums."""
    return (
        isinstance(scoring, str)
        and scoring in SUMMED
        and (scoring == "accuracy") == classifier
        and not multilabel
    )
