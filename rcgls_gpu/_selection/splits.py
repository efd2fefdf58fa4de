"""Splits of the rows, and the disjoint parts from which a group of them is made up."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from rcgls_backends.interface.arrays import Host

from .._direct.data import Data


class Split(NamedTuple):
    """Row numbers, which may repeat."""

    train: Host
    test: Host

    def is_partition(self, rows: int) -> bool:
        """Tell whether every row is in one of the two sets, once."""
        if len(self.train) + len(self.test) != rows:
            return False
        return bool(np.bincount(np.concatenate(self), minlength=rows).all())


def check_weight(data: Data, rows: Host, name: str) -> None:
    """Refuse a split's training or test rows if none of them has weight."""
    space = data.space
    if data.weights is not None and not float(space.xp.max(space.take(data.weights, rows))) > 0:
        raise ValueError(f"A fold's {name} rows all have weight 0; change cv or sample_weight.")


class Group(NamedTuple):
    """Some splits, each of whose sets is a union of `parts`."""

    splits: list[Split]
    parts: list[Host]
    #: For each split, the parts in its training set and in its test set, with their repeats.
    members: list[Split]


def groups(splits: Iterable[Split], rows: int, most_parts: int) -> Iterator[Group]:
    """Take the splits in order, as many at a time as have few parts between them.

    The K folds of K-fold cross-validation have K parts. Random splits double the number each time.
    """
    labels, count = np.zeros(rows, np.intp), 1
    taken: list[Split] = []
    for split in splits:
        refined, parts = _refined(labels, split)
        if taken and (parts > min(most_parts, len(taken) + 3) or len(taken) >= most_parts):
            yield _group(taken, labels, count)
            taken = []
            refined, parts = _refined(np.zeros(rows, np.intp), split)
        labels, count = refined, parts
        taken.append(split)
    if taken:
        yield _group(taken, labels, count)


def _refined(labels: Host, split: Split) -> tuple[Host, int]:
    """Tell apart the rows of each part that the split uses differently, and count the parts."""
    for indices in split:
        uses = np.bincount(indices, minlength=len(labels))
        labels = labels * (uses.max() + 1) + uses
    numbers = np.cumsum(np.bincount(labels) > 0) - 1
    return numbers[labels], int(numbers[-1]) + 1


def _group(splits: list[Split], labels: Host, count: int) -> Group:
    sizes = np.bincount(labels, minlength=count)
    order = np.argsort(labels.astype(np.min_scalar_type(count)), kind="stable")

    def parts_of(indices: Host) -> Host:
        return np.repeat(np.arange(count), np.bincount(labels[indices], minlength=count) // sizes)

    members = [Split(parts_of(train), parts_of(test)) for train, test in splits]
    return Group(splits, np.split(order, np.cumsum(sizes)[:-1]), members)
