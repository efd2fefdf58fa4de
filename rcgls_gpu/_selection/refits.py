"""Held-out errors by refitting, where no shared factor pays or is accurate enough."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rcgls_backends.interface.arrays import Array, Host, spans

from .._answers import Answer
from .._direct.moments import Moments, moments_of
from .._driver.regression import Regression, Terms
from .._driver.shortfall import shortfall
from .._problems.operand import Operand
from .._progress import Progress
from .predictions import add_errors, by_rows
from .scores import Tally
from .splits import check_weight

#: The `tol` of a fold by default. Choosing an alpha needs only enough to separate the scores.
_ROUGH_TOL = 1e-3
#: A fit whose errors are below this share of the targets is repeated with the second `tol`.
_CLOSE_FIT, _FINE_TOL = 0.05, 1e-6
#: The entries of the coefficients that may be held at once, however small the data is.
_LEAST_ROOM = 1 << 20


class Refit:
    """The general solver on some training rows. It adds its warnings' texts to `shortfalls`."""

    def __init__(self, job: Regression, train: Host, shortfalls: list[str]) -> None:
        check_weight(job.data, train, "training")
        self.job, self.data, self.shortfalls = job, job.data.rows(train), shortfalls

    def answers(
        self, alphas: Host, progress: Progress, roughly: bool = False
    ) -> Iterator[tuple[int, Answer]]:
        """Yield each alpha's place and answer, solving as many at a time as memory allows."""
        job, data = self.job, self.data
        tol = job.options.tol
        if tol is None:
            tol = _ROUGH_TOL if roughly else _FINE_TOL
        options = replace(job.options, tol=tol, rng=job.options.generator)
        terms = Terms(data.intercept, data.weights, data.penalty)
        fold = Regression(Operand(data.matrix), data.targets.array, terms, options)
        room = max(data.matrix.entries, _LEAST_ROOM) // (job.size * job.count)
        for span in spans(len(alphas), max(1, room)):
            part = progress.part(span.start / len(alphas), (span.stop - span.start) / len(alphas))
            found = fold.answers([(float(alpha), None) for alpha in alphas[span]], None, part)
            for place, answer in enumerate(found, span.start):
                result = fold.result(answer)
                if not result.converged:
                    self.shortfalls.append(shortfall(result, options))
                yield place, answer

    def fill(
        self, tally: Tally, alphas: Host, which: Host, progress: Progress, roughly: bool
    ) -> None:
        """Put the errors at those of the alphas in the tally."""
        moments = moments_of(self.data, self.data.space.dtype, with_gram=False)
        self._fill(tally, alphas, which, moments, progress, roughly)
        if roughly and self.job.options.tol is None:
            # The errors of a close fit would be swamped by those of a rough solve.
            fitted = moments if self.data.intercept else moments.uncentred()
            variance = self.data.space.to_host(fitted.squares) / moments.weight
            is_close = tally.squares[which] < _CLOSE_FIT**2 * tally.weight * variance
            self._fill(tally, alphas, which[is_close.any(axis=1)], moments, Progress(), False)

    def _fill(
        self,
        tally: Tally,
        alphas: Host,
        which: Host,
        moments: Moments,
        progress: Progress,
        roughly: bool,
    ) -> None:
        if not len(which):
            return
        space, columns = tally.space, np.arange(self.job.count)
        # The intercept follows from the means, more accurately than it could be stored.
        predict = by_rows(tally, moments.mean if self.data.intercept else None)
        means: Array = space.zeros(1, len(columns))
        if self.data.intercept:
            means = moments.target_mean.value[None, :]
        tally.clear(which)
        for place, answer in self.answers(alphas[which], progress, roughly):
            x = space.cast(answer.whole().x, space.dtype)
            add_errors(tally, which[place : place + 1], columns, means, predict(x))
