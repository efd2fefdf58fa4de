"""The smaller measurements of docs/performance.md. Name some, or run them all."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import timeit
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from rcgls_backends.cpu import threads
from rcgls_backends.cpu.lines import Lines
from rcgls_backends.dispatch import as_matrix
from rcgls_backends.interface.steps import Quadratic
from rcgls_gpu import ConvergenceWarning, ridge
from rcgls_gpu.datasets import make_text_problem

from . import peers, problems, variants
from .problems import answer
from .report import peak_bytes, race, relative_error, stored_bytes, table

solve = partial(ridge, tol=1e-5, rng=0)


def _seconds(repeats: int = 4, **tasks: Any) -> list[float]:
    return [seconds for seconds, _ in race(tasks, repeats).values()]


def sharing() -> str:
    """Twenty targets on sparse data, against separate solves."""
    cases = problems.suite()
    A, _ = cases[0].load()
    news = problems.data_file("news20_tfidf.npz")
    labels = (
        np.load(news)["label"] if news else np.random.default_rng(0).integers(20, size=A.shape[0])
    )
    Y = np.where(labels[:, None] == np.arange(20), 1.0, -1.0)
    pair = _seconds(3, shared=partial(solve, A, Y), apart=lambda: [solve(A, y) for y in Y.T])
    cells = [cases[0].name, *(f"{value:.2f}" for value in (*pair, pair[0] / pair[1]))]
    return table(["seconds", "together", "apart", "ratio"], [cells])


@contextmanager
def sharing_among(count: int) -> Iterator[None]:
    """Cut every sweep into that many shares, however little work that leaves each."""
    begin = Lines.__init__

    def shared(lines: Lines, *arguments: Any) -> None:
        begin(lines, *arguments)
        lines.sharers = count

    with mock.patch.object(Lines, "__init__", shared):
        yield


def cores() -> str:
    """Epochs of `auto` with each sweep cut into that many shares, as on that many cores."""
    counts, rows = (1, 2, 4, 8, 32), []
    for case in problems.suite()[:2]:
        A, b = case.load()
        for alpha in (1, 0.05):
            rows.append([case.name, alpha])
            for count in counts:
                with sharing_among(count):
                    rows[-1].append(f"{solve(A, b, alpha).epochs:.0f}")
    return table(["problem", "alpha", *map(str, counts)], rows)


def bandwidth() -> str:
    """Each kernel's rate of reading A, as a share of BLAS's on 1 GiB."""
    block, rng, rows = np.ones(2**27), np.random.default_rng(0), []
    peak = block.nbytes / _seconds(dot=lambda: block[: 2**26] @ block[2**26 :])[0]
    for case in problems.suite():
        A, _ = case.load()
        matrix, (n, d) = as_matrix(A), A.shape
        side = matrix if sparse.issparse(A) and n > d else matrix.T
        length, size = side.shape
        diagonal = side.column_squares(None)
        quadratic = Quadratic(None, None, np.zeros((size, 0)), np.zeros(0), diagonal)
        state = np.ones((size, 1)), np.ones((length, 1)), np.ones(1), rng
        tasks = {
            "sweep": partial(side.sweeper(quadratic, 1, 0), *state),
            "normal": partial(matrix.normal, np.ones((d, 1)), None, None),
            "product": partial(matrix.matmul, np.ones((d, 1))),
            "norms": partial(matrix.T.column_squares, None),
        }
        times = [min(timeit.repeat(task, number=1, repeat=9)) for task in tasks.values()]
        rows.append([case.name, *(f"{stored_bytes(A) / t / peak:.0%}" for t in times)])
    heads = [f"of {peak / 1e9:.0f} GB/s", "sweep", "Aᵀ(b − Ax), fused", "Ax", "norms"]
    return table(heads, rows)


def _an_epoch(A: Any, b: Any, first: float, more: float, **options: Any) -> float:
    """Return the seconds of one epoch, from the difference between two runs."""
    run = partial(ridge, A, b, 0.01, tol=0, rng=0, **options)
    run(max_epochs=first)
    short, long = _seconds(
        short=partial(run, max_epochs=first), long=partial(run, max_epochs=first + more)
    )
    return (long - short) / more


def scaling() -> str:
    """Growth in an epoch's time and in memory, for 10 times the rows or the columns."""
    rng, rows = np.random.default_rng(0), []
    makers = {
        "sparse": lambda n, d: make_text_problem(20_000 * n, 15_000 * d, words=50 * d, rng=0),
        "dense": lambda n, d: (rng.standard_normal((4000 * n, 3000 * d)), np.ones(4000 * n)),
    }
    for name, make in makers.items():
        costs = []
        for A, b in (make(*shape) for shape in ((1, 1), (10, 1), (1, 10))):
            options = {"method": "sweep", "side": "dual" if name == "dense" else "auto"}
            # The median leaves out the last check, which may factor a small problem.
            history = ridge(A, b, 0.01, tol=0, max_epochs=30, rng=0, **options).history
            epoch = np.median(np.diff([record.seconds for record in history]))
            memory = peak_bytes(partial(solve, A, b, **options, max_epochs=10))
            costs.append(np.array([stored_bytes(A), epoch, memory]))
        for what, cost in zip(("rows", "columns"), costs[1:], strict=True):
            rows.append([f"{name}, 10 × the {what}", *(f"{v:.1f}" for v in cost / costs[0])])
    return table(["growth", "A's bytes", "time an epoch", "extra memory"], rows)


