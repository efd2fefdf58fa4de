"""Inputs on which held-out scores are easily wrong, against refits in 200 digits."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats
from sklearn import linear_model
from sklearn.model_selection import KFold, LeaveOneOut, ShuffleSplit, TimeSeriesSplit

from benchmarks.exact import exact_ridge
from benchmarks.report import peak_bytes
from rcgls_gpu.estimators import RidgeClassifierCV, RidgeCV

MSE = "neg_mean_squared_error"


def linear(rows, size, noise=0.5):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((rows, size))
    return X, X[:, :3] @ [1, 2, 3] + noise * rng.standard_normal(rows)


def held_out(X, y, alpha, cv):
    """Yield each split's targets and predictions."""
    X, y = np.float64(X), np.float64(y)
    for train, test in cv.split(X):
        x, rows = exact_ridge(X[train], y[train], alpha, True), X - X[train[0]]
        yield y[test], y[train].mean() + (rows[test] - rows[train].mean(axis=0)) @ x


def mean_squares(X, y, alphas, cv):
    return [np.mean([np.mean((t - p) ** 2) for t, p in held_out(X, y, a, cv)]) for a in alphas]


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("late", [21.99, 19.99])
def test_a_column_that_is_constant_in_a_fold(kind, late):
    X, y = linear(100, 3)
    X, alphas = np.column_stack([X, np.where(np.arange(100) > 90, late, 19.99)]), [0, 1e-12, 1]
    model = RidgeCV(alphas, cv=5, scoring=MSE).fit(kind(X), y)
    np.testing.assert_allclose(-model.cv_scores_, mean_squares(X, y, alphas, KFold(5)), rtol=1e-3)


@pytest.mark.parametrize("shape", [(120, 4), (18, 30)])
@pytest.mark.parametrize("cv", [KFold(3), TimeSeriesSplit(3), ShuffleSplit(5, random_state=0)])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_timestamps_and_a_close_fit(shape, cv, dtype):
    X, y = linear(*shape, noise=0.01)
    X[:, 3] = 1.7e9 + 86_400 * np.sort(np.random.default_rng(1).random(len(X)))
    X = X.astype(dtype)
    y = (y + (np.float64(X[:, 3]) - 1.7e9) / 1e3).astype(dtype)
    model = RidgeCV([1e-3, 100], cv=cv, scoring=MSE).fit(X, y)
    np.testing.assert_allclose(-model.cv_scores_, mean_squares(X, y, [1e-3, 100], cv), rtol=1e-3)


@pytest.mark.parametrize("shape", [(90, 4), (30, 50)])
@pytest.mark.parametrize("cv", [None, 3, TimeSeriesSplit(2)])
@pytest.mark.parametrize("scoring", [None, "explained_variance", "correlation"])
def test_rows_of_no_weight_may_hold_anything(shape, cv, scoring):
    (X, y), weights = linear(*shape), np.minimum(np.arange(shape[0]) % 5, 2)
    model = RidgeCV([0.01, 1, 100], cv=cv, scoring=scoring)
    expected = model.fit(X, y, weights).cv_scores_
    X[weights == 0], y[weights == 0] = -1e15, 1e20
    np.testing.assert_allclose(model.fit(X, y, weights).cv_scores_, expected, rtol=1e-6)


@pytest.mark.parametrize("shape", [(60, 4), (20, 30)])
@pytest.mark.parametrize("cv", [None, KFold(3), TimeSeriesSplit(2)])
def test_the_correlation(shape, cv):
    (X, y), alphas = linear(*shape), [0.1, 10, 1e8]
    model = RidgeCV(alphas, cv=cv, scoring="correlation").fit(X, y)
    for alpha, score in zip(alphas, model.cv_scores_, strict=True):
        pairs = list(held_out(X, y, alpha, cv or LeaveOneOut()))
        pairs = pairs if cv else [np.hstack(pairs)]
        assert score == pytest.approx(np.mean([stats.pearsonr(*p)[0] for p in pairs]), abs=1e-5)


def test_a_column_that_one_row_uses():
    X, y = linear(50, 3, noise=1e-5)
    X = np.column_stack([X, np.arange(50) == 7])
    model = RidgeCV([1e-11, 1e-3]).fit(X, y)
    expected = mean_squares(X, y, [1e-11, 1e-3], LeaveOneOut())
    np.testing.assert_allclose(-model.cv_scores_, expected, rtol=1e-3)


@pytest.mark.parametrize("cv", [None, 3])
def test_wide_columns_without_a_penalty_or_of_a_huge_size(cv):
    (X, y), factors = linear(15, 24), np.append([0, 0, 4e12], np.ones(21))
    X[:, 2] *= 1e7
    X[:, 3] *= 1e9
    model = RidgeCV([0.1, 300], cv=cv, scoring=MSE, penalty_factor=factors).fit(X, y)
    scaled = X / np.sqrt(np.maximum(factors, 1e-30))
    expected = mean_squares(scaled, y, [0.1, 300], KFold(cv or 15))
    np.testing.assert_allclose(-model.cv_scores_, expected, rtol=1e-3)


def test_many_float32_targets_with_a_huge_late_value():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((300, 70), "f4")
    Y = X @ rng.standard_normal((70, 64), "f4") + rng.standard_normal((300, 64), "f4")
    Y[-1] = 1e9
    model = RidgeCV([1, 10, 100], cv=TimeSeriesSplit(2, test_size=50), alpha_per_target=True)
    splits = list(model.cv.split(X))[:1]
    scores = model.set_params(cv=splits).fit(X, Y).cv_scores_[:, 0]
    ((train, test),) = splits
    fits = [linear_model.Ridge(a).fit(np.float64(X[train]), Y[train, 0]) for a in model.alphas]
    np.testing.assert_allclose(scores, [f.score(X[test], Y[test, 0]) for f in fits], rtol=1e-5)


