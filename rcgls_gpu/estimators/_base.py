"""What the estimators share: input, options, pickling and, for linear models, the final fit."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from rcgls_backends.dispatch import is_host, space_of
from rcgls_backends.interface.arrays import Host, is_sparse, library

from .._driver.regression import Regression, Terms
from .._driver.shortfall import warn_of
from .._problems.inputs import is_complex, is_numeric_frame, numeric_array
from .._problems.operand import Operand, with_operand
from .._problems.options import Options, check_number
from .._progress import Progress
from .._result import Result
from ._arrays import columns_in_order, linear, to_host

#: The layout of a pickled estimator. A change raises it and adds a step to `__setstate__`.
_FORMAT = 2


class Samples(NamedTuple):
    """Checked training data. All of it is still on the caller's device."""

    X: Any
    y: Any
    #: The numbers to fit, a column for each target.
    targets: Any
    weights: Any


@cache
def _parameters(constructor: Callable[..., None]) -> list[str]:
    return list(inspect.signature(constructor).parameters)[1:]


def _is_plain(array: Any) -> bool:
    """Tell whether scikit-learn's checks, which outlast a small fit, have nothing to do."""
    return type(array) is np.ndarray and array.dtype.char in "fd" and array.size > 0


def _real(name: str, array: Any) -> Any:
    if is_complex(array):
        raise ValueError(f"Complex data not supported: {name} is complex; use rcgls_gpu.ridge.")
    return array


class Estimator(BaseEstimator):  # type: ignore[misc]
    def _store(self, arguments: dict[str, Any]) -> None:
        """Keep a constructor's arguments unchanged, as scikit-learn requires."""
        for name in arguments.keys() & _parameters(type(self).__init__):
            setattr(self, name, arguments[name])

    def _options(self) -> Options:
        epochs = self.max_iter
        return Options(
            method=self.method,
            side=getattr(self, "side", "auto"),
            sketch=self.sketch,
            block_size=self.block_size,
            tol=self.tol,
            device=self.device,
            max_epochs=None if epochs is None else check_number("max_iter", epochs),
            # Like scikit-learn's default solver, a fit is repeatable unless asked otherwise.
            rng=0 if self.random_state is None else self.random_state,
            progress=self.progress,
        )

    def _check_X(self, X: Any, reset: bool) -> Any:
        if reset and _is_plain(X) and X.ndim == 2:
            self.n_features_in_ = X.shape[1]
            self.__dict__.pop("feature_names_in_", None)
            return X
        if not is_host(X) or (hasattr(X, "todense") and not is_sparse(X)):
            if len(X.shape) != 2:
                raise ValueError(f"X must be 2-D, not {X.shape}; use X.reshape(-1, 1).")
            checked = _real("X", numeric_array("X", X))
            # A Dask frame keeps its column names in an empty pandas frame.
            named = X._meta if hasattr(X, "to_dask_array") else X
            validate_data(self, named, reset=reset, skip_check_array=True)
            return checked if library(X) == "dask" else X
        if np.ma.is_masked(X):
            raise ValueError("X has masked entries; fill them (.filled) or drop their rows.")
        if library(X) == "pandas" and X.ndim == 2 and X.size and is_numeric_frame(X):
            validate_data(self, X, reset=reset, skip_check_array=True)
            finite = not reset and not hasattr(X, "sparse")
            return check_array(_real("X", numeric_array("X", X)), True, ensure_all_finite=finite)
        # The solver finds NaN in its own first pass, and reads any format without a copy.
        finite = not reset and not is_sparse(X)
        return validate_data(self, X, reset=reset, accept_sparse=True, ensure_all_finite=finite)

    def _check_y(self, y: Any, rows: int) -> Any:
        if y is None:
            name = type(self).__name__
            raise ValueError(f"{name} requires y to be passed, but the target y is None.")
        if np.ma.is_masked(y):
            raise ValueError("y has masked entries; fill them (.filled) or drop their rows.")
        y = y.compute() if library(y) == "dask" else y
        y = y.toarray() if is_sparse(y) else y
        y = y if is_host(y) else _real("y", numeric_array("y", y))
        if not is_host(y):
            xp = space_of(y).xp
            if y.ndim not in (1, 2) or not bool(xp.all(xp.isfinite(xp.astype(y, xp.float32) * 0))):
                raise ValueError(
                    "y must be 1-D or 2-D with no NaN or infinity; drop or fill those."
                )
        elif not (_is_plain(y) and y.ndim in (1, 2) and np.isfinite(y.sum())):
            y = check_array(y, ensure_2d=False, dtype=None, input_name="y", estimator=self)
        if y.shape[0] != rows:
            raise ValueError(f"y has {y.shape[0]} rows and X has {rows}; give y one a sample.")
        return y

    def _check_data(self, X: Any, y: Any, sample_weight: Any) -> Samples:
        X = self._check_X(X, reset=True)
        y = self._check_y(y, X.shape[0])
        # Labels and weights that sit on a device apart from X, as beside a Dask X, come home.
        if is_host(X) or library(X) == "dask":
            y, sample_weight = to_host(y), to_host(sample_weight)
        return Samples(X, *self._encode(y, sample_weight))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_rcgls_format": _FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        version = state.pop("_rcgls_format", _FORMAT)
        if version > _FORMAT:
            raise ValueError("This estimator was pickled by a later rcgls-gpu; upgrade to load it.")
        if version == 1:
            state["penalty_factor"] = None
        super().__setstate__(state)


