"""How the candidates of a search are scored: the same alphas, splits and score for each."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np

from rcgls_backends.interface.arrays import Host, spans

from .._direct.data import Data
from .._progress import Progress
from .scores import Scoring, Tally
from .search import Search
from .splits import Split, check_weight

#: The held-out errors that may be kept at once for a caller's own scorer.
_KEPT_ERRORS = 1 << 22


@dataclass(frozen=True)
class Validation:
    """A table of scores has a row for each alpha and a column for each target."""

    #: Distinct, and in rising order.
    alphas: Host
    #: None stands for leave-one-out.
    splits: list[Split] | None
    scoring: Scoring
    #: Returns a tally's table.
    score: Callable[[Tally], Host]
    #: Whether a target may be scored only on the way to its best alpha.
    skips: bool
    #: The texts of the warnings that the caller should give.
    shortfalls: list[str] = field(default_factory=list)

    def check_weights(self, data: Data) -> None:
        """Refuse a split whose training or test rows have no weight."""
        for train, test in self.splits or []:
            check_weight(data, train, "training")
            check_weight(data, test, "test")

    def mean_score(self, tallies: Iterable[Tally]) -> Host:
        """Return the table of the mean over the splits."""
        return np.asarray(sum(map(self.score, tallies)) / len(self.splits or [None]))

    def alpha_groups(self, data: Data, count: int) -> list[slice]:
        """Cut that many alphas into groups whose errors, if they are kept, take little memory."""
        if not self.scoring.keeps_errors:
            return [slice(0, count)]
        return spans(count, max(1, _KEPT_ERRORS // (data.matrix.shape[0] * data.targets.count)))

    def by_search(self, search: Search, progress: Progress) -> Host:
        """Return the table of a ridge problem's own search."""
        if self.splits is None:
            if not search.has_leave_one_out:
                raise ValueError(
                    "Leave-one-out takes neither a Dask array nor an X whose Gram matrix is too "
                    "large for the memory; set cv=5."
                )
            return self.score(search.leave_one_out(progress))
        return self.mean_score(search.by_folds(self.splits, len(self.splits), progress))


def best_of(table: Host) -> tuple[Host, Host]:
    """Return each column's best row and its score, which is minus infinity if it has none."""
    scores = np.where(np.isnan(table), -np.inf, table)
    return scores.argmax(axis=0), scores.max(axis=0)
