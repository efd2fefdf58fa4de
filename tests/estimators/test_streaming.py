"""`partial_fit` and `merge`, against LAPACK and scikit-learn on all the rows at once."""

import copy
import pickle
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn import linear_model
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import PredefinedSplit, cross_val_score
from sklearn.utils import estimator_checks
from sklearn.utils.validation import check_is_fitted

from rcgls_backends.interface.arrays import to_host
from rcgls_gpu import ConvergenceWarning
from rcgls_gpu._selection.streaming import fits
from rcgls_gpu.estimators import (
    LinearRegression,
    Ridge,
    RidgeClassifier,
    RidgeClassifierCV,
    RidgeCV,
)

from ..helpers import error, graded, lapack, problem

ALPHAS = [0.1, 30.0, 300.0, 1e4]


def streamed(model, X, y, height, **by_row):
    """Give a model the rows, that many at a time. Each of `by_row` has an entry a row."""
    fixed = {"classes": by_row.pop("classes")} if "classes" in by_row else {}
    for start in range(0, X.shape[0], height):
        span = slice(start, start + height)
        model.partial_fit(X[span], y[span], **fixed, **{k: v[span] for k, v in by_row.items()})
    return model


def sample(rows=300, size=12, targets=3):
    X, noise = problem(rows, size, k=targets)
    return X, X[:, :targets] * np.geomspace(2, 0.1, targets) + noise


def weights_of(rows):
    weights = np.random.default_rng(1).exponential(size=rows)
    weights[::7] = 0
    return weights


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_batches_of_every_library_equal_one_fit(xp, dtype):
    (X, Y), weights, model = sample(), weights_of(300), Ridge([2.0, 0.5, 2.0])
    X = X.astype(dtype)
    for rows in np.split(np.arange(300), [1, 2, 90, 200]):
        model.partial_fit(xp.matrix(X[rows]), xp.vector(Y[rows]), xp.vector(weights[rows]))
        if len(rows) == 88:
            assert model.coef_.shape == (3, 12)
    whole = Ridge([2.0, 0.5, 2.0]).fit(xp.matrix(X), xp.vector(Y), xp.vector(weights))
    for name in ("coef_", "intercept_", "n_iter_"):
        ours, theirs = getattr(model, name), getattr(whole, name)
        assert (type(ours), ours.dtype, ours.shape) == (type(theirs), theirs.dtype, theirs.shape)
    x, intercept = lapack(X, Y[:, 1], 0.5, True, weights)
    assert error(to_host(model.coef_)[1], x) <= max(model.results_[0].error_bound, 1e-13)
    np.testing.assert_allclose(to_host(model.predict(xp.matrix(X)))[:, 1], X @ x + intercept, 1e-5)


@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array, sparse.csc_array])
@pytest.mark.parametrize("height", [1, 37, 7000])
def test_offsets_order_and_batching_do_not_matter(store, height):
    rows = 1100 if height == 1 else 20_000
    X, Y = sample(rows, 8)
    X, Y = np.round(X * 64) / 64, np.round(Y * 64) / 64  # So that adding offsets is exact.
    X[:, 0] = np.sort(X[:, 0])
    X[:, 7] = 0
    offsets = np.array([1e12, -1e9, 0, 0, 0, 0, 0, 0.1])
    x, intercept = lapack(X, Y, 1e-3, True)
    model = streamed(Ridge(1e-3), store(X + offsets), Y + 1e7, height)
    assert error(model.coef_.T, x) < 1e-11 and not model.coef_[:, 7].any()
    np.testing.assert_allclose(model.predict(X + offsets) - 1e7, X @ x + intercept, atol=1e-6)


def test_the_first_prediction_keeps_a_float32_models_precision():
    X, Y = sample()
    X = X.astype(np.float32)
    x, intercept = lapack(X, Y, 1.0, True)
    predictions = streamed(Ridge(), X, Y + 1e9, 100).predict(X)
    np.testing.assert_allclose(predictions - 1e9, X @ x + intercept, atol=1e-5)


