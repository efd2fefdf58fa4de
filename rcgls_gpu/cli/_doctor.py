"""``rcgls doctor``: versions, then each CUDA library, kernel and method checked against the CPU."""

from __future__ import annotations

import platform
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from importlib import metadata
from itertools import product
from typing import Any

import numpy as np

from rcgls_backends.cpu import kernels as cpu_kernels
from rcgls_backends.cpu.threads import thread_limit
from rcgls_backends.cuda import health
from rcgls_backends.dispatch import as_matrix
from rcgls_backends.interface.arrays import Host
from rcgls_backends.interface.operator import Sparse, SparseGram
from rcgls_backends.interface.steps import Blocks, Quadratic
from rcgls_backends.interface.view import View

from .. import ConvergenceWarning, __version__, ridge_path

_PACKAGES = (
    *("numpy", "scipy", "array-api-compat", "scikit-learn", "dask", "torch"),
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
_DRAWN_BLOCKS = {"sketch": "uniform", "block_size": 35}
#: The sample's shape. Its longest columns take more than one warp.
_ROWS, _COLUMNS = 300, 70
#: The largest relative error that is allowed of a kernel, and of a whole solve.
_KERNEL_TOLERANCE, _SOLVE_TOLERANCE = 1e-10, 1e-4


def _sample() -> Host:
    """Return a matrix whose columns go from empty to full."""
    rng, shape = np.random.default_rng(0), (_ROWS, _COLUMNS)
    is_stored = rng.random(shape) < np.linspace(0, 1, _COLUMNS)
    return np.where(is_stored, rng.standard_normal(shape), 0.0)


def _storages() -> Iterator[tuple[str, Any]]:
    """Yield the sample in each form that has kernels of its own, with that form's name."""
    from scipy import sparse

    for dtype in ("float32", "float64"):
        yield f"dense {dtype} by rows", np.ascontiguousarray(_sample(), dtype)
        yield f"dense {dtype} by columns", np.asfortranarray(_sample(), dtype)
    for dtype, index, name in product(("float32", "float64"), ("int32", "int64"), ("csr", "csc")):
        A = sparse.csr_array(_sample().astype(dtype)).asformat(name)
        A.indices, A.indptr = A.indices.astype(index), A.indptr.astype(index)
        yield f"{name} {dtype} {index}", A


def _exercise(matrix: Any) -> dict[str, Host]:
    """Return the outputs of operations that between them launch this storage's kernels."""
    space, (rows, size), rng = matrix.space, matrix.shape, np.random.default_rng(0)
    alpha = 2.0

    def draw(*shape: int) -> Any:
        return space.asarray(rng.uniform(0.5, 1.5, shape))

    with space.active():
        outputs = {"squares": matrix.column_squares(draw(rows))}
        for k in (1, 2, 9):
            outputs[f"product with {k}"] = matrix.matmul(draw(size, k))
            outputs[f"transpose with {k}"] = matrix.T.matmul(draw(rows, k))
        outputs |= {
            "rows": matrix.dense_rows(slice(1, 9)),
            "columns": matrix.columns(np.array([size - 1, 0, 9])).matmul(draw(3, 1)),
            "Gram matrix": space.symmetric(View(matrix, draw(rows)).gram(space.dtype)),
            "update": space.subtract(draw(rows, 2), [draw(rows, 2), draw(rows, 2)], draw(2, 2)),
            "wide dots": space.dot(draw(rows, 33), draw(rows, 33)),
        }
        for k in (2, 33):
            # Small whole numbers, whose sums the CPU finds exactly in float32.
            whole = space.asarray(rng.integers(9, size=(rows, k)), space.xp.float32)
            outputs[f"float32 dots of {k}"] = space.dot(whole, whole)
        if isinstance(matrix, SparseGram):
            outputs["sparse Gram matrix"] = space.symmetric(matrix.sparse_gram(draw(rows)))

        quadratic = Quadratic(draw(rows), draw(size), draw(size, 2) / size, np.ones(2), draw(size))
        # A run that outlasts an epoch makes the sparse steps start their history again.
        order = np.array([0, 1, 2, 0, 1] if isinstance(matrix, Sparse) else [0, 1, 2])
        for k in (1, 2):
            stepper = matrix.stepper(quadratic, alpha, momentum=True)
            stepper.load(Blocks(rng.permutation(size), np.array([0, 1, 34, size]), np.ones(size)))
            outputs[f"steps on {k}"] = stepper.run(order, draw(size, k), draw(rows, k)).delta
        # One block, since each backend has its own partition.
        sweep = matrix.sweeper(quadratic, size, 0)
        outputs["sweep"] = sweep(draw(size, 2), draw(rows, 2), np.full(2, alpha), rng).delta
        return {name: space.to_host(output) for name, output in outputs.items()}


def _check_kernels(A: Any) -> str | None:
    """Return the operations whose results on the device differ from the CPU's, or None."""
    on_device, faults = _exercise(as_matrix(health.to_cupy(A))), []
    for name, expected in _exercise(as_matrix(A)).items():
        error = np.abs(on_device[name] - expected).max() / np.abs(expected).max()
        if not error < _KERNEL_TOLERANCE:
            faults.append(f"{name} is off by {error:.0e}")
    return ", ".join(faults) or None


def _check_solve(A: Any, alphas: list[float], targets: int, options: dict[str, Any]) -> str | None:
    """Return what is wrong with a whole solve on the device, or None."""
    b = np.random.default_rng(1).standard_normal((_ROWS, targets))
    with warnings.catch_warnings():
        warnings.simplefilter("error", ConvergenceWarning)
        results = ridge_path(
            A, b, alphas, device="cuda", tol=_SOLVE_TOLERANCE, max_epochs=99, rng=0, **options
        )
    padded_b = np.vstack([b, np.zeros((_COLUMNS, targets))])
    for result in results:
        stacked_A = np.vstack([_sample().astype(A.dtype), result.alpha**0.5 * np.eye(_COLUMNS)])
        truth = np.linalg.lstsq(stacked_A, padded_b)[0]
        if not np.linalg.norm(result.x - truth) <= _SOLVE_TOLERANCE * np.linalg.norm(truth):
            return "the answer differs from LAPACK's"
    return None


def _checks() -> Iterator[tuple[str, Callable[[], str | None]]]:
    """Yield each check's name, and a function that returns its fault or None."""
    for library in health.CHECKS:
        yield library, partial(health.fault, library)
    for name, A in _storages():
        yield f"kernels, {name}", partial(_check_kernels, A)
    yield "CUDA graphs", health.graph_fault
    for (name, arguments), dtype in product(_SOLVES.items(), ("float32", "float64")):
        yield (
            f"solve by {name}, {dtype}",
            partial(_check_solve, _sample().astype(dtype), *arguments),
        )
    # Steps in float32, and blocks that the device draws, have no exact match on the CPU.
    for name, A in _storages():
        if name.startswith("csc float32"):
            yield f"sweep, {name}", partial(_check_solve, A, *_SOLVES["sweep"])
            yield f"draws, {name}", partial(_check_solve, A, [300.0], 1, _DRAWN_BLOCKS)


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
        with suppress(metadata.PackageNotFoundError):
            print(f"{package} {metadata.version(package)}")
    print(f"CPU kernels: {cpu_kernels.describe()}")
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
        if fault is None:
            print(f"  {name:<36}ok", flush=True)
        else:
            print(f"  {name:<36}FAILED: {fault}", flush=True)
            status = 1
    return status
