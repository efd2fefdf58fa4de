"""scikit-learn's conventions for `alphas`, `cv` and metadata routing."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.base import is_classifier
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing

from rcgls_backends.dispatch import is_host
from rcgls_backends.interface.arrays import Host

from .._problems.options import check_alphas
from .._selection.splits import Split
from ._arrays import to_host
from ._base import Samples


class Splits:
    """A splitter's splits, checked as they are drawn. They can be gone through once."""

    def __init__(self, pairs: Iterable[Any], rows: int, expected: int) -> None:
        self._pairs, self._rows = pairs, rows
        #: How many the splitter said there would be, and how many there have been.
        self.expected, self.taken = max(expected, 1), 0

    def __iter__(self) -> Iterator[Split]:
        for train, test in self._pairs:
            self.taken += 1
            yield Split(self._checked(train), self._checked(test))
        if not self.taken:
            raise ValueError(
                "cv gave no splits; pass a number of folds, a splitter or some splits."
            )

    def _checked(self, given: Any) -> Host:
        rows, indices = self._rows, np.asarray(to_host(given))
        if indices.dtype == bool:
            indices = np.flatnonzero(indices)
        is_numbered = indices.size > 0 and indices.dtype.kind in "iu"
        if not (is_numbered and -rows <= indices.min() and indices.max() < rows):
            raise ValueError(
                f"Each split of cv needs training and test rows, numbered below {rows}."
            )
        indices = indices.astype(np.intp, copy=False)
        return indices if indices.min() >= 0 else indices % rows


class CrossValidated:
    """A mixin for estimators with the parameters `alphas`, `cv` and `scoring`."""

    alphas: Any
    cv: Any
    scoring: Any

    def _check_alphas(self) -> Host:
        alphas = np.array(check_alphas(np.ravel(to_host(self.alphas))))
        if self.cv is None and alphas.min() == 0:
            raise ValueError("With cv=None, alphas must be above 0; drop the 0 or set cv=5.")
        return alphas

    def get_metadata_routing(self) -> Any:
        """Return how `fit` passes metadata on to `cv` and `scoring`.

        Returns
        -------
        MetadataRouter
            The routing, in scikit-learn's terms.
        """
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        mapping = MethodMapping().add(caller="fit", callee="split")
        router.add(splitter=self.cv, method_mapping=mapping)
        if callable(self.scoring):
            mapping = MethodMapping().add(caller="fit", callee="score")
            router.add(scorer=self.scoring, method_mapping=mapping)
        return router

    def _route(
        self, params: dict[str, Any], weights: Any
    ) -> tuple[dict[str, Any], dict[str, Any] | None]:
        """Return the splitter's arguments, and the scorer's if they are routed."""
        if not get_config()["enable_metadata_routing"]:
            if params:
                raise ValueError(
                    f"Passing {', '.join(params)} to fit is only supported if "
                    "enable_metadata_routing=True; set that with sklearn.set_config."
                )
            return {}, None
        is_routed = hasattr(self.scoring, "get_metadata_routing")
        if weights is not None and is_routed:
            params = params | {"sample_weight": weights}
        routed = process_routing(self, "fit", **params)
        return dict(routed.splitter.split), dict(routed.scorer.score) if is_routed else None

    def _splits(self, X: Any, data: Samples, parameters: dict[str, Any]) -> Splits:
        """Return the splits of `cv`. The splitter sees the caller's own X, if it is on the host."""
        classifier, rows = is_classifier(self), data.X.shape[0]
        # Labels visit the host to be stratified. A regressor's y does only for a splitter's sake.
        y = to_host(data.y) if classifier or is_host(data.y) or _reads_y(self.cv) else None
        cv = check_cv(self.cv, y, classifier=classifier)
        if not is_host(X):
            X = np.empty((rows, 0))
        elif not hasattr(X, "shape"):
            X = data.X
        parameters = {name: to_host(value) for name, value in parameters.items()}
        count = 1
        if hasattr(cv, "get_n_splits"):
            count = cv.get_n_splits(X, y, parameters.get("groups"))
        return Splits(cv.split(X, y, **parameters), rows, count)


def _reads_y(cv: Any) -> bool:
    name = type(cv).__name__
    return hasattr(cv, "split") and ("Stratified" in name or "sklearn" not in type(cv).__module__)


def best_alphas(alphas: Host, scores: Host) -> tuple[Any, Any]:
    """Return the best alpha and its score: as floats, or an array if scores has columns."""
    if not np.isfinite(scores).any(axis=0).all():
        raise ValueError(
            "No alpha has a finite score. R² needs two or more test rows in each fold, so use "
            "fewer folds, or scoring='neg_mean_squared_error'; or else rescale y."
        )
    best = np.argmax(np.where(np.isnan(scores), -np.inf, scores), axis=0)
    if scores.ndim == 1:
        return float(alphas[best]), float(scores[best])
    return alphas[best], scores[best, np.arange(len(best))]
