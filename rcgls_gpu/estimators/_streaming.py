"""`partial_fit` and `merge`. Batches join a stream, which is solved when its answer is read."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, Self

import numpy as np

from rcgls_backends.dispatch import is_host
from rcgls_backends.interface.arrays import Array, Host, library

from .._answers import Answer
from .._direct.data import Data
from .._direct.moments import Moments, merged
from .._direct.normal import StoredEquations
from .._driver.regression import Regression, Terms
from .._problems.inputs import check_factors, check_vectors
from .._problems.operand import Operand, with_preferred_device
from .._problems.options import Options
from .._problems.targets import Targets
from .._result import Result
from .._selection.streaming import fits
from .._selection.streaming.stream import Stream
from ._arrays import beside, in_library_of, is_float32, to_host
from ._base import Linear, Samples, alpha_groups
from ._messages import reword, warn
from ._validation import check_X, check_y

#: The attributes that a solve sets: those of every model, and those of a choice of alpha.
_SOLVED = ("coef_", "intercept_", "n_iter_", "solver_", "results_")
_CHOSEN = ("alpha_", "best_score_", "cv_scores_", "cv_method_")
#: The attributes that the first batch sets, and on which all batches must agree.
_LAYOUT = ("n_features_in_", "feature_names_in_", "classes_", "_multilabel")


class Streamed(NamedTuple):
    """The rows so far, and the form in which their answer is to be given."""

    stream: Stream
    #: A 1 × 1 array of the latest X's library and device. It is float32 if every X has been.
    like_X: Any
    #: A NumPy array of no rows, with the first y's further axes. It is float32 if every y has been.
    like_y: Host
    targets: int


class _SetBySolve:
    """An attribute that has a default in `Linear`, which would hide it from `__getattr__`."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, model: Streaming | None, owner: type) -> Any:
        if model is None or model._streamed is None:
            return getattr(Linear, self.name)
        model._solve_in_a_copy(model._streamed)
        return vars(model)[self.name]


