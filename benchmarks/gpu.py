"""Race CuPy's `lsmr`, cuML and himalaya on a GPU, and write one file to send us."""

from __future__ import annotations

import argparse
import contextlib
import io
import math
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib import metadata
from itertools import product
from pathlib import Path
from typing import Any

from scipy import sparse
from sklearn.metrics import r2_score

from rcgls_backends.cuda.health import obstacle
from rcgls_backends.interface.arrays import to_host
from rcgls_gpu import ridge
from rcgls_gpu.cli._doctor import describe_device, doctor

from . import encoding, peers, problems
from .problems import answer
from .report import race, relative_error, table, timed

TOL = 1e-4
_MEMORY = "extra device MB"


def upload(A: Any, b: Any) -> tuple[Any, Any]:
    import cupy
    from cupyx.scipy.sparse import csr_matrix

    return csr_matrix(A) if sparse.issparse(A) else cupy.asarray(A), cupy.asarray(b)


def lsmr(A: Any, b: Any, alpha: float, iterations: int) -> Any:
    from cupyx.scipy.sparse import linalg

    return linalg.lsmr(A, b, damp=alpha**0.5, atol=0, btol=0, conlim=0, maxiter=iterations)[0]


def normal_equations(A: Any, b: Any, alpha: float) -> Any:
    """Form and factor the smaller Gram matrix in A's own float type, with no check."""
    import cupy
    from cupyx.lapack import posv

    shift = alpha * cupy.eye(min(A.shape), dtype=A.dtype)
    if A.shape[0] >= A.shape[1]:
        return posv(A.T @ A + shift, A.T @ b)
    return A.T @ posv(A @ A.T + shift, b)


def _cuml(A: Any, b: Any, alpha: float) -> Any:
    from cuml import Ridge

    return Ridge(alpha=alpha, fit_intercept=False, output_type="cupy").fit(A, b).coef_.T


@contextlib.contextmanager
def _himalaya_on_device() -> Iterator[None]:
    from himalaya.backend import set_backend

    set_backend("cupy")
    try:
        yield
    finally:
        set_backend("numpy")


@_himalaya_on_device()
def _himalaya(A: Any, b: Any, alpha: float) -> Any:
    from himalaya.ridge import solve_ridge_svd

    return solve_ridge_svd(A, b.reshape(len(b), -1), alpha, n_targets_batch=1000)


def upload_banded(problem: encoding.Problem) -> encoding.Problem:
    import cupy

    moved = {name: cupy.asarray(getattr(problem, name)) for name in ("X", "y", "X_test")}
    return problem._replace(**moved)


def our_banded(problem: encoding.Problem) -> Any:
    """Fit the encoding model, and return its held-out predictions."""
    return encoding.our_banded(problem).fit(problem.X, problem.y).predict(problem.X_test)


@_himalaya_on_device()
def their_banded(problem: encoding.Problem) -> Any:
    return encoding.TheirBanded(problem).fit(problem.X, problem.y).predict(problem.X_test)


def _ours(A: Any, b: Any, alpha: float, **options: Any) -> Any:
    return ridge(A, b, alpha, tol=TOL, rng=0, **options).x


def _fetched(solve: Callable[..., Any], *arguments: Any) -> Any:
    """Reading the answer back waits for the device, so the clock covers all its work."""
    return to_host(solve(*arguments))


def _peak_bytes(task: Callable[[], Any]) -> int:
    """Return the most extra memory that a task takes from CuPy's allocator at once."""
    import cupy

    pool, peak = cupy.cuda.MemoryPool(), 0

    def allocate(size: int) -> Any:
        nonlocal peak
        memory = pool.malloc(size)
        peak = max(peak, pool.used_bytes())
        return memory

    with cupy.cuda.using_allocator(allocate):
        task()
    return peak


def _usual(scale: float) -> list[problems.Case]:
    sizes = [max(70, int(size * scale)) for size in (8000, 1000, 4000)]
    many = problems.Case(f"{sizes[2]:,} targets", "dense", partial(problems.many_targets, *sizes))
    return [*(problems.suite() if scale == 1 else problems.generated(scale)), many]


def _warmed_up(
    solvers: dict[str, Callable[..., Any]], *problem: Any
) -> tuple[dict[str, Callable[[], Any]], list[list[str]]]:
    """Compile each solver's kernels. Return the tasks that ran, and a row for each failure."""
    tasks, failures = {}, []
    for name, solve in solvers.items():
        try:
            _fetched(solve, *problem)
            tasks[name] = partial(_fetched, solve, *problem)
        except Exception as failure:  # A missing or failing solver must not cost the report.
            failures.append([name, f"{type(failure).__name__}: {str(failure)[:60]!r}", "", "", ""])
    return tasks, failures