def test_float32_accuracy_at_large_alphas():
    rng, labels = np.random.default_rng(0), np.tile(np.arange(70), 10)
    X = np.float32(rng.standard_normal((70, 64))[labels] + 2 * rng.standard_normal((700, 64))) / 20
    model = RidgeClassifierCV([1, 1e6, 1e8], cv=5)
    expected = model.fit(np.float64(X), labels).cv_scores_
    assert expected.min() > 0.3
    np.testing.assert_allclose(model.fit(X, labels).cv_scores_, expected, rtol=1e-3)


@pytest.mark.parametrize("scoring", [None, "f1_micro", lambda m, X, y: m.score(X, y)])
def test_a_class_that_a_fold_never_saw_is_never_predicted(scoring):
    X, y = linear(200, 6)
    labels = np.where(np.arange(200) > 150, 3, np.digitize(y, [-2, 2]))
    options = {"alphas": [1.0], "cv": TimeSeriesSplit(4), "fit_intercept": False}
    expected = linear_model.RidgeClassifierCV(**options).fit(X, labels).best_score_
    assert RidgeClassifierCV(scoring=scoring, **options).fit(X, labels).best_score_ == (
        pytest.approx(expected)
    )


def test_scorers_and_splitters_get_the_data_frame():
    X, y = linear(60, 3)
    frame = pd.DataFrame(X, columns=list("abc"))

    class BySign:
        def split(self, X, y=None, groups=None):
            yield np.flatnonzero(X["a"] > 0), np.flatnonzero(X["a"] <= 0)

        def get_n_splits(self, X=None, y=None, groups=None):
            return 1

    options = {"cv": BySign(), "scoring": lambda m, X, y: -np.mean((m.predict(X) - y) * X["b"])}
    expected = linear_model.RidgeCV(**options).fit(frame, y).best_score_
    assert RidgeCV(**options).fit(frame, y).best_score_ == pytest.approx(expected)


def test_rows_that_repeat_in_a_split():
    (X, y), rng = linear(80, 4), np.random.default_rng(0)
    splits = [(rng.integers(80, size=80), rng.integers(80, size=30)) for _ in range(6)]
    expected = linear_model.RidgeCV([3.0], cv=splits).fit(X, y).best_score_
    assert RidgeCV([3.0], cv=splits).fit(X, y).best_score_ == pytest.approx(expected)


def test_a_fold_without_weight_is_named():
    with pytest.raises(ValueError, match="test rows all have weight 0"):
        RidgeCV(cv=4, scoring=MSE).fit(*linear(120, 3), sample_weight=np.arange(120) >= 30)


def test_leave_one_out_keeps_no_dense_copy_of_a_sparse_matrix():
    rng = np.random.default_rng(0)
    X = sparse.random_array((30_000, 400), density=0.005, rng=rng, format="csr")
    model, labels = RidgeClassifierCV(np.logspace(-3, 3, 15)), rng.integers(20, size=30_000)
    assert peak_bytes(lambda: model.fit(X, labels)) < 0.6 * 8 * 30_000 * 400


def test_a_scorer_that_takes_no_weights_is_named():
    model = RidgeCV(cv=3, scoring=lambda model, X, y: model.score(X, y))
    with pytest.warns(UserWarning, match="takes no sample_weight"):
        model.fit(*linear(30, 3), sample_weight=np.arange(30))


def test_a_new_fit_forgets_the_stored_errors():
    model = RidgeCV(store_cv_results=True).fit(*linear(30, 3))
    assert not hasattr(model.set_params(store_cv_results=False).fit(*linear(20, 3)), "cv_results_")


@pytest.mark.parametrize("shape", [(60, 5), (24, 40)])
@pytest.mark.parametrize("targets", [1, 70])
@pytest.mark.parametrize("offset", [0, 1.7e9])
def test_the_correlation_of_tiny_predictions(shape, targets, offset):
    (X, y), alphas = linear(*shape), np.geomspace(1, 1e20, 11)
    Y = np.tile(offset + y[:, None], targets)
    scores = RidgeCV(alphas, cv=3, scoring="correlation").fit(X, Y).cv_scores_
    for alpha, score in zip(alphas, scores, strict=True):
        folds = [
            (X[b] @ exact_ridge(X[a], Y[a, 0], alpha, True), y[b]) for a, b in KFold(3).split(X)
        ]
        assert score == pytest.approx(np.mean([stats.pearsonr(*p)[0] for p in folds]), abs=1e-3)


def test_tables_that_cannot_be_meant_as_they_stand():
    X, y = linear(20, 3)
    frame = pd.DataFrame(X, columns=list("abc"))
    with pytest.raises(ValueError, match=r"dates or durations in the columns \['t'\]"):
        RidgeCV().fit(frame.assign(t=pd.date_range("2020", periods=20, tz="UTC")), y)
    with pytest.raises(ValueError, match="not in the order of X's columns"):
        RidgeCV(penalty_factor=pd.Series({"c": 9, "b": 1, "a": 1})).fit(frame, y)


@pytest.mark.parametrize("constant", [1.7e12, 1.7e18])
def test_leave_one_out_on_sparse_rows_with_a_huge_constant(constant):
    X, y = linear(200, 5)
    stored = sparse.csr_array(np.column_stack([X, np.full(len(X), constant)]))
    theirs = linear_model.RidgeCV(store_cv_results=True).fit(X, y)
    np.testing.assert_allclose(
        RidgeCV().fit(stored, y).cv_scores_, -theirs.cv_results_.mean(axis=0)
    )
