"""Show that time and memory grow linearly: with the nonzeros, the targets and the alphas."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from rcgls_gpu import ridge, ridge_path
from rcgls_gpu.datasets import make_text_problem
from rcgls_gpu.estimators import RidgeCV

from . import problems, report
from .report import peak_bytes, stored_bytes

_NONZEROS = (3_000_000, 10_000_000, 30_000_000)


def _best(task: Callable[[], Any], repeats: int) -> tuple[float, Any]:
    return report.race({"task": task}, repeats)["task"]


def _text(nonzeros: int) -> tuple[Any, Any]:
    rows = nonzeros // 83  # A document of 100 words has about 83 distinct ones.
    return make_text_problem(rows, rows // 2, words=100, rng=0)


def _one_hot(nonzeros: int) -> tuple[Any, Any]:
    rows = nonzeros // 6
    return problems.one_hot(rows, [rows // 20, rows // 100, 900, 200, 30, 7])


def _by_nonzeros(make: Callable[[int], tuple[Any, Any]], repeats: int) -> None:
    def row(nonzeros: int) -> list[str]:
        A, b = make(nonzeros)
        solve = partial(ridge, A, b, 1.0, fit_intercept=True, rng=0)
        memory = report.resident_bytes(solve) / stored_bytes(A)
        seconds, result = _best(solve, repeats)
        assert result.converged
        return [
            f"{A.shape[0]:,} × {A.shape[1]:,}",
            f"{A.nnz / 1e6:.1f}",
            f"{seconds:.2f}",
            f"{result.epochs:.0f}",
            f"{1e9 * seconds / A.nnz:.0f}",
            f"{memory:.2f}",
        ]

    heads = ["shape", "million nonzeros", "seconds", "epochs", "ns a nonzero", "memory over A's"]
    report.print_table(heads, map(row, _NONZEROS))


def _by_targets_and_alphas(repeats: int) -> None:
    def rows() -> Iterator[list[Any]]:
        for name, cv in (("`RidgeCV(cv=5)`", 5), ("`RidgeCV`", None)):
            for targets, alphas in ((1000, 10), (10_000, 10), (1000, 100)):
                X, y = problems.many_targets(3000, 500, targets)
                model = RidgeCV(np.geomspace(0.1, 1e5, alphas), cv=cv, alpha_per_target=True)
                fit = partial(model.fit, X, y)
                memory = peak_bytes(fit) / (X.nbytes + y.nbytes)
                yield [
                    name,
                    f"{targets:,}",
                    alphas,
                    f"{_best(fit, repeats)[0]:.2f}",
                    f"{memory:.2f}",
                ]

    report.print_table(["3,000 × 500 float32", "targets", "alphas", "seconds", "memory"], rows())


def _sparse_paths(repeats: int) -> None:
    def row(case: problems.Case) -> list[str]:
        A, b = case.load()
        path = _best(partial(ridge_path, A, b, np.geomspace(100, 0.05, 20), rng=0), repeats)[0]
        one = _best(partial(ridge, A, b, 0.05, rng=0), repeats)[0]
        return [case.name, f"{path:.2f}", f"{one:.2f}", f"{path / one:.1f}"]

    cases = [case for case in problems.suite() if case.group == "sparse"]
    report.print_table(["seconds", "20 alphas", "the hardest alone", "ratio"], map(row, cases))


def _sparse_targets(repeats: int) -> None:
    case = problems.suite()[0]
    A = sparse.csr_array(case.load()[0])
    labels = (A @ np.random.default_rng(0).standard_normal((A.shape[1], 20))).argmax(axis=1)
    Y = np.where(labels[:, None] == np.arange(20), 1.0, -1.0)
    together = _best(partial(ridge, A, Y, rng=0), repeats)[0]
    apart = _best(lambda: [ridge(A, y, rng=0) for y in Y.T], repeats)[0]
    cells = [case.name, f"{together:.2f}", f"{apart:.2f}", f"{together / apart:.2f}"]
    report.print_table(["seconds", "20 targets together", "apart", "ratio"], [cells])


_TABLES = {
    "nonzeros of text": partial(_by_nonzeros, _text),
    "nonzeros of one-hot fields": partial(_by_nonzeros, _one_hot),
    "dense targets and alphas": _by_targets_and_alphas,
    "sparse paths": _sparse_paths,
    "sparse targets": _sparse_targets,
}


def main() -> None:
    arguments = report.command_line(__doc__, repeats=1).parse_args()
    for name in report.chosen(arguments, _TABLES, slow=list(_TABLES)[1:]):
        print(f"\n{name.capitalize()}:")
        _TABLES[name](arguments.repeats)


if __name__ == "__main__":
    main()