def _raced(
    tasks: dict[str, Callable[[], Any]], repeats: int, quality: Callable[[Any], str]
) -> Iterator[list[str]]:
    """Yield each task's name, seconds, time over ours, quality and megabytes."""
    times = race(tasks, repeats)
    for name, (seconds, value) in times.items():
        # cuML allocates through its own manager, which CuPy cannot see.
        memory = "not seen" if name == "cuML" else f"{_peak_bytes(tasks[name]) / 1e6:.3g}"
        ratio = seconds / times.get("rcgls-gpu", (math.nan,))[0]
        yield [name, f"{seconds:.3g}", f"{ratio:.2g}", quality(value), memory]


def compare(A: Any, b: Any, alpha: float, repeats: int) -> Iterator[list[str]]:
    """Yield a row for each solver of a ridge problem, with its error."""
    truth, problem = answer(A.astype(float), b.astype(float), alpha), (*upload(A, b), alpha)
    solvers = {"rcgls-gpu": _ours, "cuML": _cuml}
    if b.ndim == 1:
        solvers["rcgls-gpu, sweep"] = partial(_ours, method="sweep")
    if not sparse.issparse(A):
        solvers |= {"normal equations": normal_equations, "himalaya": _himalaya}
    tasks, failures = _warmed_up(solvers, *problem)
    yield from failures
    if b.ndim == 1:
        iterate, patience = partial(_fetched, lsmr, *problem), 30 * timed(tasks["rcgls-gpu"])[0]
        iterate(1)
        count, spent = peers.least_iterations(
            iterate, lambda x: relative_error(x, truth) / TOL, patience
        )
        if count is None:
            yield ["lsmr", f"over {spent:.3g}", "", "", ""]
        else:
            tasks["lsmr"] = partial(iterate, count)
    yield from _raced(tasks, repeats, lambda x: f"{relative_error(x, truth):.0e}")


def compare_banded(scale: float) -> list[list[str]]:
    """Return a row for each library on the encoding model of three bands, with its held-out R²."""
    problem = upload_banded(encoding.encoding_problem(scale))
    tasks, failures = _warmed_up({"rcgls-gpu": our_banded, "himalaya": their_banded}, problem)
    return [*failures, *_raced(tasks, 1, lambda y: f"{r2_score(problem.y_test, y):.5f}")]


def main(flags: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", help="your own problems, in any format of rcgls solve")
    parser.add_argument("--others", action="store_true", help="the problems beyond the suite")
    parser.add_argument("--alphas", type=float, nargs="+", default=[1.0])
    parser.add_argument("--out", type=Path, default=Path("gpu-report.md"))
    parser.add_argument("--scale", type=float, default=1.0, help="shrink the problems")
    parser.add_argument("--dtypes", nargs="+", default=["float32", "float64"])
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args(flags)
    if reason := obstacle():
        raise SystemExit(f"This benchmark needs a GPU. {reason}")
    warnings.filterwarnings("ignore", module="himalaya|cuml")
    with contextlib.redirect_stdout(io.StringIO()) as checks:
        doctor()
    names = ("cuml-cu12", "cuml-cu13", "himalaya")
    versions = "".join(f"{n} {d.version}\n" for n in names for d in metadata.distributions(name=n))
    heads = ["problem", "alpha", "type", "solver", "seconds", "over ours", "error", _MEMORY]
    rows = []

    def save(last_section: str = "") -> None:
        arguments.out.write_text(
            f"# {describe_device()}\n\nTo an error of {TOL:g}.\n\n{table(heads, rows)}\n\n"
            f"{last_section}```\n{versions}{checks.getvalue()}```\n",
            encoding="utf-8",
        )

    cases = problems.others() if arguments.others else _usual(arguments.scale)
    for case in problems.from_files(arguments.files) or cases:
        A, b = case.load()
        for alpha, dtype in product(arguments.alphas, arguments.dtypes):
            for cells in compare(A.astype(dtype), b.astype(dtype), alpha, arguments.repeats):
                rows.append([case.name, f"{alpha:g}", dtype, *cells])
                print(*rows[-1], sep="  ", flush=True)
            save()
    if not (arguments.files or arguments.others):
        banded_heads = ["solver", "seconds", "over ours", "held-out R²", _MEMORY]
        banded = table(banded_heads, compare_banded(arguments.scale))
        print(banded)
        save(f"Banded ridge, with three bands in float32.\n\n{banded}\n\n")
    print(f"Wrote {arguments.out}. Please send it to us.")


if __name__ == "__main__":
    main()
