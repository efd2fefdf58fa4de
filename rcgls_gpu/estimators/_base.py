"""What the estimators share: parameters, input, pickling and, for linear models, the final fit."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from rcgls_backends.dispatch import is_host
from rcgls_backends.interface.arrays import Host, library

from .._answers import Answer
from .._autograd.recording import needs_gradient
from .._driver.regression import Regression, Terms
from .._driver.shortfall import shortfall
from .._problems.operand import Operand, with_operand
from .._problems.options import Options, check_number
from .._progress import Progress
from .._result import Result
from ._arrays import beside, columns_in_order, in_library_of, is_float32, to_host
from ._messages import reword, warn
from ._offsets import Centre, find_centre
from ._prediction import Fitted, NonFiniteError, predict_about, predict_linear
from ._validation import check_X, check_y, refuse_non_finite

_Value = TypeVar("_Value")

#: The layout of a pickled estimator. A change raises it and adds a step to `__setstate__`.
_FORMAT = 3
#: The share of the progress bar that choosing alpha takes, ahead of the final fit.
_SEARCH_SHARE = 0.85
_SWITCHES = ("fit_intercept", "copy_X", "positive", "warm_start")
#: The parameters that may be PyTorch tensors.
_NUMERIC_PARAMETERS = ("alpha", "alphas", "penalty_factor", "gamma")


class Samples(NamedTuple):
    """Checked training data. All of it is still on the caller's device."""

    X: Any
    y: Any
    #: The numbers to fit, a column for each target.
    targets: Any
    weights: Any