class Streaming(Linear):
    """A linear model that can be fitted a batch at a time."""

    #: Whether it has the method `_choose`.
    _chooses_alpha = False
    _streamed: Streamed | None = None
    _unrounded: Any = _SetBySolve()
    _may_round: Any = _SetBySolve()
    _centre: Any = _SetBySolve()

    def merge(self, other: Any) -> Self:
        """Add the batches that another model has been given, as in another process.

        Parameters
        ----------
        other : estimator
            A model of the same class, with the same columns, targets or classes, and folds, that
            has been fitted by `partial_fit` or not at all. It is left as it is.

        Returns
        -------
        self
            The estimator, which keeps its own parameters.
        """
        self._check_mergeable(other)
        ours, theirs = self._streamed, other._streamed
        if theirs is None:
            return self
        with self._restored_on_error():
            if ours is None:
                self.__dict__.update({k: v for k, v in vars(other).items() if k in _LAYOUT})
                self._streamed = theirs
            else:
                self._streamed = ours._replace(
                    stream=ours.stream.plus(theirs.stream),
                    like_X=_wider(ours.like_X, theirs.like_X),
                    like_y=_wider(ours.like_y, theirs.like_y),
                )
            self._check_streaming(self._streamed)
            self._forget_solution()
        return self

    def _check_mergeable(self, other: Any) -> None:
        if type(other) is not type(self):
            raise TypeError(f"other must be a {type(self).__name__}, not a {type(other).__name__}.")
        for name, model in (("This model", self), ("other", other)):
            if model._streamed is None and "coef_" in vars(model):
                raise ValueError(
                    f"{name} was fitted by fit, which keeps nothing of its rows; "
                    "give them to partial_fit instead."
                )
        if self._streamed is None or other._streamed is None:
            return
        ours, theirs = self._layout(), other._layout()
        for name in ours:
            if not np.array_equal(ours[name], theirs[name]):
                raise ValueError(
                    f"other has different {name}: {theirs[name]}, not {ours[name]}. "
                    "Merge only models that were given batches of one data set."
                )

    def _layout(self) -> dict[str, Any]:
        assert self._streamed is not None
        layout = {name: to_host(getattr(self, name, None)) for name in _LAYOUT}
        return layout | {
            "targets": self._streamed.targets,
            "folds": len(self._streamed.stream.folds),
        }

    def set_params(self, **params: Any) -> Self:
        """Set parameters. A model that `partial_fit` has fitted is then solved again with them.

        Parameters
        ----------
        **params : dict
            The new values, by name.

        Returns
        -------
        self
            The estimator.
        """
        super().set_params(**params)
        if params and self._streamed is not None:
            self._forget_solution()
        return self

    # Adding a batch

    def _partial_fit(
        self, X: Any, y: Any, sample_weight: Any, classes: Any = None, fold: Any = None
    ) -> Self:
        options, before = self._options(), self._streamed
        folds = self._check_streaming(before)
        follows_fit = before is None and "coef_" in vars(self)
        self._warn_of_gradients("partial_fit", X, y, sample_weight)

        with self._restored_on_error():
            X = check_X(self, X, reset=before is None)
            y = check_y(self, beside(y, X), X.shape[0])
            samples = Samples(X, *self._encode_batch(y, beside(sample_weight, X), classes))
            count = samples.targets.shape[1]
            if before is not None and count != before.targets:
                raise ValueError(
                    f"y has {count} targets, but the batches before it had {before.targets}; "
                    "give every batch the same targets, or start again with a new model."
                )
            stream = Stream.empty(folds) if before is None else before.stream
            numbers = _fold_numbers(fold, X.shape[0], folds)

            def task(operand: Operand) -> tuple[Stream, Any]:
                if before is None:
                    self._check_parameters(operand, count)
                grown = stream.with_batch(self._checked_batch(operand, samples), numbers)
                space = operand.matrix.space
                return grown, operand.export(space.cast(space.zeros(1, 1), operand.matrix.dtype))

            stream, like_X = self._run(samples, options, task)
            like_y = np.empty((0, *samples.y.shape[1:]), np.float32 if is_float32(y) else float)
            if before is not None:
                like_X, like_y = _wider(like_X, before.like_X), _wider(before.like_y, like_y)
            self._streamed = Streamed(stream, like_X, like_y, count)
            self._forget_solution()
            if follows_fit:
                self.__dict__.pop("cv_results_", None)
                warn(
                    "partial_fit has started a new model, without the rows that were given to "
                    "fit. To keep those rows, give them to partial_fit too.",
                    UserWarning,
                )
        return self

    def _encode_batch(self, y: Any, weights: Any, classes: Any) -> tuple[Any, Any, Any]:
        """As `_encode`, for one batch among many."""
        encoded: tuple[Any, Any, Any] = self._encode(y, weights)
        return encoded

    def _checked_batch(self, operand: Operand, samples: Samples) -> Data:
        space, rows = operand.matrix.space, operand.matrix.shape[0]
        targets = check_vectors("y", samples.targets, space, f"{rows} rows", rows)
        weights = check_factors("sample_weight", samples.weights, space, rows)
        on_device = Targets(targets, space).stored_rows(slice(0, rows))
        return Data(operand.matrix, Targets(on_device, space), weights)

    def _check_streaming(self, streamed: Streamed | None) -> int:
        """Refuse parameters that one pass cannot serve, and return the number of folds."""
        return 1

    def _check_parameters(self, operand: Operand, targets: int) -> None:
        """Refuse at the first batch what the solve would refuse after the last."""
        alpha_groups(getattr(self, "alpha", 0.0), targets)
        self._penalty(operand)

    def _penalty(self, operand: Operand) -> Array | None:
        space = operand.matrix.space
        return check_factors("penalty_factor", self._penalty_factors(), space, self.n_features_in_)

    @contextmanager
    def _restored_on_error(self) -> Iterator[None]:
        state = dict(vars(self))
        try:
            yield
        except BaseException:
            self.__dict__.clear()
            self.__dict__.update(state)
            raise

    def _forget_solution(self) -> None:
        for name in (*_SOLVED, *_CHOSEN, "_unrounded", "_may_round", "_centre"):
            self.__dict__.pop(name, None)

    def _check_data(self, X: Any, y: Any, sample_weight: Any) -> Samples:
        """`fit` starts afresh, as everywhere in scikit-learn."""
        if self._streamed is None:
            return super()._check_data(X, y, sample_weight)
        with self._restored_on_error():
            samples = super()._check_data(X, y, sample_weight)
        del self._streamed
        self._forget_solution()
        return samples

    # Solving

    def __getattr__(self, name: str) -> Any:
        is_solved_for = name in _SOLVED or (name in _CHOSEN and self._chooses_alpha)
        if is_solved_for and self._streamed is not None:
            self._solve_in_a_copy(self._streamed)
        return object.__getattribute__(self, name)

    def _solve_in_a_copy(self, streamed: Streamed) -> None:
        """Set the missing attributes at once: a failure, or another thread, never sees half."""
        solved = object.__new__(type(self))
        solved.__dict__.update(vars(self))
        solved._solve(streamed)
        self.__dict__.update({**vars(solved), **vars(self), "_streamed": solved._streamed})

    def _solve(self, streamed: Streamed) -> None:
        self._check_streaming(streamed)
        self._forget_solution()
        options, stream = self._options(), streamed.stream.summed()
        self._streamed = streamed._replace(stream=stream)
        if not any(fold.weight for fold in stream.folds):
            raise ValueError("sample_weight has been all zero; give a row a positive weight.")

        def task(operand: Operand) -> tuple[list[Result], list[Host], dict[str, Any]]:
            space, penalty = operand.matrix.space, self._penalty(operand)
            here = stream.moved_to(space)
            alpha, found = getattr(self, "alpha", 0.0), {}
            if self._chooses_alpha:
                found = self._choose(here, penalty)
                alpha = found["alpha_"]
            moments = merged([fold.moments for fold in here.folds if fold.moments is not None])
            alphas, groups = alpha_groups(alpha, streamed.targets)
            answers = list(map(Answer, alphas, groups))
            # This job has no data. It knows `tol`, and gives the answers in the caller's terms.
            job = Regression(operand, np.zeros((1, streamed.targets)), Terms(), options)
            equations = StoredEquations(space, moments, bool(self.fit_intercept), penalty)
            fits.solve(equations, answers, job, bool(self.positive))
            results = [job.result(answer) for answer in answers]
            samples = _typical_samples(streamed, moments, answers)
            self._set_coefficients(samples, results, groups)
            self._keep_precision(samples, job, answers)
            return results, groups, found

        try:
            results, groups, found = with_preferred_device(streamed.like_X, self.device, task, "X")
        except ValueError as error:
            reword(error)
            raise
        for name, value in found.items():
            is_array = isinstance(value, np.ndarray) and name != "cv_scores_"
            setattr(self, name, in_library_of(self.coef_, value) if is_array else value)
        self._report(results, groups, options)

    def _shortfall(self, result: Result, options: Options) -> str:
        if self._streamed is None:
            return super()._shortfall(result, options)
        return (
            f"The batches do not determine coef_ to tol={result.tol:g} at alpha={result.alpha:g}: "
            f"rounding leaves an error bound of {result.error_bound:.2g}. Raise alpha or tol, "
            "drop nearly collinear columns, or use fit, which can pass over the rows again."
        )


