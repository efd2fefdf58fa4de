"""What `BandedRidgeCV` and `KernelRidgeCV` share: their parameters as a `Validation`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn import get_config

from rcgls_backends.interface.arrays import Host

from .._direct.data import Data
from .._problems.options import check_name
from .._selection.scores import Tally
from .._selection.validation import Validation
from ._base import Samples
from ._cross_validation import CrossValidated
from ._messages import warn
from ._scorers import Scorer


class Searching(CrossValidated):
    """A mixin for estimators that score several candidates at each of their alphas."""

    search: str

    def _prepare_validation(
        self, X: Any, samples: Samples, per_target: bool, params: dict[str, Any]
    ) -> Callable[[Data], Validation]:
        """Check the parameters and draw the splits. The rest needs the data on its device."""
        check_name("search", self.search, ("downhill", "exhaustive"))
        if samples.X.shape[0] < 2:
            raise ValueError("Cross-validation needs two or more rows, but X has 1 sample.")
        alphas, groups = np.unique(self._check_alphas()), None
        if not get_config()["enable_metadata_routing"]:
            groups = params.pop("groups", None)
        for_splitter, for_scorer = self._route(params, samples.weights)
        if groups is not None:
            if self.cv is None:
                raise ValueError("cv=None would ignore groups; set cv=GroupKFold(), for example.")
            for_splitter["groups"] = groups
        splits = None if self.cv is None else list(self._splits(X, samples, for_splitter))

        def validation_of(data: Data) -> Validation:
            y = samples.targets if per_target else samples.y
            scorer = Scorer(self, data, y, for_scorer, per_target)

            def score(tally: Tally) -> Host:
                if scorer.function is None:
                    return tally.scores()
                scores = scorer.of_tally(tally, with_zero_weight_rows=splits is not None)
                return scores if per_target else np.repeat(scores[:, None], data.targets.count, 1)

            # A correlation ignores the predictions' size, and often has several peaks.
            has_one_peak = scorer.function is None and scorer.scoring.name != "correlation"
            skips = self.search == "downhill" and per_target and has_one_peak
            return Validation(alphas, splits, scorer.scoring, score, skips)

        return validation_of


def warn_of_shortfalls(validation: Validation) -> None:
    """Give each of the search's warnings once."""
    for text in dict.fromkeys(validation.shortfalls):
        warn(text)
