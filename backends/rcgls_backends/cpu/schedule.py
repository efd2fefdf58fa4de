"""Which lines each thread visits in a sweep, and in what order.

Real data has small groups of nearly dependent columns, such as the words of a name or copies
of a post, on which single steps make slow progress. Such *slow* lines show themselves by still
moving when the rest have settled. One thread visits them several times, and takes fewer of the
other lines in return. The visits fall at random: lines that always came first would soak up
the errors of the last merge, and seem slow for that alone.
"""

from __future__ import annotations

import numpy as np

from ..interface.arrays import Array, Host
from . import kernels
from .lines import Lines

#: The work of visiting a line, in stored entries.
_VISIT = 12.0
#: A line is slow if its share of the recent decrease is this many times its share of the work.
_SLOW = 16.0
#: Slow lines get at most this many visits, and this share of a pass's work.
_VISITS, _BUDGET = 12, 0.1


class Schedule:
    """Draws fresh random orders, cut into shares of nearly equal work.

    With `run_length`, lines are shuffled only within runs of that many, and the runs among
    themselves, so that memory, or a mapped file, is read in contiguous pieces.
    """

    def __init__(self, lines: Lines, run_length: int | None) -> None:
        self.run_length, self.permutation = run_length, np.arange(lines.count, dtype=np.int64)
        lengths = np.diff(lines.store[2]) if lines.sparse else np.full(lines.count, lines.length)
        #: Each line's share of a pass's work, and of the recent decrease.
        self.work, self.recent_decrease = lengths + _VISIT, np.zeros(lines.count)
        self.work /= self.work.sum()
        self.threshold = _SLOW * self.work

    def observe(self, diagonal: Array, alpha: float, delta: Array) -> None:
        """Note how much each line's move lowered the objective."""
        kernels.native.update_recent_decrease(self.recent_decrease, diagonal, alpha, delta)

    def shares(self, rng: np.random.Generator, count: int) -> tuple[list[Host], float]:
        """Return at most `count` orders with no line in common, and their work in passes."""
        lines, size = self.permutation, len(self.permutation)
        if self.run_length is not None:
            # The runs' ends move from pass to pass.
            first = -(_random_bits(rng) % self.run_length)
            starts = np.arange(first, size, self.run_length, dtype=np.int64)
            shuffle(starts, rng, len(starts))
            kernels.native.concatenate_runs(starts, self.run_length, lines)
        shuffle(lines, rng, self.run_length or size)

        is_slow = self.recent_decrease > self.threshold
        slow = is_slow.nonzero()[0]
        slow_work = float(self.work[slow].sum())
        visits = _VISITS if _VISITS * slow_work <= _BUDGET else max(1, int(_BUDGET / slow_work))
        passes = 1.0 + (visits - 1) * slow_work

        # The slow lines' visits come first, and are then shuffled into the first share.
        revisits = visits * len(slow)
        order, cuts = np.empty(revisits + size, np.int64), np.empty(count - 1, np.int64)
        order[:revisits].reshape(visits, len(slow))[...] = slow
        goals = np.array([passes * i / count - visits * slow_work for i in range(1, count)])
        rest = kernels.native.split_order(lines, self.work, is_slow, goals, order[revisits:], cuts)
        bounds = [0, *(revisits + cut for cut in cuts.tolist()), revisits + rest]
        if revisits:
            shuffle(order[: bounds[1]], rng, bounds[1])
        return [order[a:b] for a, b in zip(bounds, bounds[1:], strict=False) if a < b], passes


def shuffle(order: Host, rng: np.random.Generator, run_length: int) -> None:
    """Shuffle in place, within each run of that length."""
    kernels.native.shuffle(order, _random_bits(rng), run_length)


def _random_bits(rng: np.random.Generator) -> int:
    """Return the generator's next word, in a fraction of the time that `integers` takes."""
    return int(rng.bit_generator.random_raw())