class StreamingRegressor(Streaming):
    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Add a batch of rows. The model is then that of one `fit` on all the batches so far.

        It is solved when an attribute or a prediction is next asked for. After `fit`, this starts
        a new model and warns.

        Parameters
        ----------
        X : array, sparse matrix or DataFrame of shape (n_samples, n_features)
            The batch's rows, from NumPy, SciPy, pandas, CuPy, PyTorch, JAX or Dask.
        y : array of shape (n_samples,) or (n_samples, n_targets)
            Their targets.
        sample_weight : float or array of shape (n_samples,), default=None
            Each row's weight, 0 or more.

        Returns
        -------
        self
            The estimator. If the batch is refused, it is left as it was.
        """
        return self._partial_fit(X, y, sample_weight)


def _fold_numbers(fold: Any, rows: int, folds: int) -> Host | None:
    """Return each row's fold, or None if the rows are to take turns."""
    if fold is None:
        return None
    numbers = np.asarray(to_host(fold))
    is_usable = numbers.dtype.kind in "iu" and numbers.shape in ((), (rows,))
    if not (is_usable and numbers.min() >= 0 and numbers.max() < folds):
        raise ValueError(
            f"fold must be a whole number from 0 to {folds - 1}, or one for each of X's "
            f"{rows} rows; for groups, pass groups % {folds}."
        )
    return np.broadcast_to(numbers.astype(np.intp), rows)


def _wider(array: Any, other: Any) -> Any:
    """Return the array in float64, unless both arrays are in float32 or its device has none."""
    if is_float32(array) and not is_float32(other):
        return in_library_of(array, np.zeros(tuple(array.shape)))
    return array


def _typical_samples(streamed: Streamed, moments: Moments, answers: list[Answer]) -> Samples:
    """Return two rows that stand for the data, where a fit looks at its offsets and its shapes.

    Both are at X's mean. Their targets are a standard deviation on either side of the fit there.
    """
    mean, deviations = moments.mean, np.sqrt(np.abs(to_host(moments.squares)) / moments.weight)
    row, level = to_host(mean.value), to_host(moments.target_mean.value).copy()
    rounding = (row - to_host(mean.origin)) - to_host(mean.offset)
    like_X = streamed.like_X
    if library(like_X) == "numpy":
        for answer in answers:
            level[answer.targets] += rounding @ to_host(answer.whole().x)
    targets = np.stack([level - deviations, level + deviations])
    y = targets[:, 0] if streamed.like_y.ndim == 1 else targets
    X = np.stack([row, row]) if is_host(like_X) else like_X
    return Samples(X, y.astype(streamed.like_y.dtype), targets, None)
