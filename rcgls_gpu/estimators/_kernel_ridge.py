"""Kernel ridge regression. Pickles name this class, so it stays in this module."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from rcgls_backends.array_api.kernel import Entries, Evaluate, KernelMatrix, SymmetricKernel
from rcgls_backends.dispatch import as_matrix
from rcgls_backends.interface.arrays import Array, Host, is_sparse, library, scaled
from rcgls_backends.interface.memory import capacity
from rcgls_backends.interface.operator import Operator
from rcgls_backends.interface.space import Space

from .._answers import Answer
from .._driver.job import Job
from .._driver.regression import Regression, Terms
from .._driver.shortfall import warn_of
from .._planning import costs
from .._problems.inputs import check_weights
from .._problems.operand import Operand, with_operand, with_preferred_device
from .._problems.options import Options, check_name, check_number
from .._problems.positive_definite import IndefiniteError, System
from .._progress import Progress
from .._result import Result, Status
from ._arrays import columns_in_order, to_host, to_space
from ._base import Estimator, Samples, alpha_groups
from ._kernels import NAMES, Kernel, Points
from ._prediction import Fitted, predict_linear
from ._tasks import Regressor
from ._validation import check_X

#: The share of the progress bar that forming a stored K takes.
_STORING = 0.6
#: At alpha 0, K is often singular. These epochs cost less than the QR that then takes over.
_BEFORE_LEAST_SQUARES = 200


class KernelRidge(Regressor, Estimator):
    """Kernel ridge regression, in place of scikit-learn's ``KernelRidge``.

    It solves ``(K + alpha I) dual_coef_ = y`` as `solve_spd` does. It need not store K, and on
    large problems it iterates instead of factoring.

    Parameters
    ----------
    alpha : float or array of shape (k,), default 1.0
    kernel : str or callable, default "linear"
        "linear", "poly", "sigmoid", "cosine", "rbf", "laplacian", "chi2", "additive_chi2",
        "precomputed", or a function of two rows.
    gamma, degree, coef0, kernel_params
        As in scikit-learn.
    tol : float, optional
        The relative error of `dual_coef_`: by default 1e-6, and 1e-4 in float32.
    cache_size : float, optional
        K is stored if it takes at most this many megabytes, and else evaluated block by block
        in each pass. The default is a quarter of the machine's memory, or of the GPU's.
    max_iter, random_state, device, method, sketch, block_size, progress
        As for `Ridge`, with the methods of `solve_spd`.

    Attributes
    ----------
    dual_coef_ : array of shape (n,) or (n, k)
    X_fit_ : array or sparse matrix of shape (n, d)
    n_iter_ : array of shape (k,)
    results_ : list of Result
        One for each distinct alpha.
    n_features_in_, feature_names_in_

    Examples
    --------
    >>> from rcgls_gpu.estimators import KernelRidge
    >>> model = KernelRidge(1e-6, kernel="poly", degree=2).fit([[0], [1], [2], [3]], [0, 1, 4, 9])
    >>> model.predict([[4]]).round(3)
    array([16.])
    """

    def __init__(
        self,
        alpha: Any = 1,
        *,
        kernel: Any = "linear",
        gamma: float | None = None,
        degree: float = 3,
        coef0: float = 1,
        kernel_params: dict[str, Any] | None = None,
        tol: float | None = None,
        cache_size: float | None = None,
        max_iter: int | None = None,
        random_state: Any = None,
        device: str | None = None,
        method: str = "auto",
        sketch: Any = None,
        block_size: int | None = None,
        progress: bool = False,
    ) -> None:
        self._store(locals())

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.pairwise = self.kernel == "precomputed"
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to X of shape (n, d), or a precomputed K, and y of shape (n,) or (n, k)."""
        if not callable(self.kernel):
            check_name("kernel", self.kernel, (*NAMES, "precomputed"))
        for name in ("gamma", "degree", "cache_size"):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name))
        data, options = self._check_data(X, y, sample_weight), self._options()
        if library(data.X) == "dask":
            raise ValueError("KernelRidge needs all of X in one place; pass X.compute().")
        if self.kernel == "precomputed" and data.X.shape[0] != data.X.shape[1]:
            raise ValueError(f"A precomputed X must be a square kernel matrix, not {data.X.shape}.")
        alphas, groups = alpha_groups(self.alpha, data.targets.shape[1])

        def task(operand: Operand) -> list[Result]:
            with Progress.titled("KernelRidge", options.progress) as bar:
                return self._solve(
                    operand, data, list(zip(alphas, groups, strict=True)), options, bar
                )

        self.results_ = with_operand(data.X, None, options.device, task, "X")
        dual = columns_in_order([result.x for result in self.results_], groups)
        self.dual_coef_, self.X_fit_ = dual[:, 0] if data.y.ndim == 1 else dual, data.X
        self.n_iter_ = columns_in_order(
            [np.full(len(g), r.iterations) for g, r in zip(groups, self.results_, strict=True)],
            groups,
        )
        self._unrounded, self._may_round = {}, True
        warn_of(self.results_, options, stacklevel=2)
        return self

    def _kernel(self, X: Points, Y: Points) -> Kernel:
        own = {"gamma": self.gamma, "degree": self.degree, "coef0": self.coef0}
        return Kernel(
            self.kernel, (self.kernel_params or {}) if callable(self.kernel) else own, X, Y
        )

    def _solve(
        self,
        operand: Operand,
        data: Samples,
        requests: list[tuple[float, Host]],
        options: Options,
        bar: Progress,
    ) -> list[Result]:
        """With weights W, solve ``(√W K √W + alpha I) z = √W y``, and return ``√W z``."""
        space, rows, dtype = operand.matrix.space, operand.matrix.shape[0], operand.matrix.dtype
        weights = check_weights(data.weights, space, rows)
        roots, spread = None if weights is None else weights**0.5, 1.0
        if roots is not None:
            spread = float(
                space.xp.max(roots) / space.xp.min(space.xp.where(roots > 0, roots, np.inf))
            )
        tol = options.tolerance(dtype != space.dtype)
        options = replace(options, tol=tol / spread)
        system = self._system(operand, data.X, roots, bar.part(0.0, _STORING))
        done = _STORING * (system.matrix.is_stored and self.kernel != "precomputed")
        b = scaled(roots, to_space(data.targets, space))
        own, results = options, []
        if not any(alpha for alpha, _ in requests) and costs.fits(system.short):
            own = replace(options, max_epochs=min(options.epoch_limit, _BEFORE_LEAST_SQUARES))
        job = Job(Operand(system.matrix, note=operand.note), b, own)

        def failed(result: Result) -> bool:
            cut_short = own is not options and result.status is Status.MAX_EPOCHS
            return result.alpha == 0 and (cut_short or bool(np.isinf(result.error_bound)))

        try:
            if self.kernel in ("sigmoid", "additive_chi2") or (
                "poly" in str(self.kernel) and self.coef0 < 0
            ):
                raise IndefiniteError("its kernel is not")
            answers = [Answer(*request) for request in requests]
            job.run(system, answers, None, bar.part(done, 1 - done))
            results = [job.result(answer) for answer in answers]
        except IndefiniteError:
            results = []
        if not results or any(failed(result) for result in results):
            results = [
                _by_least_squares(system.matrix, b, *request, options) for request in requests
            ]

        def finished(result: Result) -> Result:
            x = operand.export(space.cast(scaled(roots, space.cast(result.x, space.dtype)), dtype))
            bound = spread * result.error_bound + (dtype != space.dtype) * 2.0**-24
            intercept = np.zeros(x.shape[1])
            return replace(result, x=x, intercept=intercept, error_bound=bound, tol=tol)

        return list(map(finished, results))

    def _system(self, operand: Operand, X: Any, roots: Array | None, progress: Progress) -> System:
        space, rows = operand.matrix.space, operand.matrix.shape[0]
        if self.kernel == "precomputed":
            matrix = operand.matrix
            if roots is not None:
                K = to_space(to_host(X).toarray() if is_sparse(X) else X, space)
                matrix = as_matrix(roots[:, None] * K * roots)
            system = System(matrix)
            system.check_symmetry()
            return system
        points = _finite_points(X, space)
        kernel = self._kernel(points, points)
        unstored = SymmetricKernel(_weighted(kernel.entries, roots), rows)
        budget = capacity(space) / 4 if self.cache_size is None else self.cache_size * 2**20
        matrix = as_matrix(unstored.stored(progress.show)) if 8 * rows**2 <= budget else unstored
        return System(matrix, None if points.is_sparse else points.array, kernel.roundoffs)

    def _linear(self, X: Any) -> Any:
        check_is_fitted(self, "dual_coef_")
        X, flat = check_X(self, X, reset=False), self.dual_coef_.ndim == 1
        if self.kernel == "precomputed":
            return predict_linear(X, Fitted(self.dual_coef_.T), Fitted(0.0), True)

        def task(operand: Operand) -> Any:
            space = operand.matrix.space
            new, known = _finite_points(X, space), Points.of(self.X_fit_, space)
            indices = (np.arange(points.array.shape[0]) for points in (new, known))
            matrix = KernelMatrix(self._kernel(new, known).entries, *indices)
            dual = to_space(self.dual_coef_, space)
            product = space.cast(
                matrix.matmul(dual[:, None] if flat else dual), operand.matrix.dtype
            )
            return operand.export(product[:, 0] if flat else product)

        return with_preferred_device(X, self.device, task, "X")


