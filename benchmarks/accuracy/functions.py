"""Draws for `ridge`, `lstsq`, `ridge_path` and `solve_spd`."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import linalg, ndimage, sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, spsolve

from rcgls_gpu import lstsq, ridge, ridge_path, solve_spd
from rcgls_gpu._planning import factors

from .. import exact, families
from . import reference
from .data import (
    MANY,
    PAPER_METHODS,
    Data,
    draw_alpha,
    draw_data,
    draw_matrix,
    draw_penalty_factor,
    draw_shape,
    draw_solver_options,
    draw_targets,
    draw_tol,
)
from .judge import judge_coefficients, judge_linear_fit
from .reference import LinearModel, rounded
from .trial import Trial

_LARGE_FACTORS = (
    *("cholesky32", "count_sketch", "shifted_cholesky", "few_long_rows"),
    *("sparse", "shifted_sparse", "eigendecomposition"),
)


def _draw_options(trial: Trial, data: Data) -> dict[str, Any]:
    if trial.outcome.has_defaults:
        return {}
    options = draw_solver_options(trial, data.X.dtype, data.storage, "max_epochs")
    options["fit_intercept"] = trial.chance(0.6)
    if data.weights is not None:
        options["sample_weight"] = data.weights
    return options


def solve_and_judge(
    trial: Trial, data: Data, A: Any, alphas: list[float], options: dict[str, Any]
) -> None:
    """Call the function that a user would call for those alphas."""
    trial.note_options({"alphas": " ".join(f"{alpha:.1g}" for alpha in alphas)} | options)
    seeded = options | {"rng": trial.outcome.seed}
    if len(alphas) > 1:
        results = trial.call(ridge_path, A, data.y, alphas, **seeded)
    elif alphas == [0] and "penalty_factor" not in options:
        results = [trial.call(lstsq, A, data.y, **seeded)]
    else:
        results = [trial.call(ridge, A, data.y, alphas[0], **seeded)]
    model = LinearModel(data.X, data.Y, data.weights, options.get("fit_intercept", False))
    for alpha, result in zip(alphas, results, strict=True):
        judge_linear_fit(trial, model, alpha * options.get("penalty_factor", 1), options, result)


def _draw_alphas(trial: Trial, data: Data, count: int = 1) -> list[float]:
    if trial.outcome.has_defaults and count == 1:
        return [trial.pick(0.0, 1.0)]
    alphas = [draw_alpha(trial, data) for _ in range(count)]
    if trial.chance(0.25):
        alphas[0] = 0.0
    return alphas


def one_solve(trial: Trial) -> None:
    data = draw_data(trial, draw_shape(trial))
    options = _draw_options(trial, data)
    if options and trial.chance(0.15):
        options["penalty_factor"] = draw_penalty_factor(trial, data.X.shape[1])
    elif options and trial.chance(0.15) and len(data.X) < 300:
        options |= {"side": trial.pick("primal", "dual"), "max_epochs": 100}
        trial.may_factor = False
    if options and trial.chance(0.1):
        options["x0"] = trial.rng.standard_normal((data.X.shape[1], *data.y.shape[1:]))
    solve_and_judge(trial, data, data.stored(), _draw_alphas(trial, data), options)


def path(trial: Trial) -> None:
    data = draw_data(trial, draw_shape(trial))
    alphas = _draw_alphas(trial, data, trial.pick(2, 3, 5))
    solve_and_judge(trial, data, data.stored(), alphas, _draw_options(trial, data))


def paper_methods(trial: Trial) -> None:
    trial.outcome.has_defaults = False
    data = draw_data(trial, draw_shape(trial, most_rows=100), targets=1)
    if data.storage in ("Dask", "array API"):  # Their steps are slow.
        data.storage = "C"
    options = _draw_options(trial, data)
    options |= {"method": trial.pick(*PAPER_METHODS), "block_size": trial.pick(2, 4, 16)}
    options["max_epochs"], trial.may_factor = 30, False
    solve_and_judge(trial, data, data.stored(), _draw_alphas(trial, data), options)


def _offer_only(trial: Trial, factorisation: str) -> None:
    trial.note(factorisation)
    trial.patches |= {
        "rcgls_gpu._driver.choice.allows_direct": lambda *arguments: False,
        "rcgls_gpu._planning.least_squares.FACTORS": [getattr(factors, factorisation)],
    }


def large_factors(trial: Trial) -> None:
    """Offer the planner one of the factorisations that it would choose only for a large problem."""
    trial.outcome.has_defaults, trial.may_factor = False, False
    name = trial.pick(*_LARGE_FACTORS)
    shape = (10, 24) if name == "few_long_rows" else draw_shape(trial, most_rows=1000)
    data = draw_data(trial, shape)
    data.storage = "CSR" if "sparse" in name else trial.pick("C", "CSR")
    options = draw_tol(trial, data.X.dtype) | {"fit_intercept": trial.chance(0.5)}
    options |= {"method": "whitened", "max_epochs": 100, "sample_weight": data.weights}
    alphas = _draw_alphas(trial, data, 3 if name == "eigendecomposition" else 1)
    if "shifted" in name:
        alphas = [0.0]
    if name == "few_long_rows":
        options["penalty_factor"] = draw_penalty_factor(trial, data.X.shape[1])
    _offer_only(trial, name)
    solve_and_judge(trial, data, data.stored(), alphas, options)


def nonnegative(trial: Trial) -> None:
    trial.outcome.has_defaults = False
    data = draw_data(trial, draw_shape(trial, most_rows=300), targets=trial.pick(1, 1, 2))
    options = _draw_options(trial, data) | {"positive": True}
    options.pop("method", None)
    solve_and_judge(trial, data, data.stored(), _draw_alphas(trial, data), options)


def many_targets(trial: Trial) -> None:
    shape = draw_shape(trial, most_rows=100)
    if trial.chance(0.25):
        shape = trial.pick((2 * MANY, MANY), (MANY, MANY + 6))
    data = draw_data(trial, shape, targets=MANY)
    options = _draw_options(trial, data)
    solve_and_judge(trial, data, data.stored(), _draw_alphas(trial, data), options)


def many_rows(trial: Trial) -> None:
    rows = int(100_001 * 15 ** (trial.rng.random() ** 6))
    data = draw_data(trial, (rows, int(trial.rng.integers(3, 7))), targets=1)
    options = _draw_options(trial, data)
    if "max_epochs" in options:
        options["max_epochs"] = 20
    solve_and_judge(trial, data, data.stored(), _draw_alphas(trial, data), options)


def many_unknowns(trial: Trial) -> None:
    """A sparse problem, too large for 640 bits. Its reference is refined, and gives x alone."""
    columns = int(400 * 40 ** (trial.rng.random() ** 3))
    A = draw_matrix(trial, (columns * trial.pick(2, 3, 5), columns), families.SPARSE)
    b = draw_targets(trial, A, 1)[:, 0]
    trial.outcome.shape, alpha, options = A.shape, trial.pick(0.0, 1.0), {}
    if not trial.outcome.has_defaults:
        alpha = trial.pick(0.0, trial.log_uniform(1e-8, 10))
        options = {"fit_intercept": trial.chance(0.6), "max_epochs": 400}
        if columns < 2000 and trial.chance(0.5):
            options["method"] = "whitened"
            _offer_only(trial, "sparse" if alpha else "shifted_sparse")
    trial.note_options({"alpha": alpha} | options)
    penalties = np.full(A.shape[1], alpha)
    truth = exact.refined_ridge(A, b, penalties, options.get("fit_intercept", False), None)
    if truth is not None:
        result = trial.call(ridge, A, b, alpha, rng=trial.outcome.seed, **options)
        judge_coefficients(trial, result, result.x, truth[:, None])


def _draw_operator(trial: Trial, size: int) -> tuple[Any, Any]:
    """Return an operator whose products take only vectors, and its matrix."""
    kind = trial.pick("diagonal", "convolution by FFT", "ndimage filter", "cumulative sum")
    trial.note(kind)
    if kind == "diagonal":
        diagonal = np.geomspace(1, trial.log_uniform(1e-4, 1), size)
        matrix, products = np.diag(diagonal), [lambda v: diagonal * v] * 2
    elif kind == "convolution by FFT":
        taps = np.exp(-np.arange(size) * trial.log_uniform(0.05, 2))
        gains = np.fft.fft(taps)
        matrix = linalg.circulant(taps)
        products = [
            lambda v: np.fft.ifft(gains * np.fft.fft(v)).real,
            lambda v: np.fft.ifft(gains.conj() * np.fft.fft(v)).real,
        ]
    elif kind == "ndimage filter":
        taps = [0.25, trial.pick(0.5, 1.0), 0.25]
        matrix = ndimage.convolve1d(np.eye(size), taps, mode="constant")
        products = [lambda v: ndimage.convolve1d(v, taps, mode="constant")] * 2
    else:
        matrix = np.tri(size)
        products = [np.cumsum, lambda v: np.cumsum(v[::-1])[::-1]]
    if trial.chance(0.3):
        return SimpleNamespace(shape=matrix.shape, matvec=products[0], rmatvec=products[1]), matrix
    return LinearOperator(matrix.shape, *products, dtype=float), matrix


def operator(trial: Trial) -> None:
    if trial.chance(0.5):
        data = draw_data(trial, draw_shape(trial, most_rows=300))
        A = aslinearoperator(data.X)
    else:
        A, matrix = _draw_operator(trial, int(trial.rng.integers(8, 24)))
        data = Data(matrix, draw_targets(trial, matrix, trial.pick(1, 2)), None, None, "C")
        trial.outcome.shape = matrix.shape
    options = _draw_options(trial, data)
    options.pop("method", None)
    solve_and_judge(trial, data, A, _draw_alphas(trial, data), options)


def complex_data(trial: Trial) -> None:
    rows, columns = draw_shape(trial, most_rows=300)
    data = draw_data(trial, (rows, min(columns, 12)), targets=1)
    solve_complex(trial, data, _draw_alphas(trial, data)[0], _draw_options(trial, data))


def solve_complex(trial: Trial, data: Data, alpha: float, options: dict[str, Any]) -> None:
    """Give the data imaginary parts. The reference solves for both parts of x as real numbers."""
    counted, size = data.counted, data.X.shape[1]
    X, Y = data.X + 0j, data.Y + 0j
    X[counted] += 1j * trial.rng.permutation(data.X[counted])
    Y[counted] += 1j * trial.rng.permutation(data.Y[counted])
    trial.note_options({"alpha": alpha} | options)
    result = trial.call(ridge, data.stored(X), Y[:, 0], alpha, rng=trial.outcome.seed, **options)

    parts = np.hstack([X.real, X.imag]), np.hstack([Y.real, Y.imag])
    model = LinearModel(*parts, data.weights, options.get("fit_intercept", False))
    G, c = model.gram, model.right
    real, imaginary = G[:size, :size] + G[size:, size:], G[:size, size:] - G[size:, :size]
    gram = np.block([[real, -imaginary], [imaginary, real]])
    right = np.append(c[:size, 0] + c[size:, 1], c[:size, 1] - c[size:, 0])[:, None]
    squares = np.tile(model.column_squares[:size] + model.column_squares[size:], 2)
    if alpha > 0 or not reference.has_hidden_rank(gram, squares):
        x = rounded(reference.solve(reference.penalised(gram, alpha, squares), right))
        judge_coefficients(trial, result, result.x, x[:size] + 1j * x[size:])


def _draw_definite(trial: Trial) -> Any:
    """Return a Gram matrix, a kernel matrix, or the stiffness matrix of a string, beam or grid."""
    kind = trial.pick("Gram", "Gram", "kernel", "string", "beam", "grid")
    trial.note(kind)
    if kind == "Gram":
        A = draw_matrix(trial, (60, int(trial.log_uniform(3, 30))))
        K = A.T @ A
        return (K + K.T) / 2
    size = int(trial.log_uniform(10, 60 if kind == "kernel" else 1500))
    if kind == "kernel":
        points = trial.rng.standard_normal((size, trial.pick(1, 3)))
        distances = np.linalg.norm(points[:, None] - points, axis=2)
        return np.exp(-trial.log_uniform(0.01, 10) * distances ** trial.pick(1, 2))
    order = 2 if kind == "beam" else 1
    size = int(size**0.5) if kind == "grid" else size
    steps = families.differences(size + 2 * order, order)[:, order:-order]
    K = sparse.csr_array(steps.T @ steps)
    if kind == "grid":
        return sparse.kronsum(K, K, "csr")
    if trial.chance(0.2):
        trial.note("a boundary row of 1e30")
        K[0, 0] = 1e30
    return K


def positive_definite(trial: Trial) -> None:
    K = _draw_definite(trial)
    if not np.isfinite(abs(K).max()):  # A float32 Gram matrix may overflow.
        return
    size, alpha, options = K.shape[0], 0.0, {}
    trial.outcome.shape = K.shape
    b = K @ np.sin(np.linspace(0, 3, size)) if trial.chance(0.5) else trial.rng.normal(size=size)
    if not trial.outcome.has_defaults:
        alpha = float(np.median(K.diagonal())) * trial.log_uniform(1e-10, 1)
        options = draw_solver_options(trial, K.dtype, "C", "max_epochs")
    trial.note_options({"alpha": alpha} | options)
    truth = exact.refined_solve(K, b, alpha)
    if truth is None or breaks_definiteness(K, alpha):
        return
    result = trial.call(solve_spd, K, b, alpha, rng=trial.outcome.seed, **options)

    def by_superlu() -> Any:
        return spsolve(sparse.csc_array(K, dtype=float) + alpha * sparse.eye_array(size), b)

    peer = by_superlu if trial.may_factor else None
    judge_coefficients(trial, result, result.x, truth[:, None], peer)


def breaks_definiteness(K: Any, alpha: float) -> bool:
    """Tell whether rounding has given K a negative eigenvalue that alpha does not cover.

    The library assumes that there is none.
    """
    if sparse.issparse(K) and not (K.data % 1).any():  # Whole numbers were not rounded.
        return False
    dense = K.toarray() if sparse.issparse(K) else K
    values = np.linalg.eigvalsh(dense.astype(float))
    if values[0] + alpha / 2 > 1e-12 * values[-1]:
        return False
    shifted = reference.precise(dense) + np.diag(np.full(len(dense), alpha / 2))
    return not reference.is_definite(shifted)
