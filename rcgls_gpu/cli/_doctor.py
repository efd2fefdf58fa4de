"""``rcgls doctor``: versions, then each CUDA library, kernel and route checked against the CPU."""

from __future__ import annotations

import platform
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib import metadata
from itertools import product
from typing import Any

import numpy as np

from rcgls_backends.cpu.threads import thread_limit
from rcgls_backends.cuda import health
from rcgls_backends.dispatch import as_matrix
from rcgls_backends.interface.arrays import Host
from rcgls_backends.interface.operator import SparseGram
from rcgls_backends.interface.steps import Blocks, Quadratic
from rcgls_backends.interface.view import View

from .. import ConvergenceWarning, __version__, ridge_path

_PACKAGES = (
    *("numpy", "scipy", "numba", "array-api-compat", "scikit-learn", "dask", "torch"),
    *("cupy", "cupy-cuda12x", "cupy-cuda13x"),
)
#: Whole solves: their alphas, targets and options. Between them they call every library routine.
_SOLVES: dict[str, tuple[list[float], int, dict[str, Any]]] = {
    "sweep": ([30.0], 1, {"method": "sweep", "block_size": 20}),
    "rcgls": ([300.0], 1, {"sketch": "partition", "block_size": 35}),
    "Cholesky": ([1.0], 2, {"method": "whitened"}),
    "eigenvectors": ([1.0, 10.0], 64, {"method": "whitened"}),
    "QR": ([0.0], 1, {"method": "whitened", "side": "dual"}),
}


def _exercise(matrix: Any) -> dict[str, Host]:
    """Return the outputs of operations that between them launch every kernel for this storage."""
    space, (rows, size), rng = matrix.space, matrix.shape, np.random.default_rng(0)

    def draw(*shape: int) -> Any:
        return space.asarray(rng.uniform(0.5, 1.5, shape))

    with space.active():
        quadratic = Quadratic(draw(rows), draw(size), draw(size, 2) / size, np.ones(2), draw(size))
        outputs = {
            "squares": matrix.column_squares(draw(rows)),
            "rows": matrix.dense_rows(slice(1, 9)),
            "Gram matrix": space.symmetric(View(matrix, draw(rows)).gram(space.dtype)),
            "update": space.subtract(draw(rows, 2), [draw(rows, 2), draw(rows, 2)], draw(2, 2)),
            "wide dots": space.dot(draw(rows, 33), draw(rows, 33)),
        }
        if isinstance(matrix, SparseGram):
            outputs["sparse Gram matrix"] = space.symmetric(matrix.sparse_gram(draw(rows)))
        for k in (1, 2):
            stepper = matrix.stepper(quadratic, 2.0, momentum=True)
            stepper.load(Blocks(rng.permutation(size), np.array([0, 1, 34, size]), np.ones(size)))
            state = draw(size, k), draw(rows, k)
            outputs[f"steps on {k}"] = stepper.run(np.arange(3), *state).delta
            outputs[f"product with {k}"] = matrix.matmul(state[0])
            outputs[f"transpose with {k}"] = matrix.T.matmul(state[1])
        # One block, since each backend has its own partition.
        sweep = matrix.sweeper(quadratic, size, 0)
        outputs["sweep"] = sweep(*state, np.full(2, 2.0), rng).delta
        return {name: space.to_host(output) for name, output in outputs.items()}


def _sample() -> Host:
    rng = np.random.default_rng(0)
    return rng.standard_normal((300, 70)) * (rng.random((300, 70)) < np.linspace(0, 1, 70))


def _storages() -> Iterator[tuple[str, Any]]:
    from scipy import sparse

    for dtype, by_rows in product(("float32", "float64"), (True, False)):
        layout = np.ascontiguousarray if by_rows else np.asfortranarray
        yield f"dense {dtype} by {'rows' if by_rows else 'columns'}", layout(_sample(), dtype)
    for dtype, index, name in product(("float32", "float64"), ("int32", "int64"), ("csr", "csc")):
        A = sparse.csr_array(_sample().astype(dtype)).asformat(name)
        A.indices, A.indptr = A.indices.astype(index), A.indptr.astype(index)
        yield f"{name} {dtype} {index}", A


def _kernels(A: Any) -> str | None:
    from rcgls_backends.cuda.storage import upload

    ours, reference = _exercise(upload(A)), _exercise(as_matrix(A))
    errors = {k: np.abs(ours[k] - v).max() / np.abs(v).max() for k, v in reference.items()}
    return ", ".join(f"{k} is off by {e:.0e}" for k, e in errors.items() if not e < 1e-10) or None


def _solve(dtype: str, alphas: list[float], targets: int, options: dict[str, Any]) -> str | None:
    A, b = _sample().astype(dtype), np.random.default_rng(1).standard_normal((300, targets))
    with warnings.catch_warnings():
        warnings.simplefilter("error", ConvergenceWarning)
        results = ridge_path(A, b, alphas, device="cuda", tol=1e-4, max_epochs=99, rng=0, **options)
    for result in results:
        stacked = np.vstack([A, result.alpha**0.5 * np.eye(70)]), np.vstack([b, 0 * b[:70]])
        truth = np.linalg.lstsq(*stacked)[0]
        if not np.linalg.norm(result.x - truth) <= 1e-4 * np.linalg.norm(truth):
            return "the answer differs from LAPACK's"
    return None


def _checks() -> Iterator[tuple[str, Callable[[], str | None]]]:
    for library in health.CHECKS:
        yield library, partial(health.fault, library)
    for name, A in _storages():
        yield f"kernels, {name}", partial(_kernels, A)
    for (name, arguments), dtype in product(_SOLVES.items(), ("float32", "float64")):
        yield f"solve by {name}, {dtype}", partial(_solve, dtype, *arguments)


def describe_device() -> str:
    """Return the current GPU's name, architecture, memory and driver."""
    import cupy

    cuda, device = cupy.cuda.runtime, cupy.cuda.Device()
    name = cuda.getDeviceProperties(device.id)["name"].decode()
    versions = f"driver {cuda.driverGetVersion()}, runtime {cuda.runtimeGetVersion()}"
    memory = f"{device.mem_info[1] / 2**30:.0f} GiB"
    return f"{name}, sm_{device.compute_capability}, {memory}, {versions}"


def doctor() -> int:
    """Print the report. The exit status is 1 if a GPU is there and fails a check."""
    print(f"rcgls-gpu {__version__}, Python {platform.python_version()}, {platform.platform()}")
    for package in _PACKAGES:
        for found in list(metadata.distributions(name=package))[:1]:
            print(f"{package} {found.version}")
    print(f"CPU threads: {thread_limit()}")
    obstacle = health.obstacle(again=True)
    if obstacle is not None:
        print(f"CUDA: not usable. {obstacle}")
        if health.fault("the CUDA driver"):
            return 0
    print(f"CUDA: {describe_device()}")
    status = 0
    for name, check in _checks():
        try:
            fault = check()
        except Exception as error:  # The report must be complete, whatever broke.
            fault = f"{type(error).__name__}: {error}"
        print(f"  {name:<36}{'ok' if fault is None else f'FAILED: {fault}'}", flush=True)
        status |= fault is not None
    return status
