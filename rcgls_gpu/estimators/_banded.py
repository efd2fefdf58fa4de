"""Banded ridge regression. Pickles name this class, so it stays in this module."""

from __future__ import annotations

from dataclasses import replace
from numbers import Integral
from typing import Any, Self

import numpy as np

from rcgls_backends.dispatch import space_of
from rcgls_backends.interface.arrays import Host, spans

from .._driver.regression import Regression, Terms
from .._problems.inputs import numeric_array
from .._problems.operand import Operand, with_operand, with_preferred_device
from .._progress import Progress
from .._result import Result
from .._selection.bands import BandedSearch, Fit
from ._arrays import columns_in_order, in_library_of, to_host
from ._banded_model import BandedModel
from ._base import Estimator, Samples
from ._cross_validation import best_alphas
from ._searching import Searching, warn_of_shortfalls
from ._tasks import Regressor

#: Random weightings take turns between these Dirichlet concentrations. The first spreads them
#: evenly over all mixtures, and the second gives most of the weight to one or two bands.
_CONCENTRATIONS = 1.0, 0.1


class BandedRidgeCV(Searching, Regressor, Estimator):
    """Ridge regression with a penalty for each band of columns and each target.

    Target t minimises ``‖y - X w - intercept‖² + Σ_b band_alphas_[b, t] ‖w_b‖²``. A candidate is a
    weighting of the bands and an alpha, with ``band_alphas_ = alpha / weighting``. Each target gets
    the candidate with its best cross-validated score.

    Parameters
    ----------
    bands : array of shape (n_features,), default=None
        The label of each column's band, such as a number or a name. None makes one band.
    alphas : sequence of float, default=(0.1, 1.0, 10.0)
        The penalties to try with each weighting.
    n_iter : int or array of shape (n_weightings, n_bands), default=20
        The number of weightings: one of equal weights, and the rest drawn at random, each adding up
        to 1. Or the weightings themselves, with the bands in sorted order. A weight of 0 leaves a
        band out.
    cv : int, splitter, iterable of splits or None, default=5
        A number means that many unshuffled folds, and None means leave-one-out.
    scoring : str or callable, default=None
        "correlation" for Pearson's r, or any scorer of scikit-learn that needs only predictions.
        None is R² with `cv`, and the negative mean squared error without.
    fit_intercept : bool, default=True
        Whether to fit an intercept, which is not penalised. Each fold fits its own.
    random_state : int, RandomState or Generator, default=None
        Seeds the weightings. None is a fixed seed.
    search : {"downhill", "exhaustive"}, default="downhill"
        Where X has more columns than rows, "downhill" scores each target only on the way from a
        first guess to an alpha that beats both its neighbours. "exhaustive" scores every alpha, as
        does any search by "correlation" or by a scorer of your own.
    tol : float, default=None
        The relative error of each target's coefficients. None means 1e-6, or 1e-4 for float32 X.
    device : str or device, default=None
        Where to solve data that is in host memory: "cpu", "cuda", a GPU such as "cuda:1", or
        "auto" for a GPU if one works. None solves where X is.
    progress : bool, default=False
        Whether to show a progress bar.

    Attributes
    ----------
    bands_ : NumPy array of shape (n_bands,)
        The bands' labels, sorted. Every axis of bands is in this order.
    band_alphas_ : array of shape (n_bands, n_targets)
        Each band's penalty for each target. It is infinite for a band that was left out.
    alpha_ : array of shape (n_targets,)
        Each target's alpha, before it is divided by the weighting.
    best_score_ : array of shape (n_targets,)
        Each target's mean held-out score at its penalties.
    weightings_ : NumPy array of shape (n_weightings, n_bands)
        The weightings that were tried.
    cv_scores_ : NumPy array of shape (n_weightings, n_targets)
        Each weighting's mean held-out score, at the best alpha that was found for it.
    coef_ : array of shape (n_features,) or (n_targets, n_features)
        The coefficients, which are formed when first read. `predict` does not use them.
    intercept_ : float or array of shape (n_targets,)
        The intercepts.
    n_iter_ : array of shape (n_targets,)
        The iterations that each target's final fit took, which is 1 for a direct solve.
    results_ : list of Result
        The final fit's error bound and plan, for each candidate that a target chose. After a wide
        fit, ``x`` holds dual coefficients, one for each row.
    n_features_in_ : int
        The number of X's columns.
    feature_names_in_ : array of shape (n_features,)
        Their names, if X had names that were all strings.

    Notes
    -----
    After a fit with more columns than rows, the model predicts from the training X, which it keeps
    and does not copy.

    Examples
    --------
    >>> import numpy as np
    >>> from rcgls_gpu.estimators import BandedRidgeCV
    >>> rng = np.random.default_rng(0)
    >>> X = rng.standard_normal((100, 120))
    >>> y = X[:, :20].sum(axis=1) + rng.standard_normal(100)
    >>> model = BandedRidgeCV(["signal"] * 20 + ["noise"] * 100, [0.1, 1, 10]).fit(X, y)
    >>> str(model.bands_[model.band_alphas_.argmin()]), model.predict(X, split=True).shape
    ('signal', (2, 100))
    """

    def __init__(
        self,
        bands: Any = None,
        alphas: Any = (0.1, 1.0, 10.0),
        *,
        n_iter: Any = 20,
        cv: Any = 5,
        scoring: Any = None,
        fit_intercept: bool = True,
        random_state: Any = None,
        search: str = "downhill",
        tol: float | None = None,
        device: str | None = None,
        progress: bool = False,
    ) -> None:
        self._store(locals())

    def fit(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> Self:
        """Choose each target's penalties, and fit it on all the rows.

        Parameters
        ----------
        X : array, sparse matrix or DataFrame of shape (n_samples, n_features)
            All the bands' columns, in any order, from NumPy, SciPy, pandas, CuPy, PyTorch or JAX.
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
        options, data = self._options(), self._check_data(X, y, sample_weight)
        labels, bands = _check_bands(self.bands, data.X.shape[1])
        weightings = _weightings(self.n_iter, len(labels), options.generator)
        validation_of = self._prepare_validation(X, data, True, params)

        def task(operand: Operand) -> tuple[list[Result], list[Host]]:
            job = Regression(
                operand, data.targets, Terms(self.fit_intercept, data.weights), options
            )
            search = BandedSearch(job, bands, weightings, validation_of(job.data))
            with Progress.titled(type(self).__name__, options.progress) as bar:
                search.choose(bar)
                warn_of_shortfalls(search.validation)
                _, best_scores = best_alphas(np.arange(len(weightings)), search.scores)
                fits = search.fit(bar)
            scores, alphas, weights = search.scores, search.alphas, weightings[search.chosen].T
            del search  # It holds the bands' products.
            results = self._set_model(data, job, fits, bands, weights)
            self.bands_, self.weightings_, self.cv_scores_ = labels, weightings, scores
            penalties = np.where(weights > 0, alphas / weights, np.inf)
            self.band_alphas_, self.alpha_, self.best_score_ = (
                in_library_of(results[0].x, values) for values in (penalties, alphas, best_scores)
            )
            return results, [fit.answer.targets for fit in fits]

        self._report(*self._run(data, options, task), options)
        return self

    def _set_model(
        self, data: Samples, job: Regression, fits: list[Fit], bands: Host, weights: Host
    ) -> list[Result]:
        """Keep what `predict` needs, set `intercept_`, and return the fits' results."""
        space, means, target_means = job.space, *_means(job)
        primal, dual = (_joined([f for f in fits if f.is_dual == kind]) for kind in (False, True))
        rows = None if dual[1] is None else data.X
        self._model = BandedModel(bands, weights, means, *primal, *dual, rows)
        self._levels = np.zeros(weights.shape)
        if self.fit_intercept:
            self._levels = space.to_host(self._model.levels(space))
        self._target_means, self._is_1d, self._coef = target_means, data.y.ndim == 1, None
        self._may_round = job.is_float32 and self._fits_float32(data.y)
        intercepts = target_means - self._levels.sum(axis=0)

        def exported(values: Host) -> Any:
            return job.operand.export(space.asarray(values, job.operand.matrix.dtype))

        self.intercept_: Any = 0.0
        if self.fit_intercept:
            self.intercept_ = exported(intercepts)[0] if self._is_1d else exported(intercepts)
        return [
            replace(job.result(answer), intercept=exported(intercepts[answer.targets]))
            for answer, _ in fits
        ]

    @property
    def coef_(self) -> Any:
        """The coefficients, which are formed when first read."""
        if "_model" not in vars(self):
            raise AttributeError("BandedRidgeCV has no coef_ until it is fitted.")
        if self._coef is None:

            def task(operand: Operand) -> Any:
                coef = self._model.coefficients(operand.matrix.space, operand.matrix.dtype)
                return operand.export(coef[0, :] if self._is_1d else coef)

            # A result's x stands for the library, the device and the float type of the fit.
            self._coef = with_operand(self.results_[0].x, None, None, task, "X")
        return self._coef

    def predict(self, X: Any, split: bool = False) -> Any:
        """Predict the targets of new rows.

        Parameters
        ----------
        X : array, sparse matrix or DataFrame of shape (n_samples, n_features)
            The rows.
        split : bool, default=False
            Whether to return each band's part. The parts and `intercept_` add up to the whole.

        Returns
        -------
        array of shape (n_samples, n_targets) or, with `split`, (n_bands, n_samples, n_targets)
            The predictions, in X's library and on its device. The last axis is left out if y was
            1-D. They are float32 if X and the model are, unless y had an offset that float32 cannot
            hold.
        """

        def task(operand: Operand) -> Any:
            space, parts = operand.matrix.space, self._model.about_means(operand.matrix)
            dtype = operand.matrix.dtype if self._may_round else space.dtype
            if split:
                levels = map(space.asarray, self._levels)
                whole = space.xp.stack(
                    [
                        space.cast(part + level, dtype)
                        for part, level in zip(parts, levels, strict=True)
                    ]
                )
            else:
                whole = next(parts) + space.asarray(self._target_means)
                for part in parts:
                    whole += part
                whole = space.cast(whole, dtype)
            return operand.export(whole[..., 0] if self._is_1d else whole)

        return self._predict(
            X, "_model", lambda X: with_preferred_device(X, self.device, task, "X")
        )

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        return state | {"_coef": None} if "_coef" in state else state


def _check_bands(bands: Any, columns: int) -> tuple[Host, Host]:
    """Return the sorted labels, and the number of each column's band."""
    if bands is None:
        return np.zeros(1, int), np.zeros(columns, int)
    remedy = "for bands of 30 and 70 columns, use numpy.repeat([0, 1], [30, 70])"
    try:
        labels = np.asarray(to_host(bands))
        names, numbers = np.unique(labels, return_inverse=True)
    except (TypeError, ValueError):
        raise ValueError(
            f"bands must be labels that can be sorted, one a column; {remedy}."
        ) from None
    if labels.shape != (columns,):
        raise ValueError(
            f"bands has shape {labels.shape}, but needs a label for each of X's {columns} columns; "
            f"{remedy}."
        )
    if (names != names).any():
        raise ValueError("bands contains NaN; give every column a label.")
    return names, numbers


def _weightings(n_iter: Any, bands: int, rng: np.random.Generator) -> Host:
    """Return the weightings as rows."""
    if isinstance(n_iter, Integral) and not isinstance(n_iter, bool) and int(n_iter) >= 1:
        concentrations = np.resize(_CONCENTRATIONS, int(n_iter) - 1 if bands > 1 else 0)
        drawn = [rng.dirichlet(np.full(bands, concentration)) for concentration in concentrations]
        return np.array([np.full(bands, 1 / bands), *drawn])
    weightings = np.asarray(to_host(numeric_array("n_iter", n_iter)))
    if weightings.ndim != 2 or weightings.shape[1] != bands or not len(weightings):
        given = repr(n_iter) if weightings.ndim == 0 else f"of shape {weightings.shape}"
        raise ValueError(
            f"n_iter must be an integer from 1 up, or weightings of shape (n, {bands}), "
            f"not {given}."
        )
    is_valid = np.isrealobj(weightings) and np.isfinite(weightings).all() and weightings.min() >= 0
    if not (is_valid and weightings.any(axis=1).all()):
        raise ValueError(
            "n_iter's weights must be finite and 0 or more, with one above 0 in each weighting."
        )
    return np.array(weightings, float)


def _means(job: Regression) -> tuple[Host, Host]:
    """Return the weighted means of the columns and of the targets, or zeros with no intercept."""
    data, space = job.data, job.space
    if not data.intercept:
        return np.zeros(job.size), np.zeros(job.count)
    shares = (space.ones(job.rows) if data.weights is None else data.weights) / data.weight
    batches = [np.arange(s.start, s.stop) for s in spans(job.count, data.columns_at_once)]
    target_means = [space.to_host(data.centred_targets(batch)[1])[0] for batch in batches]
    return space.to_host(data.matrix.T.matmul(shares[:, None]))[:, 0], np.concatenate(target_means)


def _joined(fits: list[Fit]) -> tuple[Host, Any]:
    """Return the fits' targets in order, and their x in float64, which is None for no fits."""
    if not fits:
        return np.zeros(0, int), None
    targets = np.sort(np.concatenate([fit.answer.targets for fit in fits]))
    places = [np.searchsorted(targets, fit.answer.targets) for fit in fits]
    parts = [fit.answer.whole().x for fit in fits]
    return targets, columns_in_order(
        [space_of(x).cast(x, space_of(x).dtype) for x in parts], places
    )
