"""Problems, and LAPACK's answers to them."""

import subprocess
import sys
import warnings

import numpy as np
from scipy import io, sparse

from rcgls_backends.interface.arrays import to_host
from rcgls_gpu import ConvergenceWarning, ridge

METHODS = ["auto", "sweep", "whitened", "cgls", "rcgls", "grcd", "rcgls-sparse", "ridge-sketch"]


def problem(n, d, k=None, seed=0, density=0.6):
    rng = np.random.default_rng(seed)
    A = (rng.standard_normal((n, d)) + 0.3) * (rng.random((n, d)) < density)
    return A, rng.standard_normal(n if k is None else (n, k)) + 1


def graded(n, d, condition, seed=0):
    rng, size = np.random.default_rng(seed), min(n, d)
    left, right = (np.linalg.qr(rng.standard_normal((m, size)))[0] for m in (n, d))
    return (left * np.geomspace(1, 1 / condition, size)) @ right.T, rng.standard_normal(n)


def lapack(A, b, alpha, fit_intercept=False, sample_weight=None):
    """Return x and the intercept from an SVD of the weighted, centred matrix."""
    A = np.asarray(A.toarray() if sparse.issparse(A) else A, float)
    weights = np.ones(len(A)) if sample_weight is None else np.asarray(sample_weight, float)
    mean, level = (fit_intercept * np.average(x, axis=0, weights=weights) for x in (A, b))
    roots = np.sqrt(weights)
    left, values, right = np.linalg.svd(roots[:, None] * (A - mean), full_matrices=False)
    kept = values > 1e-12 * values[0]
    gains = values[kept] / (values[kept] ** 2 + alpha)
    x = (right[kept].T * gains) @ ((left[:, kept].T * roots) @ (b - level))
    return x, level - mean @ x


def error(x, truth):
    """Return the largest relative error among the targets."""
    return np.max(np.linalg.norm(to_host(x) - truth, axis=0) / np.linalg.norm(truth, axis=0))


def assert_solves(result, truth, tol=1e-6):
    assert result.converged
    assert error(result.x, truth) <= max(result.error_bound, 1e-12) <= max(tol, 1e-12)


def quietly(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return ridge(*arguments, **options)


def iterates(A, b, alpha, steps, **options):
    """Return x after each of the first steps."""
    seen = []

    def note(state):
        seen.append(to_host(state.x))
        return state.iteration == steps

    quietly(A, b, alpha, tol=0, callback=note, **options)
    return np.array(seen)


def load(data, name):
    """Return a real data set's A and b; b is None where it has none."""
    if name.endswith(".npz"):
        return sparse.load_npz(data / name), np.load(data / name)["b"].astype(float)
    if name.endswith(".mat"):
        stored = io.loadmat(data / name)
        return stored["A"], stored["b"].ravel().astype(float)
    if name.endswith(".mtx"):
        rhs = data / name.replace(".mtx", "_rhs1.mtx")
        A = sparse.csr_array(io.mmread(data / name), dtype=float)
        return A, np.ravel(io.mmread(rhs)) if rhs.exists() else None
    from sklearn.datasets import load_svmlight_file

    return load_svmlight_file(data / name)


def python(code, *arguments, **options):
    """Run code in a new interpreter, and return what it printed."""
    command = [sys.executable, "-c", code, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def device_sparse(A):
    """Return a CuPy sparse matrix with A's own format and arrays, however untidy they are."""
    import cupy
    from cupyx.scipy import sparse as device

    A = A if sparse.issparse(A) else sparse.csr_array(np.asarray(A, np.result_type(A, "f4")))
    stored = getattr(device, f"{A.format}_matrix")(A.shape, dtype=A.dtype)
    for name in ("data", "row", "col") if A.format == "coo" else ("data", "indices", "indptr"):
        setattr(stored, name, cupy.asarray(getattr(A, name)))
    return stored