def _finite_points(X: Any, space: Space) -> Points:
    points = Points.of(X, space)
    if not np.isfinite(float(space.xp.sum(points.squares()))):
        raise ValueError("X contains NaN or infinity; drop or fill those entries.")
    return points


def _weighted(source: Entries, roots: Array | None) -> Entries:
    if roots is None:
        return source
    space, single = source.space, source.evaluate_float32

    def weighted(evaluate: Evaluate, dtype: Any) -> Evaluate:
        scale = space.cast(roots, dtype)
        return lambda i, j: space.take(scale, i)[:, None] * evaluate(i, j) * space.take(scale, j)

    return replace(
        source,
        evaluate=weighted(source.evaluate, space.dtype),
        evaluate_float32=single and weighted(single, space.xp.float32),
    )


def _by_least_squares(
    K: Operator, b: Array, alpha: float, targets: Host, options: Options
) -> Result:
    """Solve a system that is indefinite or singular, as scikit-learn does."""
    space, size = K.space, K.shape[0]
    dense = space.cast(K.dense_rows(slice(0, size)), space.dtype) + alpha * space.eye(size)  # type: ignore[attr-defined]
    job = Regression(Operand(as_matrix(dense)), space.take(b, targets, axis=1), Terms(), options)
    return replace(job.solve([(0.0, None)], None, Progress())[0], alpha=alpha)