def alpha_groups(alpha: Any, targets: int) -> tuple[list[float], list[Host]]:
    """Return the distinct alphas, given one or one for each target, and the targets of each."""
    if isinstance(alpha, (int, float)):
        return [check_number("alpha", alpha)], [np.arange(targets)]
    alphas = np.array([check_number("alpha", value) for value in np.ravel(to_host(alpha))])
    if len(alphas) not in (1, targets):
        raise ValueError(
            f"alpha has {len(alphas)} values for {targets} targets; give 1 or {targets}."
        )
    distinct, which = np.unique(np.broadcast_to(alphas, targets), return_inverse=True)
    return distinct.tolist(), [np.flatnonzero(which == i) for i in range(len(distinct))]


class Linear(Estimator):
    """A linear model whose coefficients come from `ridge`."""

    def _terms(self, data: Samples) -> Terms:
        factors, positive = getattr(self, "penalty_factor", None), getattr(self, "positive", False)
        return Terms(self.fit_intercept, data.weights, factors, positive)

    def _fit(
        self,
        data: Samples,
        alpha: Any,
        start: Any = None,
        choose: Callable[[Regression, Progress], Any] | None = None,
    ) -> None:
        """Set the fitted attributes. `choose` may first find alpha, with the same factors."""
        options, terms, k = self._options(), self._terms(data), data.targets.shape[1]

        def task(operand: Operand) -> tuple[list[Host], list[Result]]:
            job = Regression(operand, data.targets, terms, options)
            with Progress.titled(type(self).__name__, options.progress) as bar:
                chosen = alpha if choose is None else choose(job, bar.part(0.0, 0.85))
                alphas, groups = alpha_groups(chosen, k)
                rest = bar if choose is None else bar.part(0.85, 0.15)
                return groups, job.solve(list(zip(alphas, groups, strict=True)), start, rest)

        groups, self.results_ = with_operand(data.X, None, options.device, task, "X")
        coef = columns_in_order([result.x for result in self.results_], groups).T
        intercept = columns_in_order([result.intercept for result in self.results_], groups)
        self.coef_ = coef[0, :] if k == 1 and self._flattens(data.y) else coef
        self.intercept_ = intercept[0] if self._is_flat(data) else intercept
        if not self.fit_intercept:
            self.intercept_ = 0.0
        self.n_iter_ = np.empty(k, int)
        for group, result in zip(groups, self.results_, strict=True):
            self.n_iter_[group] = result.iterations
        self.solver_ = self.results_[0].plan.method
        warn_of(self.results_, options, stacklevel=3)

    def _flattens(self, y: Any) -> bool:
        """Tell whether one target gives a 1-D `coef_`."""
        return True

    def _is_flat(self, data: Samples) -> bool:
        """Tell whether the intercept is a scalar."""
        return False

    def _linear(self, X: Any) -> Any:
        check_is_fitted(self, "coef_")
        return linear(self._check_X(X, reset=False), self.coef_, self.intercept_)
