"""`BandedRidgeCV` and `KernelRidgeCV`, against refitting every fold with LAPACK."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.signal import lfilter
from sklearn import config_context, metrics, model_selection
from sklearn.metrics.pairwise import pairwise_kernels
from sklearn.model_selection import GroupKFold, KFold, ShuffleSplit, TimeSeriesSplit
from sklearn.utils import estimator_checks

from benchmarks.report import peak_bytes
from rcgls_gpu import ConvergenceWarning
from rcgls_gpu._selection import bands as banded_search
from rcgls_gpu._selection import complement, row_search
from rcgls_gpu.estimators import BandedRidgeCV, KernelRidgeCV, RidgeCV

from ..helpers import error, lapack, to_host

ALPHAS = np.geomspace(1e-2, 1e4, 13)
WEIGHTINGS = np.array([[1 / 3, 1 / 3, 1 / 3], [0.9, 0.1, 0.0], [1e-9, 0.2, 2.0]])
TALL, WIDE = (90, 21), (60, 150)


def banded(rows, columns, targets, dtype=float, offset=0.3):
    """Return X, y and interleaved bands. Each target has its own mixture of them, and its noise."""
    rng, bands = np.random.default_rng(0), np.arange(columns) % 3
    X = rng.standard_normal((rows, 8)) @ rng.standard_normal((8, columns))
    X = (X + rng.standard_normal((rows, columns))) / 3
    shares = rng.dirichlet([0.3] * 3, targets).T[bands]
    y = X @ (rng.standard_normal((columns, targets)) * np.sqrt(shares * 3 / columns))
    y += np.geomspace(0.1, 2, targets) * rng.standard_normal(y.shape) + 5
    return (X + offset).astype(dtype), y.astype(dtype), bands


def kernel_fit(K, y, alpha, intercept=True, weights=None):
    """Return dual coefficients and intercepts, from the bordered system."""
    size = len(K)
    weights = np.ones(size) if weights is None else weights
    H = np.block(
        [[weights[:, None] * K + alpha * np.eye(size), weights[:, None]], [np.ones(size), 0]]
    )
    b = np.vstack([weights[:, None] * y, np.zeros(y.shape[1])])
    if not intercept:
        return np.linalg.solve(H[:-1, :-1], b[:-1]), 0.0
    solution = np.linalg.solve(H, b)
    return solution[:-1], solution[-1]


def score(scoring, y, predicted, weights):
    if scoring == "correlation":
        tables = [np.cov(a, b, aweights=weights) for a, b in zip(y.T, predicted.T, strict=True)]
        return np.array([c[0, 1] / np.sqrt(c[0, 0] * c[1, 1]) for c in tables])
    scorer = metrics.get_scorer(scoring or "r2")
    options = {"sample_weight": weights, "multioutput": "raw_values"}
    return scorer._sign * scorer._score_func(y, predicted, **options)


def refitted(K, y, alphas, cv, scoring=None, intercept=True, weights=None, groups=None):
    """Return the mean held-out score for each alpha and target."""
    y, weights = y.astype(float), np.ones(len(K)) if weights is None else weights
    splitter = model_selection.LeaveOneOut() if cv is None else model_selection.check_cv(cv)
    tables = []
    for train, test in splitter.split(K, groups=groups):
        fits = [
            kernel_fit(K[np.ix_(train, train)], y[train], alpha, intercept, weights[train])
            for alpha in alphas
        ]
        predictions = [K[np.ix_(test, train)] @ dual + level for dual, level in fits]
        if cv is None:
            tables.append([-weights[test] * (y[test] - p)[0] ** 2 for p in predictions])
        else:
            tables.append([score(scoring, y[test], p, weights[test]) for p in predictions])
    return np.mean(tables, axis=0)


def band_kernel(X, bands, weighting):
    X = X.astype(float)
    return (X * weighting[bands]) @ X.T


def assert_meets_tol(model, X, y, bands, weights=None):
    """Compare the coefficients and the predictions with an SVD's, at the chosen penalties."""
    tol, X, y = model.results_[0].tol, X.astype(float), y.astype(float)
    coef, intercepts = np.zeros((X.shape[1], y.shape[1])), np.zeros(y.shape[1])
    penalties, which = np.unique(to_host(model.band_alphas_), axis=1, return_inverse=True)
    for number, penalty in enumerate(penalties.T):
        scale, own = penalty[bands] ** -0.5, which == number
        x, intercepts[own] = lapack(X * scale, y[:, own], 1.0, model.fit_intercept, weights)
        coef[:, own] = scale[:, None] * x
    bound = max(result.error_bound for result in model.results_)
    assert error(model.coef_.T, coef) <= max(bound, 1e-11) <= tol
    return coef, intercepts


