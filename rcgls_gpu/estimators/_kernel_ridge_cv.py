"""Kernel ridge with gamma and alpha chosen. Pickles name this class, so it stays in this module."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Self

import numpy as np

from rcgls_backends.interface.arrays import Host

from .._answers import Answer
from .._driver.regression import Regression, Terms
from .._kernels.kernel import Kernel
from .._problems.operand import Operand
from .._progress import Progress
from .._result import Result
from .._selection.gammas import KernelSearch
from ._arrays import columns_in_order, in_library_of, is_float32, to_host
from ._base import Samples
from ._cross_validation import best_alphas
from ._kernel_ridge import KernelRidge, _in_one_place
from ._prediction import Fitted
from ._searching import Searching, warn_of_shortfalls


class KernelRidgeCV(Searching, KernelRidge):
    """Kernel ridge regression with an intercept, and alpha and gamma chosen by cross-validation.

    For each gamma, one eigendecomposition of the kernel matrix serves every fold, alpha and target.

    Parameters
    ----------
    alphas : sequence of float, default=(0.1, 1.0, 10.0)
        The penalties to choose from.
    kernel : str or callable, default="linear"
        Any kernel of `KernelRidge`. With "precomputed", X is the kernel matrix.
    gamma : float or sequence of float, default=None
        The kernel's gamma, as for `KernelRidge`, or several to choose from. All the targets share
        the chosen one.
    degree : float, default=3
        The power in the "poly" kernel.
    coef0 : float, default=1
        The constant term in the "poly" and "sigmoid" kernels.
    kernel_params : dict, default=None
        Keyword arguments for a callable kernel.
    fit_intercept : bool, default=True
        Whether to fit an intercept, which is not penalised. Each fold fits its own.
    cv : int, splitter or iterable of splits, default=None
        None is exact leave-one-out. A number means that many unshuffled folds.
    scoring : str or callable, default=None
        "correlation" for Pearson's r, or any scorer of scikit-learn that needs only predictions.
        None is R² with `cv`, and the negative mean squared error without.
    alpha_per_target : bool, default=False
        Whether each target gets its own alpha.
    search : {"exhaustive", "downhill"}, default="exhaustive"
        "exhaustive" scores every alpha. With `alpha_per_target`, "downhill" scores each target only
        on the way from a first guess to a best alpha, as `BandedRidgeCV` does.
    tol : float, default=None
        The relative error of `dual_coef_`. None means 1e-6, or 1e-4 for float32 X.
    device : str or device, default=None
        Where to solve data that is in host memory: "cpu", "cuda", a GPU such as "cuda:1", or
        "auto" for a GPU if one works. None solves where X is.
    progress : bool, default=False
        Whether to show a progress bar.

    Attributes
    ----------
    alpha_ : float or array of shape (n_targets,)
        The chosen alpha, or each target's with `alpha_per_target` and several targets.
    gamma_ : float or None
        The chosen gamma, or `gamma` itself if there was no choice.
    best_score_ : float or array of shape (n_targets,)
        The mean held-out score at `alpha_` and `gamma_`.
    cv_scores_ : NumPy array of shape ([n_gammas,] n_alphas[, n_targets])
        The mean held-out scores. The first axis is there if `gamma` is a sequence, and the last if
        `alpha_` is an array. A score that was skipped is NaN.
    dual_coef_ : array of shape (n_samples,) or (n_samples, n_targets)
        Each training row's coefficient, in X's library, device and float type.
    intercept_ : float or array of shape (n_targets,)
        What `predict` adds to ``K(X, X_fit_) @ dual_coef_``.
    X_fit_ : array or sparse matrix of shape (n_samples, n_features)
        The training rows, which are not copied.
    n_iter_ : array of shape (n_targets,)
        The iterations that each target's final fit took, which is 1 for a direct solve.
    results_ : list of Result
        The final fit's error bound and plan, for each distinct alpha.
    n_features_in_ : int
        The number of X's columns.
    feature_names_in_ : array of shape (n_features,)
        Their names, if X had names that were all strings.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from rcgls_gpu.estimators import KernelRidgeCV
    >>> model = KernelRidgeCV([0.01, 0.1, 1], kernel="rbf", gamma=[1, 10, 100], cv=5)
    >>> model = model.fit(*load_diabetes(return_X_y=True))
    >>> model.alpha_, model.gamma_, model.cv_scores_.shape
    (1.0, 10.0, (3, 3))
    """

    def __init__(
        self,
        alphas: Any = (0.1, 1.0, 10.0),
        *,
        kernel: Any = "linear",
        gamma: Any = None,
        degree: float = 3,
        coef0: float = 1,
        kernel_params: dict[str, Any] | None = None,
        fit_intercept: bool = True,
        cv: Any = None,
        scoring: Any = None,
        alpha_per_target: bool = False,
        search: str = "exhaustive",
        tol: float | None = None,
        device: str | None = None,
        progress: bool = False,
    ) -> None:
        self._store(locals())

    def fit(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> Self:
        """Choose gamma and alpha, and fit the dual coefficients on all the rows.

        Parameters
        ----------
        X : array, sparse matrix or DataFrame of shape (n_samples, n_features)
            The training rows, from NumPy, SciPy, pandas, CuPy, PyTorch or JAX. For a precomputed
            kernel, the symmetric matrix of shape (n_samples, n_samples).
        y : array of shape (n_samples,) or (n_samples, n_targets)
            The targets.
        sample_weight : float or array of shape (n_samples,), default=None
            Each row's weight, 0 or more, in the fits and in the scores.
        **params : dict
            ``groups`` for `cv`. With metadata routing on, any arguments for `cv` and `scoring`.

        Returns
        -------
        self
            The fitted estimator.
        """
        kernels, options, alphas = self._candidates(), self._options(), self._check_alphas()
        data = self._check_data(X, y, sample_weight)
        rows, count = _in_one_place(data.X), data.targets.shape[1]
        if kernels[0].is_precomputed and rows.shape[0] != rows.shape[1]:
            raise ValueError(f"A precomputed X must be a square kernel matrix, not {rows.shape}.")
        per_target = bool(self.alpha_per_target) and count > 1
        validation_of = self._prepare_validation(X, data, per_target, params)

        def task(operand: Operand) -> tuple[list[Result], list[Host]]:
            job = Regression(
                operand, data.targets, Terms(self.fit_intercept, data.weights), options
            )
            validation = validation_of(job.data)
            search = KernelSearch(job, rows, kernels, validation, per_target)
            with Progress.titled(type(self).__name__, options.progress) as bar:
                search.choose(bar)
                warn_of_shortfalls(validation)
                scores = np.array(search.tables)[:, np.searchsorted(validation.alphas, alphas)]
                scores = scores if per_target else scores[:, :, 0]
                alpha, best_score = best_alphas(alphas, scores[search.chosen])
                answers = search.fit(np.broadcast_to(alpha, count), bar)
            results = [job.result(answer) for answer in answers]
            self._set_coefficients(data, results, answers)
            if per_target:
                alpha, best_score = (in_library_of(self.dual_coef_, v) for v in (alpha, best_score))
            self.alpha_, self.best_score_, self.X_fit_ = alpha, best_score, rows
            self.gamma_ = kernels[search.chosen].gamma
            self.cv_scores_ = scores if np.ndim(self.gamma) else scores[0]
            return results, [answer.targets for answer in answers]

        self._report(*self._run(data, options, task), options)
        return self

    def _candidates(self) -> list[Kernel]:
        """Return the kernel at each gamma."""
        kernel = self._kernel_at(None)
        if not np.ndim(self.gamma):
            return [self._kernel_at(self.gamma)]
        gammas = np.ravel(to_host(self.gamma)).tolist()
        if not gammas:
            raise ValueError("gamma is empty; give it one or more numbers, or None.")
        if len(gammas) > 1 and not kernel.has_gamma:
            raise ValueError(
                f"kernel={self.kernel!r} has no gamma to choose; use gamma=None, or kernel='rbf'."
            )
        kernels = [replace(kernel, gamma=gamma) for gamma in gammas]
        return [k if k.gamma is None else replace(k, gamma=float(k.gamma)) for k in kernels]

    def _set_coefficients(
        self, data: Samples, results: list[Result], answers: list[Answer]
    ) -> None:
        groups, parts = [a.targets for a in answers], [a.whole() for a in answers]

        def attributes(duals: list[Any], intercepts: list[Any]) -> tuple[Any, Any]:
            dual, intercept = columns_in_order(duals, groups), columns_in_order(intercepts, groups)
            if data.y.ndim == 1:
                dual, intercept = dual[:, 0], intercept[0]
            return dual, intercept if self.fit_intercept else 0.0

        self.dual_coef_, self.intercept_ = attributes(
            [result.x for result in results], [result.intercept for result in results]
        )
        self._unrounded, self._may_round = {}, True
        if is_float32(self.dual_coef_):
            dual, intercept = attributes([p.x for p in parts], [p.intercept[0, :] for p in parts])
            self._unrounded = {"dual_coef_": dual}
            if self.fit_intercept:
                self._unrounded = {"dual_coef_": dual, "intercept_": intercept}
            self._may_round = self._fits_float32(data.y)

    def _kernel_at(self, gamma: float | None) -> Kernel:
        return Kernel(self.kernel, gamma, self.degree, self.coef0, self.kernel_params)

    def _kernel(self) -> Kernel:
        return self._kernel_at(self.gamma_)

    def _intercept(self) -> Fitted:
        return self._fitted("intercept_")