def test_sparse_offsets_on_a_gpu(cupy):
    from ..helpers import device_sparse

    X, Y = sample()
    model, offsets = Ridge(), 1e7 * (np.arange(12) == 3)
    for rows in np.split(np.arange(300), 3):
        model.partial_fit(device_sparse(X[rows] + offsets), cupy.asarray(Y[rows]))
    assert error(model.coef_.T, lapack(X, Y, 1.0, True)[0]) < 1e-7


def test_batches_may_differ_in_storage_and_may_be_overwritten():
    X, Y = sample()
    X[:50] = np.round(X[:50])
    X[50:100], X[200:205] = X[50:100].astype(np.float32), 0
    model = Ridge().partial_fit(X[:50].astype(int), Y[:50].tolist())
    model.partial_fit(X[50:100].astype(np.float32), Y[50:100], sample_weight=1.0)
    for start, stop, store in [(100, 200, np.array), (200, 205, sparse.coo_array)]:
        model.partial_fit(store(X[start:stop]), Y[start:stop])
    for start, stop, store in [(205, 250, sparse.csr_array), (250, 300, np.array)]:
        rows, targets, weights = store(X[start:stop]), Y[start:stop].copy(), np.ones(stop - start)
        model.partial_fit(rows, targets, weights)
        rows *= 0
        targets[:], weights[:] = 0, 9
    assert error(model.coef_.T, lapack(X, Y, 1.0, True)[0]) < 1e-12


def test_dask_batches():
    array = pytest.importorskip("dask.array")
    (X, Y), model = sample(), RidgeCV(ALPHAS, cv=3)
    streamed(model, array.from_array(X, chunks=(70, 12)), Y, 150)
    plain = streamed(RidgeCV(ALPHAS, cv=3), X, Y, 150)
    np.testing.assert_allclose(model.cv_scores_, plain.cv_scores_)
    np.testing.assert_allclose(model.coef_, plain.coef_)


@pytest.mark.parametrize("shape", [(300,), (300, 1)])
@pytest.mark.parametrize("options", [{}, {"fit_intercept": False}, {"positive": True}], ids=str)
@pytest.mark.parametrize("name", ["Ridge", "LinearRegression"])
def test_the_attributes_are_scikit_learns(name, options, shape):
    X, Y = sample()
    y = Y[:, 0].reshape(shape)
    exact = {"tol": 1e-12} if name == "Ridge" else {}
    theirs = getattr(linear_model, name)(**options, **exact).fit(X, y)
    ours = streamed(globals()[name](**options), X, y, 64)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-6, strict=True)
    np.testing.assert_allclose(ours.intercept_, theirs.intercept_, atol=1e-6, strict=True)


def test_positive_coefficients_on_every_backend(xp):
    X, Y = sample()
    Y[:, 2] = -X.sum(axis=1)
    model = LinearRegression(positive=True).partial_fit(xp.matrix(X), xp.vector(Y))
    theirs = linear_model.LinearRegression(positive=True).fit(X, Y)
    np.testing.assert_allclose(to_host(model.coef_), theirs.coef_, atol=1e-6)


def test_penalty_factors_and_new_parameters():
    (X, Y), factors = sample(), np.arange(12.0)
    model = streamed(Ridge(5.0), X, Y, 64)
    assert error(model.coef_.T, lapack(X, Y, 5.0, True)[0]) < 1e-12
    model.set_params(alpha=7.0, penalty_factor=factors, fit_intercept=False)
    assert error(model.coef_.T, np.linalg.solve(X.T @ X + np.diag(7 * factors), X.T @ Y)) < 1e-12


@pytest.mark.parametrize("condition", [1e2, 1e4, 1e5, 1e6, 1e9])
def test_the_bound_holds_and_a_shortfall_warns(condition):
    X, y = graded(2000, 30, condition)
    model = streamed(LinearRegression(), X, y, 100)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        (result,) = model.results_
    assert error(model.coef_, lapack(X, y, 0.0, True)[0]) <= result.error_bound
    assert result.converged == (result.error_bound <= 1e-6) == (not caught)
    assert result.converged == (condition == 1e2) or condition == 1e4
    assert all("or use fit" in str(w.message) and w.filename == __file__ for w in caught)


