"""Choose alpha in the same single pass, from each fold's moments."""

from __future__ import annotations

from numbers import Integral
from typing import Any, Self

from sklearn.base import is_classifier
from sklearn.utils.metaestimators import available_if

from rcgls_backends.interface.arrays import Array

from .._selection.scores import OF_MOMENTS
from .._selection.streaming import fits
from .._selection.streaming.stream import Stream
from ._cross_validation import best_alphas
from ._messages import warn
from ._streaming import Streamed, Streaming
from ._streaming_classifier import StreamingClassifier

_NEEDS_FOLDS = "partial_fit needs cv to be a number of folds, 2 or more, such as cv=5"


def _has_folds(estimator: Any) -> bool:
    return isinstance(estimator.cv, Integral) and int(estimator.cv) >= 2


class _StreamingChoice(Streaming):
    _chooses_alpha = True

    def __getattr__(self, name: str) -> Any:
        # scikit-learn's tools call `partial_fit` wherever they find it, so it must be absent.
        if name == "partial_fit":
            raise AttributeError(f"{_NEEDS_FOLDS}, not {self.cv!r}.")
        return super().__getattr__(name)

    def _check_streaming(self, streamed: Streamed | None) -> int:
        if not _has_folds(self):
            raise ValueError(f"{_NEEDS_FOLDS}, not {self.cv!r}.")
        if streamed is not None and len(streamed.stream.folds) != self.cv:
            folds = len(streamed.stream.folds)
            raise ValueError(
                f"cv is {self.cv}, but the batches so far are in {folds} folds; "
                f"set cv={folds}, or start again with a new model."
            )
        if self.store_cv_results:
            raise ValueError("partial_fit keeps no rows, so set store_cv_results=False.")
        self._check_alphas()
        self._streaming_score()
        return int(self.cv)

    def _streaming_score(self) -> str:
        """Return the name of the score, if moments determine it."""
        scoring, refusal = (
            self.scoring,
            "needs the rows themselves, which partial_fit does not keep",
        )
        if is_classifier(self):
            if scoring is not None:
                raise ValueError(
                    f"scoring={scoring!r} {refusal}; use scoring=None, which here is the squared "
                    "error of the decision values, or use fit."
                )
            return "neg_mean_squared_error"
        if scoring is not None and not (isinstance(scoring, str) and scoring in OF_MOMENTS):
            names = ", ".join(repr(name) for name in OF_MOMENTS if name is not None)
            raise ValueError(f"scoring={scoring!r} {refusal}; use one of {names}, or use fit.")
        return scoring or "r2"

    def _choose(self, stream: Stream, penalty: Array | None) -> dict[str, Any]:
        """Return the attributes that describe the choice of alpha."""
        alphas, intercept = self._check_alphas(), bool(self.fit_intercept)
        found = fits.cross_validate(stream, alphas, self._streaming_score(), intercept, penalty)
        per_target = self.alpha_per_target and found.scores.shape[1] > 1
        scores = found.scores if per_target else found.scores.mean(axis=1)
        if found.is_doubtful.any():
            warn(
                f"Rounding may have spoilt the scores at alpha={alphas[found.is_doubtful].max():g} "
                "and below, where X is too ill-conditioned or the fit is all but exact; raise "
                "those alphas, or use fit, which can pass over the rows again."
            )
        alpha, best = best_alphas(alphas, scores)
        method = f"cv ({found.folds} splits)"
        return {"alpha_": alpha, "best_score_": best, "cv_scores_": scores, "cv_method_": method}


class StreamingRegressorCV(_StreamingChoice):
    @available_if(_has_folds)  # type: ignore[untyped-decorator]
    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None, fold: Any = None) -> Self:
        """Add a batch of rows to the folds. This needs an integer `cv`.

        Alpha is chosen, and the model solved on all the batches so far, when an attribute or a
        prediction is next asked for. After `fit`, this starts a new model and warns.

        Parameters
        ----------
        X : array, sparse matrix or DataFrame of shape (n_samples, n_features)
            The batch's rows, from NumPy, SciPy, pandas, CuPy, PyTorch, JAX or Dask.
        y : array of shape (n_samples,) or (n_samples, n_targets)
            Their targets.
        sample_weight : float or array of shape (n_samples,), default=None
            Each row's weight, 0 or more, in the fits and in the scores.
        fold : int or array of shape (n_samples,), default=None
            The batch's fold, from 0 to ``cv - 1``, or each row's. With None, rows take turns.

        Returns
        -------
        self
            The estimator. If the batch is refused, it is left as it was.
        """
        return self._partial_fit(X, y, sample_weight, fold=fold)


class StreamingClassifierCV(_StreamingChoice, StreamingClassifier):
    @available_if(_has_folds)  # type: ignore[untyped-decorator]
    def partial_fit(
        self, X: Any, y: Any, classes: Any = None, sample_weight: Any = None, fold: Any = None
    ) -> Self:
        """Add a batch of rows to the folds. This needs an integer `cv`, and ``scoring=None``.

        Alpha is chosen, and the model solved on all the batches so far, when an attribute or a
        prediction is next asked for. Accuracy would need the rows again, so the score is the
        negative mean squared error of the decision values. After `fit`, this starts a new model
        and warns.

        Parameters
        ----------
        X : array, sparse matrix or DataFrame of shape (n_samples, n_features)
            The batch's rows, from NumPy, SciPy, pandas, CuPy, PyTorch, JAX or Dask.
        y : array of shape (n_samples,) or (n_samples, n_classes)
            Their labels, or a 0 or a 1 for each class of a multilabel problem.
        classes : array of shape (n_classes,), default=None
            Every label that any batch may hold. The first call needs it, unless y is multilabel.
        sample_weight : float or array of shape (n_samples,), default=None
            Each row's weight, 0 or more, in the fits and in the scores.
        fold : int or array of shape (n_samples,), default=None
            The batch's fold, from 0 to ``cv - 1``, or each row's. With None, rows take turns.

        Returns
        -------
        self
            The estimator. If the batch is refused, it is left as it was.
        """
        return self._partial_fit(X, y, sample_weight, classes, fold)
