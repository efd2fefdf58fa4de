"""Held-out scores against refits, and what they cost."""

import numpy as np
import pytest
import sklearn
from scipy import sparse
from sklearn import linear_model
from sklearn.metrics import get_scorer
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    TimeSeriesSplit,
    cross_val_predict,
)

from benchmarks.exact import exact_ridge
from benchmarks.problems import many_targets
from benchmarks.report import peak_bytes
from rcgls_gpu import ConvergenceWarning
from rcgls_gpu._direct.data import Data
from rcgls_gpu._selection.interpolation import interpolation
from rcgls_gpu.estimators import Ridge, RidgeClassifierCV, RidgeCV

from ..helpers import graded, lapack, problem, to_host

ALPHAS = [0.1, 3.0, 100.0]
SCORINGS = [
    "r2",
    "explained_variance",
    "neg_mean_squared_error",
    "neg_root_mean_squared_error",
    "neg_mean_absolute_error",
    "neg_median_absolute_error",
]


def refit_errors(X, y, alpha, intercept, weights):
    """Return each row's weighted squared error under a fit to the rest, in 200 digits."""
    errors = []
    for i in range(len(X)):
        rest = np.arange(len(X)) != i
        x = exact_ridge(X[rest], y[rest], alpha, intercept, weights[rest])
        mean, level = (intercept * np.average(v[rest], 0, weights[rest]) for v in (X, y))
        errors.append(weights[i] * (y[i] - level - (X[i] - mean) @ x) ** 2)
    return np.array(errors)


@pytest.mark.parametrize("shape", [(40, 5), (12, 25)])
@pytest.mark.parametrize("column", ["milliseconds", "income", "tiny", "two large"])
@pytest.mark.parametrize(("intercept", "weighted"), [(True, False), (True, True), (False, True)])
def test_leave_one_out_agrees_with_refits_in_any_units(shape, column, intercept, weighted):
    (X, y), rng = problem(*shape), np.random.default_rng(1)
    times = 1.7e12 + 3e10 * rng.random(len(X))
    X[:, 2] = {"income": times / 4e7, "tiny": 1e-9 * X[:, 2]}.get(column, times)
    X[:, 4] *= 1e9 if column == "two large" else 1
    weights = 1.0 + weighted * (np.arange(len(X)) % 3)
    expected = np.transpose([refit_errors(X, y, alpha, intercept, weights) for alpha in ALPHAS])
    for stored in (X, sparse.csr_array(X)):
        model = RidgeCV(ALPHAS, fit_intercept=intercept, store_cv_results=True)
        model.fit(stored, y, weights if weighted else None)
        np.testing.assert_allclose(model.cv_results_, expected, rtol=1e-3, atol=1e-6)


def test_leave_one_out_warns_where_it_cannot_be_trusted():
    X, y = graded(200, 30, 1e14)
    with pytest.warns(ConvergenceWarning) as caught:
        RidgeCV([1e-24, 1e-23]).fit(X, y)
    assert any("Leave-one-out errors may be inaccurate" in str(w.message) for w in caught)


def test_no_usable_score():
    with pytest.raises(ValueError, match="R² needs two or more test rows"):
        RidgeCV(cv=6).fit(*problem(6, 2))


def test_a_masked_y_is_refused():
    X, y = problem(20, 3)
    for model in (Ridge(), RidgeCV()):
        with pytest.raises(ValueError, match="y has masked"):
            model.fit(X, np.ma.masked_greater(y, 1))


def fold_scores(X, y, splits, scoring, weights=None):
    """Return scikit-learn's score for each alpha and target."""
    scorer, table = get_scorer(scoring), []
    for train, test in splits:
        fit = {} if weights is None else {"sample_weight": weights[train]}
        score = {} if weights is None else {"sample_weight": weights[test]}
        models = [
            [linear_model.Ridge(a).fit(X[train], t[train], **fit) for t in y.T] for a in ALPHAS
        ]
        table.append(
            [
                [scorer(m, X[test], t[test], **score) for m, t in zip(row, y.T, strict=True)]
                for row in models
            ]
        )
    return np.mean(table, axis=0)