@pytest.mark.parametrize("rows", [5, 300])
def test_a_singular_problem_gets_the_shortest_answer_and_a_warning(rows):
    X, Y = sample(rows)
    X = np.hstack([X, np.eye(3)[np.arange(rows) % 3]])
    with pytest.warns(ConvergenceWarning, match="collinear"):
        assert error(streamed(LinearRegression(), X, Y, 2).coef_.T, lapack(X, Y, 0, True)[0]) < 1e-9
    with pytest.warns(ConvergenceWarning, match="collinear"):
        ours = streamed(LinearRegression(positive=True), X, Y, 2).score(X, Y)
    theirs = linear_model.LinearRegression(positive=True).fit(X, Y).score(X, Y)
    assert ours == pytest.approx(theirs, abs=1e-5)


def test_products_that_underflow_warn():
    X, Y = sample()
    with pytest.warns(ConvergenceWarning):
        LinearRegression().partial_fit(1e-170 * X, 1e-170 * Y).predict(X)


def test_one_row_is_a_model():
    model = Ridge().partial_fit([[1.0, 2.0]], [3.0])
    assert model.predict([[5.0, 5.0]]) == [3.0] and model.results_[0].converged


@pytest.mark.parametrize("kind", ["two", "text", "many", "multilabel"])
def test_classifiers(kind):
    X, Y = sample(targets=9)
    y, class_weight = {
        "two": (Y[:, 0] > 1, {True: 3.0}),
        "text": (np.array(["b", "c", "a"], object)[Y[:, :3].argmax(axis=1)], {"c": 0.2}),
        "many": (3 * Y.argmax(axis=1), None),
        "multilabel": ((Y > 1).astype(int), None),
    }[kind]
    order = np.argsort(y if y.ndim == 1 else y[:, 0])  # Most batches hold a single class.
    X, y, weights = X[order], y[order], weights_of(300)
    theirs = linear_model.RidgeClassifier(class_weight=class_weight).fit(X, y, weights)
    ours = RidgeClassifier(class_weight=class_weight)
    streamed(ours, X, y, 11, classes=theirs.classes_[::-1], sample_weight=weights)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-10, strict=True)
    np.testing.assert_array_equal(ours.predict(X), theirs.predict(X))


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("height", [100, 3000])
def test_many_classes_with_offsets(kernels, weighted, height):
    X, Y = sample(3000, 130, 20)
    X, y = np.round(X * 64) / 64, np.sort(Y.argmax(axis=1))
    weights = {"sample_weight": weights_of(3000)} if weighted else {}
    model = streamed(RidgeClassifier(), X + 1e9, y, height, classes=range(21), **weights)
    assert (
        error(model.coef_[:20].T, lapack(X, 2 * np.eye(20)[y] - 1, 1, True, **weights)[0]) < 1e-11
    )
    assert not model.coef_[20].any()  # This class never came.


def test_a_classifier_and_its_folds_on_every_backend(xp):
    X, Y = sample(targets=9)
    y, model = Y.argmax(axis=1), RidgeClassifierCV(ALPHAS, cv=3, class_weight={1: 2.0})
    for rows in np.split(np.arange(300), [1, 100]):
        model.partial_fit(xp.matrix(X[rows]), xp.vector(y[rows]), range(9))
    signs, weights, folds = 2 * np.eye(9)[y] - 1, 1.0 + (y == 1), np.arange(300) % 3
    expected = np.zeros(len(ALPHAS))
    for place, fold in np.ndindex(len(ALPHAS), 3):
        train, test = folds != fold, folds == fold
        x, level = lapack(X[train], signs[train], ALPHAS[place], True, weights[train])
        squares = np.mean((X[test] @ x + level - signs[test]) ** 2, axis=1)
        expected[place] -= np.average(squares, weights=weights[test]) / 3
    np.testing.assert_allclose(model.cv_scores_, expected, rtol=1e-9)
    assert error(model.coef_.T, lapack(X, signs, model.alpha_, True, weights)[0]) < 1e-10


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize(
    "scoring", [None, "neg_mean_squared_error", "neg_root_mean_squared_error", "explained_variance"]
)
def test_scores_are_those_of_refitting(scoring, intercept):
    (X, Y), folds = sample(), np.arange(300) // 25 % 4
    model = RidgeCV(ALPHAS, cv=4, scoring=scoring, fit_intercept=intercept)
    streamed(model, X + 3, Y, 40, fold=folds)
    peers = [linear_model.Ridge(alpha, fit_intercept=intercept) for alpha in ALPHAS]
    cv = PredefinedSplit(folds)
    expected = [cross_val_score(peer, X + 3, Y, cv=cv, scoring=scoring).mean() for peer in peers]
    np.testing.assert_allclose(model.cv_scores_, expected, rtol=1e-7, atol=1e-10)
    assert model.alpha_ == ALPHAS[np.argmax(expected)] and model.cv_method_ == "cv (4 splits)"
    assert error(model.coef_.T, lapack(X + 3, Y, model.alpha_, intercept)[0]) < 1e-10


