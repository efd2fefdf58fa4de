"""Gradients of solves, against finite differences and PyTorch's own dense algebra."""

import re
import warnings
from pathlib import Path

import numpy as np
import pytest

from rcgls_gpu import ConvergenceWarning, lstsq, ridge, ridge_path, solve_spd
from rcgls_gpu._driver.job import Job
from rcgls_gpu.estimators import (
    KernelRidge,
    LinearRegression,
    Ridge,
    RidgeClassifier,
    RidgeClassifierCV,
    RidgeCV,
)

from ..helpers import problem, python

torch = pytest.importorskip("torch")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")
tall_and_wide = pytest.mark.parametrize("shape", [(9, 4), (4, 9)], ids=["tall", "wide"])


def leaves(*arrays, dtype=torch.float64):
    return [torch.tensor(array, dtype=dtype, requires_grad=True) for array in arrays]


def arguments(shape, k=2, alpha=0.7):
    """Return A, b, alpha, weights and penalty factors."""
    rng = np.random.default_rng(1)
    A, b = problem(*shape, k, density=1)
    return A, b, alpha, 0.5 + rng.random(shape[0]), 0.5 + rng.random(shape[1])


def ours(A, b, alpha, weights, penalty, intercept=True, **options):
    terms = {"sample_weight": weights, "penalty_factor": penalty, "fit_intercept": intercept}
    result = ridge(A, b, alpha, **terms, **options)
    return result.x, result.intercept


def theirs(A, b, alpha, weights, penalty):
    A, b, alpha, weights, penalty = (t.double() for t in (A, b, alpha, weights, penalty))
    mean, level = weights @ A / weights.sum(), weights @ b / weights.sum()
    weighted = (A - mean).T * weights
    x = torch.linalg.solve(weighted @ (A - mean) + alpha * penalty.diag(), weighted @ (b - level))
    return x, level - mean @ x


def assert_same_gradients(outputs, expected, inputs, tol):
    generator = torch.Generator().manual_seed(0)
    probes = [torch.randn(out.shape, generator=generator) for out in outputs]
    losses = [
        sum((t * p).sum() for t, p in zip(o, probes, strict=True)) for o in (outputs, expected)
    ]
    # A gradient that has cancelled to almost nothing is judged by its absolute error.
    for found, true in zip(*(torch.autograd.grad(loss, inputs) for loss in losses), strict=True):
        assert found.dtype == true.dtype and (found - true).norm() <= tol * true.norm().clamp(1e-3)


@tall_and_wide
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("k", [None, 2])
def test_gradcheck_of_ridge(shape, intercept, k):
    assert torch.autograd.gradcheck(lambda *t: ours(*t, intercept), leaves(*arguments(shape, k)))


@tall_and_wide
@pytest.mark.parametrize("intercept", [False, True])
def test_gradcheck_of_lstsq(shape, intercept):
    def solve(A, b, weights):
        result = lstsq(A, b, sample_weight=weights, fit_intercept=intercept)
        return result.x, result.intercept

    A, b, _, weights, _ = arguments(shape)
    assert torch.autograd.gradcheck(solve, leaves(A, b, weights))


@pytest.mark.parametrize("k", [None, 2])
def test_gradcheck_of_solve_spd(k):
    def solve(root, b, alpha):
        return solve_spd(root @ root.T, b, alpha).x

    assert torch.autograd.gradcheck(solve, leaves(*arguments((5, 3), k)[:3]))


@tall_and_wide
def test_gradcheck_of_a_path(shape):
    def solve(A, b, alphas):
        return tuple(result.x for result in ridge_path(A, b, alphas))

    assert torch.autograd.gradcheck(solve, leaves(*arguments(shape)[:2], [3.0, 0.1, 1.0]))


