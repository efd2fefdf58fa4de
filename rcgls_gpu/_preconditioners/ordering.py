"""Orderings of a sparse symmetric matrix, each with a bound on its Cholesky factor's size."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from rcgls_backends.interface.arrays import Host

#: Matrix-multiply flops that take as long as one of LAPACK's on a band, and one of SuperLU's.
_BAND_FLOP, _SPARSE_FLOP = 2.5, 40.0
#: The same for one entry of the factor, and for one of a graph that is searched.
_BAND_ENTRY, _SPARSE_ENTRY, _GRAPH_ENTRY = 600.0, 6000.0, 3000.0
#: A round of elimination must remove this share of the nodes.
_PROGRESS = 0.1
#: It is worth its overhead on more nodes than this, and may multiply the entries by the second.
_FEWEST_NODES, _MOST_FILL = 400, 10


class Ordering(NamedTuple):
    order: Host
    #: The band's half-width if the factor is to be stored as one, and else None.
    bandwidth: int | None
    #: The most entries in the factor, and its time in matrix-multiply flops.
    entries: float
    flops: float
    #: If the factor is a diagonal block and then a dense one, the size of the first.
    independent: int = 0


def best_ordering(matrix: Any) -> Ordering:
    """Return the quickest ordering, trying further ones only while they could repay the search."""
    size, search = matrix.shape[0], _GRAPH_ENTRY * matrix.nnz
    best = _banded(matrix, np.arange(size))[0]
    if best.flops > 2 * search:
        best = min(best, _peeled(matrix), key=lambda ordering: ordering.flops)
    if best.flops > 2 * search:
        reordered = _banded(matrix, _cuthill_mckee(matrix))[0]
        best = min(best, reordered, key=lambda ordering: ordering.flops)
    return best


def _cuthill_mckee(matrix: Any) -> Host:
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    return np.asarray(reverse_cuthill_mckee(matrix, symmetric_mode=True))


def _least_neighbour(matrix: Any, keys: Host) -> Host:
    """Return the least key in each row. Every row holds its diagonal entry."""
    return np.minimum.reduceat(keys[matrix.indices], matrix.indptr[:-1])


def _banded(matrix: Any, order: Host) -> tuple[Ordering, Host]:
    """Return the band in that order, and the lengths of its envelope's columns."""
    size = len(order)
    place = np.empty(size, np.int64)
    place[order] = np.arange(size)
    first = _least_neighbour(matrix, place)
    width = int((place - first).max())
    entries = size * (width + 1.0)
    band = Ordering(order, width, entries, entries * (_BAND_FLOP * width + _BAND_ENTRY))
    return band, np.cumsum(np.bincount(first, minlength=size)) - np.arange(size)


def _peeled(matrix: Any) -> Ordering:
    """Eliminate independent sets of nodes of low degree, as multiple minimum degree does.

    That disposes of trees, and of the larger field of a design with fixed effects. What is left
    is bounded by its envelope.
    """
    pattern = np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr
    graph, nodes = type(matrix)(pattern, matrix.shape), np.arange(matrix.shape[0])
    order: list[Host] = []
    lengths, rng = [], np.random.default_rng(0)
    while len(nodes) > _FEWEST_NODES:
        degrees = np.diff(graph.indptr)
        keys = degrees + rng.random(len(nodes))
        chosen = _least_neighbour(graph, keys) == keys
        fill = np.sum(degrees[chosen].astype(float) ** 2)
        if not _PROGRESS <= chosen.mean() < 1 or fill > _MOST_FILL * graph.nnz:
            break
        left = len(nodes) - int(np.count_nonzero(chosen))
        if not order and left**3 < _SPARSE_ENTRY * graph.nnz:
            flops = left**3 / 2 + _BAND_ENTRY * (fill + 5 * graph.nnz)
            return Ordering(
                np.argsort(~chosen, kind="stable"),
                None,
                left**2 + graph.nnz,
                flops,
                len(nodes) - left,
            )
        rest = graph[~chosen]
        across = rest[:, chosen]
        graph = (rest[:, ~chosen] + across @ across.T).tocsr()
        order.append(nodes[chosen])
        lengths.append(degrees[chosen])
        nodes = nodes[~chosen]
    band, envelope = _banded(graph, _cuthill_mckee(graph))
    counts = np.concatenate([*lengths, envelope]).astype(float)
    flops = _SPARSE_FLOP * np.sum(counts**2) + _SPARSE_ENTRY * counts.sum()
    # SuperLU stores both triangles, with indices.
    return Ordering(np.concatenate([*order, nodes[band.order]]), None, 3 * counts.sum(), flops)
