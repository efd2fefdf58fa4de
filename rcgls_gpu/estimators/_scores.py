"""Collect held-out errors block by block, and turn them into scores."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from rcgls_backends.interface.arrays import Array, Host, spans

from .._driver.regression import Regression

#: The scorers that need only sums over the rows, which are taken on the data's device.
SUMMED = (
    "r2",
    "explained_variance",
    "neg_mean_squared_error",
    "neg_root_mean_squared_error",
    "neg_mean_absolute_error",
    "accuracy",
)
#: Errors this much smaller than their targets are the targets' own rounding.
MOST_CLOSENESS = 1e7


class Tally:
    """The errors ``target - prediction`` on some rows, at each of some alphas.

    It always sums their weighted squares. It takes the further sums that `scoring` needs, and with
    `keep` holds the errors themselves on the host.
    """

    def __init__(self, job: Regression, rows: Host, alphas: Host, scoring: str | None, keep: bool):
        self.job, self.space, self.rows, self.scoring = job, job.space, rows, scoring
        self.slots = {int(position): slot for slot, position in enumerate(alphas)}
        self.weights = (
            None if job.data.weights is None else job.space.take(job.data.weights, rows)[:, None]
        )
        self.mass = len(rows) if self.weights is None else float(job.space.xp.sum(self.weights))
        self.errors = np.zeros((len(rows), job.count, len(alphas))) if keep else None
        #: By alpha and first target: rows of the sums of squares, and of what `scoring` adds.
        self._sums: dict[int, dict[int, Array]] = {position: {} for position in self.slots}

    @property
    def needs_all_targets(self) -> bool:
        return self.scoring == "accuracy"

    def clear(self, positions: Iterable[int]) -> None:
        self._sums |= {int(position): {} for position in positions}

    def over_errors(self, positions: Host, squares: Host) -> Host:
        """Return the largest ratio, at each alpha, of a norm to the same target's errors.

        `squares` has the norms' weighted squares, a column for each target. A fit that is all but
        exact leaves errors that a rough factor's own would swamp.
        """
        own = np.array([self.sums(position)[0] for position in positions])
        own = np.where(np.isfinite(own), own, 0.0)  # Float32 squares may have overflowed.
        ratios = np.where(squares == 0, 0.0, np.fmin(np.sqrt(squares / own), MOST_CLOSENESS))
        return np.asarray(ratios.max(axis=1))

    def add(self, position: int, span: slice, columns: Host, errors: Array) -> None:
        """Take the errors of some neighbouring targets, on a span of the rows, at one alpha."""
        space, xp = self.space, self.space.xp
        weights = None if self.weights is None else space.cast(self.weights[span, :], errors.dtype)
        weighted = errors if weights is None else weights * errors
        sums = [space.dot(weighted, errors)]
        if self.scoring == "accuracy":
            right = self._is_right(span, columns, errors)
            sums.append(xp.sum(right if weights is None else weights * right) + 0.0 * sums[0])
        elif self.scoring in ("explained_variance", "neg_mean_absolute_error"):
            sums.append(
                xp.sum(xp.abs(weighted) if "absolute" in self.scoring else weighted, axis=0)
            )
        table = xp.stack([space.cast(row, space.dtype) for row in sums])
        known, first = self._sums[position], int(columns[0])
        known[first] = known[first] + table if first in known else table
        if self.errors is not None:
            self.errors[span, first : first + len(columns), self.slots[position]] = space.to_host(
                errors
            )

    def absorb(self, part: Tally) -> None:
        """Add a tally of some of the rows, where this one has them all."""
        for position in part.slots:
            known, table = self._sums[position], self.space.asarray(part.sums(position))
            known[0] = known[0] + table if known else table
        if self.errors is not None and part.errors is not None:
            self.errors[part.rows] = part.errors

    def _is_right(self, span: slice, columns: Host, errors: Array) -> Array:
        xp, truth = self.space.xp, self.job.targets.block(self.rows[span], columns, errors.dtype)
        scores = truth - errors
        if len(columns) == 1:
            right = (scores[:, 0] > 0) == (truth[:, 0] > 0)
        else:
            right = xp.argmax(scores, axis=1) == xp.argmax(truth, axis=1)
        return self.space.cast(right, errors.dtype)[:, None]

    def sums(self, position: int) -> Host:
        """Return the sums at one alpha, a column for each target."""
        parts = [part for _, part in sorted(self._sums[position].items())]
        return self.space.to_host(self.space.xp.concat(parts, axis=1))

    def scores(self) -> Host:
        """Return a score for each alpha and target. By default, minus the mean squared error."""
        sums = np.stack([self.sums(position) for position in self.slots], axis=1)
        if self.scoring is None:
            return np.asarray(-sums[0] / len(self.rows))
        means = sums / self.mass if self.mass else np.nan * sums
        formulas: dict[str, Callable[[], Host]] = {
            "r2": lambda: self._explained(means[0]) * (1.0 if len(self.rows) > 1 else np.nan),
            "explained_variance": lambda: self._explained(means[0] - means[1] ** 2),
            "neg_mean_squared_error": lambda: -means[0],
            "neg_root_mean_squared_error": lambda: -np.sqrt(means[0]),
            "neg_mean_absolute_error": lambda: -means[1],
            "accuracy": lambda: means[1],
        }
        return formulas[self.scoring]()

    def _explained(self, unexplained: Host) -> Host:
        """As in scikit-learn, a constant target scores 1 if it is met and else 0."""
        space, parts = self.space, []
        shares = (
            space.zeros(len(self.rows), 1) + 1.0 if self.weights is None else self.weights
        ) / self.mass
        for span in spans(self.job.count, max(1, 2**18 // len(self.rows))):
            truth = self.job.targets.block(self.rows, np.arange(span.start, span.stop), space.dtype)
            truth = truth - truth[:1, :]
            truth = truth - space.transposed_product(shares, truth)
            parts.append(space.dot(shares * truth, truth))
        variance = space.to_host(space.xp.concat(parts))
        return np.where(variance == 0, 1.0 * (unexplained == 0), 1 - unexplained / variance)
