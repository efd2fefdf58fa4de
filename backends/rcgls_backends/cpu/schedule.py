"""Which lines each thread visits in a sweep, and in what order.

Real data has small groups of nearly dependent columns, such as the words of a name or copies
of a post, on which single steps make slow progress. Such *hot* lines show themselves by still
moving when the rest have settled. One thread visits them several times, and takes fewer of the
other lines in return. The visits fall at random: lines that always came first would soak up
the errors of the last merge, and stay hot for that alone.
"""

from __future__ import annotations

import numpy as np

from ..interface.arrays import Host
from .kernels.order import deal, lay_runs, reheat, shuffle
from .lines import Lines

#: The work of visiting a line, in stored entries.
_VISIT = 12.0
#: A line is hot if its share of the recent decrease is this many times its share of the work.
_HOT = 16.0
#: Hot lines get at most this many visits, and this share of a pass's work.
_VISITS, _BUDGET = 12, 0.1


class Schedule:
    """Deals fresh random orders, cut into shares of nearly equal work.

    With `run_length`, lines are shuffled only within runs of that many, and the runs among
    themselves, so that memory, or a mapped file, is read in contiguous pieces.
    """

    def __init__(self, lines: Lines, run_length: int | None) -> None:
        self.run_length, self.deck = run_length, np.arange(lines.count)
        lengths = np.diff(lines.store[2]) if lines.sparse else np.full(lines.count, lines.length)
        #: Each line's share of a pass's work, and of the recent decrease.
        self.work, self.heat = lengths + _VISIT, np.zeros(lines.count)
        self.work /= self.work.sum()
        self.threshold = _HOT * self.work

    def observe(self, diagonal: Host, alpha: float, delta: Host) -> None:
        """Note how much each line's move lowered the objective."""
        reheat(self.heat, diagonal, alpha, np.ascontiguousarray(delta))

    def shares(self, rng: np.random.Generator, count: int) -> tuple[list[Host], float]:
        """Return at most `count` orders with no line in common, and their work in passes."""
        deck, size = self.deck, len(self.deck)
        if self.run_length is not None:
            # The runs' ends move from pass to pass.
            starts = np.arange(-rng.integers(self.run_length), size, self.run_length)
            lay_runs(rng.permutation(starts), self.run_length, deck)
        shuffle(deck, int(rng.integers(2**62)), self.run_length or size)
        is_hot = self.heat > self.threshold
        hot = np.flatnonzero(is_hot)
        once = float(self.work[hot].sum())
        visits = _VISITS if _VISITS * once <= _BUDGET else max(1, int(_BUDGET / once))
        passes = 1.0 + (visits - 1) * once
        goals = passes * np.arange(1, count) / count - visits * once
        lead, cuts = visits * len(hot), np.empty(count - 1, np.int64)
        order = np.empty(lead + size, np.int64)
        order[:lead] = np.tile(hot, visits)
        end = lead + deal(deck, self.work, is_hot, goals, order[lead:], cuts)
        bounds = [0, *(lead + cuts).tolist(), end]
        if lead:
            shuffle(order[: bounds[1]], int(rng.integers(2**62)), bounds[1])
        return [order[a:b] for a, b in zip(bounds, bounds[1:], strict=False) if a < b], passes
