"""Sums over held-out rows, for each alpha and target, and the scores that they determine."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rcgls_backends.interface.arrays import Array, Host, spans
from rcgls_backends.interface.caching import cached_property

from .._direct.data import Data
from .._direct.moments import TARGET_BATCH

#: The scores that depend only on the size of the errors. None is the mean over the rows of minus
#: the weighted squared error, as scikit-learn's leave-one-out has it.
OF_SQUARES = (None, "r2", "neg_mean_squared_error", "neg_root_mean_squared_error")
#: The scores that second moments determine.
OF_MOMENTS = (*OF_SQUARES, "explained_variance", "correlation")
#: The scores that are summed on the data's device.
SUMMED = (*OF_MOMENTS[1:], "neg_mean_absolute_error", "accuracy")

#: The most that rounding may change a target's held-out errors, relative to their norm.
ACCURACY = 2e-4
#: Errors that are this small beside their targets are the targets' own rounding.
_EXACT_FIT = 1e-7


class Scoring(NamedTuple):
    """What is wanted of the held-out errors."""

    #: One of `SUMMED`, or None.
    name: str | None
    #: Whether the errors themselves are to be kept, on the host.
    keeps_errors: bool = False

    @property
    def needs_rows(self) -> bool:
        return self.keeps_errors or self.name not in OF_MOMENTS

    @property
    def is_of_squares(self) -> bool:
        return self.name in OF_SQUARES and not self.keeps_errors

    @property
    def allows_float32(self) -> bool:
        """At a large alpha, predictions differ by less than float32 errors can tell."""
        return not self.keeps_errors and self.name != "accuracy"


class Sums:
    """Weighted sums over one set of held-out rows. Each table has a row for each alpha."""

    #: Each target's sum of squares about its mean.
    variation: Host

    def __init__(
        self, scoring: Scoring, rows: int, weight: float, alphas: int, targets: int
    ) -> None:
        self.scoring, self.count, self.weight = scoring, rows, weight
        #: Of the squared errors.
        self.squares = np.zeros((alphas, targets))
        #: Of the squares about their mean: the predictions' for a correlation, else the errors'.
        self.spread = np.zeros((alphas, targets))
        #: Of the absolute errors, the right answers, or the predictions times the centred targets.
        self.total = np.zeros((alphas, targets))
        # The share of the targets' size by which the latest predictions may be off, because they
        # were found as the targets less the errors.
        self._cancellation = 0.0

    def scores(self) -> Host:
        """Return a score for each alpha and target."""
        name = self.scoring.name
        if name is None:
            return -self.squares / self.count
        if name == "r2" and self.count < 2:
            return np.full(self.squares.shape, np.nan)
        if name in ("r2", "explained_variance"):
            unexplained = self.squares if name == "r2" else self.spread
            # As in scikit-learn, a constant target scores 1 if it is met and else 0.
            return np.where(self.variation == 0, unexplained == 0, 1 - unexplained / self.variation)
        if name == "correlation":
            norms = np.sqrt(self.spread) * np.sqrt(self.variation)
            return np.where(norms == 0, 0.0, self.total / norms)
        if name == "neg_mean_squared_error":
            return -self.squares / self.weight
        if name == "neg_root_mean_squared_error":
            return np.asarray(-np.sqrt(self.squares / self.weight))
        return (self.total if name == "accuracy" else -self.total) / self.weight

    def tolerated(self, which: Host, columns: slice | Host, sizes: Host) -> Host:
        """Return the norm of the rounding errors that would leave those scores accurate.

        `sizes` are the norms of the centred targets that were fitted.
        """
        norms = np.sqrt(self.squares[which][:, columns])
        tolerated = ACCURACY * np.maximum(norms, _EXACT_FIT * sizes)
        if self.scoring.name == "correlation":
            # At a large alpha the predictions are tiny, and yet they alone decide it.
            of_predictions = ACCURACY * np.sqrt(self.spread[which][:, columns])
            lost = self._cancellation * sizes
            tolerated = np.minimum(tolerated, of_predictions - lost)
        return np.asarray(tolerated)


class Tally(Sums):
    """The sums over some of the data's rows, from blocks of errors ``target - prediction``.

    `classes` tells which classes a classifier may predict, and is None if it may predict any.
    """

    def __init__(
        self, data: Data, rows: Host, alphas: int, scoring: Scoring, classes: Host | None = None
    ) -> None:
        self.data, self.space, self.rows, self.classes = data, data.space, rows, classes
        self.weights = None if data.weights is None else self.space.take(data.weights, rows)
        weight = len(rows) if self.weights is None else float(self.space.xp.sum(self.weights))
        targets = data.targets.count
        super().__init__(scoring, len(rows), weight, alphas, targets)
        self.errors = np.zeros((len(rows), alphas, targets)) if scoring.keeps_errors else None
        # The weight and the mean so far of what `spread` sums.
        self._weight, self._mean = np.zeros((alphas, targets)), np.zeros((alphas, targets))

    @property
    def kept(self) -> Host:
        """The errors, with shape (rows, alphas, targets), if the scoring keeps them."""
        assert self.errors is not None
        return self.errors

    def batches(self, size: int = TARGET_BATCH, count: int | None = None) -> list[slice]:
        """Cut the targets, or `count` of them, into batches that can be added one by one."""
        count = self.data.targets.count if count is None else count
        return spans(count, count if self.scoring.name == "accuracy" else size)

    def clear(self, which: Host, columns: Host | None = None) -> None:
        cells = which if columns is None else np.ix_(which, columns)
        for table in (self.squares, self.spread, self.total, self._weight, self._mean):
            table[cells] = 0.0

    def truth(self, span: slice, columns: Host) -> Array:
        """Return the targets of a span of this tally's rows, in float64."""
        return self.data.targets.block(self.rows[span], columns, self.space.dtype)

    def add(
        self, which: Host, span: slice, columns: Host, errors: Array, predicted: Array | None = None
    ) -> None:
        """Take the errors of a span of the rows, with shape (rows, alphas, targets).

        The predictions, less any constant, should be given too if they are known apart.
        """
        space, xp, name = self.space, self.space.xp, self.scoring.name
        cells, shape = np.ix_(which, columns), errors.shape[1:]
        weights = None if self.weights is None else space.cast(self.weights[span], errors.dtype)

        def summed(a: Array, b: Array | None = None) -> Host:
            """Return the weighted sum over the rows of a, or of a times b."""
            a = xp.reshape(a, (a.shape[0], -1))
            weighted = a if weights is None else weights[:, None] * a
            total = (
                xp.sum(weighted, axis=0)
                if b is None
                else space.dot(weighted, xp.reshape(b, a.shape))
            )
            return space.to_host(total).reshape(shape[0], -1)

        self.squares[cells] += summed(errors, errors)
        if name == "neg_mean_absolute_error":
            self.total[cells] += summed(xp.abs(errors))
        elif name == "accuracy":
            self.total[cells] += summed(self._is_right(self.truth(span, columns), errors))
        elif name in ("explained_variance", "correlation"):
            values = errors
            if name == "correlation":
                origin, offset = (space.asarray(part[columns]) for part in self._targets[:2])
                truth = (self.truth(span, columns) - origin) - offset
                truth = xp.broadcast_to(space.cast(truth, errors.dtype)[:, None, :], errors.shape)
                values = truth - errors if predicted is None else predicted
                self._cancellation = float(xp.finfo(errors.dtype).eps) if predicted is None else 0.0
            weight = errors.shape[0] if weights is None else float(xp.sum(weights))
            if weight > 0:
                mean = summed(values) / weight
                values = values - space.asarray(mean, errors.dtype)
                self._add_spread(cells, weight, mean, summed(values, values))
                if name == "correlation":
                    self.total[cells] += summed(values, truth) + mean * summed(truth)
        if self.errors is not None:
            self.errors[span, which[:, None], columns] = space.to_host(errors)

    def _add_spread(self, cells: tuple[Host, ...], weight: float, mean: Host, spread: Host) -> None:
        """Merge a block's sum of squares about its own mean, as `Moments` do."""
        step, before = mean - self._mean[cells], self._weight[cells]
        share = weight / (before + weight)
        self.spread[cells] += spread + before * share * step**2
        self._mean[cells] += share * step
        self._weight[cells] += weight

    def _is_right(self, truth: Array, errors: Array) -> Array:
        """Return 1 for each row and alpha whose class is predicted, and else 0."""
        space, xp = self.space, self.space.xp
        scores = truth[:, None, :] - errors
        if truth.shape[1] == 1:  # Two classes share one target.
            scores, truth = xp.concat([-scores, scores], axis=2), xp.concat([-truth, truth], axis=1)
        if self.classes is not None:
            scores = scores + space.asarray(np.where(self.classes, 0.0, -np.inf))
        return space.cast(
            xp.argmax(scores, axis=2) == xp.argmax(truth, axis=1)[:, None], space.dtype
        )

    @cached_property
    def variation(self) -> Host:  # type: ignore[override]
        return self._targets.variation

    @cached_property
    def _targets(self) -> _TargetSums:
        space, count = self.space, self.data.targets.count
        origins, offsets, variation = np.zeros((3, count))
        weights = space.ones(self.count) if self.weights is None else self.weights
        heaviest, shares = int(space.xp.argmax(weights)), weights[:, None] / self.weight
        for span in spans(count, max(1, 4 * space.block_entries // self.count)):
            truth = self.truth(slice(0, self.count), np.arange(span.start, span.stop))
            # Shifting by one of its own entries first makes a constant target exactly zero.
            origin = truth[heaviest : heaviest + 1, :]
            truth = truth - origin
            offset = space.transposed_product(shares, truth)
            truth = truth - offset
            origins[span], offsets[span] = space.to_host(space.xp.concat([origin, offset]))
            variation[span] = space.to_host(space.dot(weights[:, None] * truth, truth))
        return _TargetSums(origins, offsets, variation)


class _TargetSums(NamedTuple):
    #: The means, in two parts.
    origins: Host
    offsets: Host
    variation: Host
