"""How the iterations behave: epochs against cores and against q, and Algorithm 2's time a step."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from rcgls_backends.cpu.lines import Lines
from rcgls_gpu import ConvergenceWarning, ridge

from . import peers, problems, report, variants

TOL = 1e-5
_ALPHAS = (1, 0.05)
_solve = partial(ridge, tol=TOL, rng=0)


@contextmanager
def sharing_among(count: int) -> Iterator[None]:
    """Split every sweep among that many threads, however little work that leaves each."""
    original = Lines.__init__

    def shared(lines: Lines, *arguments: Any) -> None:
        original(lines, *arguments)
        lines.sharers = count

    with mock.patch.object(Lines, "__init__", shared):
        yield


def cores() -> None:
    """Epochs of the default method, with each sweep split as on that many cores."""
    counts = (1, 2, 4, 8, 32)

    def epochs(A: Any, b: Any, alpha: float, count: int) -> str:
        with sharing_among(count):
            return f"{_solve(A, b, alpha).epochs:.0f}"

    def rows() -> Iterator[list[Any]]:
        for case in problems.suite()[:2]:
            A, b = case.load()
            for alpha in _ALPHAS:
                yield [case.name, alpha, *(epochs(A, b, alpha, count) for count in counts)]

    report.print_table(["problem", "alpha", *map(str, counts)], rows())


def _lsqr_iterations(A: Any, b: Any, alpha: float) -> int:
    truth = problems.answer(A, b, alpha)
    return peers.least_iterations(
        lambda count: lsqr(A, b, alpha**0.5, atol=0, btol=0, conlim=0, iter_lim=count)[0],
        lambda x: report.relative_error(x, truth) / TOL,
        patience=60,
    )[0]


def blocks() -> None:
    """Epochs of `sweep`, set-up included, against q. They are the same on any hardware."""

    def rows() -> Iterator[list[Any]]:
        for case in [*problems.suite()[:2], variants.tuning()[0]]:
            A, b = case.load()
            for alpha in _ALPHAS:
                runs = [_solve(A, b, alpha, block_size=q).epochs for q in (512, 4096)]
                count = _lsqr_iterations(A, b, alpha)
                yield [case.name, alpha, *map(round, runs), count, f"{runs[0] / count:.2f}"]

    heads = ["problem", "alpha", "q = 512", "q = 4,096", "LSQR", "q = 512 over LSQR"]
    report.print_table(heads, rows())


def _microseconds_a_step(A: Any, b: Any, method: str, steps: int) -> str:
    """Take the difference between two runs, which leaves out the set-up and the check."""
    q, d = 8, A.shape[1]
    run = partial(ridge, A, b, 0.01, method=method, block_size=q, tol=0, rng=0)
    epochs = steps * q / d
    tasks = {"short": partial(run, max_epochs=epochs / 4), "long": partial(run, max_epochs=epochs)}
    (short, first), (long, second) = report.race(tasks, 3).values()
    return f"{1e6 * (long - short) / (second.iterations - first.iterations):.1f}"


def sparse_steps() -> None:
    """Algorithm 2's time a step at q = 8, with 10 nonzeros a column and n = 2d."""
    rng = np.random.default_rng(0)

    def row(d: int) -> list[str]:
        entries, rows = rng.standard_normal(10 * d), rng.integers(2 * d, size=10 * d)
        A = sparse.csc_array((entries, rows, 10 * np.arange(d + 1)), shape=(2 * d, d))
        b = rng.standard_normal(2 * d)
        # A plain step takes time in proportion to d, so it gets fewer steps as d grows.
        steps = {"rcgls-sparse": 100_000, "rcgls": 40_000_000 // d}
        return [f"{d:,}", *(_microseconds_a_step(A, b, *pair) for pair in steps.items())]

    heads = ["d", "`rcgls-sparse`, µs", "`rcgls`, µs"]
    report.print_table(heads, map(row, (2000, 20_000, 200_000)))


def main() -> None:
    warnings.simplefilter("ignore", ConvergenceWarning)
    tables = {measure.__name__: measure for measure in (cores, blocks, sparse_steps)}
    for name in report.chosen(report.command_line(__doc__).parse_args(), tables):
        print(f"\n{tables[name].__doc__}")
        tables[name]()


if __name__ == "__main__":
    main()
