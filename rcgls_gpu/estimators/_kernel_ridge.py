"""Kernel ridge regression. Pickles name this class, so it stays in this module."""

from __future__ import annotations

from typing import Any, Self

from sklearn import kernel_ridge

from rcgls_backends.interface.arrays import library

from .._kernels.kernel import Kernel
from .._kernels.points import Points
from .._kernels.ridge import KernelRegression
from .._problems.operand import Operand, with_preferred_device
from .._problems.options import check_number
from .._progress import Progress
from .._result import Result
from ._arrays import columns_in_order, is_float32
from ._base import Estimator, alpha_groups
from ._prediction import Fitted, predict_linear
from ._tasks import Regressor


class KernelRidge(Regressor, Estimator, kernel_ridge.KernelRidge):  # type: ignore[misc]
    """Kernel ridge regression, in place of scikit-learn's ``KernelRidge``.

    It solves ``(K + alpha I) dual_coef_ = y`` as `rcgls_gpu.solve_spd` does. It need not store K,
    and on large problems it iterates instead of factoring.

    Parameters
    ----------
    alpha : float or array of shape (n_targets,), default=1
        The penalty, or one for each target.
    kernel : str or callable, default="linear"
        "linear", "poly" or "polynomial", "sigmoid", "cosine", "rbf", "laplacian", "chi2",
        "additive_chi2", or a function of two rows. With "precomputed", X is the kernel matrix.
    gamma : float, default=None
        Multiplies the product or the distance in the "poly", "sigmoid", "rbf", "laplacian" and
        "chi2" kernels. None means ``1 / n_features``, or 1 for "chi2".
    degree : float, default=3
        The power in the "poly" kernel.
    coef0 : float, default=1
        The constant term in the "poly" and "sigmoid" kernels.
    kernel_params : dict, default=None
        Keyword arguments for a callable kernel.
    tol : float, default=None
        The relative error of `dual_coef_`. None means 1e-6, or 1e-4 for float32 X.
    cache_size : float, default=None
        K is stored if it takes at most this many megabytes, and else evaluated block by block in
        each pass. None means a quarter of the machine's memory, or of the GPU's.
    max_iter : int, default=None
        The most passes over K that the iterations may take. None means 10,000.
    random_state : int, RandomState or Generator, default=None
        Seeds the randomised methods. None is a fixed seed.
    device : str or device, default=None
        Where to solve data that is in host memory: "cpu", "cuda", a GPU such as "cuda:1", or
        "auto" for a GPU if one works. None solves where X is.
    method : str, default="auto"
        The algorithm, as for `rcgls_gpu.solve_spd`.
    sketch : str or Sketch, default=None
        How a sketched method draws its steps, as for `rcgls_gpu.solve_spd`.
    block_size : int, default=None
        The coordinates in one step. None lets the solver choose.
    progress : bool, default=False
        Whether to show a progress bar.

    Attributes
    ----------
    dual_coef_ : array of shape (n_samples,) or (n_samples, n_targets)
        Each training row's coefficient, in X's library, device and float type. If that is
        float32, `predict` uses a float64 copy.
    X_fit_ : array or sparse matrix of shape (n_samples, n_features)
        The training rows, which are not copied.
    n_iter_ : array of shape (n_targets,)
        The iterations that each target took.
    results_ : list of Result
        The error bound and the plan, for each distinct alpha.
    n_features_in_ : int
        The number of X's columns.
    feature_names_in_ : array of shape (n_features,)
        Their names, if X had names that were all strings.

    Examples
    --------
    >>> from rcgls_gpu.estimators import KernelRidge
    >>> model = KernelRidge(1e-6, kernel="poly", degree=2).fit([[0], [1], [2], [3]], [0, 1, 4, 9])
    >>> model.predict([[4]]).round(3)
    array([16.])
    """

    cache_size: float | None = None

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

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the dual coefficients.

        Parameters
        ----------
        X : array, sparse matrix or DataFrame of shape (n_samples, n_features)
            The training rows, from NumPy, SciPy, pandas, CuPy, PyTorch or JAX. For a precomputed
            kernel, the symmetric matrix of shape (n_samples, n_samples).
        y : array of shape (n_samples,) or (n_samples, n_targets)
            The targets.
        sample_weight : float or array of shape (n_samples,), default=None
            Each row's weight, 0 or more.

        Returns
        -------
        self
            The fitted estimator.
        """
        kernel, options = self._kernel(), self._options()
        if self.cache_size is not None:
            check_number("cache_size", self.cache_size)
        data = self._check_data(X, y, sample_weight)
        rows = _in_one_place(data.X)
        if self._computes_own_kernel():
            data = data._replace(X=self._get_kernel(rows))
        if kernel.is_precomputed and data.X.shape[0] != data.X.shape[1]:
            raise ValueError(f"A precomputed X must be a square kernel matrix, not {data.X.shape}.")
        alphas, groups = alpha_groups(self.alpha, data.targets.shape[1])
        requests = list(zip(alphas, groups, strict=True))

        def task(operand: Operand) -> list[tuple[Result, Any]]:
            with Progress.titled(type(self).__name__, options.progress) as bar:
                job = KernelRegression(operand, data.targets, data.weights, options, bar)
                return job.solve(kernel, data.X, requests, self.cache_size)

        def joined(parts: list[Any]) -> Any:
            dual = columns_in_order(parts, groups)
            return dual[:, 0] if data.y.ndim == 1 else dual

        solutions = self._run(data, options, task)
        results = [result for result, _ in solutions]
        self.X_fit_, self.dual_coef_ = rows, joined([result.x for result in results])
        self._unrounded, self._may_round = {}, True
        if is_float32(self.dual_coef_):
            self._unrounded = {"dual_coef_": joined([x for _, x in solutions])}
            self._may_round = self._fits_float32(data.y)
        self._report(results, groups, options)
        return self

    def _computes_own_kernel(self) -> bool:
        """Tell whether a subclass overrides the method that gives scikit-learn's class its K."""
        return type(self)._get_kernel is not kernel_ridge.KernelRidge._get_kernel

    def _kernel(self) -> Kernel:
        if self._computes_own_kernel():
            return Kernel("precomputed")
        return Kernel(self.kernel, self.gamma, self.degree, self.coef0, self.kernel_params)

    def _intercept(self) -> Fitted:
        return Fitted(0.0)

    def _linear(self, X: Any) -> Any:
        """Return ``K(X, X_fit_) @ dual_coef_``."""
        return self._predict(X, "dual_coef_", self._predict_checked)

    def _predict_checked(self, X: Any) -> Any:
        kernel, dual, intercept = self._kernel(), self._fitted("dual_coef_"), self._intercept()
        if kernel.is_precomputed:
            K = self._get_kernel(X, self.X_fit_) if self._computes_own_kernel() else X
            return predict_linear(K, dual.transposed(), intercept, self._may_round)

        def task(operand: Operand) -> Any:
            space = operand.matrix.space
            new, known = Points.of(X, space), Points.of(self.X_fit_, space)
            values = dual.values(space)
            is_flat = values.ndim == 1
            predictions = kernel.predict(new, known, values[:, None] if is_flat else values)
            predictions = predictions + intercept.values(space)
            if self._may_round and is_float32(X) and is_float32(dual.public):
                predictions = space.cast(predictions, space.xp.float32)
            return operand.export(predictions[:, 0] if is_flat else predictions)

        return with_preferred_device(_in_one_place(X), self.device, task, "X")


def _in_one_place(X: Any) -> Any:
    if library(X) == "dask":
        raise ValueError("KernelRidge needs all of X in one place; pass X.compute().")
    return X
