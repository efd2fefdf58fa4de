"""``rcgls doctor``: versions, the state of CUDA, and each kernel checked against the CPU."""

from __future__ import annotations

import platform
from collections.abc import Callable, Iterator
from functools import partial
from importlib import metadata
from itertools import product
from typing import Any

import numpy as np

from rcgls_backends import as_matrix
from rcgls_backends.cpu.threads import thread_limit
from rcgls_backends.cuda import runtime
from rcgls_backends.protocol import Blocks, Host, Matrix, Quadratic

from .. import __version__

_PACKAGES = (
    *("numpy", "scipy", "numba", "array-api-compat", "scikit-learn", "dask", "torch"),
    *("cupy", "cupy-cuda12x", "cupy-cuda13x"),
)


def _exercise(matrix: Matrix) -> dict[str, Host]:
    """Return the outputs of operations that between them launch every kernel for this storage."""
    space, (rows, size), rng = matrix.space, matrix.shape, np.random.default_rng(0)

    def draw(*shape: int) -> Any:
        return space.asarray(rng.uniform(0.5, 1.5, shape))

    with space.active():
        quadratic = Quadratic(
            draw(rows), draw(size), 2.0, draw(size, 2) / size, np.ones(2), draw(size)
        )
        stepper = matrix.stepper(quadratic, momentum=True)
        stepper.load(Blocks(rng.permutation(size), np.array([0, 1, 34, size]), np.ones(size)))
        outputs = {
            "product": matrix.matmul(draw(size, 2)),
            "transpose": matrix.T.matmul(draw(rows, 2)),
            "squares": matrix.column_squares(draw(rows)),
            "rows": matrix.dense_rows(1, 9),
            "dots": space.dots([draw(rows, 2), draw(rows, 2)], draw(rows, 2)),
            "update": space.subtract(draw(rows, 2), [draw(rows, 2), draw(rows, 2)], draw(2, 2)),
            "steps": stepper.run(np.arange(3), draw(size, 2), draw(rows, 2)).delta,
        }
        return {name: space.to_host(output) for name, output in outputs.items()}


def _cases() -> Iterator[tuple[str, Any]]:
    from scipy import sparse

    rng = np.random.default_rng(0)
    full = rng.standard_normal((300, 70)) * (rng.random((300, 70)) < np.linspace(0, 1, 70))
    for dtype, order in product(("float32", "float64"), "CF"):
        yield f"dense {dtype} order {order}", full.astype(dtype, order=order)  # type: ignore[call-overload]
    for dtype, index, layout in product(("float32", "float64"), ("int32", "int64"), ("csr", "csc")):
        A = sparse.csr_array(full.astype(dtype)).asformat(layout)
        A.indices, A.indptr = A.indices.astype(index), A.indptr.astype(index)
        yield f"{layout} {dtype} {index}", A


def _compare(A: Any) -> str:
    from rcgls_backends.cuda.storage import upload

    ours, reference = _exercise(upload(A)), _exercise(as_matrix(A))
    errors = {k: np.abs(ours[k] - v).max() / np.abs(v).max() for k, v in reference.items()}
    wrong = [f"{name} {error:.1e}" for name, error in errors.items() if not error < 1e-10]
    return f"FAILED: {', '.join(wrong)}" if wrong else f"ok ({max(errors.values()):.0e})"


def _attempt(check: Callable[[], str]) -> str:
    try:
        return check()
    except Exception as error:  # The report must be complete, whatever broke.
        return f"FAILED: {type(error).__name__}: {error}"


def _device() -> str:
    import cupy

    cuda = cupy.cuda.runtime
    device = cupy.cuda.Device()
    name = cuda.getDeviceProperties(device.id)["name"].decode()
    versions = f"driver {cuda.driverGetVersion()}, runtime {cuda.runtimeGetVersion()}"
    return (
        f"{name}, sm_{device.compute_capability}, {device.mem_info[1] / 2**30:.0f} GiB, {versions}"
    )


def doctor() -> int:
    """Print the report. The exit status is 1 if a GPU is there and fails a check."""
    print(f"rcgls-gpu {__version__}, Python {platform.python_version()}, {platform.platform()}")
    for package in _PACKAGES:
        for found in list(metadata.distributions(name=package))[:1]:
            print(f"{package} {found.version}")
    print(f"CPU threads: {thread_limit()}")
    obstacle = runtime.obstacle()
    if obstacle is not None:
        print(f"CUDA: not usable. {obstacle}")
        return 0
    print(f"CUDA: {_attempt(_device)}")
    verdicts = []
    for name, A in _cases():
        verdicts.append(_attempt(partial(_compare, A)))
        print(f"  {name:<24}{verdicts[-1]}", flush=True)
    return int(any(verdict.startswith("FAILED") for verdict in verdicts))