def test_an_alpha_for_each_target_by_correlation():
    (X, Y), weights = sample(targets=9), weights_of(300)
    options = {"scoring": "correlation", "alpha_per_target": True}
    model = streamed(RidgeCV(ALPHAS, cv=5, **options), X, Y, 7, sample_weight=weights)
    whole = RidgeCV(ALPHAS, cv=PredefinedSplit(np.arange(300) % 5), **options).fit(X, Y, weights)
    assert len(set(model.alpha_)) > 1
    for name in ("cv_scores_", "alpha_", "best_score_", "coef_"):
        np.testing.assert_allclose(getattr(model, name), getattr(whole, name), rtol=1e-6)


def test_an_alpha_that_cannot_be_scored_is_not_chosen():
    X, Y = sample()
    model = streamed(RidgeCV([0.0, 1.0], cv=3), np.hstack([X, X]), Y, 100)
    with pytest.warns(ConvergenceWarning, match="scores at alpha=0 and below"):
        assert model.alpha_ == 1 and np.isnan(model.cv_scores_[0])


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (RidgeCV(cv=3, scoring="neg_mean_absolute_error"), "needs the rows.*'r2'"),
        (RidgeCV(cv=3, scoring=lambda model, X, y: 0.0), "needs the rows"),
        (RidgeCV(cv=3, store_cv_results=True), "store_cv_results=False"),
        (RidgeCV([-1.0], cv=3), "alphas"),
        (RidgeClassifierCV(cv=3, scoring="accuracy"), "scoring=None"),
        (RidgeClassifier(class_weight="balanced"), "pass a dictionary"),
        (RidgeClassifier(), "classes must be passed"),
        (Ridge(-1.0), "alpha"),
        (Ridge(penalty_factor=[1.0, 2.0]), "penalty_factor"),
    ],
)
def test_what_one_pass_cannot_do_is_refused_at_the_first_batch(model, message):
    with pytest.raises(ValueError, match=message):
        model.partial_fit(sample()[0], np.arange(300) % 2)
    with pytest.raises(NotFittedError):
        check_is_fitted(model)


@pytest.mark.parametrize("cv", [None, PredefinedSplit([0, 1])])
def test_only_a_number_of_folds_has_partial_fit(cv):
    with pytest.raises(AttributeError, match="such as cv=5"):
        RidgeCV(cv=cv).partial_fit(*sample())


def test_choosing_needs_two_folds():
    model = RidgeCV(cv=3).partial_fit(*sample(), fold=1)
    with pytest.raises(ValueError, match="two or more folds"):
        model.predict(sample()[0])
    assert model.partial_fit(*sample(50), fold=2).cv_method_ == "cv (2 splits)"