class Estimator(BaseEstimator):  # type: ignore[misc]
    """The base of every estimator. A task's mixin, from `_tasks`, supplies `_encode`."""

    # Defaults for the estimators that lack one of these parameters, and for subclasses that were
    # written for scikit-learn and set only its parameters.
    tol: float | None = None
    max_iter: int | None = None
    random_state: Any = None
    device: Any = None
    method: str = "auto"
    side: str = "auto"
    sketch: Any = None
    block_size: int | None = None
    progress: bool = False

    #: By name, the float64 values of the fitted attributes that were rounded to float32.
    _unrounded: Mapping[str, Any] = {}
    #: Whether float32 can hold the predictions. It cannot if y has a large offset.
    _may_round: bool = True

    def _store(self, arguments: dict[str, Any]) -> None:
        """Keep a constructor's `locals()` unchanged, as scikit-learn requires."""
        for name, value in arguments.items():
            if name not in ("self", "__class__"):
                setattr(self, name, value)

    def _validate_params(self) -> None:
        """Refuse bad parameters, as scikit-learn's method of this name does."""
        self._options()

    def _options(self) -> Options:
        """Return the solver's options, which checks them."""
        for name in _SWITCHES:
            value = getattr(self, name, False)
            if not isinstance(value, (int, np.bool_)):
                raise ValueError(f"{name} must be True or False, not {value!r}.")
        epochs = self.max_iter
        try:
            return Options(
                method=self.method,
                side=self.side,
                sketch=self.sketch,
                block_size=self.block_size,
                tol=self.tol,
                device=self.device,
                max_epochs=None if epochs is None else check_number("max_iter", epochs),
                # Like scikit-learn's default solver, a fit is repeatable unless asked otherwise.
                rng=0 if self.random_state is None else self.random_state,
                progress=self.progress,
            )
        except ValueError as error:
            reword(error)
            raise

    def _check_data(self, X: Any, y: Any, sample_weight: Any) -> Samples:
        """Check the arguments of `fit`, note X's columns, and turn y into targets."""
        self._warn_of_gradients("fit", X, y, sample_weight)
        X = check_X(self, X, reset=True)
        y = check_y(self, beside(y, X), X.shape[0])
        return Samples(X, *self._encode(y, beside(sample_weight, X)))

    def _warn_of_gradients(self, method: str, *arguments: Any) -> None:
        parameters = (getattr(self, name, None) for name in _NUMERIC_PARAMETERS)
        if any(map(needs_gradient, (*arguments, *parameters))):
            warn(
                f"{method} passes no gradient on to its arguments or parameters; detach them to "
                "accept that, or use rcgls_gpu.ridge, which does.",
                UserWarning,
            )

    def _run(self, data: Samples, options: Options, task: Callable[[Operand], _Value]) -> _Value:
        """Run a task on X's device, and raise its errors in scikit-learn's terms."""
        try:
            return with_operand(data.X, None, options.device, task, "X")
        except (ValueError, MemoryError) as error:
            if "NaN" in str(error):
                refuse_non_finite(self, "X", data.X)
                refuse_non_finite(self, "y", data.targets)
            reword(error)
            raise

    def _report(self, results: list[Result], groups: list[Host], options: Options) -> None:
        """Set `results_` and `n_iter_`, and warn of each result that did not converge."""
        self.results_ = results
        iterations = np.empty(sum(map(len, groups)), int)
        for group, result in zip(groups, results, strict=True):
            iterations[group] = result.iterations
        self.n_iter_ = in_library_of(results[0].x, iterations)
        for result in results:
            if not result.converged:
                warn(self._shortfall(result, options))

    def _shortfall(self, result: Result, options: Options) -> str:
        return shortfall(result, options)

    def _fitted(self, name: str) -> Fitted:
        return Fitted(getattr(self, name), self._unrounded.get(name))

    def _predict(self, X: Any, attribute: str, predict: Callable[[Any], Any]) -> Any:
        """Check that `attribute` is fitted and that X matches the fit, and call `predict`."""
        if not hasattr(self, attribute):
            check_is_fitted(self, attribute)
        X = check_X(self, X, reset=False)
        try:
            predictions = predict(X)
        except ValueError as error:
            if isinstance(error, NonFiniteError):
                refuse_non_finite(self, "X", X)
            reword(error)
            raise
        if needs_gradient(X) and not needs_gradient(predictions):
            warn(
                "These predictions pass no gradient on to X; detach X to accept that.", UserWarning
            )
        return predictions

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        # The tag promises to refuse an X of another library than the fit's, which these accept.
        tags.array_api_support = False
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_rcgls_format": _FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        version = state.pop("_rcgls_format", _FORMAT)
        if version > _FORMAT:
            raise ValueError("This estimator was pickled by a later rcgls-gpu; upgrade to load it.")
        if version < 2:
            state["penalty_factor"] = None
        if version < 3 and "results_" in state:
            state |= {"_unrounded": {}, "_may_round": True}
            if "coef_" in state:
                state["_centre"] = None
        super().__setstate__(state)


def alpha_groups(alpha: Any, targets: int) -> tuple[list[float], list[Host]]:
    """Return the distinct alphas, given one or one for each target, and the targets of each."""
    if isinstance(alpha, (int, float)):
        return [check_number("alpha", alpha)], [np.arange(targets)]
    alphas = np.array([check_number("alpha", value) for value in np.ravel(to_host(alpha))])
    if len(alphas) not in (1, targets):
        raise ValueError(
            "Number of targets and number of penalties do not correspond: "
            f"{len(alphas)} != {targets}. Give one alpha, or one for each target."
        )
    distinct, which = np.unique(np.broadcast_to(alphas, targets), return_inverse=True)
    return distinct.tolist(), [np.flatnonzero(which == i) for i in range(len(distinct))]