@pytest.mark.parametrize("shape", [(300, 80), (80, 300)])
@pytest.mark.parametrize("iterates", [False, True])
@pytest.mark.parametrize("case", ["plain", "zeros", "free column", "offsets", "small alpha"])
def test_awkward_problems_by_either_solver(shape, iterates, case, request):
    if iterates:
        request.getfixturevalue("unfactored")
    A, b, alpha, weights, penalty = arguments(shape, 3, 1e-5 if case == "small alpha" else 5.0)
    if case == "zeros":  # A unit that never fires still has a gradient, and so has a masked row.
        A[:, 2], A[:, 3], weights[:5] = 0, 1, 0
    if case == "free column":
        penalty[0] = 0
    if case == "offsets":
        A += 1e3
    inputs = leaves(A, b, alpha, weights, penalty)
    outputs, expected = ours(*inputs, tol=1e-8), theirs(*inputs)
    # At a small alpha, the reference loses the tiny gradients of a wide problem to rounding.
    checked = inputs[:2] if case == "small alpha" else inputs
    assert_same_gradients(outputs, expected, checked, 1e-5)


@pytest.mark.parametrize("shape", [(60, 20), (20, 60)])
@pytest.mark.parametrize("method", ["auto", "cgls"])
def test_a_matrix_of_low_rank(shape, method):
    inputs = leaves(*problem(shape[0], 5, 2, density=1), problem(5, shape[1], seed=1, density=1)[0])
    left, b, right = inputs
    x = lstsq(left @ right, b, method=method, tol=1e-9).x
    assert_same_gradients([x], [torch.linalg.pinv(left @ right, rtol=1e-10) @ b], inputs, 1e-6)


def test_solve_spd_by_iterations(unfactored):
    inputs = root, b, alpha = leaves(*arguments((100, 30))[:3])
    result = solve_spd(root @ root.T, b, alpha)
    expected = torch.linalg.solve(root @ root.T + alpha * torch.eye(100).double(), b)
    assert result.plan.solver == "iterative"
    assert_same_gradients([result.x], [expected], inputs, 1e-4)


@pytest.mark.parametrize("shape", [(400, 70), (70, 400)])
@pytest.mark.parametrize("k", [1, 80])
def test_float32(shape, k):
    inputs = leaves(*arguments(shape, k, 30.0), dtype=torch.float32)
    outputs = ours(*inputs)
    assert outputs[0].dtype == outputs[1].dtype == torch.float32
    assert_same_gradients(outputs, theirs(*inputs), inputs, 1e-3)


@pytest.mark.parametrize("shape", [(300, 80), (80, 300)])
def test_a_float32_factor_is_refined(shape, monkeypatch):
    monkeypatch.setattr("rcgls_gpu._driver.choice.float_types", lambda *_: [np.float32])
    inputs = leaves(*arguments(shape))
    assert "float32" in ridge(*inputs[:3]).plan.why
    outputs = ours(*inputs, tol=1e-9)
    monkeypatch.delattr(Job, "__init__")
    assert_same_gradients(outputs, theirs(*inputs), inputs, 1e-7)


@tall_and_wide
def test_on_a_gpu(cupy, shape):
    inputs = leaves(*arguments(shape))
    assert_same_gradients(ours(*inputs, device="cuda"), theirs(*inputs), inputs, 1e-9)


@tall_and_wide
def test_the_backward_pass_reuses_the_factor(shape, monkeypatch):
    A, b = leaves(*arguments(shape)[:2])
    answers = [ridge(A, b).x, lstsq(A, b).x, solve_spd(A @ A.T, b, 1.0).x]
    monkeypatch.delattr(Job, "__init__")
    monkeypatch.delattr("rcgls_backends.cpu.lapack.LapackSpace.cholesky")
    monkeypatch.delattr("rcgls_backends.interface.space.Space.cholesky")
    for x in answers:
        assert torch.autograd.grad(x.sum(), A)[0].abs().sum() > 0


def test_other_arguments_may_be_numpys_or_single_numbers():
    A, b, alpha, weights, _ = arguments((9, 4), None)
    matrix, scale = leaves(A, 2.0)
    outputs = ours(matrix, b, alpha, weights.tolist(), scale)
    expected = theirs(matrix, *leaves(b, alpha, weights), scale.expand(4))
    assert_same_gradients(outputs, expected, [matrix, scale], 1e-9)


