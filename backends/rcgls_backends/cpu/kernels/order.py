"""The order of a sweep."""

from __future__ import annotations

import numpy as np

from ...interface.arrays import Host
from .base import kernel

# Knuth's 64-bit linear congruential generator. Only its high bits are used.
_MULTIPLIER, _INCREMENT = np.uint64(6364136223846793005), np.uint64(1442695040888963407)


@kernel
def shuffle(deck: Host, seed: int, run_length: int) -> None:
    """Shuffle within each run of the deck, by Fisher and Yates's method."""
    state = np.uint64(seed)
    for start in range(0, len(deck), run_length):
        run = deck[start : start + run_length]
        for i in range(1, len(run)):
            state = state * _MULTIPLIER + _INCREMENT
            other = np.uint64(np.int64(state >> np.uint64(12)) * 2.0**-52 * (i + 1))
            run[i], run[other] = run[other], run[i]


@kernel
def lay_runs(starts: Host, run_length: int, deck: Host) -> None:
    """Fill the deck with the runs that begin at these starts, less what lies outside it."""
    count = 0
    for start in starts:
        for line in range(max(start, 0), min(start + run_length, len(deck))):
            deck[count] = line
            count += 1


@kernel
def reheat(heat: Host, diagonal: Host, alpha: float, delta: Host) -> None:
    """Move each line's heat half way to its share of a move's decrease."""
    total = 0.0
    for j in range(len(heat)):
        for t in range(delta.shape[1]):
            total += (diagonal[j] + alpha) * delta[j, t] ** 2
    factor = 0.5 / total if 1e-300 < total < np.inf else 0.0
    for j in range(len(heat)):
        heat[j] *= 0.5
        for t in range(delta.shape[1] if factor else 0):
            heat[j] += factor * (diagonal[j] + alpha) * delta[j, t] ** 2


@kernel
def deal(deck: Host, work: Host, skip: Host, goals: Host, order: Host, cuts: Host) -> int:
    """Copy the deck to `order`, less the lines to skip, and return how many are left.

    `cuts` gets the position at which the work so far reaches each of the rising goals.
    """
    count, done, share = 0, 0.0, 0
    for j in deck:
        while share < len(goals) and done >= goals[share]:
            cuts[share] = count
            share += 1
        if not skip[j]:
            order[count] = j
            count, done = count + 1, done + work[j]
    for rest in range(share, len(goals)):
        cuts[rest] = count
    return count