@estimator_checks.parametrize_with_checks(
    [BandedRidgeCV(), BandedRidgeCV(cv=None), KernelRidgeCV(), KernelRidgeCV(kernel="precomputed")]
    + [KernelRidgeCV(kernel="rbf", gamma=[0.01, 0.1], cv=3, alpha_per_target=True)]
)
def test_scikit_learn_conventions(estimator, check):
    if getattr(estimator, "kernel", "") == "precomputed" and "nan_inf" in check.func.__name__:
        pytest.skip("this check's X is not square, which is refused first")
    check(estimator)


CASES = {
    "plain": {},
    "no intercept": {"fit_intercept": False},
    "leave-one-out": {"cv": None},
    "correlation": {"scoring": "correlation"},
    "absolute": {"scoring": "neg_mean_absolute_error"},
    "a scorer of theirs": {"scoring": "d2_absolute_error_score"},
    "series": {"cv": TimeSeriesSplit(3, gap=2)},
    "overlapping": {"cv": ShuffleSplit(4, test_size=0.3, random_state=0)},
}


@pytest.mark.parametrize("shape", [TALL, WIDE])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_banded_scores_and_fits(shape, weighted, case):
    X, y, bands = banded(*shape, 5)
    weights = np.arange(len(X)) % 4 * 0.7 if weighted else None
    model = BandedRidgeCV(bands, ALPHAS, n_iter=WEIGHTINGS, search="exhaustive", **CASES[case])
    model.fit(X, y, weights)
    terms = model.cv, model.scoring, model.fit_intercept, weights
    truth = np.array([refitted(band_kernel(X, bands, w), y, ALPHAS, *terms) for w in WEIGHTINGS])
    np.testing.assert_allclose(model.cv_scores_, truth.max(axis=1), rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(model.best_score_, truth.max(axis=(0, 1)), rtol=1e-6, atol=1e-8)
    coef, intercepts = assert_meets_tol(model, X, y, bands, weights)
    new = X[:7] + 1
    np.testing.assert_allclose(model.predict(new), new @ coef + intercepts, atol=1e-6)
    np.testing.assert_allclose(model.intercept_, intercepts, atol=1e-6)
    parts = [new[:, bands == band] @ coef[bands == band] for band in range(3)]
    np.testing.assert_allclose(model.predict(new, split=True), parts, atol=1e-6)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("per_target", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_kernel_scores_and_fits(weighted, per_target, case):
    X, y, _ = banded(50, 6, 3)
    weights, gammas, alphas = (
        np.arange(50) % 4 * 0.7 if weighted else None,
        [0.3, 0.03],
        ALPHAS[::-1],
    )
    options = {"cv": 5, "alpha_per_target": per_target} | CASES[case]
    model = KernelRidgeCV(alphas, kernel="rbf", gamma=gammas, **options).fit(X, y, weights)
    Ks = [pairwise_kernels(X, metric="rbf", gamma=gamma) for gamma in gammas]
    terms = model.cv, model.scoring, model.fit_intercept, weights
    truth = np.array([refitted(K, y, alphas, *terms) for K in Ks])
    truth = truth if per_target else truth.mean(axis=2)
    np.testing.assert_allclose(model.cv_scores_, truth, rtol=1e-6, atol=1e-8)
    best = truth.max(axis=1).reshape(2, -1).mean(axis=1).argmax()
    assert model.gamma_ == gammas[best]
    np.testing.assert_array_equal(model.alpha_, alphas[truth[best].argmax(axis=0)])
    for target, alpha in enumerate(np.broadcast_to(model.alpha_, 3)):
        dual, level = kernel_fit(Ks[best], y[:, [target]], alpha, model.fit_intercept, weights)
        assert error(model.dual_coef_[:, [target]], dual) <= 1e-6
        np.testing.assert_allclose(
            model.predict(X)[:, [target]], Ks[best] @ dual + level, atol=1e-6
        )


@pytest.mark.parametrize("shape", [(160, 66), (80, 150)])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_banded_on_every_backend(xp, shape, dtype):
    X, y, bands = banded(*shape, 70, dtype)
    model = BandedRidgeCV(bands, ALPHAS, n_iter=WEIGHTINGS[:2], cv=3).fit(
        xp.matrix(X), xp.vector(y)
    )
    truth = [refitted(band_kernel(X, bands, w), y, ALPHAS, 3) for w in WEIGHTINGS[:2]]
    places = model.cv_scores_.argmax(axis=0), np.searchsorted(ALPHAS, to_host(model.alpha_))
    own = np.array(truth)[(*places, np.arange(70))]
    np.testing.assert_allclose(to_host(model.best_score_), own, atol=1e-4)
    assert np.mean(np.max(truth, axis=(0, 1)) - own) < 1e-3
    coef, intercepts = assert_meets_tol(model, X, y, bands)
    for new in (xp.matrix(X[:40]), X[:40]):
        predictions = to_host(model.predict(new))
        assert predictions.dtype == dtype and error(predictions, X[:40] @ coef + intercepts) < 1e-4


@pytest.mark.parametrize("kernel", ["rbf", "precomputed"])
def test_kernels_on_every_backend(xp, kernel):
    X, y, _ = banded(80, 66, 70, "f4")
    K = pairwise_kernels(X.astype(float), metric="rbf")
    if kernel == "precomputed":
        X = K.astype("f4")
        K = X.astype(float)
    model = KernelRidgeCV(ALPHAS, kernel=kernel, cv=3, alpha_per_target=True)
    model.fit(xp.matrix(X), xp.vector(y))
    np.testing.assert_allclose(model.cv_scores_, refitted(K, y, ALPHAS, 3), rtol=1e-3, atol=1e-4)
    fits = [kernel_fit(K, y[:, [t]], alpha) for t, alpha in enumerate(to_host(model.alpha_))]
    dual, level = (np.hstack(part) for part in zip(*fits, strict=True))
    assert error(model.dual_coef_, dual) <= 1e-4
    assert error(model.predict(xp.matrix(X)), K @ dual + level) <= 1e-4


@pytest.mark.parametrize("shape", [(160, 66), (80, 150)])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("trouble", ["offset", "tiny alphas", "units", "repeats", "no noise"])
def test_where_rounding_matters(shape, dtype, trouble):
    X, y, bands = banded(*shape, 64, dtype, offset=1e4 if trouble == "offset" else 0.3)
    alphas = np.geomspace(1e-7, 1e3, 11) if trouble in ("tiny alphas", "no noise") else ALPHAS
    if trouble == "units":
        X[:, 0] *= 1e5
    if trouble in ("repeats", "tiny alphas"):
        X[1::2] = X[::2]
    if trouble == "no noise":
        X = X[:, :12] @ X[:12]
        y = X[:, :64] + X[:, 1:65]
    weighting = WEIGHTINGS[1]
    model = BandedRidgeCV(bands, alphas, n_iter=[weighting], cv=4, scoring="neg_mean_squared_error")
    model.fit(X, y)
    assert_meets_tol(model, X, y, bands)
    scaled, y, table = X * np.sqrt(weighting[bands]), y.astype(float), np.zeros((len(alphas), 64))
    for train, test in KFold(4).split(X):
        for index, alpha in enumerate(alphas):
            x, level = lapack(scaled[train], y[train], alpha, True)
            table[index] -= np.mean((y[test] - scaled[test] @ x - level) ** 2, axis=0) / 4
    own = table[np.searchsorted(alphas, model.alpha_), np.arange(64)]
    np.testing.assert_allclose(model.best_score_, own, rtol=1e-3, atol=1e-13 * y.var())
    assert np.mean(own / table.max(axis=0)) < 1.01


def test_a_float32_kernel_with_one_alpha_and_no_intercept():
    X, y, _ = banded(40, 6, 2)
    K = pairwise_kernels(X, metric="rbf").astype("f4")
    model = KernelRidgeCV([1.0], kernel="precomputed", fit_intercept=False).fit(K, y)
    dual, _ = kernel_fit(K.astype(float), y, 1.0, intercept=False)
    assert error(model.dual_coef_, dual) <= model.results_[0].error_bound
    assert error(model.predict(K), K @ dual) <= 1e-6


@pytest.mark.parametrize("kernel", ["sigmoid", "additive_chi2"])
@pytest.mark.parametrize("weighted", [False, True])
def test_indefinite_kernels(kernel, weighted):
    X, y, _ = banded(40, 6, 2)
    X, weights = abs(X), 1.0 + np.arange(40) % 3 if weighted else None
    K = pairwise_kernels(X, metric=kernel)
    model = KernelRidgeCV(ALPHAS, kernel=kernel, cv=3).fit(X, y, weights)
    truth = refitted(K, y, ALPHAS, 3, weights=weights).mean(axis=1)
    np.testing.assert_allclose(model.cv_scores_, truth, rtol=1e-3)
    for alpha in ALPHAS[[0, 4]]:
        model.set_params(alphas=[alpha]).fit(X, y, weights)
        assert error(model.dual_coef_, kernel_fit(K, y, alpha, True, weights)[0]) <= 1e-6


def test_leave_one_out_says_which_alphas_it_cannot_score():
    X, y, _ = banded(40, 6, 2)
    with pytest.warns(ConvergenceWarning, match="set cv=5"):
        model = KernelRidgeCV(ALPHAS, kernel="sigmoid", gamma=3).fit(X, y)
    truth = refitted(pairwise_kernels(X, metric="sigmoid", gamma=3), y, ALPHAS, None).mean(axis=1)
    is_scored = np.isfinite(model.cv_scores_)
    assert is_scored[-1] and not is_scored[0]
    np.testing.assert_allclose(model.cv_scores_[is_scored], truth[is_scored], rtol=1e-3)


@pytest.fixture
def cells(monkeypatch):
    """The number of targets in each call that scores some at one alpha."""
    counts, fill = [], complement.HeldOutMap.fill

    def counted(self, index, targets):
        counts.append(len(targets.columns))
        return fill(self, index, targets)

    monkeypatch.setattr(complement.HeldOutMap, "fill", counted)
    return counts


@pytest.mark.parametrize("memory", [0.0, 0.9])
@pytest.mark.parametrize("scoring", [None, "neg_mean_squared_error"])
def test_the_walk_loses_little_even_on_correlated_rows(cells, memory, scoring):
    X, y, bands = banded(160, 300, 200, "f4")
    X, y = (lfilter([1], [1, -memory], v - v.mean(axis=0), axis=0).astype("f4") for v in (X, y))
    model = BandedRidgeCV(bands, np.geomspace(1e-3, 1e5, 20), n_iter=4, cv=4, scoring=scoring)
    walked, scored = model.fit(X, y).best_score_, sum(cells)
    best = model.set_params(search="exhaustive").fit(X, y).best_score_
    losses = (best - walked) / (abs(best) if scoring else 1)
    assert np.mean(losses) < 3e-4 and np.mean(losses < 1e-4) >= 0.97
    if not memory:  # The sample alone is a quarter of these targets.
        assert scored <= 0.4 * 4 * 20 * 200


def test_a_downhill_kernel_search_reports_true_scores_and_nan():
    X, y, _ = banded(80, 100, 200, "f4")
    model = KernelRidgeCV(ALPHAS, cv=4, alpha_per_target=True, search="downhill").fit(X, y)
    truth, is_scored = refitted(X.astype(float) @ X.T, y, ALPHAS, 4), ~np.isnan(model.cv_scores_)
    assert is_scored.mean() < 0.5
    np.testing.assert_allclose(model.cv_scores_[is_scored], truth[is_scored], atol=1e-4)


@pytest.mark.slow
def test_chromosomes_as_bands_and_cages_as_groups(data):
    mice = np.load(data / "mice_genotypes.npz")
    X, y, cages = mice["A"][:600], mice["b"][:600], mice["cage"][:600]
    bands = np.unique(mice["chromosome"], return_inverse=True)[1]
    alphas = np.geomspace(1, 1e6, 13)
    model = BandedRidgeCV(mice["chromosome"], alphas, n_iter=3, cv=GroupKFold(4))
    model.fit(X, y, groups=cages)
    for weighting, scores in zip(model.weightings_, model.cv_scores_, strict=True):
        truth = refitted(band_kernel(X, bands, weighting), y, alphas, model.cv, groups=cages)
        np.testing.assert_allclose(scores, truth.max(axis=0), atol=1e-6)
    assert_meets_tol(model, X, y, bands)


@pytest.mark.parametrize("kind", [BandedRidgeCV, KernelRidgeCV])
def test_groups_with_and_without_routing(kind):
    X, y, _ = banded(*WIDE, 1)
    groups, model = np.arange(60) % 7, kind(alphas=ALPHAS, cv=GroupKFold(3))
    truth = refitted(X @ X.T, y, ALPHAS, model.cv, groups=groups).max()
    for routing in (False, True):
        with config_context(enable_metadata_routing=routing):
            assert model.fit(X, y[:, 0], groups=groups).best_score_ == pytest.approx(truth)
    assert model.predict(X).shape == (60,) and np.ndim(model.intercept_) == 0


def test_frames_names_and_pickles():
    X, y, bands = banded(*WIDE, 4)
    names, frame = np.array(["c", "a", "b"])[bands], pd.DataFrame(X).add_prefix("x")
    model = BandedRidgeCV(list(names), ALPHAS, n_iter=4).fit(frame, pd.DataFrame(y))
    assert model.bands_.tolist() == ["a", "b", "c"]
    coef, intercepts = assert_meets_tol(model, X, y, (bands + 2) % 3)
    loaded = pickle.loads(pickle.dumps(model))
    np.testing.assert_allclose(loaded.predict(frame), X @ coef + intercepts, atol=1e-6)
    np.testing.assert_array_equal(loaded.coef_, model.coef_)
    other = model.set_params(random_state=1).fit(frame, -y)
    assert (other.weightings_[1:] != loaded.weightings_[1:]).all()
    assert_meets_tol(other, X, -y, (bands + 2) % 3)


@pytest.mark.parametrize("shape", [TALL, WIDE])
def test_constant_targets(shape):
    X, y, bands = banded(*shape, 3)
    y[:, 1] = 0.1
    for model in (BandedRidgeCV(bands, ALPHAS, n_iter=3), KernelRidgeCV(alpha_per_target=True)):
        np.testing.assert_allclose(model.fit(X, y).predict(X + 1)[:, 1], 0.1, rtol=1e-12)


def test_small_batches_and_unstored_bands_change_nothing(monkeypatch):
    X, y, bands = banded(*WIDE, 300)
    model = BandedRidgeCV(bands, ALPHAS, n_iter=WEIGHTINGS, search="exhaustive")
    scores, predictions = model.fit(X, y).cv_scores_, model.predict(X)
    monkeypatch.setattr(row_search, "_BATCH_ENTRIES", 1)
    monkeypatch.setattr(banded_search, "_MEMORY_SHARE", 10**12)
    np.testing.assert_allclose(model.fit(X, y).cv_scores_, scores, atol=1e-9)
    np.testing.assert_allclose(model.predict(X), predictions, atol=1e-6)


def test_data_too_large_to_factor(unfactored):
    X, y, bands = banded(*TALL, 2)
    model = BandedRidgeCV(bands, [1.0, 30.0], n_iter=WEIGHTINGS, cv=3).fit(sparse.csr_array(X), y)
    truth = [refitted(band_kernel(X, bands, w), y, [1.0, 30.0], 3) for w in WEIGHTINGS]
    np.testing.assert_allclose(model.cv_scores_, np.max(truth, axis=1), atol=1e-3)
    assert_meets_tol(model, X, y, bands)


def test_a_tall_search_reads_the_rows_once(monkeypatch):
    from rcgls_gpu._direct import moments

    rows, sums = [], moments._dense_sums
    monkeypatch.setattr(
        moments, "_dense_sums", lambda data, *a: rows.append(data.matrix.shape[0]) or sums(data, *a)
    )
    X, y, bands = banded(*TALL, 20)
    BandedRidgeCV(bands, ALPHAS, n_iter=6).fit(X, y)
    assert sum(rows) == len(X)


@pytest.mark.slow
def test_memory_grows_with_neither_coefficients_nor_candidates():
    X, y, bands = banded(100, 12_000, 4000, "f4")

    def peak(alphas, weightings):
        model = BandedRidgeCV(bands, np.geomspace(1, 1e6, alphas), n_iter=weightings)
        return peak_bytes(lambda: model.fit(X, y).predict(X))

    few, many = peak(6, 2), peak(24, 4)
    assert many < 1.2 * few and many < 4 * 12_000 * 4000 / 3


def test_calls_and_products_on_the_device(stats, cupy):
    X, y, bands = banded(66, 150, 256, "f4")
    model = BandedRidgeCV(bands, ALPHAS[2::2], n_iter=2, cv=3, device="cuda")
    counts = []
    for targets in (slice(None, None, 4), slice(None)):
        stats.reset()
        model.fit(X, y[:, targets])
        counts.append(stats.calls)
    # The budget is for each weighting, alpha and fold, and does not depend on the targets.
    assert max(counts) <= 80 * 2 * 6 * 3 and stats.syncs <= 10 * 2 * 6 * 3
    products = [call for call in stats.trace if call.name in ("gemm", "syrk", "trsm")]
    assert sum(call.flops for call in products) >= 10 * stats.kernel_flops.total()
    in_float32 = sum(call.flops for call in products if call.dtype == "float32")
    assert in_float32 >= 0.7 * sum(call.flops for call in products)
    coef, intercepts = assert_meets_tol(model, X, y, bands)
    assert error(model.predict(X), X @ coef + intercepts) < 1e-4


def test_progress(capsys):
    X, y, bands = banded(*WIDE, 3)
    BandedRidgeCV(bands, ALPHAS, n_iter=2, progress=True).fit(X, y)
    KernelRidgeCV(progress=True).fit(X, y)
    shown = capsys.readouterr().err
    assert "BandedRidgeCV: 100%" in shown and "KernelRidgeCV: 100%" in shown


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (BandedRidgeCV([50, 100]), "bands has shape"),
        (BandedRidgeCV([None, 1] * 75), "bands must be labels"),
        (BandedRidgeCV([np.nan, 1] * 75), "bands contains NaN"),
        (BandedRidgeCV(n_iter=0), "n_iter must be"),
        (BandedRidgeCV(n_iter=2.5), "n_iter must be"),
        (BandedRidgeCV(n_iter=[[1, 1]]), r"shape \(n, 1\)"),
        (BandedRidgeCV(n_iter=[[0]]), "one above 0"),
        (BandedRidgeCV(n_iter=[[-1]]), "0 or more"),
        (BandedRidgeCV(alphas=[-1]), "alphas"),
        (BandedRidgeCV(search="random"), "search="),
        (BandedRidgeCV(cv=60), "No alpha has a finite score"),
        (KernelRidgeCV(gamma=[1, 2]), "has no gamma"),
        (KernelRidgeCV(kernel="rbf", gamma=[]), "gamma is empty"),
        (KernelRidgeCV(kernel="rbf", gamma=[1, -1]), "gamma must be"),
        (KernelRidgeCV(kernel="precomputed"), "square"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_parameters(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(*banded(*WIDE, 2)[:2])


def test_leave_one_out_is_refused_where_it_does_not_fit(monkeypatch):
    monkeypatch.setattr("rcgls_gpu._selection.search.capacity", lambda space: 0)
    with pytest.raises(ValueError, match="set cv=5"):
        BandedRidgeCV(cv=None).fit(*banded(*TALL, 2)[:2])


def test_nan_in_a_wide_x():
    X, y, bands = banded(*WIDE, 70)
    model, bad = BandedRidgeCV(bands, n_iter=[[1, 1, 0]]).fit(X, y), X.copy()
    bad[3, 2] = np.nan
    for call in (lambda: model.predict(bad), lambda: model.fit(bad, y)):
        with pytest.raises(ValueError, match="NaN"):
            call()


@pytest.mark.parametrize("cv", [None, 4])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_wide_ridge_cv_interpolates_many_alphas(cells, cv, dtype):
    (X, y, _), alphas = banded(64, 100, 70, dtype), np.geomspace(0.1, 1e4, 50)
    model = RidgeCV(alphas, cv=cv, alpha_per_target=True).fit(X, y)
    truth = refitted(X.astype(float) @ X.T, y, alphas[::7], cv)
    accuracy = 1e-4 if dtype == "f4" else 1e-8
    np.testing.assert_allclose(model.cv_scores_[::7], truth, rtol=accuracy, atol=accuracy)
    assert len(cells) < len(alphas) / 2  # Float32 leaves some of the least alphas to float64.