def test_a_bad_batch_leaves_the_model_as_it_was(xp):
    X, Y = sample()
    y = Y.argmax(axis=1)
    regressor = RidgeCV(cv=3).partial_fit(xp.matrix(X), xp.vector(Y))
    classifier = RidgeClassifier().partial_fit(xp.matrix(X), xp.vector(y), [0, 1, 2])
    faults = [
        (regressor, np.where(X > 3, np.nan, X), Y, {}, "X contains NaN"),
        (regressor, X * 1e200, Y, {}, "X .*overflow"),
        (regressor, X, np.where(Y > 3, np.inf, Y), {}, "y contains"),
        (regressor, X, Y * 1e200, {}, "y .*overflow"),
        (regressor, X[:, 1:], Y, {}, "11 features"),
        (regressor, X, Y[:, 1:], {}, "2 targets"),
        (regressor, X, Y[1:], {}, "inconsistent"),
        (regressor, X, Y, {"sample_weight": -1}, "sample_weight"),
        (regressor, X, Y, {"fold": 3}, "fold"),
        (regressor, X, Y, {"fold": [0, 1]}, "fold"),
        (classifier, X, y + 1, {}, "not in classes: 3"),
        (classifier, X, y + 0.5, {}, "not in classes"),
        (classifier, X, y, {"classes": [0, 1, 2, 3]}, "not the same"),
        (classifier, X, np.eye(3)[y], {}, "multilabel"),
    ]
    for model, rows, targets, options, message in faults:
        before = dict(vars(model))
        with pytest.raises(ValueError, match=message):
            model.partial_fit(xp.matrix(rows), xp.vector(targets), **options)
        assert vars(model).keys() == before.keys()
        assert all(vars(model)[name] is value for name, value in before.items())
    assert error(regressor.coef_.T, lapack(X, Y, regressor.alpha_, True)[0]) < 1e-12


@pytest.mark.parametrize("clone", [copy.copy, lambda model: pickle.loads(pickle.dumps(model))])
def test_a_model_saved_halfway_resumes(xp, clone):
    X, Y = sample()
    first = RidgeCV(ALPHAS, cv=4).partial_fit(xp.matrix(X[:101]), xp.vector(Y[:101]))
    second = clone(first).partial_fit(xp.matrix(X[101:]), xp.vector(Y[101:]))
    whole = RidgeCV(ALPHAS, cv=PredefinedSplit(np.arange(300) % 4)).fit(X, Y)
    np.testing.assert_allclose(second.cv_scores_, whole.cv_scores_, atol=1e-9)
    assert error(first.coef_.T, lapack(X[:101], Y[:101], first.alpha_, True)[0]) < 1e-12


def test_copies_go_their_own_ways():
    X, Y = sample()
    first = Ridge().partial_fit(X[:100], Y[:100])
    second = copy.copy(first).partial_fit(X[100:200], Y[100:200])
    first.partial_fit(X[200:], Y[200:])
    for model, rows in [(first, np.r_[:100, 200:300]), (second, np.r_[:200])]:
        assert error(model.coef_.T, lapack(X[rows], Y[rows], 1.0, True)[0]) < 1e-12


def test_host_batches_are_summed_on_a_gpu_and_pickled_without_it(cupy):
    X, Y = sample()
    model = streamed(Ridge(device="cuda"), X, Y, 100)
    assert type(model.coef_) is np.ndarray and "cuda" in model.results_[0].plan.backend
    assert error(model.coef_.T, lapack(X, Y, 1.0, True)[0]) < 1e-12
    assert b"cupy" not in pickle.dumps(model)


def test_merge(xp):
    (X, Y), folds = sample(), np.arange(300) // 100
    parts = [RidgeCV(ALPHAS, cv=3) for _ in range(3)]
    parts[0].partial_fit(xp.matrix(X[:150]), xp.vector(Y[:150]), fold=folds[:150])
    alone = to_host(parts[0].coef_)
    parts[1].partial_fit(X[150:], Y[150:], fold=folds[150:])
    model = RidgeCV(ALPHAS, cv=3).merge(parts[0]).merge(parts[1]).merge(parts[2])
    whole = RidgeCV(ALPHAS, cv=3).fit(X, Y)
    np.testing.assert_allclose(model.cv_scores_, whole.cv_scores_, atol=1e-9)
    assert error(model.coef_.T, whole.coef_.T) < 1e-10
    np.testing.assert_array_equal(to_host(parts[0].set_params(cv=3).coef_), alone)


