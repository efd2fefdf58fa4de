"""Code that was written for scikit-learn's classes works on ours."""

import inspect
import re
import warnings

import numpy as np
import pytest
from sklearn import exceptions, kernel_ridge, linear_model
from sklearn.base import clone
from sklearn.metrics.pairwise import rbf_kernel

from rcgls_gpu.estimators import KernelRidge, LinearRegression, Ridge, RidgeClassifier

from ..helpers import problem

THEIRS = {
    Ridge: linear_model.Ridge,
    RidgeClassifier: linear_model.RidgeClassifier,
    LinearRegression: linear_model.LinearRegression,
    KernelRidge: kernel_ridge.KernelRidge,
}
each_estimator = pytest.mark.parametrize("kind", THEIRS)


def sample():
    """Return rows, and whole numbers that serve as targets or as labels."""
    X, noise = problem(60, 4)
    return X, np.digitize(X @ [1, 2, 3, 4] + noise, [0, 4])


@each_estimator
def test_isinstance(kind):
    assert isinstance(kind(), THEIRS[kind])


@each_estimator
def test_a_subclass_with_its_own_constructor(kind):
    def subclass(base):
        class Doubled(base):
            def __init__(self, factor=1):
                super().__init__()
                self.factor = factor

            def predict(self, X):
                return self.factor * super().predict(X)

        return clone(Doubled(2))

    X, y = sample()
    ours, theirs = (subclass(base).fit(X, y) for base in (kind, THEIRS[kind]))
    assert ours.get_params() == {"factor": 2}
    np.testing.assert_allclose(ours.predict(X), theirs.predict(X), atol=1e-6)


def test_a_subclass_with_its_own_kernel():
    class Smooth(KernelRidge):
        def _get_kernel(self, X, Y=None):
            return rbf_kernel(X, Y, gamma=0.3)

    X, y = sample()
    expected = kernel_ridge.KernelRidge(kernel="rbf", gamma=0.3).fit(X, y).predict(X[:7])
    np.testing.assert_allclose(Smooth().fit(X, y).predict(X[:7]), expected, atol=1e-6)


@each_estimator
def test_a_filter_on_their_warning_catches_ours(kind):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("error", exceptions.ConvergenceWarning)
        with pytest.raises(exceptions.ConvergenceWarning, match="Raise max_iter"):
            kind(method="cgls", max_iter=1).fit(*sample())


@each_estimator
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_skops(kind, dtype):
    io = pytest.importorskip("skops.io")
    X, y = sample()
    model = kind().fit(X.astype(dtype), y)
    saved = io.dumps(model)
    loaded = io.loads(saved, trusted=io.get_untrusted_types(data=saved))
    np.testing.assert_array_equal(loaded.predict(X), model.predict(X))


def test_ransac():
    X, _ = problem(60, 4, density=1)
    is_outlier = np.arange(60) % 10 == 0
    y = X @ [1, 2, 3, 4] + 100 * is_outlier
    model = linear_model.RANSACRegressor(LinearRegression(), random_state=0).fit(X, y)
    np.testing.assert_array_equal(model.inlier_mask_, ~is_outlier)
    np.testing.assert_allclose(model.estimator_.coef_, [1, 2, 3, 4], rtol=1e-6)


@each_estimator
def test_fitted_attributes_are_in_the_callers_library(xp, kind):
    X, y = sample()
    model, like = kind().fit(xp.matrix(X), xp.vector(y)), xp.vector(y)
    for name in ("coef_", "dual_coef_", "n_iter_"):
        assert type(getattr(model, name, like)) is type(like), name


@each_estimator
@pytest.mark.parametrize("fault", ["NaN in X", "NaN in y", "huge X", "short y", "short weights"])
def test_messages_name_x_and_y(kind, fault):
    X, y = sample()
    arguments, named = {
        "NaN in X": ((np.where(X > 2, np.nan, X), y), "X"),
        "NaN in y": ((X, np.where(y > 1, np.nan, y)), "y"),
        "huge X": ((X * 1e200, y), "X"),
        "short y": ((X, y[1:]), "y"),
        "short weights": ((X, y, np.ones(3)), "sample_weight"),
    }[fault]
    with pytest.raises(ValueError, match=rf"\b{named}\b") as caught:
        kind().fit(*arguments)
    assert not re.search(r"\b[AbK]\b", str(caught.value))


@each_estimator
def test_every_parameter_and_attribute_has_its_own_entry(kind):
    entries = dict(re.findall(r"^(\w+) : (.*)", inspect.getdoc(kind), re.MULTILINE))
    for name, parameter in inspect.signature(kind).parameters.items():
        assert entries[name].replace('"', "'").endswith(f"default={parameter.default!r}"), name
    fitted = [name for name in vars(kind().fit(*sample())) if re.fullmatch(r"[^_].*_", name)]
    assert set(fitted) <= set(entries)