@pytest.mark.parametrize("shape", [(90, 7), (30, 50)])
@pytest.mark.parametrize("scoring", SCORINGS)
@pytest.mark.parametrize("cv", [KFold(3), TimeSeriesSplit(3, max_train_size=9)], ids=["k", "time"])
def test_an_alpha_for_each_target(shape, scoring, cv):
    X, noise = problem(*shape, k=3)
    y, weights = X[:, :3] * [9, 1, 0] + noise, 1.0 + np.arange(len(X)) % 2
    model = RidgeCV(ALPHAS, cv=cv, scoring=scoring, alpha_per_target=True).fit(X, y, weights)
    expected = fold_scores(X, y, cv.split(X), scoring, weights)
    np.testing.assert_allclose(model.cv_scores_, expected, rtol=1e-3)
    assert model.alpha_.tolist() == np.take(ALPHAS, expected.argmax(axis=0)).tolist()
    for coef, alpha, target in zip(model.coef_, model.alpha_, y.T, strict=True):
        np.testing.assert_allclose(coef, lapack(X, target, alpha, True, weights)[0], atol=1e-6)


@pytest.mark.parametrize("shape", [(150, 12), (40, 60)])
@pytest.mark.parametrize("cv", [None, 3])
def test_many_float32_targets_on_every_backend(xp, shape, cv):
    X, y = many_targets(*shape, 70)
    options = {"cv": cv, "alpha_per_target": True, "scoring": "neg_mean_squared_error"}
    model = RidgeCV(ALPHAS, **options).fit(xp.matrix(X), xp.vector(y))
    X, y = X.astype(float), y.astype(float)
    if cv is None:
        stored = linear_model.RidgeCV(ALPHAS, store_cv_results=True).fit(X, y).cv_results_
        expected = -stored.mean(axis=0).T
    else:
        expected = fold_scores(X, y[:, :5], KFold(3).split(X), options["scoring"])
    scores = to_host(model.cv_scores_)
    np.testing.assert_allclose(scores[:, : expected.shape[1]], expected, rtol=1e-3)
    truth = linear_model.Ridge(to_host(model.alpha_)).fit(X, y).coef_
    errors = np.linalg.norm(to_host(model.coef_) - truth, axis=1) / np.linalg.norm(truth, axis=1)
    assert errors.max() <= 1e-4


@pytest.mark.parametrize(
    ("shape", "cv", "dtype"),
    [((300, 40), None, "f4"), ((300, 40), 3, "f8"), ((50, 90), None, "f8"), ((50, 90), 3, "f4")],
)
def test_many_alphas_and_targets(xp, shape, cv, dtype):
    (X, y), alphas = many_targets(*shape, 64), np.geomspace(0.1, 1e5, 30)
    options = {"cv": cv, "alpha_per_target": True, "scoring": "neg_mean_squared_error"}
    model = RidgeCV(alphas, **options).fit(xp.matrix(X.astype(dtype)), xp.vector(y.astype(dtype)))
    X, y = X.astype(float), y.astype(float)
    if cv is None:
        stored = linear_model.RidgeCV(alphas, store_cv_results=True).fit(X, y).cv_results_
        squares = stored.mean(axis=0).T
    else:
        fits = [cross_val_predict(linear_model.Ridge(a), X, y, cv=3) for a in alphas]
        tests = [test for _, test in KFold(3).split(X)]
        squares = np.mean([((fits - y)[:, test] ** 2).mean(axis=1) for test in tests], axis=0)
    np.testing.assert_allclose(
        -to_host(model.cv_scores_), squares, rtol=1e-4 if dtype == "f4" else 1e-9
    )


@pytest.mark.parametrize("shape", [(200, 30), (60, 58), (90, 60), (40, 90)])
@pytest.mark.parametrize("cv", [None, 3])
@pytest.mark.parametrize("condition", [1e1, 1e3, 1e5])
def test_float32_scores_on_hard_data(shape, cv, condition):
    """Some folds have fewer rows than columns, and one target is fitted all but exactly."""
    X, rng = np.float32(graded(*shape, condition)[0]), np.random.default_rng(0)
    y = X @ rng.standard_normal((shape[1], 64))
    y = np.float32(y + np.append(1e-6, np.full(63, 0.01)) * rng.standard_normal(y.shape))
    options = {"cv": cv, "alpha_per_target": True, "scoring": "neg_mean_squared_error"}
    model = RidgeCV(np.geomspace(1e-9, 1, 19), **options)
    double = model.fit(np.float64(X), np.float64(y)).cv_scores_
    np.testing.assert_allclose(model.fit(X, y).cv_scores_, double, rtol=1e-3)