@pytest.mark.parametrize("method", ["auto", "cgls"])
def test_a_gradient_that_has_overflowed_is_passed_on(method):
    A, b = leaves(*arguments((9, 4))[:2])
    (ridge(A, b, method=method).x * np.inf).sum().backward()
    assert not A.grad.isfinite().any()


def test_a_backward_pass_that_falls_short_warns(unfactored):
    A, b = leaves(*arguments((300, 200))[:2])
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        x = ridge(A, b, max_epochs=2).x
    with pytest.warns(ConvergenceWarning, match="gradient may be inaccurate"):
        x.sum().backward()


def test_whatever_cuts_a_gradient_warns():
    A, b = leaves(*arguments((9, 4))[:2])
    for solve, reason in [
        (lambda: ridge(A, b, positive=True), "positive"),
        (lambda: ridge(A.to_sparse(), b), "A is not a dense"),
        (lambda: lstsq(A.detach().numpy(), b), "A is not a dense"),
        (lambda: ridge_path(A, b.to_sparse(), [1.0]), "sparse tensor"),
        (lambda: ridge(A, 1j * b), "complex"),
        (lambda: solve_spd(np.eye(9), b), "K is not a dense"),
    ]:
        with pytest.warns(UserWarning, match=f"no gradient.*{reason}") as caught:
            solve()
        assert caught[0].filename == __file__
        with torch.no_grad():
            solve()
    with pytest.warns(UserWarning, match="first derivatives only"):
        torch.autograd.grad(ridge(A, b).x.sum(), A, create_graph=True)
    forward = torch.autograd.forward_ad
    with forward.dual_level(), pytest.warns(UserWarning, match="forward-mode"):
        ridge(forward.make_dual(A.detach(), torch.ones_like(A)), b.detach())


@pytest.mark.parametrize(
    "kind", [Ridge, LinearRegression, RidgeCV, RidgeClassifier, RidgeClassifierCV, KernelRidge]
)
def test_estimators_warn_in_fit_and_pass_gradients_in_predict(kind):
    (X,), y = leaves(problem(30, 3)[0]), torch.arange(30) % 3
    with pytest.warns(UserWarning, match="fit passes no gradient"):
        model = kind().fit(X, y)
    if kind is KernelRidge:
        with pytest.warns(UserWarning, match="predictions pass no gradient"):
            model.predict(X)
        return
    predict = getattr(model, "decision_function", model.predict)
    assert torch.autograd.gradcheck(predict, [X[:4].detach().requires_grad_()])


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_an_estimators_arguments_and_parameters_warn(method):
    X, y, alpha = leaves(*problem(30, 3), 1.0)
    with pytest.warns(UserWarning, match="passes no gradient"):
        model = getattr(Ridge(), method)(X, y)
    assert torch.autograd.gradcheck(model.predict, [X])
    with pytest.warns(UserWarning, match="passes no gradient"):
        getattr(Ridge(alpha), method)(X.detach(), y.detach())


def test_a_tensor_that_needs_no_gradient_is_solved_as_before():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = ridge(*map(torch.tensor, problem(9, 4)), fit_intercept=True)
    assert not result.x.requires_grad and isinstance(result.intercept, float)


@pytest.mark.slow
def test_the_examples_that_need_pytorch():
    page = (Path(__file__).parents[2] / "docs" / "streaming.md").read_text(encoding="utf-8")
    names = {}
    exec("\n".join(re.findall(r"```py\n(.*?)```", page, re.S)), names)
    assert names["probe"].score(names["features"], names["labels"]) > 0.9
    assert names["losses"][-1] < 0.5 * names["losses"][0]


@pytest.mark.slow
def test_pytorch_is_not_imported():
    code = "import sys, rcgls_gpu.estimators; rcgls_gpu.ridge([[1]], [1]); print(*sys.modules)"
    assert "torch" not in python(code).split()