def test_models_that_do_not_merge():
    X, Y = sample()
    model, frame = RidgeCV(cv=3).partial_fit(X, Y), pd.DataFrame(X).add_prefix("x")
    for other, message in [
        (RidgeCV(cv=3).fit(X, Y), "fitted by fit"),
        (RidgeCV(cv=4).partial_fit(X, Y), "different folds"),
        (RidgeCV(cv=3).partial_fit(X[:, 1:], Y), "different n_features_in_"),
        (RidgeCV(cv=3).partial_fit(frame, Y), "different feature_names_in_"),
        (RidgeCV(cv=3).partial_fit(X, Y[:, 0]), "different targets"),
        (Ridge().partial_fit(X, Y), "must be a RidgeCV"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            model.merge(other)
    one, other = (RidgeClassifier().partial_fit(X[:1], [1], [1, last]) for last in (2, 3))
    with pytest.raises(ValueError, match="different classes_"):
        one.merge(other)


def test_fit_and_partial_fit_each_start_afresh_after_the_other():
    X, Y = sample()
    model = Ridge().partial_fit(X[:50], Y[:50]).fit(X[50:100], Y[50:100])
    assert error(model.coef_.T, lapack(X[50:100], Y[50:100], 1.0, True)[0]) < 1e-10
    with pytest.warns(UserWarning, match="without the rows that were given to fit"):
        model.partial_fit(X[100:], Y[100:])
    assert error(model.coef_.T, lapack(X[100:], Y[100:], 1.0, True)[0]) < 1e-10


def test_a_fit_after_batches_is_an_ordinary_fit():
    X, Y = sample()
    model = Ridge(warm_start=True, method="cgls", max_iter=1).partial_fit(X, Y)
    with pytest.raises(ValueError, match="inconsistent"):
        model.fit(X[:, :5], Y[1:])
    assert model.predict(X).shape == Y.shape
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        model.partial_fit(X, Y).fit(X[:, :5], Y)


def test_it_solves_once_and_only_when_asked(monkeypatch):
    calls, solve = [], fits.solve
    monkeypatch.setattr(fits, "solve", lambda *arguments: calls.append(solve(*arguments)))
    X, Y = sample()
    model = streamed(Ridge(), X, Y, 10)
    check_is_fitted(model), repr(model), pickle.dumps(model)
    assert not hasattr(model, "alpha_") and not calls
    model.predict(X), model.intercept_, model.score(X, Y)
    assert len(calls) == 1


def peak_bytes(task):
    tracemalloc.start()
    try:
        task()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_memory_does_not_grow_with_the_rows():
    X, Y = sample(200, 100)

    def stream(batches):
        model = RidgeCV(cv=3)
        for _ in range(batches):
            model.partial_fit(X, Y)

    assert peak_bytes(lambda: stream(150)) < 1.2 * peak_bytes(lambda: stream(30))


def test_too_many_columns_are_refused_before_anything_is_allocated():
    X = sparse.eye_array(10, 5_000_000, format="csr")

    def refuse():
        with pytest.raises(MemoryError, match="5,000,000 columns.*GB.*call fit"):
            Ridge().partial_fit(X, np.ones(10))

    assert peak_bytes(refuse) < 1e6


@pytest.mark.slow
def test_the_benchmarks_contenders_solve_one_problem():
    from benchmarks import streaming

    job = streaming.Job(rows=6000, batch_rows=2000)
    truth = streaming.exact(job, {1.0})[1.0]
    for name in ("rcgls-gpu", "hand-written float64 loop"):
        assert error(streaming.run(name, job).coefficients, truth) < 1e-6


@pytest.mark.filterwarnings("ignore:partial_fit has started a new model")
@pytest.mark.parametrize("model", [RidgeCV(cv=3), RidgeClassifierCV(cv=3)], ids=str)
@pytest.mark.parametrize(
    "check",
    [
        estimator_checks.check_estimators_partial_fit_n_features,
        estimator_checks.check_n_features_in_after_fitting,
        estimator_checks.check_dataframe_column_names_consistency,
        estimator_checks.check_fit_score_takes_y,
    ],
)
def test_scikit_learns_checks_of_partial_fit_with_folds(model, check):
    check(type(model).__name__, model)
