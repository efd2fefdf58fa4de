"""Epochs, rounds, bytes and time on a loopback Dask cluster, against distributed CGLS."""

from __future__ import annotations

import warnings
from functools import partial
from typing import Any
from unittest import mock
from uuid import uuid4

import dask
import dask.array as da
import numpy as np

from rcgls_backends.dask.cluster import Cluster
from rcgls_gpu import ConvergenceWarning, Result, ridge

from . import problems
from .problems import answer
from .report import table, timed

#: CGLS needs many hundreds on dense images, so it is cut off here and marked with >.
_MOST_EPOCHS = {"sparse": 120, "dense": 20}


def partitioned(A: Any, heights: int | tuple[int, ...]) -> Any:
    """Return A as a Dask array of that many row chunks, or of chunks of those heights."""
    if isinstance(heights, int):
        edges = np.linspace(0, A.shape[0], heights + 1).astype(int)
    else:
        edges = np.cumsum([0, *heights])
    blocks = [A[start:stop] for start, stop in zip(edges, edges[1:], strict=False)]
    name = f"partitioned-{uuid4().hex}"
    graph = {(name, i, 0): block for i, block in enumerate(blocks)}
    return da.Array(graph, name, (tuple(np.diff(edges).tolist()), (A.shape[1],)), dtype=A.dtype)


def counted(X: Any, b: Any, alpha: float, **options: Any) -> tuple[Result, Cluster]:
    """Return a solve's result, and its cluster with the counts of rounds and bytes."""
    with mock.patch.object(Cluster, "close", autospec=True, side_effect=Cluster.close) as close:
        return ridge(X, b, alpha, **options), close.call_args.args[0]


def main() -> None:
    from distributed import Client, LocalCluster, wait

    warnings.simplefilter("ignore", ConvergenceWarning)
    cases, rows = problems.suite(), []
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1"}
    dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"})
    with LocalCluster(dashboard_address=None, **options) as cluster, Client(cluster):
        for case in (cases[1], next(case for case in cases if case.group == "dense")):
            A, b = case.load()
            x, most = answer(A, b, 1.0), _MOST_EPOCHS[case.group]
            for count in (2, 16):
                X = partitioned(A, count).persist()
                wait(X)
                ridge(X, b, max_epochs=1)  # The workers load their kernels.
                cells = []
                for method in ("auto", "cgls"):
                    solve = partial(counted, X, b, 1.0, tol=1e-5, method=method, max_epochs=most)
                    seconds, (result, counts) = timed(solve)
                    reached = np.linalg.norm(result.x - x) <= 1e-5 * np.linalg.norm(x)
                    assert reached or (method == "cgls" and not result.converged)
                    cost = [result.epochs, counts.rounds, counts.bytes / 1e6]
                    mark = "" if result.converged else ">"
                    cells.append((result.plan.method, *(f"{mark}{v:.0f}" for v in cost), seconds))
                ours, theirs = cells
                pairs = [f"{a} / {b}" for a, b in zip(ours[1:4], theirs[1:4], strict=True)]
                times = f"{ours[4]:.2f} / {mark}{theirs[4]:.2f}"
                ratio = f"{mark}{theirs[4] / ours[4]:.1f}"
                rows.append([case.name, count, ours[0], *pairs, times, ratio])
                print(*rows[-1], flush=True)
    heads = ["problem", "partitions", "`auto` picks", "epochs", "rounds", "MB moved", "seconds"]
    print(table([*heads, "speed-up"], rows))


if __name__ == "__main__":
    main()