class Linear(Estimator):
    """A linear model whose coefficients come from `ridge`."""

    penalty_factor: Any = None
    positive: bool = False
    #: Set if X has offsets that would spoil the predictions.
    _centre: Centre | None = None

    def _terms(self, data: Samples) -> Terms:
        return Terms(self.fit_intercept, data.weights, self._penalty_factors(), self.positive)

    def _penalty_factors(self) -> Any:
        """Return `penalty_factor`. It is read by position, so a Series' labels must not differ."""
        factors, names = self.penalty_factor, getattr(self, "feature_names_in_", None)
        if names is not None and library(factors) == "pandas":
            labels = list(factors.index)
            if labels != list(names) and set(labels) == set(names):
                raise ValueError(
                    "penalty_factor's labels are not in the order of X's columns; "
                    "pass penalty_factor[X.columns]."
                )
        return factors

    def _fit(
        self,
        data: Samples,
        alpha: Any,
        start: Any = None,
        choose: Callable[[Regression, Progress], Any] | None = None,
    ) -> None:
        """Set the fitted attributes. `choose` may first find alpha, with the same factors."""
        options = self._options()

        def task(operand: Operand) -> tuple[list[Result], list[Host]]:
            job = Regression(operand, data.targets, self._terms(data), options)
            with Progress.titled(type(self).__name__, options.progress) as bar:
                chosen, rest = alpha, bar
                if choose is not None:
                    chosen = choose(job, bar.part(0.0, _SEARCH_SHARE))
                    rest = bar.part(_SEARCH_SHARE, 1 - _SEARCH_SHARE)
                alphas, groups = alpha_groups(chosen, data.targets.shape[1])
                answers = job.answers(list(zip(alphas, groups, strict=True)), start, rest)
            results = [job.result(answer) for answer in answers]
            self._set_coefficients(data, results, groups)
            self._keep_precision(data, job, answers)
            return results, groups

        self._report(*self._run(data, options, task), options)

    def _set_coefficients(self, data: Samples, results: list[Result], groups: list[Host]) -> None:
        coef = columns_in_order([result.x for result in results], groups)
        intercept = columns_in_order([result.intercept for result in results], groups)
        self.coef_, self.intercept_ = self._shaped(data, coef, intercept)
        self.solver_ = results[0].plan.method
        self._unrounded, self._may_round, self._centre = {}, True, None

    def _keep_precision(self, data: Samples, job: Regression, answers: list[Answer]) -> None:
        """Keep what `predict` needs beyond `coef_` and `intercept_`, from the unrounded answers."""
        parts, groups = [a.whole() for a in answers], [a.targets for a in answers]
        coef = columns_in_order([part.x for part in parts], groups)
        intercept = columns_in_order([part.intercept for part in parts], groups)[0, :]
        if is_float32(self.coef_):
            shaped = self._shaped(data, coef, intercept)
            self._unrounded = dict(zip(("coef_", "intercept_"), shaped, strict=True))
            self._may_round = self._fits_float32(data.y)
        elif is_host(data.X):
            offsets = intercept if self.fit_intercept else None
            weights = to_host(job.data.weights)
            self._centre = find_centre(data.X, data.targets, weights, coef, offsets)

    def _shaped(self, data: Samples, coef: Any, intercept: Any) -> tuple[Any, Any]:
        """Give coefficients and intercepts, whose last axis is the targets, their public shapes."""
        is_single = coef.shape[1] == 1 and self._flattens(data.y)
        coef = coef[:, 0] if is_single else coef.T
        if not self.fit_intercept:
            return coef, 0.0
        return coef, intercept[0] if self._is_flat(data) else intercept

    def _flattens(self, y: Any) -> bool:
        """Tell whether one target gives a 1-D `coef_`."""
        return True

    def _is_flat(self, data: Samples) -> bool:
        """Tell whether the intercept is a scalar."""
        return False

    def _linear(self, X: Any) -> Any:
        """Return ``X @ coef_.T + intercept_``."""
        return self._linear_scores(X, self._may_round)

    def _linear_scores(self, X: Any, may_round: bool) -> Any:
        def predict(X: Any) -> Any:
            coef, intercept = self._fitted("coef_"), self._fitted("intercept_")
            if self._centre is not None and is_host(X):
                return predict_about(self._centre, X, coef, intercept)
            return predict_linear(X, coef, intercept, may_round)

        return self._predict(X, "coef_", predict)