def sparse_steps() -> str:
    """Algorithm 2's time a step at q = 8, with 10 nonzeros a column and n = 2d."""
    rng, rows = np.random.default_rng(0), []
    for d in (2000, 20_000, 200_000):
        entries = (
            rng.standard_normal(10 * d),
            rng.integers(2 * d, size=10 * d),
            10 * np.arange(d + 1),
        )
        A, b = sparse.csc_array(entries, shape=(2 * d, d)), rng.standard_normal(2 * d)
        epochs = {"rcgls-sparse": 8e5 / d, "rcgls": 4e7 / d**2 * 8}
        times = [
            _an_epoch(A, b, e / 4, e, method=m, block_size=8) * 8 / d for m, e in epochs.items()
        ]
        rows.append([f"{d:,}", *(f"{1e6 * t:.1f}" for t in times)])
    return table(["d", "`rcgls-sparse`, µs", "`rcgls`, µs"], rows)


def _lsqr_iterations(A: Any, b: Any, alpha: float) -> int:
    truth = answer(A, b, alpha)
    return peers.least_iterations(
        lambda count: lsqr(A, b, alpha**0.5, 0, 0, 0, count)[0],
        lambda x: relative_error(x, truth) / 1e-5,
        60,
    )[0]


def blocks() -> str:
    """Epochs of `sweep`, set-up included, against q. They are the same on any hardware."""
    rows = []
    for case in [*problems.suite()[:2], variants.tuning()[0]]:
        A, b = case.load()
        for alpha in (1, 0.05):
            runs = [solve(A, b, alpha, block_size=q).epochs for q in (512, 4096)]
            count = _lsqr_iterations(A, b, alpha)
            rows.append([case.name, alpha, *map(round, runs), count, f"{runs[0] / count:.2f}"])
    return table(["problem", "alpha", "q = 512", "q = 4,096", "LSQR", "q = 512 over LSQR"], rows)


def small() -> str:
    """A 100 × 10 problem, and the wait in a new process with a warm and a cold cache."""
    from sklearn.linear_model import Ridge

    A, b = np.random.default_rng(0).random((100, 10)), np.ones(100)
    calls = (lambda: ridge(A, b), lambda: Ridge(fit_intercept=False).fit(A, b))
    ours, theirs = (min(timeit.repeat(call, number=100, repeat=9)) * 10 for call in calls)
    rows = [["100 × 10, repeated", f"{ours:.2f} ms", f"{theirs:.2f} ms"]]
    tiny = "import numpy as np; A, b = np.eye(100, 10), np.ones(100)"
    large = "import scipy.sparse as s; A = s.load_npz('A.npz'); b = A[:, 0].toarray().ravel() + 1"
    starts = (
        "from rcgls_gpu import ridge; ridge(A, b)",
        "from sklearn.linear_model import Ridge; Ridge().fit(A, b)",
    )
    with tempfile.TemporaryDirectory() as folder:
        sparse.save_npz(f"{folder}/A", make_text_problem(8000, 5000, rng=0)[0], compressed=False)

        def process(code: str) -> Any:
            # Without bytecode files, every import would be timed with its compilation.
            environment = os.environ | {"NUMBA_CACHE_DIR": folder, "PYTHONDONTWRITEBYTECODE": ""}
            return partial(
                subprocess.run,
                [sys.executable, "-c", code],
                cwd=folder,
                env=environment,
                check=True,
            )

        for name, load, repeats in [
            ("new process, 100 × 10", tiny, 3),
            ("new process, sparse 8,000 × 5,000, cold cache", large, 1),
            ("the same, warm cache", large, 3),
        ]:
            pair = _seconds(repeats, **{code: process(f"{load}; {code}") for code in starts})
            rows.append([name, *(f"{seconds:.2f} s" for seconds in pair)])
    return table(["", "ours", "scikit-learn"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ConvergenceWarning)
    print(f"{threads.thread_limit()} threads")
    for measure in (sharing, cores, bandwidth, scaling, sparse_steps, blocks, small):
        if measure.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            print(f"\n{measure.__doc__}\n\n{measure()}", flush=True)
