"""The estimators against scikit-learn's own, and against its conventions."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn import linear_model
from sklearn.base import clone
from sklearn.metrics import make_scorer, mean_absolute_error
from sklearn.model_selection import GridSearchCV, KFold, ShuffleSplit, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

from rcgls_backends.interface.arrays import to_host
from rcgls_gpu import ConvergenceWarning, Status, estimators, plots
from rcgls_gpu.estimators import (
    KernelRidge,
    LinearRegression,
    Ridge,
    RidgeClassifier,
    RidgeClassifierCV,
    RidgeCV,
)

from ..helpers import problem

ALL = [Ridge(), RidgeCV(), RidgeClassifier(), RidgeClassifierCV()]
LATER = [LinearRegression(), KernelRidge(), KernelRidge(kernel="rbf"), Ridge(positive=True)]
ALPHAS = [30.0, 0.1, 3.0, 300.0]


def sample(shape, target):
    X, noise = problem(*shape, k=3)
    scores = X[:, :3] * [2, 1, 0.1] + noise
    targets = {
        "flat": scores[:, 0],
        "column": scores[:, :1],
        "several": scores,
        "binary": np.where(scores[:, 0] > 1.5, "yes", "no"),
        "classes": 3 * scores.argmax(axis=1) + 1,
        "labels": (scores > 1).astype(int),
    }
    return X, targets[target]


@estimator_checks.parametrize_with_checks([*ALL, *LATER])
def test_scikit_learn_conventions(estimator, check):
    check(estimator)


@pytest.mark.parametrize("estimator", ALL, ids=str)
def test_feature_names(estimator):
    estimator_checks.check_dataframe_column_names_consistency(type(estimator).__name__, estimator)


@pytest.mark.parametrize("shape", [(60, 8), (30, 50)])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    ("name", "target", "options"),
    [
        ("Ridge", "flat", {"solver": "svd", "copy_X": True, "max_iter": 500, "random_state": 3}),
        ("Ridge", "column", {"fit_intercept": False}),
        ("Ridge", "column", {"alpha": [2.0]}),
        ("Ridge", "several", {"alpha": np.array([5.0, 0.1, 5.0])}),
        ("LinearRegression", "flat", {"n_jobs": 2}),
        ("LinearRegression", "column", {"fit_intercept": False}),
        ("LinearRegression", "several", {}),
        ("RidgeClassifier", "binary", {"class_weight": {"yes": 3}}),
        ("RidgeClassifier", "classes", {"class_weight": "balanced"}),
        ("RidgeClassifier", "labels", {}),
        ("RidgeCV", "flat", {"store_cv_results": True, "gcv_mode": "svd"}),
        ("RidgeCV", "column", {"store_cv_results": True, "fit_intercept": False}),
        ("RidgeCV", "several", {"store_cv_results": True, "alpha_per_target": True}),
        ("RidgeCV", "several", {"store_cv_results": True, "scoring": "r2"}),
        ("RidgeCV", "several", {"alpha_per_target": True, "scoring": "neg_mean_absolute_error"}),
        ("RidgeCV", "flat", {"cv": 3}),
        (
            "RidgeCV",
            "several",
            {"cv": ShuffleSplit(2, random_state=0), "scoring": "explained_variance"},
        ),
        (
            "RidgeCV",
            "flat",
            {"cv": 3, "scoring": make_scorer(mean_absolute_error, greater_is_better=False)},
        ),
        ("RidgeClassifierCV", "binary", {"store_cv_results": True}),
        ("RidgeClassifierCV", "classes", {"scoring": "accuracy", "class_weight": "balanced"}),
        ("RidgeClassifierCV", "classes", {"cv": 3, "class_weight": {4: 2}}),
        ("RidgeClassifierCV", "binary", {"cv": 3, "scoring": "roc_auc"}),
    ],
)
def test_same_results_as_scikit_learn(shape, weighted, name, target, options):
    X, y = sample(shape, target)
    weights = 0.5 + np.arange(len(y)) % 3 if weighted else None
    options = options | ({"alphas": ALPHAS} if name.endswith("CV") else {})
    theirs = getattr(linear_model, name)(**options).fit(X, y, sample_weight=weights)
    for stored in (X, sparse.csr_array(X)):
        ours = getattr(estimators, name)(**options).fit(stored, y, sample_weight=weights)
        for attribute in ("coef_", "intercept_", "alpha_", "best_score_", "cv_results_"):
            assert hasattr(ours, attribute) == hasattr(theirs, attribute)
            mine, expected = getattr(ours, attribute, 0), getattr(theirs, attribute, 0)
            assert np.shape(mine) == np.shape(expected)
            np.testing.assert_allclose(mine, expected, rtol=1e-6, atol=1e-8)
        assert ours.predict(stored).shape == theirs.predict(X).shape
        assert ours.score(stored, y) == pytest.approx(theirs.score(X, y))


def test_every_backend_keeps_its_arrays(xp):
    X, y = sample((40, 8), "classes")
    for name, target in (("RidgeCV", X[:, :2] + y[:, None]), ("RidgeClassifierCV", y)):
        theirs = getattr(linear_model, name)(ALPHAS).fit(X, target)
        ours = getattr(estimators, name)(ALPHAS).fit(xp.matrix(X), xp.vector(target))
        predicted, like = ours.predict(xp.matrix(X)), xp.vector(y)
        assert type(ours.coef_) is type(predicted) is type(like) and predicted.device == like.device
        np.testing.assert_allclose(to_host(predicted), theirs.predict(X), atol=1e-6)
        np.testing.assert_allclose(ours.predict(X), theirs.predict(X), atol=1e-6)
        assert ours.score(xp.matrix(X), xp.vector(target)) == pytest.approx(theirs.score(X, target))


def test_five_folds_stand_in_where_no_gram_matrix_fits(unfactored, monkeypatch):
    monkeypatch.setattr("rcgls_gpu._selection.search.capacity", lambda space: 1000)
    X, y = sample((60, 8), "flat")
    model = RidgeCV(ALPHAS, store_cv_results=True).fit(X, y)
    folds = KFold(5, shuffle=True, random_state=0)
    held = [cross_val_predict(linear_model.Ridge(alpha), X, y, cv=folds) for alpha in ALPHAS]
    assert model.cv_method_ == "5-fold"
    np.testing.assert_allclose(model.cv_results_, (np.array(held) - y).T ** 2, atol=1e-4, rtol=1e-4)
    np.testing.assert_array_equal(
        plots.validation_curve(model).lines[0].get_xdata(), sorted(ALPHAS)
    )


@pytest.mark.slow
def test_grid_search_in_processes():
    X, y = sample((60, 8), "flat")
    X, grid = pd.DataFrame(X, columns=list("abcdefgh")), {"ridge__alpha": ALPHAS}
    ours, theirs = (
        GridSearchCV(make_pipeline(StandardScaler(), kind()), grid, n_jobs=2).fit(X, y)
        for kind in (Ridge, linear_model.Ridge)
    )
    np.testing.assert_allclose(*(s.cv_results_["mean_test_score"] for s in (ours, theirs)))


def test_warm_start_and_max_iter():
    X, y = sample((60, 30), "several")
    model = Ridge(method="cgls", warm_start=True, tol=1e-9).fit(X, y)
    assert model.n_iter_[0] > 10 and model.set_params(tol=1e-6).fit(X, y).n_iter_[0] <= 1
    assert model.fit(X[:, :5], y[:, 0]).coef_.shape == (5,)
    with pytest.warns(ConvergenceWarning):
        clone(model).set_params(max_iter=2).fit(X, y)


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (Ridge(solver="magic"), "solver='magic' is unknown"),
        (Ridge(alpha=[1, 2]), "do not correspond: 2 != 3"),
        (Ridge(max_iter=-1), "max_iter must"),
        (RidgeCV(alphas=[0, 1]), "alphas must be above 0"),
        (RidgeCV(cv=3, store_cv_results=True), "set cv=None"),
    ],
)
def test_refusals(estimator, message):
    with pytest.raises(ValueError, match=message):
        estimator.fit(*sample((20, 4), "several"))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_pickles_of_format_1_open_whole():
    """The file holds ALL, each fitted to this sample. It must never be regenerated."""
    X, y = sample((30, 4), "classes")
    stored = pickle.loads(
        (Path(__file__).parents[1] / "stored" / "estimators_format_1.pkl").read_bytes()
    )
    for old, new in zip(stored, ALL, strict=True):
        new = clone(new).fit(X, y)
        assert vars(old).keys() == vars(new).keys() and old.results_[0].status is Status.PROVEN
        np.testing.assert_allclose(old.predict(X), new.predict(X))
    with pytest.raises(ValueError, match="later rcgls-gpu"):
        Ridge().__setstate__({"_rcgls_format": 4})