@pytest.mark.parametrize("cv", [None, 3])
@pytest.mark.parametrize("unit", [1e-25, 1e22])
def test_float32_targets_whose_squares_leave_its_range(cv, unit):
    X, y = many_targets(90, 8, 64)
    model = RidgeCV(ALPHAS, cv=cv, alpha_per_target=True, scoring="neg_mean_squared_error")
    expected = unit**2 * model.fit(X, y).cv_scores_
    np.testing.assert_allclose(model.fit(X, unit * y).cv_scores_, expected, rtol=1e-3)


@pytest.mark.parametrize("decades", [1, 6, 14])
def test_the_interpolation_states_its_error(decades):
    rng = np.random.default_rng(0)
    values, alphas = np.append(0, 10 ** rng.uniform(0, decades, 500)), np.geomspace(1e-3, 1e9, 99)
    nodes, weights, error = interpolation(values, np.append(alphas, alphas[:3]), 1e-5, 2.0**-53)
    filters = 1 / (values[:, None] + np.append(alphas, alphas[:3]))
    actual = np.abs(filters[:, nodes] @ weights / filters - 1).max(axis=0)
    assert error.max() <= 1e-5 and len(nodes) <= 18 + 3 * decades
    np.testing.assert_allclose(actual, error, atol=1e-13)


def test_groups_reach_the_splitter():
    (X, y), groups = problem(60, 5), np.arange(60) % 7
    with sklearn.config_context(enable_metadata_routing=True):
        model = RidgeCV(ALPHAS, cv=GroupKFold(3)).fit(X, y, groups=groups)
    expected = fold_scores(X, y[:, None], GroupKFold(3).split(X, y, groups), "r2")
    np.testing.assert_allclose(model.cv_scores_, expected[:, 0])
    with pytest.raises(ValueError, match="enable_metadata_routing=True"):
        RidgeCV(cv=GroupKFold(3)).fit(X, y, groups=groups)


def test_sparse_folds_that_iterate(unfactored):
    X, y = problem(200, 300, density=0.05)
    labels = np.digitize(X @ np.ones(300) + y, [0, 3, 6])
    ours = RidgeClassifierCV(ALPHAS, cv=3).fit(sparse.csr_array(X), labels)
    search = GridSearchCV(linear_model.RidgeClassifier(), {"alpha": ALPHAS}, cv=3).fit(X, labels)
    np.testing.assert_allclose(ours.cv_scores_, search.cv_results_["mean_test_score"], atol=0.006)


def test_a_fold_reads_only_its_own_rows(monkeypatch):
    (X, y), read, dense_rows = problem(20_000, 8), [], Data.dense_rows

    def counting(data, rows):
        block = dense_rows(data, rows)
        read.append(len(block))
        return block

    monkeypatch.setattr(Data, "dense_rows", counting)
    RidgeCV(cv=TimeSeriesSplit(40, max_train_size=200, test_size=50)).fit(X, y)
    assert 20_000 <= sum(read) <= 20_000 + 40 * 300
    read.clear()
    RidgeCV(cv=5).fit(X, y)  # The folds' Gram matrices add up to the final fit's.
    assert sum(read) < 20_100


@pytest.mark.parametrize("cv", [None, 5])
@pytest.mark.parametrize("each", [False, True])
def test_memory_does_not_grow_with_the_alphas(cv, each):
    X, y = (x.astype(float) for x in many_targets(2000, 100, 400))
    model = RidgeCV(np.geomspace(0.1, 1e5, 40), cv=cv, alpha_per_target=each).fit(X, y)
    assert peak_bytes(lambda: model.fit(X, y)) < 2 * (X.nbytes + y.nbytes)


@pytest.mark.parametrize("cv", [None, 4])
def test_one_progress_bar(capsys, cv):
    RidgeCV(ALPHAS, cv=cv, progress=True, method="cgls").fit(*problem(60, 8))
    said = capsys.readouterr().err
    assert said.count("\n") == 1 and "RidgeCV: 100%" in said
