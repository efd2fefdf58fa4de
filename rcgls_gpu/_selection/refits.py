"""Held-out errors by refitting, where no shared factor pays or is accurate enough."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rcgls_backends.interface.arrays import Array, Host, spans

from .._answers import Answer
from .._direct.bound import PROBES, probes
from .._direct.moments import Moments, moments_of
from .._driver.regression import Regression, Terms
from .._driver.shortfall import shortfall
from .._problems.operand import Operand
from .._progress import Progress
from .predictions import add_errors, row_predictor
from .scores import ACCURACY, Tally
from .splits import check_weight

#: The `tol` of a fold that iterates. Choosing an alpha needs only enough to separate the scores.
_ROUGH_TOL = 1e-3
#: But it is at most this share of the errors' size beside the targets', which a close fit needs.
_SHARE_OF_ERRORS = 0.02
#: The `tol` that is tried where a factor was not accurate enough, and the least for a close fit.
_FINE_TOL = 1e-10
#: The entries of the coefficients that may be held at once, however small the data is.
_LEAST_ROOM = 1 << 20


class Refit:
    """The general solver on some training rows. It adds its warnings' texts to `shortfalls`."""

    def __init__(self, job: Regression, train: Host, shortfalls: list[str]) -> None:
        check_weight(job.data, train, "training")
        self.job, self.data, self.shortfalls = job, job.data.rows(train), shortfalls

    def answers(
        self, alphas: Host, progress: Progress, tol: float | None = None
    ) -> Iterator[tuple[int, Answer]]:
        """Yield each alpha's place and answer, solving as many at a time as memory allows.

        `tol` applies only if the user has set none. Missing it is no shortfall if `_is_usable`.
        """
        job, data = self.job, self.data
        is_own = tol is not None and job.options.tol is None
        options = replace(job.options, tol=tol if is_own else job.tol, rng=job.options.generator)
        terms = Terms(data.intercept, data.weights, data.penalty)
        fold = Regression(Operand(data.matrix), data.targets.array, terms, options)
        room = max(data.matrix.entries, _LEAST_ROOM) // (job.size * job.count)
        for span in spans(len(alphas), max(1, room)):
            part = progress.part(span.start / len(alphas), (span.stop - span.start) / len(alphas))
            found = fold.answers([(float(alpha), None) for alpha in alphas[span]], None, part)
            for place, answer in enumerate(found, span.start):
                result = fold.result(answer)
                if not (result.converged or (is_own and self._is_usable(answer))):
                    self.shortfalls.append(shortfall(result, options))
                yield place, answer

    def _is_usable(self, answer: Answer) -> bool:
        """Tell whether an answer that missed its `tol` may still be scored with no warning.

        x must be within `ACCURACY`. Huge columns magnify its error, so the worst error of its
        predictions must also be smaller than the targets. That is a loose test, since the error
        seldom lies along those columns.
        """
        space, part = self.data.space, answer.whole()
        if not part.bound.max() <= ACCURACY:
            return False
        x = space.cast(part.x, space.dtype) if space.holds(part.x) else space.asarray(part.x)
        b, _ = self.data.centred_targets(part.targets)
        # On average, a random vector is stretched by the matrix's Frobenius norm.
        stretched = self.data.matmul(space.asarray(probes(x.shape[0])[:, :PROBES]))
        norm = float(space.xp.mean(space.dot(stretched, stretched))) ** 0.5
        x_norms, b_norms = np.sqrt(space.to_host(space.dots([(x, x), (b, b)])))
        return bool(np.all(part.bound * x_norms * norm <= b_norms))

    def fill(
        self, tally: Tally, alphas: Host, which: Host, progress: Progress, roughly: bool
    ) -> None:
        """Put the errors at those of the alphas in the tally."""
        moments = moments_of(self.data, self.data.space.dtype, with_gram=False)
        self._fill(tally, alphas, which, moments, progress, _ROUGH_TOL if roughly else _FINE_TOL)
        if not roughly or self.job.options.tol is not None:
            return
        fitted = moments if self.data.intercept else moments.uncentred()
        variance = self.data.space.to_host(fitted.squares) / moments.weight
        ratios = np.where(variance > 0, tally.squares[which] / (tally.weight * variance), 1.0)
        needed = _SHARE_OF_ERRORS * np.sqrt(ratios.min(axis=1))
        if (needed < _ROUGH_TOL).any():
            # The rough fit's errors may have been mostly its own.
            tol = max(float(np.nanmin(needed)) * _ROUGH_TOL / _SHARE_OF_ERRORS, _FINE_TOL)
            self._fill(tally, alphas, which[needed < _ROUGH_TOL], moments, Progress(), tol)

    def _fill(
        self,
        tally: Tally,
        alphas: Host,
        which: Host,
        moments: Moments,
        progress: Progress,
        tol: float,
    ) -> None:
        space, columns = tally.space, np.arange(self.job.count)
        # The intercept follows from the means, more accurately than it could be stored.
        predict = row_predictor(tally, moments.mean if self.data.intercept else None)
        means: Array = space.zeros(1, len(columns))
        if self.data.intercept:
            means = moments.target_mean.value[None, :]
        tally.clear(which)
        for place, answer in self.answers(alphas[which], progress, tol):
            x = space.cast(answer.whole().x, space.dtype)
            add_errors(tally, which[place : place + 1], columns, means, predict(x))
